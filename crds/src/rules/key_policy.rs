use keywright_keys::{Problem, ledger::Ledger, policy::Policy, profile::History};
use serde_json::{Value, json};

use super::{Labels, at_least_a_second, check_selector, duration, selects};
use crate::{KeyObjectSpec, KeyPolicySpec, PolicyAction, ProviderRef};

impl KeyPolicySpec {
    /// The model's view of it.
    pub fn policy(&self, name: &str) -> Result<Policy, Problem> {
        let mut selector = self.namespace_selector.iter();
        selector.try_for_each(|it| check_selector(it, "spec.namespaceSelector"))?;
        let limit = |text: &Option<String>, field| {
            text.as_deref().map(|it| at_least_a_second(duration(it, field)?, field)).transpose()
        };
        let mut policy = Policy::default();
        name.clone_into(&mut policy.name);
        policy.denies = self.action == PolicyAction::Deny;
        policy.algorithms.clone_from(&self.algorithms);
        policy.min_rsa_bits = self.min_rsa_bits;
        policy.providers.clone_from(&self.providers);
        policy.max_rotation_period = limit(&self.max_rotation_period, "spec.maxRotationPeriod")?;
        policy.max_ttl = limit(&self.max_ttl, "spec.maxTTL")?;
        policy.forbids_export = !self.allow_export;
        policy.forbids_import = !self.allow_import;
        policy.forbids_sharing = !self.allow_sharing;
        policy.max_key_objects = self.max_key_objects.map(|most| most as usize);
        Ok(policy)
    }

    /// Whether it applies to a namespace with these labels.
    pub fn selects(&self, labels: &Labels) -> bool {
        self.namespace_selector.iter().all(|selector| selects(selector, labels))
    }
}

impl KeyObjectSpec {
    /// As it is kept for when a later spec is not allowed. A revocation does not change this.
    pub fn to_allowed(&self) -> String {
        json!(Self { revoke: Vec::new(), ..self.clone() }).to_string()
    }

    /// The spec without what the records show not to have been in force. It stands in for the last
    /// allowed one when the operator has not seen that, as after it was down.
    pub fn as_recorded(&self, ledger: &Ledger, histories: &[&History]) -> Self {
        let mut spec = self.clone();
        let newest = |name: &str| {
            let versions = ledger.versions.iter().filter(|version| version.key.name == name);
            versions.map(|version| &version.key).max_by_key(|key| key.number)
        };
        for key in ledger.live_names().iter().filter_map(|name| newest(name)) {
            if spec.keys.iter().all(|entry| entry.name() != key.name) {
                let entry = json!({"name": key.name, "algorithm": key.spec.algorithm});
                spec.keys.extend(serde_json::from_value(entry));
            }
        }
        spec.keys.retain_mut(|entry| {
            let Some(key) = newest(&entry.name()) else { return false };
            let is_sized = |bits: &u32| [2048, 3072, 4096].contains(bits);
            (entry.algorithm, entry.bytes) = (key.spec.algorithm, key.spec.bytes);
            entry.bits = key.spec.bits.filter(is_sized).or(entry.bits.filter(|_| key.imported));
            entry.import = entry.import.take().filter(|_| ledger.imports.contains_key(&key.name));
            entry.name = Some(key.name.clone());
            true
        });
        if let Some(latest) = ledger.versions.iter().max_by_key(|version| version.created_at) {
            spec.provider_ref = Some(ProviderRef { name: latest.key.provider.clone() });
            spec.key_id = spec.key_id.and(ledger.key_id.clone());
        }
        spec.export = spec.export.filter(|_| !ledger.export_names.is_empty());
        let home = &ledger.header.owner.namespace;
        let is_used = |guest: &String| {
            let mut users = histories.iter().map(|history| &history.header.owner.namespace);
            users.any(|user| user != home && (guest == "*" || user == guest))
        };
        spec.share_with.retain(is_used);
        spec.share_signing_with.retain(is_used);
        spec
    }
}

/// The spec that is acted on while `stated` is not allowed. It is the `allowed` one, but whatever
/// revokes, rotates or saves a key is as stated.
pub fn spec_in_force(mut allowed: Value, stated: &Value) -> Value {
    let Some(fields) = allowed.as_object_mut() else { return allowed };
    let for_data = ["disable", "recover", "destroy", "destroyWait", "requireAAD", "renamedFrom"];
    for field in ["revoke", "deletionPolicy"].into_iter().chain(for_data) {
        fields.remove(field);
        fields.extend(stated.get(field).map(|value| (field.to_owned(), value.clone())));
    }
    for field in ["expireAfter", "deleteAfter"] {
        if fields.get(field) != stated.get(field) {
            fields.remove(field);
        }
    }
    if let Some(rotation) = fields.get_mut("rotation").and_then(Value::as_object_mut) {
        rotation.insert("trigger".into(), stated["rotation"]["trigger"].clone());
    }
    super::without_nulls(&allowed)
}
