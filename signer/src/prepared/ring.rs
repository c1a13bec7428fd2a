use std::{
    cmp::Reverse,
    collections::BTreeSet,
    sync::{Arc, OnceLock},
};

use keywright_keys::{
    Algorithm, Margins, ObjectRef, Timestamp,
    ledger::{Blueprint, Ledger, State, Version},
    lifecycle::{self, Input, Requests, Wish},
    profile::Observed,
    quoted,
};
use keywright_store::{Audiences, World};

use super::key::LazyKey;
use crate::{
    Reason, Refusal,
    jose::{self, Header},
};

/// A KeyObject's ledger, with the revocations that the operator has yet to record.
pub(crate) struct Ring {
    pub key_id: Option<String>,
    ledger: Ledger,
    versions: Vec<RingVersion>,
    /// The entries of the spec, as opposed to those that are on their way out.
    wanted: BTreeSet<String>,
    profile_ids: Vec<String>,
}

/// One version of a ring's key, ready for use.
pub(crate) struct RingVersion {
    pub version: Version,
    /// The version's Key ID, in a form that replies and audit lines can share.
    pub key_id: Arc<str>,
    pub key: LazyKey,
    aliases: OnceLock<Vec<String>>,
}

/// Which keys of a ring a request is for.
pub(crate) struct Choice<'a> {
    /// The request's `key`.
    pub name: Option<&'a str>,
    /// The id of the version that the path names.
    pub version: Option<&'a str>,
    /// Ends the sentence "no key of the ring …".
    pub purpose: &'a str,
    pub fits: &'a (dyn Fn(Algorithm) -> bool + Sync),
}

impl Choice<'_> {
    fn takes(&self, key: &Blueprint) -> bool {
        (self.fits)(key.spec.algorithm)
            && self.name.is_none_or(|name| key.name == name)
            && self.version.is_none_or(|id| key.id == id)
    }
}

impl Ring {
    pub(super) fn prepare(
        world: &Arc<World>,
        object: &ObjectRef,
        margins: Margins,
    ) -> Option<Self> {
        let view = world.catalog.key_objects.get(object).filter(|view| !view.deleting)?;
        let stored = world.ledger_of(&view)?;
        let audiences = Audiences::of(world, &view, |_| Observed::new());
        let publication = audiences.publication();
        let requests = Requests { revoke: view.revoke.clone(), ..Requests::default() };
        let input = Input {
            wish: Wish::Unknown,
            requests: &requests,
            publication: &publication,
            archived: &[],
            cluster: &world.cluster,
            margins,
            now: world.now(),
        };
        let ledger = lifecycle::with_revocations(&world.whole(stored.record.as_ref().ok()?), input);
        let versions = ledger.versions.iter().map(|version| RingVersion {
            version: version.clone(),
            key_id: version.key.key_id.as_str().into(),
            key: LazyKey::new(world, &ledger, version),
            aliases: OnceLock::new(),
        });
        Some(Self {
            key_id: ledger.key_id.clone(),
            versions: versions.collect(),
            wanted: view
                .spec
                .iter()
                .flat_map(|spec| &spec.keys)
                .map(|entry| entry.name())
                .collect(),
            profile_ids: publication
                .audiences
                .iter()
                .filter_map(|audience| Some(audience.spec?.profile_id.clone()))
                .collect(),
            ledger,
        })
    }

    /// The versions that fit, in every state.
    pub(crate) fn fitting(&self, choice: &Choice<'_>) -> Vec<&RingVersion> {
        self.versions.iter().filter(|it| choice.takes(&it.version.key)).collect()
    }

    /// The one active version that fits.
    pub(crate) fn active(
        &self,
        choice: &Choice<'_>,
        now: Timestamp,
    ) -> Result<&RingVersion, Refusal> {
        let fitting = self.fitting(choice);
        let mut active: Vec<&RingVersion> =
            fitting.iter().copied().filter(|it| self.ledger.is_active(&it.version, now)).collect();
        // An entry that replaces another must not make requests ambiguous while both are active.
        if active.iter().any(|it| self.wanted.contains(&it.version.key.name)) {
            active.retain(|it| self.wanted.contains(&it.version.key.name));
        }
        let names =
            || active.iter().map(|it| it.version.key.name.as_str()).collect::<Vec<_>>().join(", ");
        match active[..] {
            [one] => Ok(one),
            [] if choice.version.is_none()
                && self
                    .ledger
                    .intents
                    .iter()
                    .any(|intent| !intent.abandoned && choice.takes(&intent.key)) =>
            {
                Err(Refusal::new(Reason::NoUsableKey, "the key is still being made"))
            }
            [] if fitting.is_empty() => {
                let named =
                    choice.name.map(|name| format!(" named {}", quoted(name))).unwrap_or_default();
                Err(Refusal::new(
                    Reason::NoFittingKey,
                    format!("no key of the ring{named} {}", choice.purpose),
                ))
            }
            [] if choice.version.is_some() => Err(Refusal::new(
                Reason::NotActive,
                "this version is not the active one; use the object's name or Key ID",
            )),
            [] if fitting.iter().any(|it| it.version.state == State::Valid)
                || self.ledger.ends_at.is_none_or(|end| now < end) =>
            {
                Err(Refusal::new(
                    Reason::NoUsableKey,
                    "the key has no active version; see the KeyObject's status",
                ))
            }
            [] => Err(Refusal::new(Reason::Expired, "the KeyObject has expired")),
            _ => Err(Refusal::new(
                Reason::AmbiguousKey,
                format!("several keys of the ring fit; set key to one of: {}", names()),
            )),
        }
    }

    /// The versions that a JWE may be for, and whether its kid has named them.
    pub(crate) fn recipients(
        &self,
        choice: &Choice<'_>,
        header: &Header,
    ) -> (Vec<&RingVersion>, bool) {
        let kid = header.kid.as_deref();
        let (named, mut others): (Vec<_>, Vec<_>) =
            self.fitting(choice).into_iter().partition(|it| self.answers_to(it, kid));
        if !named.is_empty() || kid.and_then(jose::decode).is_none_or(|kid| kid.len() != 32) {
            return (named, true);
        }
        // It may be the digest that a profile published. A deleted one leaves no record of its id.
        others.retain(|it| {
            it.version.algorithm().name() == header.alg
                && it.version.public_key.is_some()
                && it.version.needs_private_part()
        });
        others.sort_by_key(|it| Reverse(it.version.valid_from));
        (others, false)
    }

    /// Whether a JWE with this kid may be for a version. One from before an import may have none.
    fn answers_to(&self, it: &RingVersion, kid: Option<&str>) -> bool {
        let Some(kid) = kid else { return it.version.key.imported };
        let aliases = || {
            it.version
                .identity()
                .aliases(&self.profile_ids.iter().map(String::as_str).collect::<Vec<_>>())
        };
        it.aliases.get_or_init(aliases).iter().any(|alias| alias == kid)
            || it.version.state <= State::Retained && self.key_id.as_deref() == Some(kid)
    }
}
