//! Objects in bulk, for the benchmarks and the soak.

use serde_json::{Value, json};

use crate::Cluster;

impl Cluster {
    pub(crate) fn create_namespace(&self, name: &str) -> anyhow::Result<()> {
        self.api.post("/api/v1/namespaces", &json!({"metadata": {"name": name}}))?.ok().map(drop)
    }

    /// A KeyObject, and a profile of the same name over it.
    pub(crate) fn create_pair(
        &self,
        namespace: &str,
        name: &str,
        key_object: Value,
        mut profile: Value,
    ) -> anyhow::Result<()> {
        profile["keyObjects"] = json!([{"name": name}]);
        self.create(namespace, "KeyObject", name, key_object)?;
        self.create(namespace, "SigningProfile", name, profile)
    }

    pub(crate) fn create(
        &self,
        namespace: &str,
        kind: &str,
        name: &str,
        spec: Value,
    ) -> anyhow::Result<()> {
        let object = json!({"apiVersion": "keywright.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        let path =
            format!("/apis/keywright.dev/v1/namespaces/{namespace}/{}s", kind.to_lowercase());
        self.api.post(&path, &object)?.ok().map(drop)
    }

    /// The token of a ServiceAccount that may sign, verify, encrypt and decrypt in every namespace.
    pub(crate) fn caller(&self, name: &str) -> anyhow::Result<String> {
        self.caller_in("default", name)
    }

    /// The same, of one in this namespace. No other namespace may have one of that name.
    pub(crate) fn caller_in(&self, namespace: &str, name: &str) -> anyhow::Result<String> {
        const RBAC: &str = "/apis/rbac.authorization.k8s.io/v1";
        let metadata = json!({"name": name});
        let resources = [
            "signingprofiles/sign",
            "signingprofiles/verify",
            "signingprofiles/token",
            "keyobjects/sign",
            "keyobjects/encrypt",
            "keyobjects/decrypt",
        ];
        let rules = json!([
            {"apiGroups": ["keywright.dev"], "resources": resources, "verbs": ["create"]},
            {"apiGroups": ["keywright.dev"], "resources": ["keyobjects"], "verbs": ["get"]},
        ]);
        let binding = json!({
            "metadata": metadata,
            "roleRef": {"kind": "ClusterRole", "name": name},
            "subjects": [{"kind": "ServiceAccount", "namespace": namespace, "name": name}],
        });
        for (path, object) in [
            (
                format!("/api/v1/namespaces/{namespace}/serviceaccounts"),
                json!({"metadata": metadata}),
            ),
            (format!("{RBAC}/clusterroles"), json!({"metadata": metadata, "rules": rules})),
            (format!("{RBAC}/clusterrolebindings"), binding),
        ] {
            let reply = self.api.post(&path, &object)?;
            if reply.status != 409 {
                reply.ok()?;
            }
        }
        self.token(namespace, name, &["keywright"])
    }
}
