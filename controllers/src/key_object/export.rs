//! Keeps the Secret that a ring is exported to. It changes in one write.

use std::{collections::BTreeMap, sync::Arc};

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
    Api,
    api::{DeleteParams, ObjectMeta, PostParams, Preconditions},
};
use zeroize::Zeroize;

use super::Pass;

/// The `keywright.dev/kind` of an exported Secret.
pub(crate) const EXPORT: &str = "export";

/// An exported Secret, without its keys.
pub(crate) struct ExportedSecret {
    pub owner: Option<ObjectRef>,
    meta: ObjectMeta,
    digest: String,
    immutable: bool,
}

impl Cached for ExportedSecret {
    type Raw = Secret;

    fn read(Secret { mut metadata, mut data, immutable, .. }: Secret, _: Option<&Self>) -> Self {
        let digest = digest(data.iter().flatten());
        data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        metadata.managed_fields = None;
        // A restore by `kubectl apply` leaves a copy of old keys there.
        metadata
            .annotations
            .iter_mut()
            .for_each(|all| drop(all.remove("kubectl.kubernetes.io/last-applied-configuration")));
        let owner = owner_of(&metadata);
        Self {
            owner: owner.filter(|owner| metadata.namespace.as_deref() == Some(&owner.namespace)),
            meta: metadata,
            digest,
            immutable: immutable == Some(true),
        }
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
    /// Write the offer of this moment to the Secret with this name.
    Write(String, Timestamp),
}

impl Pass<'_> {
    /// Marks in the planned ledger what is about to be offered.
    pub(super) fn prepare_export(&self, plan: &mut Plan, publication: &Publication<'_>) -> Export {
        let existing = self.context.exported.linked(Link::owner(&self.view.object));
        let name = match &self.view.spec {
            _ if !self.context.uses_secrets => return Export::Leave(None),
            _ if self.view.deleting && self.destroys() => None,
            Ok(spec) => spec.export.as_ref().map(|export| export.secret_name.clone()),
            // A revocation must reach the Secret even so.
            Err(_) => existing.first().and_then(|secret| secret.meta.name.clone()),
        };
        let Some(name) = name else { return Export::Remove };
        let now = api::now();
        // A profile that is applied with the object decides the kids, and arrives moments later.
        let patience = plan
            .ledger
            .started_at
            .filter(|_| publication.audiences.is_empty())
            .map(|start| start + Duration::seconds(1));
        let patience = patience.filter(|until| *until > now && existing.is_empty());
        if patience.is_some() || plan.ledger.versions.is_empty() {
            plan.wake_at = plan.wake_at.into_iter().chain(patience).min();
            return Export::Leave(Some(Problem::new(
                Reason::Creating,
                format!("the Secret {name} is about to be made"),
            )));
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
            Export::Leave(why) => return Ok((stored, why)),
            Export::Remove => (None, None),
            Export::Write(name, at) => (Some(name), Some(at)),
        };
        let written = async {
            if let Some((name, at)) = kept.as_ref().zip(offered_at) {
                let ledger = self.unsealed(ledger, name).await?;
                let files = keywright_keyfile::export(&ledger.offer(at), self.encoding())
                    .map_err(Error::Record)?;
                self.write(
                    name,
                    files
                        .into_iter()
                        .map(|(file, mut bytes)| (file, ByteString(std::mem::take(&mut *bytes))))
                        .collect(),
                )
                .await?;
            }
            for former in self
                .context
                .exported
                .linked(Link::owner(&self.view.object))
                .iter()
                .filter(|secret| secret.meta.name != kept)
            {
                self.remove(former).await?;
            }
            Ok(())
        };
        match written.await {
            Ok(()) => ledger.note_exported(offered_at, self.context.margins, api::now()),
            Err(Error::Conflict) => return Err(Error::Conflict),
            Err(Error::Record(problem)) => return Ok((stored, Some(problem.at("spec.export")))),
            Err(error) => {
                return Ok((
                    stored,
                    Some(Problem::new(
                        Reason::ExportFailed,
                        format!("the exported Secret cannot be written: {error}"),
                    )),
                ));
            }
        }
        Ok((self.context.world.save(Some(&stored), ledger).await?, None))
    }

