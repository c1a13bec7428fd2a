//! `azurekv`: Azure Key Vault and Managed HSM. A reference is `<name>/<version>`.

pub(crate) mod client;
mod expiry;
mod lag;

use async_trait::async_trait;
use azure_core::time::OffsetDateTime;
use azure_security_keyvault_keys::{
    KeyClient,
    models::{self, *},
};
use futures::TryStreamExt;
use keywright_crds::AzureKvSettings;
use keywright_keys::{
    Algorithm, Family, KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Loss},
};

use self::{expiry::Expiry, lag::Lag};
use crate::{
    Creation, Sealed, Settings,
    number::unpadded,
    remote::{
        Description, Fault, KeyRef, MANAGED_BY, Plaintext, Service, Signable,
        encoding::{ec_key, rsa_key},
        name_and_version, tags,
    },
};

pub(crate) struct KeyVault {
    client: KeyClient,
    hsm: bool,
    expiry: Expiry,
    lag: Lag,
}

impl KeyVault {
    pub(crate) fn new(block: &AzureKvSettings, settings: &Settings) -> Result<Self, Problem> {
        let (expiry, lag) = (Expiry(block.expiry_days), Lag::new(block.replication_lag()?.into()));
        Ok(Self { client: client::connect(block, settings)?, hsm: block.hsm, expiry, lag })
    }

    async fn get(&self, name: &str, version: Option<&str>) -> Result<models::Key, Fault> {
        let options = KeyClientGetKeyOptions {
            key_version: version.map(str::to_owned),
            ..Default::default()
        };
        Ok(self.client.get_key(name, Some(options)).await?.into_model()?)
    }

    /// A key's references, oldest first, and whether each is enabled.
    async fn versions(&self, name: &str) -> Result<Vec<(String, bool)>, Fault> {
        let listed = self.client.list_key_properties_versions(name, None)?.try_collect().await;
        let listed: Vec<KeyProperties> = match listed.map_err(Fault::from) {
            Err(Fault::NotFound(_)) => Vec::new(),
            listed => listed?,
        };
        let mut versions = Vec::new();
        for KeyProperties { kid, attributes, .. } in listed {
            let KeyAttributes { created, enabled, .. } = attributes.unwrap_or_default();
            versions.push((created, reference(kid)?, enabled != Some(false)));
        }
        versions.sort();
        Ok(versions.into_iter().map(|(_, reference, enabled)| (reference, enabled)).collect())
    }

    async fn set_enabled(&self, reference: &str, is_enabled: bool) -> Result<(), Fault> {
        let attributes = KeyAttributes { enabled: Some(is_enabled), ..Default::default() };
        self.update(reference, attributes, None).await
    }

    async fn update(
        &self,
        reference: &str,
        attributes: KeyAttributes,
        tags: Option<expiry::Tags>,
    ) -> Result<(), Fault> {
        let (name, version) = split(reference);
        let key_attributes = Some(attributes);
        let parameters =
            UpdateKeyPropertiesParameters { key_attributes, tags, ..Default::default() };
        let options = KeyClientUpdateKeyPropertiesOptions {
            key_version: Some(version.into()),
            ..Default::default()
        };
        self.client.update_key_properties(name, parameters.try_into()?, Some(options)).await?;
        Ok(())
    }
}

#[async_trait]
impl Service for KeyVault {
    async fn place(&self) -> Result<String, Fault> {
        let options =
            KeyClientListKeyPropertiesOptions { maxresults: Some(1), ..Default::default() };
        self.client.list_key_properties(Some(options))?.into_pages().try_next().await?;
        Ok(self.client.endpoint().origin().ascii_serialization())
    }

    /// Creating a key that exists adds a version to it. So this looks first, and `tidy` disables
    /// what a race has added all the same.
    async fn create(&self, request: Creation<'_>) -> Result<String, Fault> {
        if let Some(reference) = self.find(request.key).await? {
            return Ok(reference);
        }
        let (name, spec) = (request.key.backend_name(), request.key.spec);
        let mut tags = tags(request).map(|(key, value)| (key.into(), value.into())).into();
        let expires = self.expiry.next(&mut tags, OffsetDateTime::now_utc());
        let parameters = CreateKeyParameters {
            key_attributes: expires.map(|_| KeyAttributes { expires, ..Default::default() }),
            kty: Some(key_type(spec, self.hsm)),
            curve: curve(spec.algorithm),
            key_size: spec.bits.or(spec.bytes.map(|bytes| bytes * 8)).map(|bits| bits as i32),
            key_ops: Some(operations(spec.algorithm).into()),
            tags: Some(tags),
            ..Default::default()
        };
        match self.client.create_key(&name, parameters.try_into()?, None).await.map_err(Fault::from)
        {
            Err(Fault::Refused(words)) if words.starts_with("ObjectIsDeletedButRecoverable") => {
                Err(Fault::stall(Reason::KeyLost, format!("the backend's key {name} is deleted")))
            }
            created => reference(created?.into_model()?.key.and_then(|key| key.kid)),
        }
    }

