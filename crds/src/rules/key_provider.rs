use keywright_keys::{Backend, Duration, Problem, Reason, quoted};

use super::{Labels, at_least_a_second, check_selector, duration, selects};
use crate::{AzureKvSettings, KeyProviderSpec};

impl KeyProviderSpec {
    /// Checks what the schema cannot.
    pub fn check(&self) -> Result<(), Problem> {
        self.check_blocks()?;
        self.check_every()?;
        self.check_keks()?;
        self.check_key_policy()?;
        self.azurekv.iter().try_for_each(|azure| azure.replication_lag().map(drop))?;
        self.node_selector.iter().try_for_each(|it| check_selector(it, "spec.nodeSelector"))?;
        self.namespace_selector
            .iter()
            .try_for_each(|selector| check_selector(selector, "spec.namespaceSelector"))
    }

    /// The twin of the schema's rules on which fields go with which backend, for `lint`.
    fn check_blocks(&self) -> Result<(), Problem> {
        let (backend, is_device) = (self.backend, self.backend.is_device());
        let blocks = [
            (Backend::Vault, self.vault.is_some()),
            (Backend::AwsKms, self.awskms.is_some()),
            (Backend::GcpKms, self.gcpkms.is_some()),
            (Backend::AzureKv, self.azurekv.is_some()),
            (Backend::Pkcs11, self.pkcs11.is_some()),
            (Backend::SmartCardHsm, self.smartcardhsm.is_some()),
            (Backend::YubiKey, self.yubikey.is_some()),
            (Backend::Tpm2, self.tpm2.is_some() || backend == Backend::Tpm2),
        ];
        let message = match blocks.iter().find(|(block, has)| *has != (*block == backend)) {
            Some((block, _)) => {
                format!("the block {block} goes with backend: {block}; give both or neither")
            }
            None if !is_device
                && (self.node_selector.is_some() || !self.lost_devices.is_empty()) =>
            {
                "nodeSelector and lostDevices are for devices; remove them".into()
            }
            None if is_device && self.limits.is_some() => {
                "a device works at its own pace; remove limits".into()
            }
            None => return Ok(()),
        };
        Err(Problem::new(Reason::InvalidSpec, message).at("spec"))
    }

    fn check_key_policy(&self) -> Result<(), Problem> {
        let policy = self.awskms.as_ref().and_then(|aws| aws.key_policy.as_deref());
        let parsed = policy.map(serde_json::from_str::<serde_json::Value>);
        if parsed.is_none_or(|parsed| parsed.is_ok_and(|it| it.get("Statement").is_some())) {
            return Ok(());
        }
        let message = "give a policy as JSON, with a Statement";
        Err(Problem::new(Reason::InvalidSpec, message).at("spec.awskms.keyPolicy"))
    }

    /// What its author should know.
    pub fn warnings(&self) -> Vec<Problem> {
        let has_rate = self.limits.as_ref().is_some_and(|it| it.uses_per_second.is_some());
        let message = "by default, Google's HSMs give a project about 11 ES256 signatures a second, \
                       and each process here may ask for 20; set it to your quota's share";
        let is_above = self.gcpkms.as_ref().is_some_and(|google| google.hsm) && !has_rate;
        let above = Problem::new(Reason::AboveQuota, message).at("spec.limits.usesPerSecond");
        Vec::from_iter(is_above.then_some(above))
    }

    /// How often its backend and its keys are checked.
    pub fn check_every(&self) -> Result<Duration, Problem> {
        let field = "spec.checkEvery";
        at_least_a_second(duration(self.check_every.as_deref().unwrap_or("2m"), field)?, field)
    }

    /// Whether the KeyObjects of a namespace may adopt this backend key.
    pub fn offers(&self, name: &str, namespace: &str, backend_key: &str) -> Result<(), Problem> {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => backend_key.starts_with(start),
            None => backend_key == pattern,
        };
        let mut offers = self.adoptable.iter().filter(|offer| offer.namespace == namespace);
        if offers.any(|offer| offer.keys.iter().any(matches)) {
            return Ok(());
        }
        let message = format!(
            "the KeyProvider {name} does not offer {} to {namespace}; add it to that provider's \
             spec.adoptable",
            quoted(backend_key)
        );
        Err(Problem::new(Reason::NotAdoptable, message))
    }

    /// Whether the KeyObjects of a namespace with these labels may make keys here.
    pub fn admits(&self, name: &str, namespace: &str, labels: &Labels) -> Result<(), Problem> {
        if self.namespace_selector.as_ref().is_none_or(|selector| selects(selector, labels)) {
            return Ok(());
        }
        let message = format!(
            "the namespaceSelector of the KeyProvider {name} does not select {namespace}; \
             label the namespace or use another provider"
        );
        Err(Problem::new(Reason::ProviderNotAllowed, message))
    }
}

impl AzureKvSettings {
    /// How long a key may be unknown to another region.
    pub fn replication_lag(&self) -> Result<Duration, Problem> {
        let usual = if self.vault_url.contains(".managedhsm.") { "6m" } else { "0s" };
        duration(self.replication_lag.as_deref().unwrap_or(usual), "spec.azurekv.replicationLag")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_goes_only_with_its_backend() {
        for (spec, is_sound) in [
            (json!({"backend": "tpm2", "nodeSelector": {}}), true),
            (json!({"backend": "pkcs11"}), false),
            (json!({"backend": "software", "tpm2": {}}), false),
            (json!({"backend": "software", "lostDevices": ["a"]}), false),
            (json!({"backend": "tpm2", "limits": {}}), false),
        ] {
            let parsed: KeyProviderSpec = serde_json::from_value(spec.clone()).unwrap();
            assert_eq!(parsed.check().is_ok(), is_sound, "{spec}");
        }
    }

    #[test]
    fn a_key_policy_must_be_one_and_only_a_managed_hsm_is_taken_to_lag() {
        let aws = |policy: &str| {
            let block = json!({"region": "a", "auth": {"podIdentity": {}}, "keyPolicy": policy});
            let spec = json!({"backend": "awskms", "awskms": block});
            serde_json::from_value::<KeyProviderSpec>(spec).unwrap().check().is_ok()
        };
        assert_eq!([r#"{"Statement": []}"#, "{}", "Statement: []"].map(aws), [true, false, false]);
        let lag = |url: &str| {
            let block = json!({"vaultURL": url, "auth": {"workloadIdentity": {}}});
            serde_json::from_value::<AzureKvSettings>(block).unwrap().replication_lag().unwrap()
        };
        assert_eq!(lag("https://a.managedhsm.azure.net"), Duration::seconds(360));
        assert_eq!(lag("https://a.vault.azure.net"), Duration::seconds(0));
    }

    #[test]
    fn an_offer_holds_for_its_namespace_and_its_names_alone() {
        let adoptable = json!([{"namespace": "a", "keys": ["legacy-*", "exact"]}]);
        let spec: KeyProviderSpec =
            serde_json::from_value(json!({"backend": "vault", "adoptable": adoptable})).unwrap();
        for (namespace, key, offered) in [
            ("a", "legacy-1", true),
            ("a", "exact", true),
            ("a", "exactly", false),
            ("a", "my-legacy-1", false),
            ("b", "legacy-1", false),
        ] {
            assert_eq!(spec.offers("vault", namespace, key).is_ok(), offered, "{namespace} {key}");
        }
    }
}