    /// While the spec cannot be read, the Secret's label says how it was spelled so far.
    fn encoding(&self) -> ExportEncoding {
        let encoding = match &self.view.spec {
            Ok(spec) => spec.export.as_ref().map(|export| export.encoding),
            Err(_) => self.context.exported.linked(Link::owner(&self.view.object)).iter().find_map(
                |secret| {
                    let label = secret.meta.labels.as_ref()?.get(names::ENCODING)?;
                    serde_json::from_value(label.as_str().into()).ok()
                },
            ),
        };
        encoding.unwrap_or_default()
    }

    async fn write(&self, name: &str, data: BTreeMap<String, ByteString>) -> Result<(), Error> {
        let owner = &self.view.object;
        let object = ObjectRef::new(&owner.namespace, name);
        let mut secret = Secret {
            metadata: own_metadata(&object, EXPORT, Some(owner)),
            data: Some(data),
            ..Secret::default()
        };
        let encoding = format!("{:?}", self.encoding()).to_ascii_lowercase();
        secret.metadata.labels.get_or_insert_default().insert(names::ENCODING.into(), encoding);
        let written = self.put(&object, &mut secret).await;
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        written
    }

    async fn put(&self, object: &ObjectRef, secret: &mut Secret) -> Result<(), Error> {
        let watched = self.context.exported.get(object);
        let current = match &watched {
            Some(_) => watched.clone(),
            // Only its metadata: it may be someone else's.
            None => api::find(self.secrets().get_metadata(&object.name)).await?.map(|found| {
                Arc::new(ExportedSecret::read(
                    Secret { metadata: found.metadata, ..Secret::default() },
                    None,
                ))
            }),
        };
        let params = PostParams::default();
        let written = match current {
            Some(current) if current.owner.as_ref() != Some(&self.view.object) => {
                let message = format!(
                    "the Secret {} was not made for this object; delete it or choose another name",
                    object.name
                );
                return Err(Error::Record(Problem::new(Reason::ExportConflict, message)));
            }
            Some(current) if current.immutable => {
                self.remove(&current).await?;
                api::call(self.secrets().create(&params, secret)).await?
            }
            Some(current)
                if watched.is_some() && current.digest == digest(secret.data.iter().flatten()) =>
            {
                return Ok(());
            }
            Some(current) => {
                let ours = std::mem::replace(&mut secret.metadata, current.meta.clone());
                secret
                    .metadata
                    .labels
                    .get_or_insert_default()
                    .extend(ours.labels.into_iter().flatten());
                api::find(self.secrets().replace(&object.name, &params, secret))
                    .await?
                    .ok_or(Error::Conflict)?
            }
            None => api::call(self.secrets().create(&params, secret)).await?,
        };
        self.context.exported.put(written);
        Ok(())
    }

    async fn remove(&self, secret: &ExportedSecret) -> Result<(), Error> {
        let object = ObjectRef::new(
            &self.view.object.namespace,
            secret.meta.name.clone().unwrap_or_default(),
        );
        let preconditions = Preconditions { uid: secret.meta.uid.clone(), resource_version: None };
        api::find(
            self.secrets()
                .delete(&object.name, &DeleteParams::default().preconditions(preconditions)),
        )
        .await?;
        self.context.exported.forget(&object, |known| known.meta.uid == secret.meta.uid);
        Ok(())
    }

    pub(super) fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.context.world.client.clone(), &self.view.object.namespace)
    }
}

fn digest<'a>(data: impl Iterator<Item = (&'a String, &'a ByteString)>) -> String {
    sha256_hex(
        data.map(|(name, bytes)| format!("{name}={};", sha256_hex(&bytes.0)))
            .collect::<String>()
            .as_bytes(),
    )
}