    async fn find(&self, key: &Blueprint) -> Result<Option<String>, Fault> {
        let mut versions = self.versions(&key.backend_name()).await?;
        versions.sort_by_key(|(_, enabled)| !enabled);
        Ok(versions.into_iter().next().map(|(reference, _)| reference))
    }

    async fn resolve(&self, backend_key: &str) -> Result<String, Fault> {
        let (name, version) = name_and_version(backend_key)?;
        reference(self.get(name, version).await?.key.and_then(|key| key.kid))
    }

    async fn describe(&self, key: KeyRef<'_>) -> Result<Description, Fault> {
        let (name, version) = split(key.reference);
        let found = match self.get(name, Some(version)).await {
            Err(Fault::Refused(words)) if words.starts_with("KeyDisabled") => {
                return Ok(Description::lost(Loss::Disabled));
            }
            Err(Fault::NotFound(_)) if !self.lag.is_over_for(key.reference) => {
                return Err(Fault::Pending("the key may have yet to reach this region".into()));
            }
            found => found?,
        };
        self.lag.note_found(key.reference);
        let (attributes, jwk) =
            (found.attributes.unwrap_or_default(), found.key.unwrap_or_default());
        let now = OffsetDateTime::now_utc();
        let is_disabled = attributes.enabled == Some(false)
            || attributes.expires.is_some_and(|end| end <= now)
            || attributes.not_before.is_some_and(|start| start > now);
        let bits = jwk.n.as_ref().map(|modulus| unpadded(modulus).len() as u32 * 8);
        let has_type =
            [false, true].into_iter().any(|hsm| jwk.kty == Some(key_type(key.spec, hsm)));
        let tags = found.tags.unwrap_or_default();
        Ok(Description {
            loss: is_disabled.then_some(Loss::Disabled),
            fits: has_type && jwk.crv == curve(key.spec.algorithm) && bits == key.spec.bits,
            managed: tags.get(MANAGED_BY.0).is_some_and(|owner| owner == MANAGED_BY.1),
            fingerprint: None,
            needs_renewal: attributes.enabled != Some(false)
                && self.expiry.is_due(&tags, attributes.expires, now),
        })
    }

    async fn public_key(&self, key: KeyRef<'_>) -> Result<PublicKey, Fault> {
        let (name, version) = split(key.reference);
        match self.get(name, Some(version)).await?.key.unwrap_or_default() {
            JsonWebKey { n: Some(n), e: Some(e), .. } => rsa_key(&n, &e),
            JsonWebKey { x: Some(x), y: Some(y), .. } => ec_key(key.spec.algorithm, &x, &y),
            _ => Err(Fault::garbled("public key")),
        }
    }

    async fn disable(&self, reference: &str) -> Result<(), Fault> {
        self.set_enabled(reference, false).await
    }

    async fn enable(&self, reference: &str) -> Result<(), Fault> {
        self.set_enabled(reference, true).await?;
        self.renew(reference).await
    }

    async fn renew(&self, reference: &str) -> Result<(), Fault> {
        let (name, version) = split(reference);
        let mut tags = self.get(name, Some(version)).await?.tags.unwrap_or_default();
        let Some(end) = self.expiry.next(&mut tags, OffsetDateTime::now_utc()) else {
            return Ok(());
        };
        let attributes = KeyAttributes { expires: Some(end), ..Default::default() };
        self.update(reference, attributes, Some(tags)).await
    }

    /// The key is not purged. Its name stays taken, so that a late `create` makes no new one.
    async fn destroy(&self, reference: &str) -> Result<(), Fault> {
        self.client.delete_key(split(reference).0, None).await?;
        self.lag.note_deleted(reference);
        Ok(())
    }

    async fn tidy(&self, key: &Blueprint, kept: &str) -> Result<(), Fault> {
        for (reference, enabled) in self.versions(&key.backend_name()).await? {
            if enabled && reference != kept {
                self.disable(&reference).await?;
            }
        }
        Ok(())
    }

