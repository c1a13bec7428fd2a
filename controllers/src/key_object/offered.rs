//! Reads the Secrets that a ring imports from. Trying a password may take seconds, so it is done in
//! the background, and one namespace cannot take all cores.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, LazyLock},
    time::Duration,
};

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::{ImportSecretRef, ImportSpec, names};
use keywright_keyfile::{Examined, Request, certificate::Certificates};
use keywright_keys::{
    Algorithm, ObjectRef, Problem, Reason,
    ledger::{Ledger, State},
    lifecycle::{Import, RingKey},
    shortened,
};
use keywright_providers::Shares;
use keywright_store::{Cached, Host, Link, api};
use kube::{Api, ResourceExt, api::Preconditions, core::PartialObjectMeta};
use parking_lot::Mutex;
use tokio::{sync::watch, task::JoinSet};
use zeroize::Zeroizing;

use super::{Pass, disabled};
use crate::queue::{Urgency, backoff};

/// A Secret that is labelled for import, without its data. No other is ever read.
pub(crate) struct OfferedSecret {
    pub object: ObjectRef,
    resource_version: String,
    /// The KeyObject for which `keywright import` has made it.
    made_for: Option<String>,
}

impl Cached for OfferedSecret {
    type Raw = PartialObjectMeta<Secret>;

    fn read(secret: Self::Raw, _: Option<&Self>) -> Self {
        Self {
            object: ObjectRef::new(secret.namespace().unwrap_or_default(), secret.name_any()),
            resource_version: secret.resource_version().unwrap_or_default(),
            made_for: secret.annotations().get(names::MADE_FOR).cloned(),
        }
    }
}

/// What an import Secret holds.
pub(super) struct Offered {
    pub import: Import,
    /// The DER of the certificates in the key's file, and in the entry beside it.
    pub certificates: Vec<Vec<u8>>,
    /// As in [`keywright_keyfile::Examined`].
    pub has_outer_kid: bool,
    pub warning: Option<Problem>,
}

/// What was last read for each key.
#[derive(Default)]
pub(super) struct Readings(Mutex<HashMap<ObjectRef, HashMap<String, Reading>>>);

struct Reading {
    /// The source, and the Secret's resource version.
    of: (String, String),
    /// `None` until the first attempt has ended.
    result: watch::Receiver<Option<Result<Arc<Offered>, Problem>>>,
    /// The set ends the work when it is dropped.
    _work: JoinSet<()>,
}

impl Readings {
    pub(super) fn forget(&self, owner: &ObjectRef) {
        self.0.lock().remove(owner);
    }
}

impl Pass<'_> {
    pub(super) async fn read(
        &self,
        spec: &ImportSpec,
        reference: &ImportSecretRef,
        key: &RingKey,
    ) -> Result<Arc<Offered>, Problem> {
        let (owner, readings) = (&self.view.object, &self.context.rings.readings.0);
        if !self.context.uses_secrets {
            return Err(disabled());
        }
        let place = ObjectRef::new(&owner.namespace, &reference.name);
        let Some(secret) = self.context.offered.get(&place) else {
            readings.lock().get_mut(owner).and_then(|keys| keys.remove(&key.name));
            return Err(not_offered(&place));
        };
        let algorithm = key.spec.algorithm;
        let of = (spec.source(algorithm), secret.resource_version.clone());
        let (mut result, is_worth_a_wait) = {
            let mut all = readings.lock();
            let keys = all.entry(owner.clone()).or_default();
            let known = keys.remove(&key.name).filter(|known| known.of == of);
            let is_worth_a_wait =
                known.is_none() && keys.values().all(|other| other.result.borrow().is_some());
            let task = Task { place, spec: spec.clone(), reference: reference.clone(), algorithm };
            let reading = known.unwrap_or_else(|| self.begin_reading(of, task));
            (keys.entry(key.name.clone()).or_insert(reading).result.clone(), is_worth_a_wait)
        };
        // Most are read at once, and then the ring takes one write.
        if is_worth_a_wait {
            let _ = tokio::time::timeout(PATIENCE, result.changed()).await;
        }
        let reading = || format!("the Secret {} is being read", reference.name);
        let result = result.borrow().clone();
        if result.as_ref().is_none_or(Result::is_ok) {
            self.brought.lock().insert(key.name.clone(), result.clone().and_then(Result::ok));
        }
        result.unwrap_or_else(|| Err(Problem::new(Reason::Creating, reading())))
    }

    /// Deals with a Secret whose key the ledger has revoked or destroyed. One that `keywright
    /// import` has made is deleted. Another is its owner's, and gets a warning.
    pub(super) async fn dispose_of(
        &self,
        name: &str,
        import: &Import,
        ledger: &Ledger,
    ) -> Option<Problem> {
        let (owner, fingerprint) = (&self.view.object, import.fingerprint());
        let has_come_in = ledger.imports.values().any(|it| it.fingerprints.contains(&fingerprint));
        let mut holders = ledger.versions.iter().filter(|it| {
            it.material.handle().is_some() && it.state != State::Revoked && it.key.imported
        });
        if import.private.is_none()
            || !has_come_in
            || holders.any(|it| it.fingerprint().as_ref() == Some(&fingerprint))
        {
            return None;
        }
        let secret = self.context.offered.get(&ObjectRef::new(&owner.namespace, name))?;
        let catalog = &self.context.world.catalog;
        let mut users = catalog.key_objects.linked(Link::Imports(&owner.namespace, name));
        users.retain(|view| view.object != *owner);
        let entries = self.view.spec.iter().flat_map(|spec| &spec.keys);
        let references = entries.filter_map(|entry| entry.import.as_ref()?.secret_ref.as_ref());
        let is_spare = users.is_empty() && references.filter(|it| it.name == name).count() == 1;
        if is_spare && secret.made_for.as_deref() == Some(&owner.name) {
            let unchanged = Preconditions {
                resource_version: Some(secret.resource_version.clone()),
                uid: None,
            };
            match api::remove(&self.secrets(), name, unchanged).await {
                Ok(()) => {
                    let note = format!("the Secret {name} is deleted, since its key has ended");
                    self.context.events.normal(&self.view, "ImportDeleted", &note);
                    return None;
                }
                Err(error) => self.warn(error.into()),
            }
        }
        let message = format!(
            "the Secret {name} still holds a key that is revoked or destroyed here; remove it \
             wherever it comes from, or run: kubectl delete secret {name} -n {}",
            owner.namespace
        );
        Some(Problem::new(Reason::KeyStillInSecret, message))
    }

    fn begin_reading(&self, of: (String, String), task: Task) -> Reading {
        let (report, result) = watch::channel(None);
        let (secrets, owner) = (self.secrets(), self.view.object.clone());
        let (context, mut work) = (Arc::downgrade(self.context), JoinSet::new());
        let host = self.context.world.host().clone();
        work.spawn(async move {
            for delay in backoff() {
                let result = task.clone().run(&host, &secrets).await;
                let is_final = !result.as_ref().is_err_and(|it| it.reason == Reason::ApiError);
                report.send_replace(Some(result));
                let wake = |it: Arc<crate::Context>| it.key_objects.push(&owner, Urgency::Routine);
                if context.upgrade().map(wake).is_none() || is_final {
                    return;
                }
                tokio::time::sleep(delay).await;
            }
        });
        Reading { of, result, _work: work }
    }
}

