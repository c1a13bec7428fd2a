use keywright_keys::{Duration, ObjectRef, Problem, Reason, quoted};

use super::{Labels, check_selector, duration, selects};
use crate::{JwksStoreSpec, PeerSpec};

impl JwksStoreSpec {
    /// Checks what the schema cannot, and for `lint` what its rules do.
    pub fn check(&self) -> Result<(), Problem> {
        let refuse = |field: &str, why: &str| Err(Problem::new(Reason::InvalidSpec, why).at(field));
        let blocks = [self.s3.is_some(), self.gcs.is_some(), self.azure_blob.is_some()];
        if blocks.into_iter().filter(|has| *has).count() != 1 {
            return refuse("spec", "give exactly one of s3, gcs and azureBlob");
        }
        if self.cluster.is_none() && !self.peers.is_empty() {
            return refuse("spec.cluster", "with peers, give this cluster's own name");
        }
        self.max_age()?;
        for (index, PeerSpec { name, identity, .. }) in self.peers.iter().enumerate() {
            let field = |name| format!("spec.peers[{index}].{name}");
            if name == self.cluster() || self.peers[..index].iter().any(|it| it.name == *name) {
                let why =
                    format!("{name} is this cluster, or is listed already; list each other once");
                return refuse(&field("name"), &why);
            }
            if !is_identity(identity.trim()) {
                let why = format!(
                    "{} is no identity; copy status.identity from that cluster's JWKSStore",
                    quoted(identity)
                );
                return refuse(&field("identity"), &why);
            }
        }
        let mut selector = self.namespace_selector.iter();
        selector.try_for_each(|selector| check_selector(selector, "spec.namespaceSelector"))
    }

    /// For how many seconds a cache may keep a file.
    pub fn max_age(&self) -> Result<u64, Problem> {
        let field = "spec.maxAge";
        match duration(self.max_age.as_deref().unwrap_or("5m"), field)? {
            age if age <= Duration::days(1) && age.as_millis() % 1000 == 0 => {
                Ok(age.as_millis() / 1000)
            }
            age => {
                let message = format!("{age} will not do; give whole seconds, up to 1d");
                Err(Problem::new(Reason::InvalidDuration, message).at(field))
            }
        }
    }

    /// The name under which this cluster writes.
    pub fn cluster(&self) -> &str {
        self.cluster.as_deref().unwrap_or("default")
    }

    /// `publicURL`, with no slash at its end.
    pub fn base_url(&self) -> &str {
        self.public_url.trim_end_matches('/')
    }

    /// The issuer under which discovery finds a profile's keys.
    pub fn url_of(&self, profile: &ObjectRef) -> String {
        format!("{}/{profile}", self.base_url())
    }

    /// The peers that are trusted in a namespace, in order of name.
    pub fn peers_in(&self, namespace: &str) -> Vec<&PeerSpec> {
        let lists = |it: &&PeerSpec| it.namespaces.iter().any(|it| it == "*" || it == namespace);
        let mut peers: Vec<&PeerSpec> = self.peers.iter().filter(lists).collect();
        peers.sort_by_key(|peer| &peer.name);
        peers
    }

    /// Whether the profiles of a namespace with these labels may publish here.
    pub fn admits(&self, namespace: &str, labels: &Labels) -> Result<(), Problem> {
        if self.namespace_selector.as_ref().is_none_or(|selector| selects(selector, labels)) {
            return Ok(());
        }
        let message = format!(
            "its namespaceSelector does not select {namespace}; label the namespace, or take the \
             store off spec.publish.stores"
        );
        Err(Problem::new(Reason::StoreNotAllowed, message))
    }

    /// The name of the Secret that holds its credentials, unless it needs none.
    pub fn secret(&self) -> Option<&str> {
        let s3 = || Some(&self.s3.as_ref()?.auth.secret_ref.as_ref()?.name);
        let gcs = || Some(&self.gcs.as_ref()?.auth.key_secret_ref.as_ref()?.name);
        let azure =
            || Some(&self.azure_blob.as_ref()?.auth.client_secret.as_ref()?.secret_ref.name);
        s3().or_else(gcs).or_else(azure).map(String::as_str)
    }

    /// The certificate authorities that it trusts in place of the system's.
    pub fn ca_bundle(&self) -> Option<&str> {
        let s3 = || self.s3.as_ref()?.ca_bundle.as_deref();
        let gcs = || self.gcs.as_ref()?.ca_bundle.as_deref();
        s3().or_else(gcs).or_else(|| self.azure_blob.as_ref()?.ca_bundle.as_deref())
    }

    /// Whether it leads to the same objects as `other`.
    pub fn is_same_bucket(&self, other: &Self) -> bool {
        let place = |it: &Self| {
            let azure = it.azure_blob.as_ref().map(|it| format!("{}/{}", it.account, it.container));
            [
                it.s3.as_ref().map(|it| it.bucket.clone()),
                it.gcs.as_ref().map(|it| it.bucket.clone()),
                azure,
            ]
        };
        place(self) == place(other)
    }
}

/// `ed25519:` and 32 bytes in base64url.
fn is_identity(text: &str) -> bool {
    let is_base64url = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    text.strip_prefix("ed25519:")
        .is_some_and(|key| key.len() == 43 && key.chars().all(is_base64url))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn refusal(more: Value) -> Option<String> {
        let mut spec =
            json!({"gcs": {"bucket": "keys", "auth": {"gke": {}}}, "publicURL": "https://a"});
        spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        serde_json::from_value::<JwksStoreSpec>(spec).unwrap().check().err().map(|it| it.message)
    }

    #[test]
    fn a_refusal_names_the_field() {
        let identity = format!("ed25519:{}", "A".repeat(43));
        let peer =
            |name, identity| json!({"name": name, "identity": identity, "namespaces": ["*"]});
        assert_eq!(refusal(json!({"cluster": "eu", "peers": [peer("us", &*identity)]})), None);
        for (more, field) in [
            (json!({"gcs": null}), "spec:"),
            (json!({"maxAge": "2d"}), "spec.maxAge"),
            (json!({"maxAge": "1500ms"}), "spec.maxAge"),
            (json!({"peers": [peer("us", &*identity)]}), "spec.cluster"),
            (json!({"cluster": "eu", "peers": [peer("eu", &*identity)]}), "spec.peers[0].name"),
            (
                json!({"cluster": "eu", "peers": [peer("us", "ed25519:short")]}),
                "spec.peers[0].identity",
            ),
        ] {
            assert!(refusal(more.clone()).unwrap().starts_with(field), "{more}");
        }
    }
}
