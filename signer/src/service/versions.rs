//! Lists a namespace's keys, and a key's versions with their public parts.

use std::sync::Arc;

use keywright_keys::{
    KeySpec, PublicKey, Timestamp,
    ledger::{State, Version},
    usage::Unusable,
};

use super::{
    Operation,
    audit::Outcome,
    session::{Context, Request},
};
use crate::{Reason, Refusal, prepared::Ring};

/// The versions of one key that have not ended.
pub(crate) struct ListVersions<'a> {
    /// The name of one key of the ring.
    pub key: Option<&'a str>,
    /// For a caller that will sign without naming a version. Just after a rotation, the answer then
    /// waits until every replica signs with the version that it shows.
    pub outwaits_overlap: bool,
}

/// One version by its number. It may have expired.
pub(crate) struct FindVersion<'a> {
    pub key: Option<&'a str>,
    pub number: u64,
}

/// Each KeyObject of the namespace, with the names of its keys.
pub(crate) struct ListKeys;

pub(crate) struct Listing {
    /// The active version, if there is one and no other was asked for.
    pub current: Shown,
    /// In the ledger's order, with `current` among them.
    pub versions: Vec<Shown>,
}

/// What is public of a version.
#[derive(Clone)]
pub(crate) struct Shown {
    pub id: String,
    pub key: String,
    pub number: u64,
    pub key_id: Arc<str>,
    pub spec: KeySpec,
    pub standing: Standing,
    pub public_key: Option<PublicKey>,
    pub created_at: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
pub(crate) enum Standing {
    Standby,
    Active,
    Retained,
    Expired,
}

impl Request for ListVersions<'_> {
    type Output = Listing;

    fn operation(&self) -> Operation {
        Operation::Versions
    }

    async fn perform(self, context: Context<'_>) -> Result<Listing, Refusal> {
        // A second wait is for a rotation that came during the first. More could go on for ever.
        let mut waits = if self.outwaits_overlap { 2 } else { 0 };
        loop {
            let (ring, now) = (context.ring()?, context.now());
            let current = ring.usage.current(self.key, context.version(), now)?;
            match ring.usage.overlap(current, context.margins(), now).filter(|_| waits > 0) {
                Some(overlap) => {
                    waits -= 1;
                    tokio::time::sleep(overlap.ends_at.duration_since(now).unsigned_abs()).await;
                }
                None => {
                    let show = |version| Shown::new(&ring, version, now);
                    let versions = ring.usage.listed(current).into_iter().map(show).collect();
                    return Ok(Listing { current: show(current), versions });
                }
            }
        }
    }

    fn outcome(listing: &Listing) -> Outcome {
        Outcome::done_with(&listing.current.key_id)
    }
}

impl Request for FindVersion<'_> {
    type Output = Listing;

    fn operation(&self) -> Operation {
        Operation::Versions
    }

    async fn perform(self, context: Context<'_>) -> Result<Listing, Refusal> {
        let ring = context.ring()?;
        let is_wanted = |it: &Version| {
            it.key.number == self.number && self.key.is_none_or(|name| it.key.name == name)
        };
        let versions = &ring.usage.ledger().versions;
        let mut found: Vec<Version> = versions.iter().filter(|it| is_wanted(it)).cloned().collect();
        if found.is_empty() {
            found = context.keys().archived(&ring, context.caller(), is_wanted).await?;
        }
        if found.iter().any(|version| version.public_key.is_some()) {
            found.retain(|version| version.public_key.is_some());
        }
        let mut names: Vec<String> = found.iter().map(|it| it.key.name.clone()).collect();
        names.dedup();
        if names.len() > 1 {
            return Err(Unusable::Ambiguous(names).into());
        }
        let missing = || Refusal::not_found(format!("there is no version {}", self.number));
        let version = found.iter().max_by_key(|it| it.created_at).ok_or_else(missing)?;
        if version.state == State::Revoked {
            let detail = format!("{} is revoked; do not trust what it has signed", version.key);
            return Err(Refusal::new(Reason::Revoked, detail));
        }
        let current = Shown::new(&ring, version, context.now());
        Ok(Listing { versions: vec![current.clone()], current })
    }

    fn outcome(listing: &Listing) -> Outcome {
        Outcome::done_with(&listing.current.key_id)
    }
}

impl Request for ListKeys {
    type Output = Vec<(String, Vec<String>)>;

    fn operation(&self) -> Operation {
        Operation::List
    }

    async fn perform(self, context: Context<'_>) -> Result<Self::Output, Refusal> {
        Ok(context.keys().names_in(&context.object().namespace))
    }

    fn outcome(_: &Self::Output) -> Outcome {
        Outcome::Done(None)
    }
}

impl Shown {
    fn new(ring: &Ring, version: &Version, now: Timestamp) -> Self {
        let standing = match version.state {
            State::Valid if ring.usage.ledger().is_active(version, now) => Standing::Active,
            State::Valid if version.valid_from.is_none() => Standing::Standby,
            State::Valid | State::Retained => Standing::Retained,
            State::Expired | State::Revoked => Standing::Expired,
        };
        Self {
            id: version.key.id.clone(),
            key: version.key.name.clone(),
            number: version.key.number,
            key_id: version.key.key_id.as_str().into(),
            spec: version.key.spec,
            standing,
            public_key: version.public_key.clone(),
            created_at: version.created_at,
        }
    }
}