#[derive(Clone)]
struct Task {
    place: ObjectRef,
    spec: ImportSpec,
    reference: ImportSecretRef,
    algorithm: Algorithm,
}

type Entries = BTreeMap<String, Zeroizing<Vec<u8>>>;

impl Task {
    async fn run(
        self,
        host: &Arc<dyn Host>,
        secrets: &Api<Secret>,
    ) -> Result<Arc<Offered>, Problem> {
        static READERS: LazyLock<Shares> = LazyLock::new(Shares::of_cores);
        let share = READERS.take(&self.place.namespace).await;
        let secret = api::find(secrets.get(&self.place.name)).await?.unwrap_or_default();
        let is_offered = secret.labels().get(names::IMPORT).is_some_and(|value| value == "true");
        let data = secret.data.into_iter().flatten();
        let data: Entries = data.map(|(name, bytes)| (name, Zeroizing::new(bytes.0))).collect();
        if !is_offered {
            return Err(not_offered(&self.place));
        }
        let parsed = host.run_blocking(move || {
            let _share = share;
            self.parse(&data).map(Arc::new)
        });
        let unreadable = || Err(Problem::new(Reason::InvalidKey, "the key cannot be read"));
        parsed.await.unwrap_or_else(unreadable)
    }

    fn parse(&self, data: &Entries) -> Result<Offered, Problem> {
        let Self { spec, reference: ImportSecretRef { key, password_key, .. }, .. } = self;
        let mut others = data.keys().filter(|name| Some(*name) != password_key.as_ref());
        let only = others.next().filter(|_| others.next().is_none());
        let name = key.as_ref().or(only).map_or("tls.key", String::as_str);
        let bytes = self.entry(data, name, "key")?;
        let password =
            password_key.as_ref().map(|name| self.entry(data, name, "passwordKey")).transpose()?;
        let request = Request { algorithm: self.algorithm, password, kid: spec.kid.as_deref() };
        let Examined { key: read, mut certificates, has_outer_kid, doubt, .. } =
            keywright_keyfile::examine(bytes, request)?;
        // As in a Secret of the type kubernetes.io/tls.
        let beside = name.strip_suffix(".key").and_then(|stem| data.get(&format!("{stem}.crt")));
        let beside = beside.filter(|file| !file.is_empty() && read.public_key.is_some());
        let unread = beside.and_then(|file| {
            Certificates::read(file).map(|found| certificates.extend(found.into_der())).err()
        });
        let import = Import {
            source: spec.source(self.algorithm),
            spec: read.spec,
            public_key: read.public_key,
            private: read.private,
            adopted: false,
            kid: spec.kid.clone().or(read.kid),
        };
        let has_outer_kid = has_outer_kid && spec.kid.is_none();
        Ok(Offered { import, certificates, has_outer_kid, warning: doubt.or(unread) })
    }

    fn entry<'a>(&self, data: &'a Entries, name: &str, field: &str) -> Result<&'a [u8], Problem> {
        data.get(name).map(|bytes| bytes.as_slice()).ok_or_else(|| {
            let present = data.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
            let message = format!(
                "the Secret {} has no entry {name}; set secretRef.{field} to one of: {}",
                self.place.name,
                shortened(&present, 200)
            );
            Problem::new(Reason::InvalidKey, message)
        })
    }
}

fn not_offered(ObjectRef { namespace, name }: &ObjectRef) -> Problem {
    let message = format!(
        "the Secret {name} does not exist, or is not offered; offer it with: kubectl label secret \
         {name} -n {namespace} {}=true",
        names::IMPORT
    );
    Problem::new(Reason::ImportNotFound, message)
}

const PATIENCE: Duration = Duration::from_millis(100);
