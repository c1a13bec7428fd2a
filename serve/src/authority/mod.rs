//! The certificate authority of the webhook and the signer, and its replacement.
//!
//! The Secret `keywright-ca` holds the authority that is wanted, and users may write it. The
//! operator keeps the one that signs in `keywright-ca-in-use`. So the old key is still there, after
//! a restart too, while clients learn the new certificate.

mod pair;
mod root;
mod secrets;

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use keywright_crds::names;
use keywright_keys::{ObjectRef, Problem, Reason};
use keywright_store::{Cache, Cached, Error, Watch, World, api, own_metadata};
use kube::Api;
use tokio::{sync::watch, time::Instant};
use zeroize::Zeroize;

pub use self::root::{Root, own_certificates};
use self::{
    pair::Pair,
    root::Step,
    secrets::{IN_USE, InUse, Wanted},
};

/// The certificate authority of the webhook and the signer.
pub struct Authority {
    world: Arc<World>,
    wanted: Cache<Wanted>,
    in_use: Cache<InUse>,
    root: watch::Sender<Option<Arc<Root>>>,
    changed: watch::Sender<()>,
}

impl Authority {
    /// It has no root until [`Authority::follow`] is polled.
    pub fn new(world: Arc<World>) -> Arc<Self> {
        let (wanted, in_use) = (Cache::default(), Cache::default());
        let changed = watch::Sender::new(());
        let (first, second) = (changed.clone(), changed.clone());
        wanted.listen(move |_, _| first.send_replace(()));
        in_use.listen(move |_, _| second.send_replace(()));
        Arc::new(Self { world, wanted, in_use, root: watch::Sender::new(None), changed })
    }

    /// The root as it is now, and each that follows it.
    pub fn root(&self) -> watch::Receiver<Option<Arc<Root>>> {
        self.root.subscribe()
    }

    /// Follows the Secrets for as long as it is polled.
    pub async fn follow(self: Arc<Self>) {
        let secrets = || self.world.cluster_api().secrets();
        tokio::join!(
            self.wanted.follow("the certificate authority", secrets(), Watch::of_name(names::CA)),
            self.in_use.follow("the authority in use", secrets(), Watch::of_name(IN_USE)),
            self.announce_roots(),
        );
    }

    /// Makes an authority if there is none, and takes the wanted one into use, for as long as it is
    /// polled.
    pub async fn provide(self: Arc<Self>) {
        let mut changed = self.synced().await;
        let (mut published, mut last_complaint) = (None, None);
        loop {
            let (is_settled, complaint) = match self.advance(&mut published).await {
                Ok(is_settled) => (is_settled, None),
                Err(Error::Conflict) => (false, last_complaint.clone()),
                Err(error) => (false, Some(error.to_string())),
            };
            if let Some(why) = complaint.as_ref().filter(|_| complaint != last_complaint) {
                tracing::warn!(why, "the certificate authority stays as it is");
            }
            last_complaint = complaint;
            tokio::select! {
                _ = changed.changed() => {}
                () = tokio::time::sleep(Duration::from_secs(1)), if !is_settled => {}
            }
        }
    }

    /// Reads the Secrets once, and says what a person must mend.
    pub async fn check(world: &World) -> Result<Option<Problem>, Error> {
        let read = async |name| api::find(world.cluster_api().secrets().get(name)).await;
        let wanted = read(names::CA).await?.map(|secret| Wanted::read(secret, None));
        let refusal = wanted.and_then(|wanted| wanted.usable().err());
        let root = read(IN_USE).await?.and_then(|secret| InUse::read(secret, None).root);
        let is_ending = |root: &Arc<Root>| root.next.is_none() && root.active.ends_within(NOTICE);
        Ok(refusal.or(root.filter(is_ending).map(|root| {
            let message = format!("the authority in use ends at {}", root.active.ends_at());
            Problem::new(Reason::Expired, message)
        })))
    }

    async fn announce_roots(&self) {
        let mut changed = self.synced().await;
        let mut has_seen_in_use = false;
        loop {
            let in_use = self.in_use.get(&self.place(IN_USE)).and_then(|it| it.root.clone());
            has_seen_in_use |= in_use.is_some();
            // An operator of the first release writes only `keywright-ca`.
            let wanted = || {
                let wanted =
                    self.wanted.get(&self.place(names::CA)).filter(|_| !has_seen_in_use)?;
                Some(Arc::new(Root::new(wanted.usable().ok()??, None, None)))
            };
            // The old root goes on serving until there is a new one.
            if let Some(root) = in_use.or_else(wanted) {
                self.root.send_if_modified(|known| {
                    let is_new = known.as_ref().is_none_or(|known| !known.is_same(&root));
                    is_new.then(|| *known = Some(root)).is_some()
                });
            }
            let _ = changed.changed().await;
        }
    }

