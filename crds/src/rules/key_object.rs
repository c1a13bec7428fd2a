use keywright_keys::{
    Algorithm, Backend, KeyId, KeySpec, Period, Problem, Reason,
    lifecycle::{Import, RingKey, RingSpec, Timing, Window},
    profile::Sharing,
    quoted,
};

use super::{at_least_a_second, duration, period};
use crate::{Approval, ImportSecretRef, ImportSpec, KeyEntry, KeyObjectSpec, RotationSpec, names};

impl KeyObjectSpec {
    /// The name of its provider.
    pub fn provider(&self) -> Result<String, Problem> {
        Ok(match (&self.provider_ref, self.stated_key_id()?) {
            (Some(provider), _) => provider.name.clone(),
            (None, Some(key_id)) => key_id.backend().to_string(),
            (None, None) => names::DEFAULT_PROVIDER.to_owned(),
        })
    }

    /// Its Key ID, given its name and, if its provider exists, that one's backend.
    pub fn key_id(&self, name: &str, backend: Option<Backend>) -> Result<KeyId, Problem> {
        match (self.stated_key_id()?, backend) {
            (Some(key_id), Some(backend)) if key_id.backend() != backend => {
                let message = format!(
                    "the Key ID says {} but the KeyProvider {} is {backend}; write {backend}:{} \
                     or change providerRef",
                    key_id.backend(),
                    self.provider()?,
                    key_id.name()
                );
                Err(Problem::new(Reason::BackendMismatch, message).at("spec.keyID"))
            }
            (Some(key_id), _) => Ok(key_id),
            (None, backend) => KeyId::for_object(backend.unwrap_or(Backend::Software), name),
        }
    }

    /// The model's view of it.
    pub fn ring(&self, key_id: KeyId) -> Result<RingSpec, Problem> {
        let retain_for = period(&self.rotation.retain_for, "forever", "spec.rotation.retainFor")?;
        let mut keys: Vec<RingKey> = Vec::new();
        for (index, entry) in self.keys.iter().enumerate() {
            let field = format!("spec.keys[{index}]");
            let name = entry.name();
            if keys.iter().any(|key| key.name == name) {
                let message = format!("another key is named {name}; give each its own name");
                return Err(Problem::new(Reason::InvalidSpec, message).at(field));
            }
            if let Some(kid) = entry.import.as_ref().and_then(|import| import.kid.as_ref()) {
                Import::check_kid(kid)
                    .map_err(|problem| problem.at(format!("{field}.import.kid")))?;
            }
            if entry
                .import
                .as_ref()
                .is_some_and(|import| import.secret_ref.is_some() == import.backend_key.is_some())
            {
                let message = "give exactly one of secretRef and backendKey";
                return Err(
                    Problem::new(Reason::InvalidSpec, message).at(format!("{field}.import"))
                );
            }
            keys.push(RingKey {
                name,
                spec: KeySpec::new(entry.algorithm, entry.bits, entry.bytes)
                    .map_err(|problem| problem.at(&field))?,
                retain_for: match &entry.retain_for {
                    Some(text) => period(text, "forever", &format!("{field}.retainFor"))?,
                    None if entry.algorithm.guards_data() => Period::Endless,
                    None => retain_for,
                },
                rotate: entry.rotate,
                imported: entry.import.is_some(),
                max_messages: entry.max_messages().map_err(|problem| problem.at(&field))?,
                certificate: (entry.certificate.as_ref())
                    .map(|it| it.wanted(entry.algorithm, &format!("{field}.certificate")))
                    .transpose()?,
            });
        }
        if self.export.is_some() && self.exported_secret().is_none() && !self.exports_by_api() {
            let message = "give secretName, or api: true, or both";
            return Err(Problem::new(Reason::InvalidSpec, message).at("spec.export"));
        }
        if self.export.is_some() && !key_id.backend().keeps_keys_in_ledger() {
            let message = format!(
                "keys cannot leave the {} backend; remove export and use the signer",
                key_id.backend()
            );
            return Err(Problem::new(Reason::InvalidSpec, message).at("spec.export"));
        }
        let optional = |text: &Option<String>, field| {
            text.as_deref().map(|text| duration(text, field)).transpose()
        };
        optional(&self.destroy_wait, "spec.destroyWait")?;
        let expire_after = optional(&self.expire_after, "spec.expireAfter")?;
        Ok(RingSpec {
            key_id,
            provider: self.provider()?,
            keys,
            every: period(&self.rotation.every, "never", "spec.rotation.every")?,
            publish_ahead: duration(&self.rotation.publish_ahead, "spec.rotation.publishAhead")?,
            standby: self.rotation.standby,
            trigger: self.rotation.trigger.clone(),
            expire_after: expire_after
                .map(|life| at_least_a_second(life, "spec.expireAfter"))
                .transpose()?,
            delete_after: optional(&self.delete_after, "spec.deleteAfter")?,
            suspend: self.suspend,
            export: self.exported_secret().map(str::to_owned),
            exports_by_api: self.exports_by_api(),
            timing: self.rotation.timing()?,
            renamed_from: self.renamed_from.as_deref().map(str::to_owned),
        })
    }

