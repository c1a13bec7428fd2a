//! Keeps Flux from removing a rotation or a revocation that was asked for with `kubectl annotate`.
//!
//! Flux takes over the fields that kubectl has set, and its next apply drops them. A field stays
//! if it has another manager too, so the operator makes itself one. Until it has, the policy
//! `keywright-hold-requests` refuses Flux's takeover.

use std::{fmt::Debug, sync::Arc};

use keywright_crds::{KeyObject, KeyProvider, SigningProfile, names, rules::is_managed_by};
use keywright_keys::ObjectRef;
use keywright_store::{Cache, Cached, Error, Spec, Watch, api};
use kube::{
    Api, Client, Resource,
    api::{PartialObjectMeta, Patch, PatchParams},
};
use serde_json::json;
use tokio::sync::Notify;

/// The ValidatingAdmissionPolicies about Flux, and their bindings, as YAML.
pub const POLICIES: &str = include_str!("policies.yaml");

/// Keeps the requests on the objects that Flux manages, for as long as it is polled.
pub async fn keep_requests(client: Client) {
    tokio::join!(
        keep::<KeyObject, keywright_crds::KeyObjectSpec>(&client),
        keep::<SigningProfile, keywright_crds::SigningProfileSpec>(&client),
        keep::<KeyProvider, keywright_crds::KeyProviderSpec>(&client),
    );
}

async fn keep<K, S>(client: &Client)
where
    K: Resource<DynamicType = ()> + Clone + Debug + Send + Sync + 'static,
    S: Spec,
{
    let (cache, notices) = (Cache::<Annotated<K>>::default(), Arc::new(Notify::new()));
    let notify = notices.clone();
    cache.listen(move |_, new| {
        if new.is_some_and(|new| !new.at_risk.is_empty()) {
            notify.notify_one();
        }
    });
    let keep_all = || async {
        // One object that cannot be written holds up no other.
        let mut result = Ok(());
        for annotated in cache.all() {
            result = result.and(annotated.keep_one::<S>(client).await);
        }
        result
    };
    let managed = Watch::of_labels(FLUX_LABEL.into());
    tokio::join!(
        cache.follow("the objects that Flux manages", Api::all(client.clone()), managed),
        keywright_serve::keep("a request made with kubectl", &notices, keep_all),
    );
}

/// An object that Flux manages.
struct Annotated<K> {
    object: ObjectRef,
    resource_version: Option<String>,
    /// The requests that kubectl manages and Keywright does not, each with its value.
    at_risk: Vec<(&'static str, String)>,
    kind: std::marker::PhantomData<K>,
}

impl<K> Annotated<K> {
    /// The write changes the object, which brings the next request's turn.
    async fn keep_one<S: Spec>(&self, client: &Client) -> Result<(), Error> {
        let Some((annotation, value)) = self.at_risk.first() else { return Ok(()) };
        let (resource, name) = (S::resource(), &self.object.name);
        let patch = Patch::Apply(json!({
            "apiVersion": resource.api_version,
            "kind": resource.kind,
            "metadata": {"name": name, "resourceVersion": self.resource_version, "annotations": {*annotation: value}},
        }));
        // An apply drops what its manager set before, so each annotation has a manager of its own.
        let params = PatchParams::apply(annotation);
        api::find(S::api(client, &self.object.namespace).patch(name, &params, &patch))
            .await
            .map(drop)
    }
}

impl<K> Cached for Annotated<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Send + Sync + 'static,
{
    type Raw = PartialObjectMeta<K>;

    fn read(raw: Self::Raw, _: Option<&Self>) -> Self {
        let meta = raw.metadata;
        let is_at_risk = |annotation: &&str| {
            is_managed_by("kubectl", annotation, &meta)
                && !is_managed_by("keywright", annotation, &meta)
        };
        let value =
            |annotation| Some((annotation, meta.annotations.as_ref()?.get(annotation)?.clone()));
        Self {
            at_risk: REQUESTS.into_iter().filter(is_at_risk).filter_map(value).collect(),
            object: ObjectRef::new(
                meta.namespace.unwrap_or_default(),
                meta.name.unwrap_or_default(),
            ),
            resource_version: meta.resource_version,
            kind: std::marker::PhantomData,
        }
    }
}

const REQUESTS: [&str; 8] = [
    names::REVOKE,
    names::REVOKE_KEKS,
    names::ROTATE_NOW,
    names::ROTATE,
    names::APPROVE,
    names::DISABLE,
    names::RECOVER,
    names::DESTROY,
];
/// Flux puts this label on all that it applies.
const FLUX_LABEL: &str = "kustomize.toolkit.fluxcd.io/name";
