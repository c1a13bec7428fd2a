//! Builds the part of a provider's status that is about sealing. It does no I/O.

use keywright_crds::{IncidentStatus, KekStatus, SealingStatus, Verdict};
use keywright_keys::{
    Problem, Reason,
    sealing::{Candidate, Census, Incident, KekRecord, KekState, Keyring, Seal, Source},
};
use keywright_store::{Error, ProviderView, keks_removed};

use super::{
    offers::{Offer, Offers, is_a_mistake},
    trials::Failures,
};
use crate::queue::Next;

#[derive(Default)]
pub(crate) struct Report {
    pub status: SealingStatus,
    /// What keeps the provider from being ready.
    pub verdict: Option<Verdict>,
    pub warnings: Vec<Problem>,
    pub next: Next,
}

impl Report {
    /// The keyring cannot be read or written.
    pub(super) fn of_failure(view: &ProviderView, error: Error) -> Self {
        Self {
            status: view.status.sealing.clone(),
            verdict: Some(verdict_on(error.into())),
            warnings: Vec::new(),
            next: Next { wake_at: None, retry: true },
        }
    }
}

pub(super) struct Findings<'a> {
    pub keyring: &'a Keyring,
    pub census: &'a Census,
    pub offers: &'a Offers,
    /// The seals that do not open, by id.
    pub locked: Vec<(String, Problem)>,
    pub failures: Failures,
}

/// A status with the revocations that it lacks, if it does, and the verdict that they bring.
pub(super) fn revocations(
    shown: &SealingStatus,
    keyring: &Keyring,
    census: &Census,
) -> Option<(SealingStatus, Option<Verdict>)> {
    let mut status = shown.clone();
    for kek in status.keks.iter_mut().filter(|kek| keyring.has_revoked(&kek.id)) {
        (kek.state, kek.message) = (format!("{:?}", KekState::Revoked), None);
    }
    if status == *shown {
        return None;
    }
    status.incidents = incidents(keyring, census);
    let endangered = census.count(|seal| keyring.is_compromised(seal));
    Some((status, resealing(endangered, ENDANGERED).map(verdict_on)))
}

impl Findings<'_> {
    pub(super) fn report(&self, unseals: bool, mut warnings: Vec<Problem>) -> Report {
        let obstacle = self.obstacle(unseals);
        for (id, problem) in &self.locked {
            let count = self.census.count(|seal| seal.id == *id);
            warnings.extend(
                (count > 0).then(|| problem.clone().at(format!("the seal on {count} keys"))),
            );
        }
        warnings.extend(self.offers.problems().chain(&self.offers.warnings).cloned());
        warnings.retain(|warning| Some(warning) != obstacle.as_ref());
        let is_lacking = self.offers.problems().any(|it| it.reason == Reason::KekUnavailable);
        let mut keks: Vec<KekStatus> = self.keyring.keks.iter().map(|it| self.kek(it)).collect();
        let mut surplus = keks.len().saturating_sub(SHOWN);
        keks.retain(|kek| {
            let is_current = ["Active", UNAVAILABLE].contains(&kek.state.as_str());
            let goes = surplus > 0 && kek.seals == 0 && !is_current;
            surplus -= usize::from(goes);
            !goes
        });
        Report {
            status: SealingStatus {
                keks,
                unsealed: (!self.offers.entries.is_empty()).then_some(number(self.census.plain)),
                incidents: incidents(self.keyring, self.census),
            },
            verdict: obstacle.map(verdict_on),
            warnings,
            next: Next {
                wake_at: None,
                retry: is_lacking || !self.locked.is_empty() || !self.failures.is_empty(),
            },
        }
    }

    fn obstacle(&self, unseals: bool) -> Option<Problem> {
        let (keyring, census) = (self.keyring, self.census);
        let lock_on = |seal: &Seal| self.locked.iter().find(|(id, _)| *id == seal.id);
        if self.offers.entries.is_empty() {
            return match unseals {
                true => {
                    resealing(census.count(|it| lock_on(it).is_none()), "are yet to be unsealed")
                }
                false => (keyring.current.is_some() || !census.seals.is_empty())
                    .then(|| keks_removed(&keyring.header.owner.name)),
            };
        }
        if let Some(mistake) = self.offers.problems().find(|problem| is_a_mistake(problem)) {
            return Some(mistake.clone());
        }
        let current = keyring.current.as_ref().filter(|seal| !keyring.is_compromised(seal));
        if let Some((_, problem)) = current.and_then(|seal| lock_on(seal)) {
            return Some(problem.clone());
        }
        let candidates = self.offers.candidates();
        let is_at_hand =
            |(_, it): &(&str, Candidate<'_>)| matches!(it, Candidate::AtHand(_) | Candidate::Fresh);
        if current.is_none() || !candidates.iter().any(is_at_hand) {
            let message = "no KEK is at hand, so a process that starts now opens no key; put a \
                           passphrase's Secret back";
            let none = || Problem::new(Reason::KekUnavailable, message);
            return Some(self.offers.problems().next().cloned().unwrap_or_else(none));
        }
        let endangered =
            census.count(|seal| keyring.is_compromised(seal) && lock_on(seal).is_none());
        resealing(census.plain, "are yet to be sealed")
            .or_else(|| resealing(endangered, ENDANGERED))
    }

    fn kek(&self, record: &KekRecord) -> KekStatus {
        let kek = &record.kek;
        let offer = self.offers.entries.iter().find(|(name, _)| *name == kek.name);
        let pending = |why: &str| (KekState::PendingRotation, Some(why.to_owned()));
        let (state, message) = match (self.keyring.state(record), offer.map(|(_, offer)| offer)) {
            (state, _) if state != KekState::Active => (state, None),
            (_, None) => pending("it has left spec.keks, and waits for the other KEKs"),
            (_, Some(Ok(Offer::Away { is_due: true, .. }))) => pending(
                "its rotation waits for its Secret; put that back, or set rotateEvery: never",
            ),
            (_, Some(Ok(Offer::Version(next, _)))) if next.id != kek.id => {
                pending("its successor waits for the other KEKs")
            }
            (_, Some(Ok(Offer::Fresh(..)))) => pending("its successor waits for the other KEKs"),
            (state, Some(Ok(Offer::Present(_)))) => {
                (state, Some("its passphrase is in a Secret, and so in etcd".to_owned()))
            }
            (state, Some(Ok(Offer::Away { .. }))) => {
                (state, Some("its passphrase is not in the cluster".to_owned()))
            }
            (state, Some(offer)) => (state, offer.as_ref().err().map(|it| it.message.clone())),
        };
        let (state, message) = match self.failures.get(&kek.id) {
            Some(problem) => (UNAVAILABLE.to_owned(), Some(problem.message.clone())),
            None => (format!("{state:?}"), message),
        };
        KekStatus {
            name: kek.name.clone(),
            id: kek.id.clone(),
            state,
            seals: number(self.census.under(&kek.id)),
            key_object: match &kek.source {
                Source::KeyObject(object) => Some(object.to_string()),
                Source::Passphrase(_) => None,
            },
            created_at: format!("{:.0}", kek.created_at),
            due_at: None,
            message,
        }
    }
}

