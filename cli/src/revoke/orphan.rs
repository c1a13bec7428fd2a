//! Revoking where the object is deleted, and so cannot carry the request. It goes straight into
//! the records, which the signers and the operator follow.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Context;
use keywright_keys::{
    Duration, Identity, Margins, ObjectRef, RevokeRequest,
    ledger::{Ledger, State},
    lifecycle::{self, Publication, Requests},
    names::{NO_PROFILES, Names},
    profile::{self, Entry, History, Observed, Owner},
};
use keywright_store::{Error, Kept, Link, World, api};

use crate::{Connection, read_back::Revocation};

/// The ledgers and histories, as an administrator reads them.
pub(super) struct Records(Arc<World>);

/// A version that some record still trusts.
pub(super) struct Found {
    pub key_object: ObjectRef,
    pub id: String,
    pub key_id: String,
    pub thumbprint: Option<String>,
}

impl Records {
    /// `None` for one who may not read them.
    pub(super) async fn read(connection: &Connection) -> anyhow::Result<Option<Self>> {
        let read = async {
            let world = connection.world().await?;
            world.cluster_api().load::<History>().await?;
            world.cluster_api().load::<Ledger>().await?;
            anyhow::Ok(Self(world))
        };
        match read.await {
            Err(error)
                if matches!(error.downcast_ref(), Some(Error::Refused { code: 403, .. })) =>
            {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// The versions of a namespace's KeyObjects that answer to `kid`, or all of them.
    pub(super) fn versions(&self, namespace: &str, kid: Option<&str>) -> Vec<Found> {
        let mut found = Vec::new();
        for stored in self.0.histories.all() {
            let entries = stored.record.iter().flat_map(|history| &history.entries);
            let meant = entries.filter(|entry| {
                entry.key_object.namespace == namespace
                    && kid.is_none_or(|kid| Names::of_entry(entry).contains(kid))
            });
            found.extend(meant.map(|entry| Found::new(&entry.key_object, entry.identity())));
        }
        for stored in self.0.ledgers.linked(Link::Home(namespace)) {
            let versions = stored.record.iter().flat_map(|ledger| &ledger.versions);
            let meant = versions.filter(|version| match kid {
                Some(kid) => Names::of_version(version, NO_PROFILES).contains(kid),
                None => version.state <= State::Retained,
            });
            found.extend(meant.map(|version| Found::new(&stored.owner, version.identity())));
        }
        let mut ids = BTreeSet::new();
        found.retain(|it| ids.insert((it.key_object.clone(), it.id.clone())));
        found
    }

    /// A key of a profile's set.
    pub(super) fn entry(&self, profile: &ObjectRef, kid: &str) -> Option<Entry> {
        let histories = self.0.histories.linked(Link::owner(profile));
        let mut entries = histories.iter().flat_map(|it| &it.record).flat_map(|it| &it.entries);
        entries.find(|entry| Names::of_entry(entry).contains(kid)).cloned()
    }

    /// Tells a wait where the keys stand. It comes first: a history forgets its last copies.
    pub(super) fn locate(&self, revocation: &mut Revocation) {
        revocation.learn(self.0.histories.all().iter().flat_map(|stored| &stored.record));
    }

    /// As the KeyObject would. A ledger may be gone, and a history may be unwritable, so both are told.
    pub(super) async fn revoke(
        &self,
        object: &ObjectRef,
        requests: &[RevokeRequest],
    ) -> anyhow::Result<()> {
        let asked = Requests { revoke: requests.to_vec(), ..Requests::default() };
        let in_ledgers = self.amend(Link::owner(object), |ledger: &Ledger| {
            let input = lifecycle::Input {
                wish: lifecycle::Desired::Unknown,
                requests: &asked,
                publication: &Publication::default(),
                archived: &[],
                cluster: &self.0.cluster,
                margins: NO_MARGINS,
                now: api::now(),
            };
            let mut amended = lifecycle::with_revocations(ledger, input);
            for version in &mut amended.versions {
                if ledger.version(&version.key.id) != Some(version) {
                    version.written_at = version.written_at.max(input.now);
                }
            }
            amended
        });
        let in_ledgers = in_ledgers.await;
        let owner = [Owner { object, revoke: requests, profile_ids: &[], ledgers: Vec::new() }];
        let amend = |history: &History| with_revocations(history, &owner, &[]);
        in_ledgers.and(self.amend(Link::key_object(object), amend).await)
    }

    /// As the profile would, for itself alone.
    pub(super) async fn drop_from(
        &self,
        profile: &ObjectRef,
        requests: &[RevokeRequest],
    ) -> anyhow::Result<()> {
        self.amend(Link::owner(profile), |history| with_revocations(history, &[], requests)).await
    }

    /// One record that cannot be written holds up no other.
    async fn amend<R: Kept>(&self, link: Link<'_>, change: impl Fn(&R) -> R) -> anyhow::Result<()> {
        let world = &self.0;
        let mut failure = Ok(());
        for stored in R::cache(world).linked(link) {
            let write = async {
                let mut stored = stored.clone();
                for _ in 0..10 {
                    let Ok(record) = &stored.record else { return Ok(()) };
                    match world.cluster_api().save(Some(&stored), &change(record)).await {
                        Err(Error::Conflict) => {}
                        other => return other.map(drop),
                    }
                    match api::find(world.cluster_api().secrets().get(&stored.secret)).await? {
                        Some(secret) => stored = R::cache(world).put(secret),
                        None => return Ok(()),
                    }
                }
                Err(Error::Conflict)
            };
            let unwritten =
                || format!("cannot record it in the Secret {}; try again", stored.secret);
            failure = failure.and(write.await.with_context(unwritten));
        }
        failure
    }
}

impl Found {
    fn new(key_object: &ObjectRef, identity: Identity<'_>) -> Self {
        Self {
            key_object: key_object.clone(),
            id: identity.id.to_owned(),
            key_id: identity.key_id.to_owned(),
            thumbprint: identity.public_key.map(|key| key.thumbprint()),
        }
    }
}

fn with_revocations(history: &History, owners: &[Owner<'_>], revoke: &[RevokeRequest]) -> History {
    let input = profile::Input {
        wish: profile::Desired::Unknown,
        owners,
        revoke,
        neighbours: &[],
        copy_to: &[],
        at_home: true,
        observed: &Observed::new(),
        margins: NO_MARGINS,
        now: api::now(),
    };
    profile::with_revocations(history, input)
}

/// A revocation waits for nothing.
const NO_MARGINS: Margins = Margins {
    clock_skew: Duration::ZERO,
    signer_staleness: Duration::ZERO,
    mount_lag: Duration::ZERO,
};
