//! The keyring: the record of a provider's current seal, its KEKs and its incidents. It also
//! decides when a new seal is due.

use std::{cmp::Reverse, collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Census, Kek, Seal};
use crate::{
    Header, Owned, Record,
    ledger::{Ledger, State},
    shortened,
};

/// Which seal a provider uses now, and what has become of its KEKs. No ledger needs it to open.
/// If lost, it can be rebuilt from the ledgers, except for its record of revoked KEKs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Keyring {
    /// Its owner is the KeyProvider.
    pub header: Header,
    /// What every key is sealed with, or is about to be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub current: Option<Arc<Seal>>,
    /// The KEKs in use, the revoked ones and the last to retire, oldest first.
    pub keks: Vec<KekRecord>,
    /// One for each revoked KEK, oldest first.
    pub incidents: Vec<Incident>,
}

/// A KEK that has sealed something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KekRecord {
    /// Which.
    pub kek: Kek,
    /// Since when it has sealed nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retired_at: Option<Timestamp>,
}

/// The record of an emergency rotation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Incident {
    /// The id of the revoked KEK.
    pub kek: String,
    /// When the operator learned of it.
    pub at: Timestamp,
    /// What was said of it.
    pub note: String,
    /// How many private parts it sealed then.
    pub keys: u64,
    /// The versions made until then have been under it.
    pub exposed_until: Timestamp,
    /// Whether those are replaced.
    pub rotate_keys: bool,
    /// When the last of them was sealed anew.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resealed_at: Option<Timestamp>,
}

/// An item of the annotation `keywright.dev/revoke-keks`. Asking twice changes nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KekRevocation {
    /// The KEK's id.
    pub id: String,
    /// Whether the keys that were under it are replaced too.
    #[serde(default)]
    pub rotate_keys: bool,
    /// For the incident's record.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub note: String,
}

/// The state of a KEK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KekState {
    /// New keys are sealed under it.
    Active,
    /// It is on its way out, and still seals something.
    PendingRotation,
    /// It seals nothing.
    Retired,
    /// It is not to be trusted.
    Revoked,
}

