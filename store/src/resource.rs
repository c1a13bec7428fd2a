//! The views of Keywright's resources and of namespaces. An object whose spec cannot be parsed
//! still gets a view, so that its status can say so and its revocations still count.

use std::{
    collections::BTreeMap,
    hash::{Hash, Hasher},
};

use k8s_openapi::api::core::v1::Namespace;
use keywright_crds::{
    CertificateRequests, DataRequests, JwksStore, JwksStoreSpec, JwksStoreStatus, KeyObject,
    KeyObjectRef, KeyObjectSpec, KeyObjectStatus, KeyProvider, KeyProviderSpec, KeyProviderStatus,
    SealingRequests, SigningProfile, SigningProfileSpec, SigningProfileStatus, names,
    rules::{self, Labels},
};
use keywright_keys::{
    ObjectRef, Problem, Reason, RevokeRequest, Timestamp, lifecycle::Retirement, shortened,
};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, ObjectMeta},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Cached, Link, cache::name_of};

/// A KeyObject.
pub type KeyObjectView = Custom<KeyObjectSpec>;
/// A SigningProfile.
pub type ProfileView = Custom<SigningProfileSpec>;
/// A KeyProvider.
pub type ProviderView = Custom<KeyProviderSpec>;
/// A JWKSStore.
pub type StoreView = Custom<JwksStoreSpec>;

/// One of Keywright's resources.
#[derive(Clone, Debug)]
pub struct Custom<S: Spec> {
    /// Its namespace and name.
    pub object: ObjectRef,
    /// Its UID.
    pub uid: String,
    /// For compare-and-swap.
    pub resource_version: String,
    /// Counts the changes to its spec.
    pub generation: i64,
    /// When it was created.
    pub created_at: Timestamp,
    /// Whether it is being deleted.
    pub deleting: bool,
    /// Since when.
    pub deleted_at: Option<Timestamp>,
    /// Its labels.
    pub labels: Labels,
    /// Its finalizers.
    pub finalizers: Vec<String>,
    /// The id of its ledger or history.
    pub stamp: Option<String>,
    /// The stamp, or the one that it had until `kubectl replace` dropped it.
    pub last_stamp: Option<String>,
    /// The `keywright.dev/rotate` annotation.
    pub rotate: Option<String>,
    /// The `keywright.dev/rotate-now` annotation.
    pub rotate_now: Option<String>,
    /// Its revocations, which hold even if the rest of the spec is faulty.
    pub revoke: Vec<RevokeRequest>,
    /// What is wrong with its `keywright.dev/revoke` annotation.
    pub revoke_fault: Option<Problem>,
    /// What a KeyProvider's annotations ask of its sealing.
    pub sealing: Option<Box<SealingRequests>>,
    /// What a KeyObject's annotations ask about certificates.
    pub certificates: Option<Box<CertificateRequests>>,
    /// A JWKSStore's `keywright.dev/claim` annotation.
    pub claim: Option<Box<str>>,
    /// A KeyObject's `keywright.dev/approve` annotation.
    pub approve: Option<Box<str>>,
    /// What a KeyObject asks about its keys for data.
    pub data: Option<Box<DataRequests>>,
    /// The spec that is acted on. Under a KeyPolicy, that is the last one that was allowed.
    pub spec: Result<S, Problem>,
    /// The spec as it stands in the object, if that is another.
    pub not_in_force: Option<Box<S>>,
    /// Its status, or an empty one.
    pub status: S::Status,
}

/// The spec of one of Keywright's resources.
pub trait Spec: DeserializeOwned + PartialEq + Send + Sync + 'static {
    /// The status that goes with it.
    type Status: Clone
        + std::fmt::Debug
        + Default
        + PartialEq
        + Serialize
        + DeserializeOwned
        + Send
        + Sync;
    /// The annotation that holds the id of its record.
    const STAMP: Option<&'static str>;

    /// Its kind and path.
    fn resource() -> ApiResource;

    /// What the object is found by.
    fn links<'a>(&'a self, object: &'a ObjectRef) -> Vec<Link<'a>>;

    /// The API for one namespace, or for all with an empty name.
    fn api(client: &Client, namespace: &str) -> Api<DynamicObject> {
        match namespace {
            "" => Api::all_with(client.clone(), &Self::resource()),
            _ => Api::namespaced_with(client.clone(), namespace, &Self::resource()),
        }
    }
}

impl<S: Spec> Custom<S> {
    /// The spec as it stands in the object.
    pub fn stated(&self) -> Result<&S, &Problem> {
        self.not_in_force.as_deref().map_or(self.spec.as_ref(), Ok)
    }

