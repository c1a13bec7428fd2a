use super::{Candidate, Entry, History, Selection};
use crate::{Duration, Margins, Wake};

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
            if !ledger.is_active(version, wake.now) {
                continue;
            }
            let key = SigningKey { candidate, max_ttl: max_ttl.min(candidate.max_ttl) };
            let lead = margins.lead(ledger.publish_ahead);
            // `--now` speaks only for the profiles that had the ring then.
            let had_the_ring = |other: &Entry| {
                other.key_object == entry.key_object
                    && other.first_published_at.is_some_and(|at| Some(at) <= version.valid_from)
            };
            if version.hurried && history.entries.iter().any(had_the_ring)
                || entry.published_at.is_some_and(|since| wake.reached(since + lead))
            {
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
}
