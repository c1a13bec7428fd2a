//! `vault`: the transit engine of Vault or OpenBao. A reference is `<name>/<version>`.
//!
//! This speaks HTTP itself, because vaultrs cannot ask for the PSS salt that JOSE needs, and
//! cannot read HMAC or ML-DSA keys.

mod client;

use std::ops::RangeInclusive;

use async_trait::async_trait;
use http::Method;
use keywright_crds::VaultSettings;
use keywright_keys::{
    Family, KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Loss},
    sha256_hex,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use self::client::{Client, NO_BODY};
use crate::{
    Creation, Sealed, Settings,
    remote::{
        Description, Fault, KeyRef, Plaintext, Service, Signable,
        encoding::{base64, from_base64, jose_signature, pem_key, raw_key},
        name_and_version,
    },
    transit_type,
};

pub(crate) struct Transit {
    client: Client,
    mount: String,
}

impl Transit {
    pub(crate) fn new(block: &VaultSettings, settings: &Settings) -> Result<Self, Problem> {
        let mount = block.mount.as_deref().unwrap_or("transit").trim_matches('/').to_owned();
        Ok(Self { client: Client::new(block, settings)?, mount })
    }

    async fn read(&self, name: &str) -> Result<TransitKey, Fault> {
        let path = format!("{}/keys/{name}", self.mount);
        Ok(self.client.call(Method::GET, &path, NO_BODY).await?.json::<Data<_>>()?.data)
    }

    async fn read_mount(&self, under: &str) -> Result<Value, Fault> {
        let path = format!("{under}/{}", self.mount);
        Ok(self.client.call(Method::GET, &path, NO_BODY).await?.json::<Data<_>>()?.data)
    }

    async fn write(&self, path: &str, body: &Value) -> Result<(), Fault> {
        let path = format!("{}/{path}", self.mount);
        self.client.call(Method::POST, &path, Some(body)).await.map(drop)
    }

    async fn delete(&self, path: &str) -> Result<(), Fault> {
        self.client.call(Method::DELETE, &format!("{}/{path}", self.mount), NO_BODY).await.map(drop)
    }

    async fn operate<T: DeserializeOwned>(
        &self,
        verb: &str,
        key: KeyRef<'_>,
        body: &Value,
    ) -> Result<T, Fault> {
        let path = format!("{}/{verb}/{}", self.mount, split(key.reference).0);
        Ok(self.client.call(Method::POST, &path, Some(body)).await?.json::<Data<T>>()?.data)
    }

    /// An operation whose result is `vault:v<version>:<base64>` under `field`.
    async fn produce(
        &self,
        (verb, field): (&str, &str),
        key: KeyRef<'_>,
        mut body: Value,
    ) -> Result<Vec<u8>, Fault> {
        let version = split(key.reference).1;
        body["key_version"] = json!(version);
        let data: Value = self.operate(verb, key, &body).await?;
        let text = data[field].as_str().and_then(|text| text.strip_prefix(&prefix(version)));
        from_base64(text.ok_or_else(|| Fault::garbled(field))?, field)
    }

    async fn open(
        &self,
        key: KeyRef<'_>,
        bytes: &[u8],
        mut body: Value,
    ) -> Result<Plaintext, Fault> {
        body["ciphertext"] = json!(prefix(split(key.reference).1) + &base64(bytes));
        let Decrypted { plaintext } = self.operate("decrypt", key, &body).await?;
        from_base64(&plaintext, "plaintext").map(Zeroizing::new)
    }

    /// A symmetric key has no public part to know it by, but each has an HMAC key.
    async fn secret_fingerprint(&self, key: KeyRef<'_>) -> Result<String, Fault> {
        let body = json!({"input": base64(b"the fingerprint of a Keywright key")});
        Ok(sha256_hex(&self.produce(("hmac", "hmac"), key, body).await?))
    }

    /// A name can be given to a new key, and `encrypt` even makes one that is missing.
    async fn confirm_secret(&self, key: KeyRef<'_>) -> Result<(), Fault> {
        if key.fingerprint == Some(&self.secret_fingerprint(key).await?) {
            return Ok(());
        }
        Err(Fault::stall(Reason::KeyMismatch, format!("{} is another key now", key.reference)))
    }
}