    async fn sign(&self, key: KeyRef<'_>, input: Signable<'_>) -> Result<Vec<u8>, Fault> {
        let (name, version) = split(key.reference);
        let algorithm = key.spec.algorithm.name().parse().ok();
        let parameters = SignParameters { algorithm, value: Some(input.bytes().into()) };
        let options =
            KeyClientSignOptions { key_version: Some(version.into()), ..Default::default() };
        let reply = self.client.sign(name, parameters.try_into()?, Some(options)).await?;
        reply.into_model()?.result.ok_or(Fault::garbled("signature"))
    }

    async fn unwrap(&self, key: KeyRef<'_>, wrapped: &[u8]) -> Result<Plaintext, Fault> {
        let (name, version) = split(key.reference);
        let parameters = operation(key, wrapped, &[]).try_into()?;
        let reply = self.client.unwrap_key(name, version, parameters, None).await?;
        Ok(reply.into_model()?.result.ok_or(Fault::garbled("plaintext"))?.into())
    }

    async fn encrypt(&self, key: KeyRef<'_>, text: &[u8], aad: &[u8]) -> Result<Sealed, Fault> {
        let (name, version) = split(key.reference);
        let options =
            KeyClientEncryptOptions { key_version: Some(version.into()), ..Default::default() };
        let reply =
            self.client.encrypt(name, operation(key, text, aad).try_into()?, Some(options)).await?;
        let KeyOperationResult { iv, result, authentication_tag, .. } = reply.into_model()?;
        let [iv, ciphertext, tag] = [iv, result, authentication_tag].map(Option::unwrap_or_default);
        Ok(Sealed { iv, ciphertext, tag })
    }

    async fn decrypt(
        &self,
        key: KeyRef<'_>,
        sealed: &Sealed,
        aad: &[u8],
    ) -> Result<Plaintext, Fault> {
        let (name, version) = split(key.reference);
        let parameters = KeyOperationParameters {
            iv: Some(sealed.iv.clone()),
            authentication_tag: Some(sealed.tag.clone()),
            ..operation(key, &sealed.ciphertext, aad)
        };
        let reply = self.client.decrypt(name, version, parameters.try_into()?, None).await?;
        Ok(reply.into_model()?.result.ok_or(Fault::garbled("plaintext"))?.into())
    }
}

fn operation(key: KeyRef<'_>, value: &[u8], aad: &[u8]) -> KeyOperationParameters {
    KeyOperationParameters {
        algorithm: key.spec.algorithm.name().parse().ok(),
        value: Some(value.into()),
        additional_authenticated_data: (!aad.is_empty()).then(|| aad.into()),
        ..Default::default()
    }
}

fn key_type(spec: KeySpec, hsm: bool) -> KeyType {
    match (spec.algorithm.family(), hsm) {
        (Family::Ec, false) => KeyType::Ec,
        (Family::Ec, true) => KeyType::EcHsm,
        (Family::Rsa, false) => KeyType::Rsa,
        (Family::Rsa, true) => KeyType::RsaHsm,
        _ => KeyType::OctHsm,
    }
}

fn curve(algorithm: Algorithm) -> Option<CurveName> {
    match algorithm {
        Algorithm::Es256 => Some(CurveName::P256),
        Algorithm::Es384 => Some(CurveName::P384),
        Algorithm::Es512 => Some(CurveName::P521),
        Algorithm::Es256k => Some(CurveName::P256K),
        _ => None,
    }
}

fn operations(algorithm: Algorithm) -> [KeyOperation; 2] {
    match algorithm {
        Algorithm::RsaOaep256 => [KeyOperation::WrapKey, KeyOperation::UnwrapKey],
        Algorithm::A128Gcm | Algorithm::A256Gcm => [KeyOperation::Encrypt, KeyOperation::Decrypt],
        _ => [KeyOperation::Sign, KeyOperation::Verify],
    }
}

/// From `https://<vault>/keys/<name>/<version>`. Names are the same in any letter case.
fn reference(kid: Option<String>) -> Result<String, Fault> {
    let path = kid.as_deref().and_then(|kid| kid.split_once("/keys/")).map(|(_, path)| path);
    let path = path.filter(|path| matches!(name_and_version(path), Ok((_, Some(_)))));
    path.map(str::to_lowercase).ok_or_else(|| Fault::garbled("key id"))
}

fn split(reference: &str) -> (&str, &str) {
    reference.split_once('/').unwrap_or((reference, ""))
}
