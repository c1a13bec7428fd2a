//! Splits a large ledger into volumes, and joins them again.
//!
//! Revoked versions and keys for data cannot be archived, and a Secret holds only about a thousand
//! versions. So the oldest move to volumes: further ledgers of the same object, whose ids are the
//! ledger's id, a dot and a suffix. A plan is made for the joined ledger, and the result is split
//! again to be stored.
//!
//! Release 0.1.0 knows no volumes. After a rollback its operator takes each for a second ledger of
//! the object, merges it into the first, and deletes it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Ledger, Material, State, Version};
use crate::{Problem, Reason, Record, record::json_len, sha256_hex};

impl Ledger {
    /// Whether a ledger with this id is a volume of another.
    pub fn is_volume_id(id: &str) -> bool {
        main_id(id) != id
    }

    /// Whether the ledger with this id is one of its volumes.
    pub fn has_volume(&self, id: &str) -> bool {
        Self::is_volume_id(id)
            && !Self::is_volume_id(&self.header.id)
            && self.header.answers_to(main_id(id))
    }

    /// The ids of the volumes that it is known to have.
    pub fn volume_ids(&self) -> impl Iterator<Item = &String> {
        self.header.absorbed.iter().filter(|id| Self::is_volume_id(id) && !self.has_merged(id))
    }

    /// Takes in the versions of its volumes. After a crash, one may be in two places.
    pub fn join(&mut self, volumes: &[&Self]) {
        let mut ids: BTreeSet<String> = self.versions.iter().map(|it| it.key.id.clone()).collect();
        for volume in volumes {
            volume.seals.iter().for_each(|seal| self.add_seal(seal));
            for version in &volume.versions {
                match ids.insert(version.key.id.clone()) {
                    true => self.versions.push(version.clone()),
                    false => self.take_in(version),
                }
            }
        }
        self.drop_unused_seals();
        self.sort();
    }

    /// Undoes [`Ledger::join`]. Returns these volumes as they are now, and then any new ones. They
    /// must be stored before the ledger is. One that has become empty is deleted after it.
    pub fn split(&mut self, volumes: &[&Self]) -> Vec<Self> {
        let merged = self.header.absorbed.iter().filter(|id| self.has_merged(id));
        let merged: BTreeSet<String> = merged.cloned().collect();
        self.header.absorbed.retain(|id| !merged.contains(id));
        let mut parts = Vec::new();
        for volume in volumes {
            let ids = volume.versions.iter().map(|version| version.key.id.clone()).collect();
            parts.push(self.take_volume(volume.header.id.clone(), &ids));
        }
        while self.encoded_len() > SPLIT_BYTES {
            let (mut ids, mut bytes) = (BTreeSet::new(), 0);
            for version in self.movable() {
                if bytes < VOLUME_BYTES {
                    bytes += json_len(version);
                    ids.insert(version.key.id.clone());
                }
            }
            if bytes < LEAST_VOLUME_BYTES {
                break;
            }
            // A second writer with the same plan chooses the same id.
            let suffix = sha256_hex(ids.iter().map(String::as_str).collect::<String>().as_bytes());
            parts.push(self.take_volume(format!("{}.{}", self.header.id, &suffix[..12]), &ids));
        }
        parts
    }

    /// Keeps what must not be lost of a volume that could not be written over `stored`.
    pub fn take_back(&mut self, unwritten: &Self, stored: Option<&Self>) {
        let known = stored.map(Self::versions_by_id).unwrap_or_default();
        let lost = unwritten.versions.iter().filter(|version| {
            let known = known.get(version.key.id.as_str());
            known.is_none_or(|it| version.state == State::Revoked && it.state != State::Revoked)
        });
        self.versions.extend(lost.cloned());
        unwritten.seals.iter().for_each(|seal| self.add_seal(seal));
        if stored.is_none() {
            self.header.absorbed.remove(&unwritten.header.id);
        }
        self.drop_unused_seals();
        self.sort();
    }

