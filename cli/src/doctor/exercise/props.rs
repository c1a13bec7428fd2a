//! The objects that an exercise makes. All have one label, so that the next run finds what a killed
//! one has left.

use std::{fmt::Debug, time::Duration};

use anyhow::{bail, ensure};
use k8s_openapi::api::{
    core::v1::ServiceAccount,
    rbac::v1::{Role, RoleBinding},
};
use keywright_crds::{KeyObjectSpec, names};
use keywright_keys::{Algorithm, KeySpec, ObjectRef, sha256_hex};
use keywright_store::{Spec, api};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, DynamicObject, ListParams, PostParams},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

pub(super) struct Props {
    pub client: Client,
    provider: String,
    /// The name of the ServiceAccount that calls the signer, and the start of each other name.
    pub name: String,
}

impl Props {
    pub(super) fn new(client: Client, provider: &str) -> Self {
        let name = format!("exercise-{}", &keywright_providers::random_id()[..8]);
        Self { client, provider: provider.into(), name }
    }

    pub(super) fn object(&self, algorithm: Algorithm) -> ObjectRef {
        let name = format!("{}-{}", self.name, algorithm.name().to_lowercase());
        ObjectRef::new(self.client.default_namespace(), name)
    }

    pub(super) fn key_objects(&self) -> Api<DynamicObject> {
        KeyObjectSpec::api(&self.client, self.client.default_namespace())
    }

    /// Makes a caller that may use these throwaway keys, and no others.
    pub(super) async fn set_up(&self, algorithms: &[Algorithm]) -> anyhow::Result<()> {
        let metadata = self.metadata(&self.name);
        let objects: Vec<_> =
            algorithms.iter().map(|it| self.object(*it).name.to_string()).collect();
        // A rule with no names would be for every key.
        ensure!(!objects.is_empty(), "the KeyProvider lists no algorithms");
        let rule = |resources: &[&str], verb: &str| json!({"apiGroups": [names::GROUP], "resources": resources, "resourceNames": objects, "verbs": [verb]});
        let uses =
            ["keyobjects/sign", "keyobjects/mac", "keyobjects/encrypt", "keyobjects/decrypt"];
        let role = json!({"metadata": metadata, "rules": [rule(&uses, "create"), rule(&["keyobjects"], "get")]});
        let binding = json!({
            "metadata": metadata,
            "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": self.name},
            "subjects": [{"kind": "ServiceAccount", "name": self.name}],
        });
        create(&self.api::<ServiceAccount>(), json!({"metadata": metadata})).await?;
        create(&self.api::<Role>(), role).await?;
        create(&self.api::<RoleBinding>(), binding).await
    }

    /// If this process is killed, the key ends by itself within the hour.
    pub(super) async fn apply_key(&self, spec: KeySpec) -> anyhow::Result<()> {
        let mut key = json!({"algorithm": spec.algorithm, "retainFor": "15m"});
        spec.bits.into_iter().for_each(|bits| key["bits"] = bits.into());
        let manifest = json!({
            "apiVersion": "keywright.dev/v1",
            "kind": "KeyObject",
            "metadata": self.metadata(&self.object(spec.algorithm).name),
            "spec": {
                "providerRef": {"name": self.provider},
                "keys": [key],
                "rotation": {"standby": false, "publishAhead": "0s"},
                "expireAfter": "30m",
                "deleteAfter": "1m",
                "deletionPolicy": "Destroy",
            },
        });
        create(&self.key_objects(), manifest).await
    }

    /// Removes the objects of every exercise of this provider, and waits until their keys are gone.
    pub(super) async fn clear(&self) -> anyhow::Result<()> {
        let selector = ListParams::default().labels(&format!("{LABEL}={}", self.label()));
        let (keys, deadline) = (self.key_objects(), Instant::now() + PATIENCE);
        delete(&keys, &selector).await?;
        delete(&self.api::<RoleBinding>(), &selector).await?;
        delete(&self.api::<Role>(), &selector).await?;
        delete(&self.api::<ServiceAccount>(), &selector).await?;
        // A request that an interruption has cut short may still make one.
        while let Some(name) = delete(&keys, &selector).await? {
            if Instant::now() > deadline {
                bail!("see: keywright status {name} -n {}", self.client.default_namespace());
            }
            sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    }

    fn api<K: Resource<DynamicType = (), Scope = kube::core::NamespaceResourceScope>>(
        &self,
    ) -> Api<K> {
        Api::default_namespaced(self.client.clone())
    }

    fn metadata(&self, name: &str) -> Value {
        json!({"name": name, "labels": {LABEL: self.label()}})
    }

    /// A provider's name may be too long for a label.
    fn label(&self) -> String {
        sha256_hex(self.provider.as_bytes())[..16].to_owned()
    }
}

async fn create<K: Clone + Debug + Serialize + DeserializeOwned>(
    api: &Api<K>,
    manifest: Value,
) -> anyhow::Result<()> {
    api::call(api.create(&PostParams::default(), &serde_json::from_value(manifest)?)).await?;
    Ok(())
}

/// Returns the name of one that was still there.
async fn delete<K: Resource + Clone + Debug + DeserializeOwned>(
    api: &Api<K>,
    selector: &ListParams,
) -> anyhow::Result<Option<String>> {
    let found = api::call(api.list(selector)).await?.items;
    for object in found.iter().filter(|it| it.meta().deletion_timestamp.is_none()) {
        api::find(api.delete(&object.name_any(), &DeleteParams::default())).await?;
    }
    Ok(found.first().map(ResourceExt::name_any))
}

const LABEL: &str = "keywright.dev/exercise";
const PATIENCE: Duration = Duration::from_secs(180);
