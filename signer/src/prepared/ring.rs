use std::{
    cmp::Reverse,
    collections::BTreeSet,
    sync::{Arc, OnceLock},
};

use axum::http::StatusCode;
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
    Refusal,
    jose::{self, Header},
};

/// A KeyObject's ledger, with the revocations that the operator has yet to record.
pub(crate) struct Ring {
    pub key_id: Option<String>,
    ledger: Ledger,
    held: Vec<Held>,
    /// The entries of the spec, as opposed to those that are on their way out.
    wanted: BTreeSet<String>,
    profile_ids: Vec<String>,
}

pub(crate) struct Held {
    pub version: Version,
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
        let held = ledger.versions.iter().map(|version| Held {
            version: version.clone(),
            key: LazyKey::new(world, &ledger, version),
            aliases: OnceLock::new(),
        });
        Some(Self {
            key_id: ledger.key_id.clone(),
            held: held.collect(),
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
    pub(crate) fn fitting(&self, choice: &Choice<'_>) -> Vec<&Held> {
        self.held.iter().filter(|held| choice.takes(&held.version.key)).collect()
    }

    /// The one active version that fits.
    pub(crate) fn active(&self, choice: &Choice<'_>, now: Timestamp) -> Result<&Held, Refusal> {
        let fitting = self.fitting(choice);
        let mut active: Vec<&Held> = fitting
            .iter()
            .copied()
            .filter(|held| self.ledger.is_active(&held.version, now))
            .collect();
        // An entry that replaces another must not make requests ambiguous while both are active.
        if active.iter().any(|held| self.wanted.contains(&held.version.key.name)) {
            active.retain(|held| self.wanted.contains(&held.version.key.name));
        }
        let names = || {
            active.iter().map(|held| held.version.key.name.as_str()).collect::<Vec<_>>().join(", ")
        };
        match active[..] {
            [one] => Ok(one),
            [] if choice.version.is_none()
                && self
                    .ledger
                    .intents
                    .iter()
                    .any(|intent| !intent.abandoned && choice.takes(&intent.key)) =>
            {
                Err(Refusal::unavailable("NoUsableKey", "the key is still being made"))
            }
            [] if fitting.is_empty() => {
                let named =
                    choice.name.map(|name| format!(" named {}", quoted(name))).unwrap_or_default();
                Err(Refusal::new(
                    StatusCode::BAD_REQUEST,
                    "NoFittingKey",
                    format!("no key of the ring{named} {}", choice.purpose),
                ))
            }
            [] if choice.version.is_some() => Err(Refusal::new(
                StatusCode::CONFLICT,
                "NotActive",
                "this version is not the active one; use the object's name or Key ID",
            )),
            [] if fitting.iter().any(|held| held.version.state == State::Valid)
                || self.ledger.ends_at.is_none_or(|end| now < end) =>
            {
                Err(Refusal::unavailable(
                    "NoUsableKey",
                    "the key has no active version; see the KeyObject's status",
                ))
            }
            [] => Err(Refusal::new(StatusCode::GONE, "Expired", "the KeyObject has expired")),
            _ => Err(Refusal::new(
                StatusCode::BAD_REQUEST,
                "AmbiguousKey",
                format!("several keys of the ring fit; set key to one of: {}", names()),
            )),
        }
    }

    /// The versions that a JWE may be for, and whether its kid has named them.
    pub(crate) fn recipients(&self, choice: &Choice<'_>, header: &Header) -> (Vec<&Held>, bool) {
        let kid = header.kid.as_deref();
        let (named, mut others): (Vec<_>, Vec<_>) =
            self.fitting(choice).into_iter().partition(|held| self.answers_to(held, kid));
        if !named.is_empty() || kid.and_then(jose::decode).is_none_or(|kid| kid.len() != 32) {
            return (named, true);
        }
        // It may be the digest that a profile published. A deleted one leaves no record of its id.
        others.retain(|held| {
            held.version.algorithm().name() == header.alg
                && held.version.public_key.is_some()
                && held.version.needs_private_part()
        });
        others.sort_by_key(|held| Reverse(held.version.valid_from));
        (others, false)
    }

    /// Whether a JWE with this kid may be for a version. One from before an import may have none.
    fn answers_to(&self, held: &Held, kid: Option<&str>) -> bool {
        let Some(kid) = kid else { return held.version.key.imported };
        let aliases = || {
            held.version
                .identity()
                .aliases(&self.profile_ids.iter().map(String::as_str).collect::<Vec<_>>())
        };
        held.aliases.get_or_init(aliases).iter().any(|alias| alias == kid)
            || held.version.state <= State::Retained && self.key_id.as_deref() == Some(kid)
    }
}
