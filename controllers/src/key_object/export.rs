//! Keeps the Secret that a ring is exported to up to date. All its entries change in one write.

use std::{collections::BTreeMap, hash::Hasher, sync::Arc};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::{ExportEncoding, names};
use keywright_keys::{
    Duration, ObjectRef, Problem, Reason, Timestamp,
    ledger::Ledger,
    lifecycle::{Plan, Publication},
    sha256_hex,
};
use keywright_store::{Cached, Error, Link, Stored, api, own_metadata, owner_of};
use kube::{
    Api, ResourceExt,
    api::{ObjectMeta, PostParams, Preconditions},
};
use tokio::time::Instant;
use zeroize::Zeroize;

use super::Pass;

/// The `keywright.dev/kind` of an exported Secret.
pub(crate) const EXPORT: &str = "export";

/// An exported Secret, without its keys.
pub(crate) struct ExportedSecret {
    pub owner: Option<ObjectRef>,
    pub object: ObjectRef,
    uid: Option<String>,
    resource_version: Option<String>,
    digest: String,
    immutable: bool,
}

impl Cached for ExportedSecret {
    type Raw = Secret;

    fn hash_body(raw: &Secret, hasher: &mut impl Hasher) {
        keywright_store::hash_secret(raw, hasher);
    }

    fn read(Secret { metadata, mut data, immutable, .. }: Secret, _: Option<&Self>) -> Self {
        let digest = digest(data.iter().flatten());
        data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        let owner = owner_of(&metadata);
        let ObjectMeta { namespace, name, uid, resource_version, .. } = metadata;
        let object = ObjectRef::new(namespace.unwrap_or_default(), name.unwrap_or_default());
        let owner = owner.filter(|owner| owner.namespace == object.namespace);
        Self { owner, object, uid, resource_version, digest, immutable: immutable == Some(true) }
    }

    fn links(&self) -> Vec<Link<'_>> {
        self.owner.iter().map(Link::owner).collect()
    }
}

/// What a pass does about the export.
pub(super) enum Export {
    /// Leave all as it is, for this reason if one needs telling.
    Leave(Option<Problem>),
    Remove,
    /// Write the offer of this moment to the Secret with this name. With none, only signers give it out.
    Write(Option<String>, Timestamp),
}