/// What an entry of `spec.keks` has to offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Candidate<'a> {
    /// The KEK with this id, which can open a seal now.
    AtHand(&'a str),
    /// The KEK with this id, whose passphrase is elsewhere.
    Away(&'a str),
    /// A KEK that is yet to be derived.
    Fresh,
    /// Nothing, for the time being.
    Lacking,
    /// Nothing, and it may be a mistake that a person must see first.
    Faulty,
}

impl Keyring {
    /// One that has sealed nothing.
    pub fn new(header: Header) -> Self {
        Self { header, current: None, keks: Vec::new(), incidents: Vec::new() }
    }

    /// Catches up with the ledgers, which may be ahead after a restore.
    pub fn observe(&mut self, census: &Census, is_sealing: bool, now: Timestamp) {
        let seals = || census.seals.values().map(|(seal, _)| seal);
        let ahead = seals().filter(|seal| self.current.as_ref().is_none_or(|it| seal.follows(it)));
        let newest = ahead.max_by_key(|seal| (seal.created_at, seal.number));
        if let Some(seal) = newest.filter(|_| is_sealing) {
            self.current = Some(seal.clone());
        }
        let current = self.current.clone();
        let in_use = || seals().chain(&current).flat_map(|seal| seal.keks());
        in_use().for_each(|kek| self.enrol(KekRecord { kek: kek.clone(), retired_at: None }));
        let in_use: BTreeSet<&String> = in_use().map(|kek| &kek.id).collect();
        let since =
            |id: &String, known: Option<_>| known.or(Some(now)).filter(|_| !in_use.contains(id));
        for record in &mut self.keks {
            record.retired_at = since(&record.kek.id, record.retired_at);
        }
        for incident in &mut self.incidents {
            incident.resealed_at = since(&incident.kek, incident.resealed_at);
        }
        let mut retired: Vec<&KekRecord> =
            self.keks.iter().filter(|it| self.state(it) == KekState::Retired).collect();
        retired.sort_by_key(|record| Reverse(record.retired_at));
        let old: Vec<String> = retired.iter().skip(RETIRED).map(|it| it.kek.id.clone()).collect();
        self.keks.retain(|record| !old.contains(&record.kek.id));
    }

    /// Opens an incident, or adds to the one that is there. False if no KEK has the id.
    pub fn revoke(&mut self, request: &KekRevocation, census: &Census, now: Timestamp) -> bool {
        let Some(record) = self.keks.iter().find(|record| record.kek.id == request.id.trim())
        else {
            return false;
        };
        self.add_incident(Incident {
            kek: record.kek.id.clone(),
            at: now,
            note: shortened(&request.note, MAX_NOTE),
            keys: census.under(&record.kek.id),
            exposed_until: record.retired_at.unwrap_or(now),
            rotate_keys: request.rotate_keys,
            resealed_at: None,
        });
        true
    }

    /// Whether a new seal, under what these entries offer, should replace the current one.
    pub fn should_renew(&self, entries: &[(&str, Candidate<'_>)]) -> bool {
        use Candidate::*;
        // A seal that nothing here can open would lock the signers out.
        if !entries.iter().any(|(_, candidate)| matches!(candidate, AtHand(_) | Fresh)) {
            return false;
        }
        let is_faulty = entries.iter().any(|(_, candidate)| *candidate == Faulty);
        let Some(current) = &self.current else { return !is_faulty };
        if self.is_compromised(current) {
            return true;
        }
        let offer = |name: &str| entries.iter().find(|entry| entry.0 == name).map(|entry| entry.1);
        // A KEK that is only out of reach for now must not be left out of the seal.
        let would_drop = current.keks().any(|kek| offer(&kek.name) == Some(Lacking));
        let has_left = current.keks().any(|kek| offer(&kek.name).is_none());
        let is_new = entries.iter().any(|(name, candidate)| match candidate {
            AtHand(id) | Away(id) => !current.keks().any(|kek| kek.id == *id && kek.name == *name),
            Fresh => true,
            Lacking | Faulty => false,
        });
        !is_faulty && !would_drop && (has_left || is_new)
    }

    /// Marks the valid versions that an incident wants replaced. It must come before a re-seal.
    pub fn mark_exposed(&self, ledger: &mut Ledger, now: Timestamp) {
        for incident in self.incidents.iter().filter(|incident| incident.rotate_keys) {
            let exposed: Vec<String> = (ledger.held_by(&self.header.owner.name))
                .filter(|version| version.state == State::Valid && !version.exposed)
                .filter(|version| {
                    version.created_at <= incident.exposed_until
                        || ledger.seal_of(version).is_some_and(|seal| seal.is_under(&incident.kek))
                })
                .map(|version| version.key.id.clone())
                .collect();
            for version in ledger.versions.iter_mut().filter(|it| exposed.contains(&it.key.id)) {
                (version.exposed, version.written_at) = (true, version.written_at.max(now));
            }
        }
    }

    /// Takes in the keyring that a restore has brought from another cluster.
    pub fn merge(&mut self, other: &Self) {
        self.header.absorb(&other.header);
        let is_ahead = |seal: &Arc<Seal>| self.current.as_ref().is_none_or(|it| seal.follows(it));
        if let Some(seal) = other.current.clone().filter(is_ahead) {
            self.current = Some(seal);
        }
        other.keks.iter().for_each(|record| self.enrol(record.clone()));
        other.incidents.iter().for_each(|incident| self.add_incident(incident.clone()));
    }

    /// Where a KEK stands.
    pub fn state(&self, record: &KekRecord) -> KekState {
        let id = &record.kek.id;
        if self.has_revoked(id) {
            KekState::Revoked
        } else if self.current.as_ref().is_some_and(|seal| seal.is_under(id)) {
            KekState::Active
        } else if record.retired_at.is_none() {
            KekState::PendingRotation
        } else {
            KekState::Retired
        }
    }

    /// Whether the KEK with this id is revoked.
    pub fn has_revoked(&self, kek: &str) -> bool {
        self.incidents.iter().any(|incident| incident.kek == kek)
    }

    /// Whether a revoked KEK opens a seal.
    pub fn is_compromised(&self, seal: &Seal) -> bool {
        seal.keks().any(|kek| self.has_revoked(&kek.id))
    }

    fn enrol(&mut self, record: KekRecord) {
        if self.keks.iter().all(|known| known.kek.id != record.kek.id) {
            self.keks.push(record);
            self.keks.sort_by_key(|record| record.kek.created_at);
        }
    }

    fn add_incident(&mut self, incident: Incident) {
        match self.incidents.iter_mut().find(|known| known.kek == incident.kek) {
            Some(known) => {
                known.rotate_keys |= incident.rotate_keys;
                if known.note.is_empty() {
                    known.note = incident.note;
                }
            }
            None => self.incidents.push(incident),
        }
        self.incidents.sort_by_key(|incident| incident.at);
    }
}

impl Owned for Keyring {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for Keyring {
    const FORMAT: u32 = 1;
}

/// How many retired KEKs are remembered.
const RETIRED: usize = 8;
const MAX_NOTE: usize = 500;