    /// Refuses more, once what cannot move to a volume leaves no room.
    pub(crate) fn check_room(&self) -> Result<(), Problem> {
        let movable: BTreeSet<&String> = self.movable().iter().map(|it| &it.key.id).collect();
        let staying: Vec<&Version> =
            self.versions.iter().filter(|it| !movable.contains(&it.key.id)).collect();
        let parts = (&self.header, &self.imports, &self.intents, &self.seals, staying);
        if json_len(&parts) + OTHER_BYTES <= Self::MAX_BYTES {
            return Ok(());
        }
        let message = format!(
            "the ledger is over {} KiB, so no version is added; lower retainFor of the keys that \
             sign, or move to a new KeyObject",
            Self::MAX_BYTES / 1024
        );
        Err(Problem::new(Reason::LedgerFull, message))
    }

    /// Whether `id` is a volume that release 0.1.0 has merged into this ledger, or its mark.
    fn has_merged(&self, id: &str) -> bool {
        let mark = || format!("{id}{MERGE_MARK}");
        !Self::is_volume_id(&self.header.id)
            && (id.ends_with(MERGE_MARK) || self.header.absorbed.contains(&mark()))
    }

    /// Oldest first. Each key's newest stay, so that a profile finds them.
    fn movable(&self) -> Vec<&Version> {
        let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
        let mut movable = Vec::new();
        for version in self.versions.iter().rev().filter(|version| is_old(version)) {
            let count = counts.entry(&version.key.name).or_default();
            *count += 1;
            movable.extend((*count > RECENT).then_some(version));
        }
        movable.sort_by_key(|version| (version.created_at, version.key.number));
        movable
    }

    fn take_volume(&mut self, id: String, ids: &BTreeSet<String>) -> Self {
        let mut volume = Self::new(self.header.clone());
        // Its sealed keys are bound to the ledger's ids.
        volume.header.absorbed =
            self.header.ids().filter(|id| !Self::is_volume_id(id)).cloned().collect();
        volume.header.absorbed.insert(format!("{id}{MERGE_MARK}"));
        volume.header.id.clone_from(&id);
        volume.versions = self.versions.extract_if(.., |it| ids.contains(&it.key.id)).collect();
        volume.seals.clone_from(&self.seals);
        volume.drop_unused_seals();
        self.drop_unused_seals();
        match volume.versions.is_empty() {
            true => self.header.absorbed.remove(&id),
            false => self.header.absorbed.insert(id),
        };
        volume
    }
}

/// The id of the ledger that a volume was taken from. Any other id is its own.
pub(super) fn main_id(id: &str) -> &str {
    id.split_once('.').map_or(id, |(main, _)| main)
}

/// An expired version with no private part goes to the archive instead.
fn is_old(version: &Version) -> bool {
    let is_offered = version.export.as_ref().is_some_and(|export| export.in_use);
    match version.state {
        State::Valid => false,
        State::Retained => version.algorithm().guards_data() && !is_offered,
        State::Expired => version.material != Material::Destroyed,
        State::Revoked => true,
    }
}

/// Each volume lists its own id with this ending among its `absorbed` ids. Only a merge copies
/// that into the ledger, which tells a merged volume from a lost one.
const MERGE_MARK: &str = ".merged";
/// Above the size at which release 0.1.0 stops adding versions. So an upgrade moves no version
/// out of sight of the signers that still run that release.
const SPLIT_BYTES: usize = Ledger::MAX_BYTES + LEAST_VOLUME_BYTES;
/// It leaves room for sealing and for revoking every version in it.
const VOLUME_BYTES: usize = 384 * 1024;
const LEAST_VOLUME_BYTES: usize = 64 * 1024;
/// A ledger's small fields.
const OTHER_BYTES: usize = 1024;
const RECENT: usize = 8;
