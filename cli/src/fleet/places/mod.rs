//! Looks for one key in every place that Keywright knows. A place that cannot be read is listed as
//! that, and never passed over.

mod key;
mod records;
mod secrets;
mod sets;

use std::sync::Arc;

use anyhow::Context;
use keywright_keys::{
    ObjectRef,
    ledger::{Ledger, State, Version},
    quoted,
};
use keywright_store::World;
use serde::Serialize;

use self::key::Key;
pub(super) use self::key::Subject;
use crate::Connection;

#[derive(Serialize)]
pub(super) struct Place {
    pub kind: &'static str,
    pub name: String,
    #[serde(rename = "finding")]
    pub standing: Standing,
    pub detail: String,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub(super) enum Standing {
    /// It would accept the key's tokens, use the key, or give it out.
    Trusts,
    /// It has the private part, and does not trust it.
    Holds,
    Clear,
    Unread,
}

impl Place {
    fn new(
        kind: &'static str,
        name: impl ToString,
        standing: Standing,
        detail: impl ToString,
    ) -> Self {
        Self { kind, name: name.to_string(), standing, detail: detail.to_string() }
    }
}

pub(super) struct Search {
    pub world: Arc<World>,
    pub key: Key,
    /// The versions that are this key.
    versions: Vec<(ObjectRef, Version)>,
    /// The records that could not be read.
    unread: Vec<(String, String)>,
}

impl Search {
    pub(super) async fn begin(connection: &Connection, subject: &Subject) -> anyhow::Result<Self> {
        let world = connection.world().await?;
        let api = world.cluster_api();
        api.load_all().await.context("cannot read the records, which takes an administrator")?;
        let (mut versions, mut unread) = (Vec::new(), Vec::new());
        for stored in world.ledgers.all() {
            let mut note = |why: String| unread.push((stored.owner.to_string(), why));
            let Ok(ledger) = stored.record.as_ref().map_err(|it| note(it.message.clone())) else {
                continue;
            };
            let mut own = ledger.versions.clone();
            if !Ledger::is_volume_id(&stored.id) {
                world.index().volume_fault(ledger).into_iter().for_each(|it| note(it.message));
            }
            if ledger.segments > 0 {
                let (archived, failure) = api.archived_so_far(ledger).await;
                failure.into_iter().for_each(|error| note(error.to_string()));
                own.extend(archived.into_iter().filter(|it| ledger.version(&it.key.id).is_none()));
            }
            versions.extend(own.into_iter().map(|version| (stored.owner.clone(), version)));
        }
        for view in world.catalog.key_objects.all() {
            let missing =
                view.status.health.get("Stalled").filter(|it| it.reason == "LedgerMissing");
            unread
                .extend(missing.map(|_| (view.object.to_string(), "its Secret is missing".into())));
        }
        let key = subject.key(&world, &versions, world.client.default_namespace())?;
        versions.retain(|(_, version)| key.is(version));
        Ok(Self { world, key, versions, unread })
    }

    pub(super) async fn places(&self) -> Vec<Place> {
        let (maps, stores, exports, imports) =
            tokio::join!(self.config_maps(), self.stores(), self.exports(), self.imports());
        [self.ledgers(), self.profiles(), maps, stores, exports, imports]
            .into_iter()
            .flatten()
            .collect()
    }

    /// A revocation reaches other ledgers only from one that has had the private part, and only
    /// those that have imported the key. So it starts where the key was made, if that was here.
    fn origin(&self) -> Option<&(ObjectRef, Version)> {
        let unrevoked = self.versions.iter().filter(|(_, version)| version.state != State::Revoked);
        unrevoked.min_by_key(|(owner, it)| {
            (
                it.key.imported,
                it.is_public_only(),
                self.world.catalog.key_objects.get(owner).is_none(),
            )
        })
    }

    /// The command that revokes it.
    pub(super) fn revocation(&self) -> Option<String> {
        let (ObjectRef { namespace, name }, version) = self.origin()?;
        Some(format!(
            "keywright revoke {name} {} -n {namespace} --reason compromised --wait",
            version.key.id
        ))
    }
}

/// The namespace in which to revoke the key with this kid.
pub(crate) async fn home_of(connection: &Connection, kid: &str) -> anyhow::Result<String> {
    let subject = Subject { given: kid.to_owned(), kid: None, password_file: None };
    let search = Search::begin(connection, &subject).await?;
    let found = search.origin().or(search.versions.first());
    let (owner, _) =
        found.with_context(|| format!("no ledger has the kid {}; pass -n", quoted(kid)))?;
    Ok(owner.namespace.to_string())
}
