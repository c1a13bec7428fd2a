//! Picks a profile's candidates: the versions of its sources that it accepts, in order of
//! precedence.

use super::{Access, History, ProfileSpec, Sharing};
use crate::{
    Duration, ObjectRef, Problem, Reason, Usage,
    certificate::Chain,
    ledger::{Ledger, State, Version},
};

/// A KeyObject that a profile names or selects.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    /// The KeyObject.
    pub object: &'a ObjectRef,
    /// Whether it is named. What a selector finds and may not use is passed over in silence.
    pub named: bool,
    /// What is known of it.
    pub state: SourceState<'a>,
}

/// What is known of a [`Source`].
#[derive(Clone, Copy, Debug)]
pub enum SourceState<'a> {
    /// There is no such object.
    Absent,
    /// It exists and cannot be parsed.
    Unreadable,
    /// It exists. Its ledger may not be open yet.
    Present(&'a Sharing, Option<&'a Ledger>),
}

/// A version that a profile takes.
#[derive(Clone, Debug)]
pub struct Candidate<'a> {
    /// Its ledger.
    pub ledger: &'a Ledger,
    /// The version.
    pub version: &'a Version,
    /// Its kid in this profile.
    pub kid: String,
    /// Whether the profile may sign with it while it is active.
    pub signs: bool,
    /// The longest life of a token that it signs.
    pub max_ttl: Duration,
    /// Its certificate. That is in a record of its own, so the caller fills it in.
    pub certificate: Option<&'a Chain>,
    /// Whether the operator is about to make it a certificate, likewise.
    pub awaits_certificate: bool,
}

/// The versions that a profile takes from its sources.
#[derive(Clone, Debug, Default)]
pub struct Selection<'a> {
    /// In order of precedence, in every state.
    pub candidates: Vec<Candidate<'a>>,
    /// Objects whose keys are unknown for now. What is published of them stays as it is.
    pub unknown: Vec<ObjectRef>,
    /// Rules that a source breaks.
    pub refused: Vec<Problem>,
    /// Sources that may yet appear.
    pub awaited: Vec<Problem>,
}

impl<'a> Selection<'a> {
    /// Orders by algorithm, then provider, then source, then the key's name. Keys whose
    /// retention is shorter than `maxTTL` come last.
    pub fn new(spec: &ProfileSpec, sources: &[Source<'a>]) -> Self {
        let mut selection = Self::default();
        for source in sources {
            if let Some((ledger, access)) = selection.open(spec, source) {
                selection.take(spec, ledger, access);
            }
        }
        // The sort is stable, and each ledger is in order of name.
        selection.candidates.sort_by_key(|candidate| {
            let version = candidate.version;
            let is_too_brief = spec.max_ttl_for(version.retain_for).is_none();
            (is_too_brief, spec.rank(version.algorithm(), &version.key.provider))
        });
        selection
    }

    /// Whether it has a kid that is new to `history` and that a person chose, so that another
    /// profile may have it too.
    pub fn claims_names(&self, history: &History) -> bool {
        self.candidates.iter().any(|candidate| {
            (candidate.kid == candidate.version.key.key_id || candidate.version.key.kid.is_some())
                && candidate.version.state <= State::Retained
                && history.entries.iter().all(|entry| entry.kid != candidate.kid)
        })
    }

    fn open(&mut self, spec: &ProfileSpec, source: &Source<'a>) -> Option<(&'a Ledger, Access)> {
        let object = source.object;
        let is_local = object.namespace == spec.object.namespace;
        let (access, ledger) = match source.state {
            SourceState::Absent => (Access::Hidden, None),
            SourceState::Unreadable => {
                self.unknown.push(object.clone());
                (if is_local { Access::Sign } else { Access::Hidden }, None)
            }
            SourceState::Present(sharing, ledger) => {
                (sharing.access(&object.namespace, spec), ledger)
            }
        };
        match (access, ledger) {
            (Access::Hidden | Access::OtherTenant, _) if !source.named => {}
            (Access::Hidden, _) => self.awaited.push(spec.not_found(object)),
            (Access::OtherTenant, _) => self.refused.push(spec.out_of_scope(object)),
            (Access::Verify | Access::Sign, Some(ledger)) => return Some((ledger, access)),
            (Access::Verify | Access::Sign, None) => {
                self.unknown.push(object.clone());
                let message = format!(
                    "the keys of the KeyObject {object} are not available yet; see its status"
                );
                self.awaited.push(Problem::new(Reason::KeyNotFound, message));
            }
        }
        None
    }

    fn take(&mut self, spec: &ProfileSpec, ledger: &'a Ledger, access: Access) {
        for version in ledger.versions.iter().filter(|version| version.state != State::Expired) {
            if spec.rank(version.algorithm(), &version.key.provider).is_none() {
                continue;
            }
            if !spec.admits(version) {
                if version.state == State::Valid {
                    let message = format!(
                        "the RSA key {} has an odd length or an exponent under 65537, which \
                         spec.compliance rules out; rotate it with --now",
                        version.key.key_id
                    );
                    self.refused.push(Problem::new(Reason::WeakKey, message));
                }
                continue;
            }
            let fitting = spec.max_ttl_for(version.retain_for);
            if fitting.is_none() && version.state == State::Valid {
                let problem = spec.retention_too_short(
                    &ledger.header.owner,
                    &version.key.name,
                    version.retain_for.finite().unwrap_or_default(),
                );
                if !self.refused.contains(&problem) {
                    self.refused.push(problem);
                }
            }
            // A key that is kept too briefly goes on signing, but only tokens that it will outlive.
            // A commit that changes both settings passes through that state.
            self.candidates.push(Candidate {
                ledger,
                version,
                kid: spec.kid_of(version),
                signs: access == Access::Sign
                    && version.state == State::Valid
                    && version.algorithm().usage() == Usage::Sig,
                max_ttl: fitting.or(version.retain_for.finite()).unwrap_or_default(),
                certificate: None,
                awaits_certificate: false,
            });
        }
    }
}

impl ProfileSpec {
    /// The same words for an object that is absent and for one that is not shared.
    pub fn not_found(&self, object: &ObjectRef) -> Problem {
        let home = &self.object.namespace;
        let message = match object.namespace == *home {
            true => format!(
                "the KeyObject {object} does not exist; create it or correct spec.keyObjects"
            ),
            false => format!(
                "the KeyObject {object} does not exist, or its shareWith does not list {home}"
            ),
        };
        Problem::new(Reason::KeyNotFound, message)
    }

    /// For a named object that the profile's tenant does not see.
    pub fn out_of_scope(&self, object: &ObjectRef) -> Problem {
        let message = format!(
            "the KeyObject {object} is scoped to other tenants; set spec.tenant to one in its \
             tenantScope"
        );
        Problem::new(Reason::TenantMismatch, message)
    }

    /// For a key that would expire before its tokens.
    pub fn retention_too_short(
        &self,
        object: &ObjectRef,
        key: &str,
        retain_for: Duration,
    ) -> Problem {
        let message = format!(
            "token.maxTTL is {} but the key {key} of {object} is retained for only {retain_for}; \
             raise its retainFor, or lower maxTTL",
            self.max_ttl.unwrap_or_default()
        );
        Problem::new(Reason::RetentionTooShort, message)
    }
}