#[async_trait]
impl Service for Transit {
    /// The mount's id outlasts a new address, a move and a restored snapshot.
    async fn place(&self) -> Result<String, Fault> {
        // The first path needs no grant, and has no promise of staying as it is.
        let mount = match self.read_mount("sys/internal/ui/mounts").await {
            Ok(mount) if mount["uuid"].is_string() => mount,
            Err(fault @ (Fault::Down(_) | Fault::Throttled(_) | Fault::Known(_))) => {
                return Err(fault);
            }
            first => self.read_mount("sys/mounts").await.or(first)?,
        };
        if mount["type"] != "transit" {
            let message = format!("{} is not a transit engine; correct it", self.mount);
            return Err(Problem::new(Reason::InvalidSpec, message).at("spec.vault.mount").into());
        }
        Ok(format!("the transit mount {}", mount["uuid"].as_str().ok_or(Fault::garbled("mount"))?))
    }

    async fn create(&self, request: Creation<'_>) -> Result<String, Fault> {
        let (name, spec) = (request.key.backend_name(), request.key.spec);
        let mut body = json!({"type": key_type(spec)});
        if spec.algorithm.family() == Family::Hmac {
            body["key_size"] = json!(spec.bytes);
        }
        // Transit leaves a key that exists as it is.
        self.write(&format!("keys/{name}"), &body).await?;
        Ok(format!("{name}/1"))
    }

    async fn find(&self, key: &Blueprint) -> Result<Option<String>, Fault> {
        Ok(Some(format!("{}/1", key.backend_name())))
    }

    async fn resolve(&self, backend_key: &str) -> Result<String, Fault> {
        let (name, version) = name_and_version(backend_key)?;
        let latest = self.read(name).await?.latest_version;
        match version.map_or(Ok(latest), str::parse) {
            Ok(version) if (1..=latest).contains(&version) => Ok(format!("{name}/{version}")),
            _ => Err(Fault::NotFound("no such version".into())),
        }
    }

    async fn versions(&self, name: &str) -> Result<RangeInclusive<u64>, Fault> {
        let key = self.read(name_and_version(name)?.0).await?;
        let oldest = key.min_decryption_version.max(key.min_available_version).max(1);
        // Leaving them out would lose their data without a word.
        if key.min_encryption_version > oldest {
            let message = format!(
                "min_encryption_version keeps old versions of {name} from being tested; set it to 0"
            );
            return Err(Fault::stall(Reason::NotAdoptable, message));
        }
        Ok(oldest..=key.latest_version)
    }

    async fn describe(&self, key: KeyRef<'_>) -> Result<Description, Fault> {
        let (name, version) = split(key.reference);
        let found = self.read(name).await?;
        if version > found.latest_version {
            return Ok(Description::lost(Loss::Replaced));
        }
        if version < found.min_available_version {
            return Ok(Description::lost(Loss::Deleted));
        }
        let oldest_usable = found.min_encryption_version.max(found.min_decryption_version);
        let is_disabled = found.soft_deleted || version < oldest_usable;
        let fingerprint = match found.public_key(version) {
            Some(public_key) => Some(sha256_hex(public_key.trim().as_bytes())),
            None if is_disabled => None,
            None => Some(self.secret_fingerprint(key).await?),
        };
        let has_size =
            key.spec.algorithm.family() != Family::Hmac || found.key_size == key.spec.bytes;
        Ok(Description {
            loss: is_disabled.then_some(Loss::Disabled),
            fits: found.r#type == key_type(key.spec) && has_size && !found.derived,
            managed: is_backend_name(name),
            fingerprint,
            needs_renewal: false,
        })
    }

    async fn public_key(&self, key: KeyRef<'_>) -> Result<PublicKey, Fault> {
        let (name, version) = split(key.reference);
        match self.read(name).await?.public_key(version).unwrap_or_default() {
            pem if pem.starts_with("-----") => pem_key(pem),
            bare => raw_key(key.spec.algorithm, &from_base64(bare, "public key")?),
        }
    }