    /// The versions that it disables, recovers and destroys.
    pub fn retirement(&self) -> Retirement {
        self.data.as_ref().map(|data| data.retirement.clone()).unwrap_or_default()
    }

    /// The standbys that it approves.
    pub fn approved(&self) -> Vec<String> {
        let names = self.approve.iter().flat_map(|text| text.split([',', ' ', '\n']));
        names.filter(|name| !name.is_empty()).map(str::to_owned).collect()
    }

    /// Whether it says the same as `other` to the objects that depend on it.
    pub fn asks_the_same_as(&self, other: &Self) -> bool {
        (&self.uid, self.generation, self.deleting, &self.labels, &self.stamp, &self.revoke)
            == (
                &other.uid,
                other.generation,
                other.deleting,
                &other.labels,
                &other.stamp,
                &other.revoke,
            )
            && self.not_in_force.is_some() == other.not_in_force.is_some()
    }
}

impl<S: Spec> Cached for Custom<S> {
    type Raw = DynamicObject;

    fn hash_body(raw: &DynamicObject, hasher: &mut impl Hasher) {
        raw.data.hash(hasher);
    }

    fn means_the_same_as(&self, earlier: &Self) -> bool {
        self.asks_the_same_as(earlier) && self.spec == earlier.spec
    }

    fn read(raw: DynamicObject, earlier: Option<&Self>) -> Self {
        let DynamicObject { metadata: meta, data, .. } = raw;
        let annotation = |name| rules::annotation(&meta, name).map(str::to_owned);
        let (annotated, revoke_fault) = rules::revoke_annotation(&meta);
        let uid = meta.uid.clone().unwrap_or_default();
        let stamp = S::STAMP.and_then(annotation);
        let spec = S::deserialize(&data["spec"])
            .or_else(|_| S::deserialize(rules::without_nulls(&data["spec"])));
        let spec = spec.map_err(|error| {
            let message = format!(
                "the spec cannot be read ({}); correct it or upgrade Keywright",
                shortened(&error.to_string(), 300)
            );
            Problem::new(Reason::InvalidSpec, message)
        });
        let (spec, not_in_force) = match (spec, allowed_spec(&data)) {
            (Ok(stated), Some(allowed)) if allowed.as_ref() != Ok(&stated) => {
                (allowed, Some(Box::new(stated)))
            }
            (spec, _) => (spec, None),
        };
        Self {
            object: name_of(&meta),
            last_stamp: stamp
                .clone()
                .or_else(|| earlier.filter(|earlier| earlier.uid == uid)?.last_stamp.clone()),
            stamp,
            uid,
            rotate: annotation(names::ROTATE),
            rotate_now: annotation(names::ROTATE_NOW),
            revoke: [rules::revoke_requests(&data["spec"]["revoke"]), annotated].concat(),
            revoke_fault,
            claim: rules::annotation(&meta, names::CLAIM).map(Box::from),
            sealing: SealingRequests::read(&meta),
            certificates: CertificateRequests::read(&meta),
            approve: rules::annotation(&meta, names::APPROVE).map(Box::from),
            data: DataRequests::read(&meta, &data["spec"]),
            spec,
            not_in_force,
            status: serde::Deserialize::deserialize(&data["status"]).unwrap_or_default(),
            resource_version: meta.resource_version.unwrap_or_default(),
            generation: meta.generation.unwrap_or_default(),
            created_at: meta.creation_timestamp.map_or(Timestamp::MAX, |time| time.0),
            deleting: meta.deletion_timestamp.is_some(),
            deleted_at: meta.deletion_timestamp.map(|time| time.0),
            labels: meta.labels.unwrap_or_default(),
            finalizers: meta.finalizers.unwrap_or_default(),
        }
    }

    fn links(&self) -> Vec<Link<'_>> {
        let labels = self.labels.iter().map(|label| Link::label(&self.object.namespace, label));
        self.spec.iter().flat_map(|spec| spec.links(&self.object)).chain(labels).collect()
    }
}

/// Only the operator writes status. So by going by that, no process acts on an edit before the
/// operator has judged it, and a signer needs to know no policy.
fn allowed_spec<S: Spec>(object: &serde_json::Value) -> Option<Result<S, Problem>> {
    let allowed = serde_json::from_str(object["status"]["allowedSpec"].as_str()?).ok()?;
    let in_force = S::deserialize(rules::spec_in_force(allowed, &object["spec"]));
    let none = |_| Problem::new(Reason::PolicyViolation, "no KeyPolicy has allowed its spec yet");
    Some(in_force.map_err(none))
}