    /// The name of the Secret that its keys are exported to.
    pub fn exported_secret(&self) -> Option<&str> {
        Some(self.export.as_ref()?.secret_name.as_str()).filter(|name| !name.is_empty())
    }

    /// Whether signers give its keys out.
    pub fn exports_by_api(&self) -> bool {
        self.export.as_ref().is_some_and(|export| export.api)
    }

    /// Settings of its `ring` that work, but not as their author may think.
    pub fn warnings(&self, ring: &RingSpec) -> Vec<Problem> {
        let is_ignored = self.rotation.retain_for != RotationSpec::default().retain_for
            && ring.keys.iter().all(|key| key.spec.algorithm.guards_data())
            && self.rotation.retain_for != "forever";
        let ignored = is_ignored.then(|| {
            let message = "it is for keys that sign, and this ring has none; keys that guard data \
                           are kept forever unless their own entry has retainFor";
            Problem::new(Reason::SettingIgnored, message).at("spec.rotation.retainFor")
        });
        let all = [ring.warnings(), ring.ends_data(), ring.ends_certificate(), ignored];
        all.into_iter().flatten().collect()
    }

    /// Checks that its backend has each of its algorithms.
    pub fn check_algorithms(
        &self,
        backend: Backend,
        available: &[Algorithm],
    ) -> Result<(), Problem> {
        let lacking =
            self.keys.iter().enumerate().find(|(_, entry)| !available.contains(&entry.algorithm));
        lacking.map_or(Ok(()), |(index, entry)| {
            let message = format!(
                "the {backend} backend has no {}; it has {}",
                entry.algorithm,
                Algorithm::list(available)
            );
            Err(Problem::new(Reason::UnsupportedAlgorithm, message)
                .at(format!("spec.keys[{index}].algorithm")))
        })
    }

    /// Whom it offers its keys to.
    pub fn sharing(&self) -> Sharing {
        Sharing {
            tenant_scope: self.tenant_scope.clone(),
            share_with: self.share_with.clone(),
            share_signing_with: self.share_signing_with.clone(),
        }
    }

    fn stated_key_id(&self) -> Result<Option<KeyId>, Problem> {
        self.key_id
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(|problem: Problem| problem.at("spec.keyID"))
    }
}

impl RotationSpec {
    fn timing(&self) -> Result<Timing, Problem> {
        let mut timing = Timing::default();
        timing.needs_approval = self.approval == Some(Approval::Manual);
        if let Some(window) = &self.window {
            let length = duration(&window.duration, "spec.rotation.window.duration")?;
            let made =
                Window::new(&window.cron, length, window.time_zone.as_deref().unwrap_or("UTC"));
            let in_spec = |it: Problem| {
                Problem::new(it.reason, format!("spec.rotation.window.{}", it.message))
            };
            timing.window = Some(made.map_err(in_spec)?.into());
        }
        if let Some(at) = &self.at {
            timing.at = Some(at.trim().parse().map_err(|_| {
                let advice = "give a date, a time and an offset, such as 2027-03-01T00:00:00Z";
                let message = format!("{} cannot be read; {advice}", quoted(at));
                Problem::new(Reason::InvalidSpec, message).at("spec.rotation.at")
            })?);
        }
        Ok(timing)
    }
}

impl ImportSpec {
    /// How a ledger knows that it has imported this already.
    pub fn source(&self, algorithm: Algorithm) -> String {
        // It names no provider, so that a migration does not adopt again.
        let Some(ImportSecretRef { name, key, password_key }) = &self.secret_ref else {
            let [key, kid] =
                [&self.backend_key, &self.kid].map(|part| part.as_deref().unwrap_or_default());
            return format!("backend/{key}/{algorithm}/{kid}");
        };
        let [key, password_key, kid] =
            [key, password_key, &self.kid].map(|part| part.as_deref().unwrap_or_default());
        format!("secret/{name}/{key}/{password_key}/{algorithm}/{kid}")
    }
}

impl KeyEntry {
    fn max_messages(&self) -> Result<Option<u64>, Problem> {
        let is_gcm = matches!(self.algorithm, Algorithm::A128Gcm | Algorithm::A256Gcm);
        let message = match self.rotate_after_messages {
            None => return Ok(is_gcm.then_some(1 << 31)),
            Some(_) if !self.algorithm.guards_data() || self.algorithm == Algorithm::Oct => {
                "rotateAfterMessages is for keys that the signer encrypts with; remove it"
            }
            Some(count) if is_gcm && count > 1 << 32 => {
                "with random nonces AES-GCM is safe for 4294967296 messages; lower rotateAfterMessages"
            }
            count => return Ok(count),
        };
        Err(Problem::new(Reason::InvalidSpec, message))
    }

    /// Its name in the ring.
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.algorithm.name().to_ascii_lowercase())
    }
}

/// For a Key ID that the KeyObject `holder` had first.
pub fn duplicate_key_id(key_id: &KeyId, holder: &str) -> Problem {
    let message =
        format!("the KeyObject {holder} already has the Key ID {key_id}; choose another keyname");
    Problem::new(Reason::DuplicateKeyID, message).at("spec.keyID")
}