fn incidents(keyring: &Keyring, census: &Census) -> Vec<IncidentStatus> {
    let shown = |incident: &Incident| {
        let record = keyring.keks.iter().find(|record| record.kek.id == incident.kek);
        let until = incident.resealed_at;
        let exposed = census.exposed.iter().filter(|made| until.is_none_or(|it| **made <= it));
        IncidentStatus {
            kek: record.map(|record| record.kek.name.clone()).unwrap_or_default(),
            id: incident.kek.clone(),
            at: format!("{:.0}", incident.at),
            note: incident.note.clone(),
            keys: number(incident.keys),
            resealed_at: incident.resealed_at.map(|at| format!("{at:.0}")),
            keys_to_rotate: incident.rotate_keys.then(|| number(exposed.count() as u64)),
        }
    };
    let all = &keyring.incidents;
    all.iter().skip(all.len().saturating_sub(SHOWN)).map(shown).collect()
}

fn resealing(count: u64, what: &str) -> Option<Problem> {
    (count > 0).then(|| Problem::new(Reason::Resealing, format!("{count} keys {what}")))
}

fn verdict_on(problem: Problem) -> Verdict {
    match problem.reason {
        Reason::KekUnavailable | Reason::Resealing | Reason::ApiError => {
            Verdict::Reconciling(problem)
        }
        _ => Verdict::Stalled(problem),
    }
}

fn number(count: u64) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}

/// How many KEKs and incidents status has room for, beside the KEKs that still seal something.
const SHOWN: usize = 32;
/// The state of a KEK of the current seal that has failed to open it.
const UNAVAILABLE: &str = "Unavailable";
const ENDANGERED: &str = "are still under a revoked KEK";

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn status_shows_the_last_32_incidents_and_a_kek_that_still_seals() {
        let at = "2030-01-01T00:00:00Z";
        let kek = |number: u32| {
            let source = json!({"keyObject": {"namespace": "keys", "name": "kek"}});
            json!({"id": number.to_string(), "name": "kms", "createdAt": at, "source": source})
        };
        let incident = |number: u32| {
            json!({
                "kek": number.to_string(), "at": at, "note": "", "keys": 1,
                "exposedUntil": at, "rotateKeys": false,
            })
        };
        let keyring = serde_json::from_value(json!({
            "header": {
                "id": "id", "owner": {"namespace": "", "name": "software"},
                "site": {"cluster": "c", "namespaceUid": "n"},
            },
            "keks": (0..33).map(|number| json!({"kek": kek(number)})).collect::<Vec<_>>(),
            "incidents": (0..33).map(incident).collect::<Vec<_>>(),
        }));
        let seal = serde_json::from_value(json!({
            "id": "seal", "provider": "software", "line": "seal", "number": 1, "createdAt": at,
            "wraps": [{"kek": kek(0), "wrapped": ""}],
        }));
        let seals = [("seal".into(), (seal.unwrap(), 1))].into();
        let findings = Findings {
            keyring: &keyring.unwrap(),
            census: &Census { seals, ..Census::default() },
            offers: &Offers { entries: Vec::new(), warnings: Vec::new() },
            locked: Vec::new(),
            failures: Failures::new(),
        };
        let SealingStatus { keks, incidents, .. } = findings.report(false, Vec::new()).status;
        assert_eq!((keks.len(), &*keks[0].id, &*keks[1].id), (32, "0", "2"));
        assert_eq!((incidents.len(), &*incidents[0].id), (32, "1"));
    }
}