    async fn enable(&self, reference: &str) -> Result<(), Fault> {
        let path = format!("{}/keys/{}/soft-delete-restore", self.mount, split(reference).0);
        self.client.call(Method::POST, &path, NO_BODY).await.map(drop)
    }

    async fn disable(&self, reference: &str) -> Result<(), Fault> {
        match self.delete(&format!("keys/{}/soft-delete", split(reference).0)).await {
            // Only OpenBao has this. In Vault, the ledger alone keeps the key out of use.
            Err(Fault::Refused(words)) if words.contains("unsupported path") => Ok(()),
            result => result,
        }
    }

    async fn destroy(&self, reference: &str) -> Result<(), Fault> {
        let name = split(reference).0;
        self.write(&format!("keys/{name}/config"), &json!({"deletion_allowed": true})).await?;
        self.delete(&format!("keys/{name}")).await
    }

    async fn sign(&self, key: KeyRef<'_>, input: Signable<'_>) -> Result<Vec<u8>, Fault> {
        let algorithm = key.spec.algorithm;
        let mut body = json!({"input": base64(input.bytes())});
        let hash = || json!(format!("sha2-{}", &algorithm.name()[2..5]));
        if algorithm.family() == Family::Hmac {
            self.confirm_secret(key).await?;
            body["algorithm"] = hash();
            return self.produce(("hmac", "hmac"), key, body).await;
        }
        if let Signable::Digest(_) = input {
            body["prehashed"] = json!(true);
            body["hash_algorithm"] = hash();
        }
        if algorithm.name().starts_with("PS") {
            body["signature_algorithm"] = json!("pss");
            body["salt_length"] = json!("hash");
        } else if algorithm.family() == Family::Rsa {
            body["signature_algorithm"] = json!("pkcs1v15");
        }
        jose_signature(algorithm, self.produce(("sign", "signature"), key, body).await?)
    }

    async fn unwrap(&self, key: KeyRef<'_>, wrapped: &[u8]) -> Result<Plaintext, Fault> {
        self.open(key, wrapped, json!({})).await
    }

    async fn encrypt(&self, key: KeyRef<'_>, text: &[u8], aad: &[u8]) -> Result<Sealed, Fault> {
        self.confirm_secret(key).await?;
        let body = json!({"plaintext": base64(text), "associated_data": base64(aad)});
        let joined = self.produce(("encrypt", "ciphertext"), key, body).await?;
        Sealed::from_gcm(&joined).ok_or_else(|| Fault::garbled("ciphertext"))
    }

    async fn decrypt(
        &self,
        key: KeyRef<'_>,
        sealed: &Sealed,
        aad: &[u8],
    ) -> Result<Plaintext, Fault> {
        let joined = [&sealed.iv[..], &sealed.ciphertext, &sealed.tag].concat();
        self.open(key, &joined, json!({"associated_data": base64(aad)})).await
    }
}

#[derive(Deserialize)]
struct Data<T> {
    data: T,
}

#[derive(Deserialize)]
struct Decrypted {
    plaintext: Zeroizing<String>,
}

#[derive(Deserialize)]
struct TransitKey {
    r#type: String,
    derived: bool,
    latest_version: u64,
    min_available_version: u64,
    min_decryption_version: u64,
    min_encryption_version: u64,
    key_size: Option<u32>,
    #[serde(default)]
    soft_deleted: bool,
    #[serde(default)]
    keys: Value,
}

impl TransitKey {
    fn public_key(&self, version: u64) -> Option<&str> {
        self.keys[version.to_string()]["public_key"].as_str().filter(|key| !key.is_empty())
    }
}

fn key_type(spec: KeySpec) -> String {
    transit_type(spec).unwrap_or_default()
}

/// Transit has no tags, so the form of [`Blueprint::backend_name`] is the only mark.
fn is_backend_name(name: &str) -> bool {
    let id = name.rsplit('-').next().unwrap_or_default();
    name.starts_with("kw-") && id.len() == 24 && id.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn split(reference: &str) -> (&str, u64) {
    let (name, version) = reference.split_once('/').unwrap_or((reference, ""));
    (name, version.parse().unwrap_or(1))
}

fn prefix(version: u64) -> String {
    format!("vault:v{version}:")
}
