//! Puts the certificates of a profile's keys into its set, and decides from when tokens may name
//! them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Candidate, Desired, Entry, History, Planner};
use crate::{Duration, Margins, Problem, Reason, certificate::Chain};

/// A profile's `certificates`. It has none if that asks for nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CertificateUse {
    /// Whether the set has the chains.
    pub x5c: bool,
    /// Whether a token's header has `x5t`.
    pub x5t: bool,
    /// Whether it has `x5t#S256`.
    pub x5t_s256: bool,
}

impl CertificateUse {
    /// `None` if all are false.
    pub fn new(x5c: bool, x5t: bool, x5t_s256: bool) -> Option<Self> {
        (x5c || x5t || x5t_s256).then_some(Self { x5c, x5t, x5t_s256 })
    }
}

/// A key's certificate in a profile's set. Like the public key, it can outlive the ledger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Listed {
    /// The certificate and its issuers.
    pub chain: Chain,
    /// Whether the JWK has the chain. If not, it has only the thumbprints.
    pub x5c: bool,
    /// Whether verifiers may have the key without it.
    pub is_late: bool,
    /// Since when it has stood in every copy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub published_at: Option<Timestamp>,
}

impl Candidate<'_> {
    /// From when a token may name the entry's certificate. A verifier that picks a key by its
    /// thumbprint refuses the token until it has read the set again.
    pub(super) fn certified_at(&self, entry: &Entry, margins: Margins) -> Option<Timestamp> {
        let listed = entry.certificate.as_ref()?;
        let was_hurried_with_it = self.version.hurried
            && listed.published_at.is_some_and(|at| {
                Some(at - margins.signer_lag(self.ledger.publish_ahead)) <= self.version.valid_from
            });
        match listed.is_late && !was_hurried_with_it {
            true => Some(listed.published_at? + margins.lead(self.ledger.publish_ahead)),
            false => Some(Timestamp::MIN),
        }
    }
}

impl Planner<'_> {
    /// Whether a new active key is about to get its certificate. The two are then published as one,
    /// and the first token can name it.
    pub(super) fn awaits_certificate(&mut self, fresh: &[&Candidate<'_>]) -> bool {
        let is_wanted =
            matches!(self.input.wish, Desired::Publish(spec, _) if spec.certificates.is_some());
        is_wanted
            && fresh.iter().any(|it| {
                it.awaits_certificate
                    && it.version.valid_from.is_some()
                    && !self.wake.reached(it.version.created_at + PATIENCE)
            })
    }

    pub(super) fn update_certificates(&mut self) {
        let Desired::Publish(spec, selection) = self.input.wish else { return };
        let Some(usage) = spec.certificates else {
            let own = self.history.entries.iter_mut().filter(|entry| entry.peer().is_none());
            return own.for_each(|entry| entry.certificate = None);
        };
        let mut room = self.history.room();
        for entry in self.history.entries.iter_mut().filter(|entry| entry.peer().is_none()) {
            let candidate =
                selection.candidates.iter().find(|it| it.version.key.id == entry.version);
            // The tokens of a key that has signed may name its certificate, so that one stays.
            let is_new = |chain: &&Chain| {
                entry.certificate.as_ref().is_none_or(|it| entry.standby && it.chain != **chain)
            };
            if let Some(chain) = candidate.and_then(|it| it.certificate).filter(is_new) {
                let Some(left) = room.checked_sub(weight(chain)) else {
                    let message = format!(
                        "the certificate of {} does not fit in a ConfigMap with the other keys; \
                         select fewer or lower retainFor",
                        entry.key_id
                    );
                    self.problems.push(Problem::new(Reason::TooManyKeys, message));
                    continue;
                };
                let (chain, is_late) = (chain.clone(), entry.first_published_at.is_some());
                let listed = Listed { chain, x5c: usage.x5c, is_late, published_at: None };
                entry.certificate = Some(listed.into());
                room = left;
            }
            entry.certificate.iter_mut().for_each(|listed| listed.x5c = usage.x5c);
        }
        self.history.restart_certificate_waits(self.input.observed);
    }
}

impl History {
    /// A standby's certificate that a ConfigMap lacks waits again.
    fn restart_certificate_waits(&mut self, observed: &super::Observed) {
        for entry in self.entries.iter_mut().filter(|it| it.standby && it.certificate.is_some()) {
            if !super::copies::have_certificate(&self.copies, entry, observed) {
                entry.certificate.iter_mut().for_each(|listed| listed.published_at = None);
            }
        }
    }
}

/// What a chain adds to a ConfigMap or to the history.
pub(super) fn weight(chain: &Chain) -> usize {
    200 + chain.x5c().iter().map(String::len).sum::<usize>()
}

/// A backend that cannot sign the certificate holds the key back no longer.
const PATIENCE: Duration = Duration::seconds(10);
