//! Moves old expired versions out of a ledger and into archive segments, to keep the ledger small.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Ledger, Material, State, Version};
use crate::{Record, record::json_len};

/// Records of expired, destroyed versions. It holds no secret and never changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Segment {
    /// The id of the ledger that they came from.
    pub ledger: String,
    /// The records.
    pub versions: Vec<Version>,
}

impl Record for Segment {
    const FORMAT: u32 = 1;
}

impl Ledger {
    /// Moves old records out, once there are enough. The segment must be stored before the ledger
    /// is. Revoked versions stay, so that every reader of the ledger sees them.
    pub fn take_segment(&mut self) -> Option<Segment> {
        let mut finished: Vec<&Version> = (self.versions.iter())
            .filter(|version| {
                version.state == State::Expired && version.material == Material::Destroyed
            })
            .collect();
        finished.sort_by_key(|version| (version.ended_at, &version.key.id));
        finished.truncate(finished.len().saturating_sub(RECENT));
        let key_bytes: usize = finished
            .iter()
            .flat_map(|version| &version.public_key)
            .map(|key| key.spki().len())
            .sum();
        if finished.len() < SEGMENT_RECORDS && key_bytes < SEGMENT_KEY_BYTES {
            return None;
        }
        // Volumes can give up thousands at once. The next plan takes more.
        let mut bytes = 0;
        let fitting = finished.into_iter().take_while(|version| {
            bytes += json_len(version);
            bytes <= Self::MAX_BYTES
        });
        let versions: Vec<Version> = fitting.cloned().collect();
        let moved: BTreeSet<&str> =
            versions.iter().map(|version| version.key.id.as_str()).collect();
        self.versions.retain(|version| !moved.contains(version.key.id.as_str()));
        self.segments += 1;
        Some(Segment { ledger: self.header.id.clone(), versions })
    }

    /// Undoes [`Ledger::take_segment`], for a segment that could not be stored.
    pub fn put_back(&mut self, segment: Segment) {
        self.versions.extend(segment.versions);
        self.segments = self.segments.saturating_sub(1);
        self.sort();
    }
}

const RECENT: usize = 8;
const SEGMENT_RECORDS: usize = 64;
const SEGMENT_KEY_BYTES: usize = 48 * 1024;