impl Spec for KeyObjectSpec {
    type Status = KeyObjectStatus;
    const STAMP: Option<&'static str> = Some(names::LEDGER_ID);

    fn resource() -> ApiResource {
        ApiResource::erase::<KeyObject>(&())
    }

    fn links<'a>(&'a self, object: &'a ObjectRef) -> Vec<Link<'a>> {
        let keyname = self.key_id.as_deref().and_then(|key_id| key_id.rsplit(':').next());
        let imports = self
            .keys
            .iter()
            .filter_map(|key| key.import.as_ref()?.secret_ref.as_ref())
            .map(|secret| Link::Imports(&object.namespace, &secret.name));
        let source = self.renamed_from.iter().map(|it| Link::renamed_from(&object.namespace, it));
        imports
            .chain(source)
            .chain([Link::key_name(&object.namespace, keyname.unwrap_or(&object.name))])
            .collect()
    }
}

impl Spec for SigningProfileSpec {
    type Status = SigningProfileStatus;
    const STAMP: Option<&'static str> = Some(names::HISTORY_ID);

    fn resource() -> ApiResource {
        ApiResource::erase::<SigningProfile>(&())
    }

    fn links<'a>(&'a self, object: &'a ObjectRef) -> Vec<Link<'a>> {
        let sources = self.key_objects.iter().flat_map(|reference| {
            let namespace = reference.namespace(&object.namespace);
            match &reference.name {
                Some(name) => vec![Link::KeyObject(namespace, name)],
                None => vec![
                    Link::Selects(namespace),
                    Link::selector(namespace, needed_labels(reference)),
                ],
            }
        });
        let copies = self
            .publish
            .iter()
            .flat_map(|publish| &publish.namespace_selector)
            .map(|_| Link::Copies);
        let stated = self.publish.iter().flat_map(|publish| &publish.config_map_name);
        let stated = stated.map(|name| Link::config_map(&object.namespace, name));
        sources.chain(copies).chain(stated).chain(self.stores().map(Link::store)).collect()
    }
}

/// The labels that all which a reference selects must have, so that no other is looked at.
pub(crate) fn needed_labels(reference: &KeyObjectRef) -> BTreeMap<&String, &String> {
    let selector = reference.selector.iter();
    let expressions = selector.clone().flat_map(|it| it.match_expressions.iter().flatten());
    let sole = expressions.filter_map(|it| match it.values.as_deref() {
        Some([value]) if it.operator == "In" => Some((&it.key, value)),
        _ => None,
    });
    selector.flat_map(|it| it.match_labels.iter().flatten()).chain(sole).collect()
}

impl Spec for KeyProviderSpec {
    type Status = KeyProviderStatus;
    const STAMP: Option<&'static str> = None;

    fn resource() -> ApiResource {
        ApiResource::erase::<KeyProvider>(&())
    }

    fn links<'a>(&'a self, _: &'a ObjectRef) -> Vec<Link<'a>> {
        let keks = self.keks.iter().flat_map(|kek| &kek.key_object);
        keks.map(|kek| Link::KeyObject(&kek.namespace, &kek.name)).collect()
    }
}

impl Spec for JwksStoreSpec {
    type Status = JwksStoreStatus;
    const STAMP: Option<&'static str> = None;

    fn resource() -> ApiResource {
        ApiResource::erase::<JwksStore>(&())
    }

    fn links<'a>(&'a self, _: &'a ObjectRef) -> Vec<Link<'a>> {
        Vec::new()
    }
}

/// A namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct NamespaceView {
    /// Its name.
    pub name: String,
    /// Tells one life of the name from the next.
    pub uid: String,
    /// Its labels.
    pub labels: Labels,
    /// Its `keywright.dev/accept-from` annotation.
    pub accept_from: String,
    /// Whether it is being deleted.
    pub terminating: bool,
}

impl Cached for NamespaceView {
    type Raw = Namespace;

    fn read(raw: Namespace, _: Option<&Self>) -> Self {
        let accept_from =
            rules::annotation(&raw.metadata, names::ACCEPT_FROM).unwrap_or_default().to_owned();
        let ObjectMeta { name, uid, labels, deletion_timestamp, .. } = raw.metadata;
        Self {
            name: name.unwrap_or_default(),
            uid: uid.unwrap_or_default(),
            labels: labels.unwrap_or_default(),
            accept_from,
            terminating: deletion_timestamp.is_some(),
        }
    }
}
