use keywright_keys::{Backend, Duration, Problem, Reason, quoted};

use super::{Labels, at_least_a_second, check_selector, duration, selects};
use crate::KeyProviderSpec;

impl KeyProviderSpec {
    /// Checks what the schema cannot.
    pub fn check(&self) -> Result<(), Problem> {
        self.check_blocks()?;
        self.check_every()?;
        self.check_keks()?;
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
