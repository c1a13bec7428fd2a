//! The ledgers, read throughout a run, and held against the backends at its end.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::{
    Record,
    ledger::{Ledger, Segment, State, Version},
};

use super::{
    stage::Stage,
    tally::{Breach, Tally},
};
use crate::{Http, patiently};

pub(super) struct Records {
    api: Http,
    /// Each version that was ever seen, in its last state.
    states: BTreeMap<String, State>,
    /// The versions whose revocation was missing at the last look.
    lost_revocations: BTreeSet<String>,
    /// The secret bytes of each software key that was ever seen.
    pub secrets: HashSet<Vec<u8>>,
}

impl Records {
    pub(super) fn new(api: Http) -> Self {
        Self {
            api,
            states: BTreeMap::new(),
            lost_revocations: BTreeSet::new(),
            secrets: HashSet::new(),
        }
    }

    pub(super) fn look(&mut self, tally: &Tally) -> anyhow::Result<Vec<Ledger>> {
        let ledgers = self.read::<Ledger>("ledger")?;
        for version in ledgers.iter().flat_map(|ledger| &ledger.versions) {
            let known = self.states.entry(version.key.id.clone()).or_insert(version.state);
            *known = version.state.max(*known);
            // A restored etcd is without a revocation until an operator has written it back.
            if *known != State::Revoked || version.state == State::Revoked {
                self.lost_revocations.remove(&version.key.id);
            } else if !self.lost_revocations.insert(version.key.id.clone()) {
                tally.breach(Breach::RevokedKeyAccepted, format!("{} has come back", version.key));
            }
            self.secrets.extend(secret_of(version));
        }
        Ok(ledgers)
    }

    /// Each version is still on record, and each backend has just the keys that the ledgers say.
    pub(super) fn settle_accounts(&mut self, stage: &Stage, tally: &Tally) -> anyhow::Result<()> {
        let mut differences = Vec::new();
        // A key may be between its backend and its ledger, so a difference counts only if it lasts.
        let agreed = patiently(|| {
            differences = compare(&self.look(tally)?, stage)?;
            ensure!(differences.is_empty(), "the accounts differ");
            Ok(())
        });
        if differences.is_empty() {
            agreed?;
        }
        differences.into_iter().for_each(|(kind, words)| tally.breach(kind, words));

        let (ledgers, segments) = (self.look(tally)?, self.read::<Segment>("archive")?);
        let archived = segments.iter().flat_map(|segment| &segment.versions);
        let versions: BTreeMap<&String, &Version> =
            (ledgers.iter().flat_map(|ledger| &ledger.versions))
                .chain(archived)
                .map(|version| (&version.key.id, version))
                .collect();
        for id in self.states.keys().filter(|id| !versions.contains_key(id)) {
            tally.breach(Breach::KeyLost, format!("the version {id} is on no record"));
        }
        for version in versions.values() {
            tally.add(&format!("keys made in {}", version.key.provider), 1);
            tally.add("keys that became active", version.valid_from.is_some().into());
            if let Some(loss) = version.lost {
                tally.breach(Breach::KeyLost, format!("{} is {loss}", version.key.key_id));
            }
        }
        Ok(())
    }

    fn read<R: Record>(&self, kind: &str) -> anyhow::Result<Vec<R>> {
        let path = format!(
            "/api/v1/namespaces/keywright-system/secrets?labelSelector=keywright.dev/kind%3D{kind}"
        );
        let list = self.api.get(&path)?.ok()?;
        let records = list["items"].as_array().into_iter().flatten().map(|secret| {
            let text = secret["data"][format!("{kind}.json")].as_str().context("no record")?;
            Ok(R::decode(&STANDARD.decode(text)?)?)
        });
        records.collect()
    }
}

fn compare(ledgers: &[Ledger], stage: &Stage) -> anyhow::Result<Vec<(Breach, String)>> {
    let mut differences = Vec::new();
    for (provider, names) in stage.live_keys()? {
        let versions = ledgers.iter().flat_map(|ledger| &ledger.versions);
        let held = versions.filter(|version| {
            version.key.provider == provider && version.material.handle().is_some()
        });
        let mut unmatched: BTreeSet<&str> = held.map(|version| version.key.id.as_str()).collect();
        for name in names {
            match unmatched.iter().copied().find(|id| name.contains(id)) {
                Some(id) => drop(unmatched.remove(id)),
                None => {
                    differences.push((Breach::BackendKeyLeaked, format!("{provider} has {name}")))
                }
            }
        }
        differences
            .extend(unmatched.iter().map(|id| (Breach::KeyLost, format!("{provider} lacks {id}"))));
    }
    Ok(differences)
}

/// An AES key, or the scalar in a P-256 key's PKCS#8.
fn secret_of(version: &Version) -> Option<Vec<u8>> {
    const BEFORE_THE_SCALAR: [u8; 5] = [2, 1, 1, 4, 32];
    let stored =
        version.material.handle().filter(|_| version.key.backend.keeps_keys_in_ledger())?.expose();
    match version.public_key {
        None => Some(stored.to_vec()),
        Some(_) => {
            let at = stored.windows(5).position(|window| window == BEFORE_THE_SCALAR)?;
            Some(stored.get(at + 5..at + 37)?.to_vec())
        }
    }
}