impl Pass<'_> {
    /// Marks in the planned ledger what is about to be offered.
    pub(super) fn prepare_export(
        &self,
        plan: &mut Plan,
        publication: &Publication<'_>,
        is_spared: bool,
    ) -> Export {
        let existing = self.context.exported.linked(Link::owner(&self.view.object));
        let name = match &self.view.spec {
            _ if !self.context.uses_secrets || self.doubt.is_some() => return Export::Leave(None),
            _ if self.view.deleting && self.destroys() && !is_spared => None,
            Ok(spec) => spec.export.as_ref().map(|_| spec.exported_secret().map(str::to_owned)),
            // Anyone can make a Secret that claims to be the export, so it only loses revoked keys.
            Err(_) => return Export::Leave(None),
        };
        let Some(name) = name else { return Export::Remove };
        let now = self.context.world.now();
        // A profile that is applied with the object decides the kids, and arrives moments later.
        let patience = plan
            .ledger
            .started_at
            .filter(|_| publication.audiences.is_empty())
            .map(|start| start + Duration::seconds(1));
        let patience = patience.filter(|until| *until > now && existing.is_empty());
        if patience.is_some() || plan.ledger.versions.is_empty() {
            plan.wake_at = plan.wake_at.into_iter().chain(patience).min();
            plan.ledger.announce_export(now);
            let what = name.map_or("the export".into(), |name| format!("the Secret {name}"));
            let message = format!("{what} is about to be made");
            return Export::Leave(Some(Problem::new(Reason::Creating, message)));
        }
        let changes_at = plan.ledger.begin_export(publication, self.context.margins, now);
        plan.wake_at = plan.wake_at.into_iter().chain(changes_at).min();
        Export::Write(name, now)
    }

    /// Carries it out and notes that in the ledger. Returns what keeps the Secret from being right.
    pub(super) async fn export(
        &self,
        export: Export,
        stored: Arc<Stored<Ledger>>,
        ledger: &mut Ledger,
    ) -> Result<(Arc<Stored<Ledger>>, Option<Problem>), Error> {
        let (kept, offered_at) = match export {
            Export::Leave(why) => return Ok((stored, self.withdraw().await.or(why))),
            Export::Remove => (None, None),
            Export::Write(name, at) => (name, Some(at)),
        };
        let written = async {
            if let Some((name, at)) = kept.as_ref().zip(offered_at) {
                let whole = self.context.world.index().whole(ledger);
                let plain = self.unsealed(&whole).await?;
                let files =
                    self.context.world.index().exported(&plain.offer(at), ledger, self.encoding());
                let files = files.map_err(Error::Record)?;
                let data = files.into_iter();
                let data = data.map(|(file, mut it)| (file, ByteString(std::mem::take(&mut *it))));
                self.write(name, data.collect(), None).await?;
            }
            let all = self.exported_secrets();
            for former in all.iter().filter(|it| Some(&*it.object.name) != kept.as_deref()) {
                self.remove(former).await?;
            }
            Ok(())
        };
        let (written, export) = (written.await, ("export", &self.view.object));
        let problem = match self.context.conflicts.judge(export, written, Instant::now()) {
            Ok(()) => {
                let mut margins = self.context.margins;
                // A signer that is behind still gives out the earlier offer.
                if self.view.spec.as_ref().is_ok_and(|spec| spec.exports_by_api()) {
                    margins.mount_lag = margins.mount_lag + margins.signer_staleness;
                }
                ledger.note_exported(offered_at, margins, self.context.world.now());
                self.check_clock()?;
                return Ok((
                    self.context.world.cluster_api().save(Some(&stored), ledger).await?,
                    None,
                ));
            }
            Err(Error::Conflict) => return Err(Error::Conflict),
            Err(Error::Record(problem)) => problem.at("spec.export"),
            Err(error) => unwritten(&error),
        };
        Ok((stored, self.withdraw().await.or(Some(problem))))
    }

    fn encoding(&self) -> ExportEncoding {
        let export = self.view.spec.as_ref().ok().and_then(|spec| spec.export.as_ref());
        export.map(|export| export.encoding).unwrap_or_default()
    }

    /// Writes an offer, or with `read` what is left of the Secret that had this metadata.
    pub(super) async fn write(
        &self,
        name: &str,
        data: BTreeMap<String, ByteString>,
        read: Option<ObjectMeta>,
    ) -> Result<(), Error> {
        let owner = &self.view.object;
        let object = ObjectRef::new(&owner.namespace, name);
        let mut metadata = own_metadata(&object, EXPORT, Some(owner));
        let encoding = match &read {
            Some(read) => read.labels.as_ref().and_then(|it| it.get(names::ENCODING)).cloned(),
            None => Some(format!("{:?}", self.encoding()).to_ascii_lowercase()),
        };
        let labels = metadata.labels.get_or_insert_default();
        labels.extend(encoding.map(|encoding| (names::ENCODING.into(), encoding)));
        let mut secret = Secret { metadata, data: Some(data), ..Secret::default() };
        let written = self.put(&object, &mut secret, read).await;
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        written
    }

    async fn put(
        &self,
        object: &ObjectRef,
        secret: &mut Secret,
        read: Option<ObjectMeta>,
    ) -> Result<(), Error> {
        let (owner, watched) = (Some(&self.view.object), self.context.exported.get(object));
        let is_right = |it: &ExportedSecret| {
            it.owner.as_ref() == owner && it.digest == digest(secret.data.iter().flatten())
        };
        if watched.as_ref().is_some_and(|it| is_right(it) && !it.immutable) {
            return Ok(());
        }
        let current = match read {
            Some(read) => Some(read),
            // Only its metadata: it may be someone else's.
            None => {
                api::find(self.secrets().get_metadata(&object.name)).await?.map(|it| it.metadata)
            }
        };
        let params = PostParams::default();
        let written = match (current, watched) {
            (Some(current), _)
                if !owner_of(&current)
                    .is_some_and(|it| Some(&it) == owner || self.has_left(&it)) =>
            {
                let message = format!(
                    "the Secret {} was not made for this object; delete it or choose another name",
                    object.name
                );
                return Err(Error::Record(Problem::new(Reason::ExportConflict, message)));
            }
            // A former leader's plan must not be written over what its successor has written.
            (Some(current), Some(watched))
                if current.resource_version != watched.resource_version =>
            {
                return Err(Error::Conflict);
            }
            (Some(_), Some(watched)) if watched.immutable => {
                self.remove(&watched).await?;
                api::call(self.secrets().create(&params, secret)).await?
            }
            (Some(mut current), _) => {
                current.managed_fields = None;
                // A restore by `kubectl apply` leaves a copy of old keys there.
                current.annotations.iter_mut().for_each(|all| drop(all.remove(LAST_APPLIED)));
                let ours = std::mem::replace(&mut secret.metadata, current);
                secret.labels_mut().extend(ours.labels.into_iter().flatten());
                secret.annotations_mut().extend(ours.annotations.into_iter().flatten());
                let replaced =
                    api::find(self.secrets().replace(&object.name, &params, secret)).await;
                replaced?.ok_or(Error::Conflict)?
            }
            (None, _) => api::call(self.secrets().create(&params, secret)).await?,
        };
        self.context.exported.put(written);
        Ok(())
    }

    async fn remove(&self, secret: &ExportedSecret) -> Result<(), Error> {
        let preconditions = Preconditions { uid: secret.uid.clone(), resource_version: None };
        api::remove(&self.secrets(), &secret.object.name, preconditions).await?;
        self.context.exported.forget(&secret.object, |known| known.uid == secret.uid);
        Ok(())
    }

    pub(super) fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.context.world.client.clone(), &self.view.object.namespace)
    }
}

pub(super) fn unwritten(error: &Error) -> Problem {
    Problem::new(Reason::ExportFailed, format!("the exported Secret cannot be written: {error}"))
}

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

fn digest<'a>(data: impl Iterator<Item = (&'a String, &'a ByteString)>) -> String {
    sha256_hex(
        data.map(|(name, bytes)| format!("{name}={};", sha256_hex(&bytes.0)))
            .collect::<String>()
            .as_bytes(),
    )
}
