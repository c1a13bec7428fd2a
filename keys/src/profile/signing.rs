//! Picks the keys that a profile may sign with now.

use super::{Candidate, Entry, History, Selection};
use crate::{Algorithm, Duration, Margins, Problem, Reason, Timestamp, Wake, certificate::Chain};

/// A key that a profile may sign with now.
#[derive(Clone, Copy, Debug)]
pub struct SigningKey<'a> {
    /// The key.
    pub candidate: &'a Candidate<'a>,
    /// The longest life of a token, which the history has promised to cover.
    pub max_ttl: Duration,
}

impl<'a> Selection<'a> {
    /// The keys that may sign, the signing key first.
    ///
    /// These are the active keys that have been published for `publishAhead`. If there is none,
    /// it is the active key that was published first.
    pub fn signing_keys(
        &'a self,
        history: &History,
        margins: Margins,
        wake: &mut Wake,
    ) -> Vec<SigningKey<'a>> {
        let mut ready = Vec::new();
        let mut early = Vec::new();
        for candidate in self.candidates.iter().filter(|candidate| candidate.signs) {
            let Candidate { ledger, version, .. } = candidate;
            let entry = history.entry(&candidate.kid, history.tenant.as_deref());
            let Some(entry) = entry.filter(|entry| entry.signs && entry.version == version.key.id)
            else {
                continue;
            };
            let (Some(first_published_at), Some(max_ttl)) =
                (entry.first_published_at, entry.max_ttl)
            else {
                continue;
            };
            // The two records are watched apart, so the history may be first to tell of a rotation.
            let is_just_activated = version.valid_from.is_none() && !entry.standby;
            if !ledger.is_active(version, wake.now) && !is_just_activated {
                continue;
            }
            // Pods verify with the exported Secret, so a key waits for it. The wait has a limit,
            // because that Secret may be impossible to write.
            if version.awaits_export() && !wake.reached(version.created_at + EXPORT_PATIENCE) {
                continue;
            }
            let key = SigningKey { candidate, max_ttl: max_ttl.min(candidate.max_ttl) };
            if candidate.ready_at(entry, history, margins).is_some_and(|at| wake.reached(at)) {
                ready.push(key);
            } else {
                early.push((first_published_at, key));
            }
        }
        if ready.is_empty() {
            ready.extend(
                early
                    .into_iter()
                    .min_by_key(|(first_published_at, _)| *first_published_at)
                    .map(|(_, key)| key),
            );
        }
        ready
    }

    /// The algorithm of each active key that still waits for `publishAhead`, and until when.
    pub fn waiting_keys(
        &self,
        history: &History,
        margins: Margins,
        now: Timestamp,
    ) -> Vec<(Algorithm, Timestamp)> {
        let active = self.candidates.iter().filter(|it| it.ledger.is_active(it.version, now));
        let waits = active.filter(|it| it.signs).filter_map(|candidate| {
            let entry = history.entry(&candidate.kid, history.tenant.as_deref())?;
            Some((entry.algorithm, candidate.ready_at(entry, history, margins)?))
        });
        waits.filter(|(_, until)| *until > now).collect()
    }
}

impl SigningKey<'_> {
    /// The certificate that its tokens may name now.
    pub fn certificate<'h>(
        &self,
        history: &'h History,
        margins: Margins,
        wake: &mut Wake,
    ) -> Option<&'h Chain> {
        let entry = history.entry(&self.candidate.kid, history.tenant.as_deref())?;
        let listed = entry.certificate.as_ref()?;
        wake.reached(self.candidate.certified_at(entry, margins)?).then_some(&listed.chain)
    }

    /// The warning for a key that signs without a certificate, in a profile that asks for one.
    pub fn uncertified(
        &self,
        history: &History,
        margins: Margins,
        wake: &mut Wake,
    ) -> Option<Problem> {
        let entry = history.entry(&self.candidate.kid, history.tenant.as_deref())?;
        let message = match (&entry.certificate, self.candidate.certified_at(entry, margins)) {
            (_, Some(at)) if wake.reached(at) => return None,
            (_, Some(at)) => format!(
                "{} got its certificate late; tokens name it from {at:.0}, when verifiers have had \
                 publishAhead to fetch it",
                entry.key_id
            ),
            (Some(_), None) => format!("the certificate of {} is being published", entry.key_id),
            (None, None) => format!(
                "{} signs without a certificate; set keys[].certificate on the KeyObject {}, or \
                 see its status",
                entry.key_id, entry.key_object
            ),
        };
        Some(Problem::new(Reason::NoCertificate, message))
    }

    /// The warning for a key that signs before its time, in a set that verifiers have read
    /// without it.
    pub fn warning(&self, history: &History, margins: Margins, now: Timestamp) -> Option<Problem> {
        let entry = history.entry(&self.candidate.kid, history.tenant.as_deref())?;
        let ready_at = self.candidate.ready_at(entry, history, margins);
        let mut peers = history.stores_in_use().flat_map(|copy| &copy.peers);
        if peers.any(|peer| !peer.is_absent) && ready_at.is_none_or(|at| at > now) {
            let until = ready_at.map_or("they have published it".into(), |at| format!("{at:.0}"));
            let message = format!(
                "{} signs because the profile has no other key, and the verifiers of its peers \
                 may lack it until {until}; send them no tokens of this cluster before then",
                entry.key_id
            );
            return Some(Problem::new(Reason::SignsEarly, message));
        }
        let ready_at = ready_at.filter(|at| *at > now)?;
        let has_signed_before = |other: &Entry| {
            other.keep_until.is_some() && other.first_published_at < entry.first_published_at
        };
        let has_lost_a_key =
            history.revoked.iter().any(|it| Some(it.revocation.at) <= entry.first_published_at);
        let message = format!(
            "{} signs before publishAhead has passed, because the profile has no other key; until \
             {ready_at:.0}, a verifier that keeps an older set rejects its tokens. Next time, add \
             the new key first and take the old one away after that wait",
            entry.key_id
        );
        let is_new_to_some = has_lost_a_key || history.entries.iter().any(has_signed_before);
        (entry.public_key.is_some() && is_new_to_some)
            .then(|| Problem::new(Reason::SignsEarly, message))
    }
}

impl Candidate<'_> {
    /// When every verifier has it. `None` while a copy lacks it.
    fn ready_at(&self, entry: &Entry, history: &History, margins: Margins) -> Option<Timestamp> {
        // `rotate --now` skips the wait only in profiles that already used this KeyObject.
        let had_the_ring = |other: &Entry| {
            other.key_object == entry.key_object
                && other.first_published_at.is_some_and(|at| Some(at) <= self.version.valid_from)
        };
        if self.version.hurried && history.entries.iter().any(had_the_ring) {
            return Some(Timestamp::MIN);
        }
        Some(entry.published_at? + margins.lead(self.ledger.publish_ahead))
    }
}

const EXPORT_PATIENCE: Duration = Duration::seconds(30);