    /// Takes the step that is due, and says whether nothing is left to wait for. `published` holds
    /// what this process has seen published, and since when. It is not stored: after a restart the
    /// wait begins anew, so time in which no operator ran does not count.
    async fn advance(&self, published: &mut Option<(String, Instant)>) -> Result<bool, Error> {
        let secret = self.wanted.get(&self.place(names::CA));
        let stored = self.in_use.get(&self.place(IN_USE));
        let version = stored.as_ref().and_then(|stored| stored.resource_version.clone());
        let wanted = secret.as_ref().map_or(Ok(None), |secret| secret.usable());
        if matches!(wanted, Ok(None)) {
            let mut fresh = self.secret(names::CA, None);
            secret.iter().for_each(|empty| fresh.metadata.clone_from(&empty.metadata));
            fresh.data = Some(Wanted::data(&Pair::generate().map_err(Error::Record)?));
            self.wanted.put(self.put(fresh).await?);
            tracing::info!(secret = names::CA, "made a certificate authority");
            return Ok(false);
        }
        let Some(root) = stored.and_then(|stored| stored.root.clone()) else {
            let known = self.root.borrow().clone();
            let first = match (known, wanted) {
                (Some(known), _) => known,
                (None, Ok(Some(pair))) => Arc::new(Root::new(pair, None, None)),
                (None, _) => Arc::new(Root::new(
                    Arc::new(Pair::generate().map_err(Error::Record)?),
                    None,
                    None,
                )),
            };
            return self.store(&first, version).await.map(|()| false);
        };
        let (Some(wanted), Some(secret)) = (wanted.map_err(Error::Record)?, secret) else {
            return Ok(false);
        };
        let publish_ahead = secret.publish_ahead().map_err(Error::Record)?;
        let since = published.as_ref().filter(|(text, _)| *text == root.certificate_pem);
        let has_waited = since.is_some_and(|(_, since)| since.elapsed() >= publish_ahead);
        match root.step(&wanted, has_waited || publish_ahead.is_zero()) {
            Step::Settled => return Ok(true),
            Step::Wait if since.is_none() => {
                *published = (self.is_published(&root).await?)
                    .then(|| (root.certificate_pem.clone(), Instant::now()));
            }
            Step::Wait => {}
            Step::Store(next, what) => {
                self.store(&next, version).await?;
                *published = None;
                tracing::info!(publish_ahead = ?publish_ahead, "{what}");
            }
        }
        Ok(false)
    }

    /// The copy in our own namespace stands for all, since no tenant can hold that one up.
    async fn is_published(&self, root: &Root) -> Result<bool, Error> {
        let maps = Api::<ConfigMap>::namespaced(self.world.client.clone(), &self.world.namespace);
        let files = api::find(maps.get(names::CA)).await?.and_then(|map| map.data);
        Ok(files.is_some_and(|files| files.get("ca.crt") == Some(&root.certificate_pem)))
    }

    async fn store(&self, root: &Root, resource_version: Option<String>) -> Result<(), Error> {
        let mut secret = self.secret(IN_USE, resource_version);
        secret.data = Some(InUse::data(root));
        self.in_use.put(self.put(secret).await?);
        Ok(())
    }

    fn secret(&self, name: &str, resource_version: Option<String>) -> Secret {
        let mut metadata = own_metadata(&self.place(name), KIND, None);
        metadata.resource_version = resource_version;
        Secret { metadata, ..Secret::default() }
    }

    async fn put(&self, mut secret: Secret) -> Result<Secret, Error> {
        let written = api::put(&self.world.cluster_api().secrets(), &secret).await;
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        written
    }

    /// Waits until both Secrets have been looked for, and returns the notices of later changes.
    async fn synced(&self) -> watch::Receiver<()> {
        tokio::join!(self.wanted.synced(), self.in_use.synced());
        self.changed.subscribe()
    }

    fn place(&self, name: &str) -> ObjectRef {
        ObjectRef::new(&self.world.namespace, name)
    }
}

const KIND: &str = "ca";
/// How long before an authority ends `doctor` says so.
const NOTICE: Duration = Duration::from_secs(14 * 86_400);
