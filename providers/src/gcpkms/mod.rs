//! `gcpkms`: Google Cloud KMS. A reference is a CryptoKeyVersion's full name.
//!
//! This speaks REST itself, because google-cloud-kms-v1 takes neither a certificate authority nor
//! an HTTP client. Logins are google-cloud-auth's.

pub(crate) mod client;

use async_trait::async_trait;
use der::{
    Encode, Sequence,
    asn1::{AnyRef, OctetStringRef},
};
use http::Method;
use keywright_crds::GcpKmsSettings;
use keywright_keys::{
    Algorithm, Family, KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Loss},
};
use serde_json::{Map, Value, json};
use spki::AlgorithmIdentifierRef;

use self::client::Client;
use crate::{
    Creation, Error, Sealed, Settings,
    remote::{
        Description, Fault, KeyRef, MANAGED_BY, Plaintext, Service, Signable,
        encoding::{base64, from_base64, jose_signature, pem_key, raw_key},
        name_and_version, tags,
    },
};

pub(crate) struct CloudKms {
    client: Client,
    key_ring: String,
    hsm: bool,
    deletion_window_days: Option<i32>,
}

impl CloudKms {
    pub(crate) fn new(block: &GcpKmsSettings, settings: &Settings) -> Result<Self, Problem> {
        let client = Client::new(block, settings)?;
        let GcpKmsSettings { hsm, deletion_window_days, .. } = *block;
        Ok(Self { client, key_ring: block.key_ring.clone(), hsm, deletion_window_days })
    }

    fn version(&self, name: &str, version: &str) -> String {
        format!("{}/cryptoKeys/{name}/cryptoKeyVersions/{version}", self.key_ring)
    }

    async fn get(&self, path: &str) -> Result<Value, Fault> {
        self.client.call(Method::GET, path, None).await
    }

    /// Sends each input with its checksum, and makes sure that the service has checked it.
    async fn operate(
        &self,
        key: KeyRef<'_>,
        verb: &str,
        inputs: &[(&str, &[u8])],
    ) -> Result<Value, Fault> {
        let inputs = || inputs.iter().filter(|(_, bytes)| !bytes.is_empty());
        let mut body = json!({});
        for (field, bytes) in inputs() {
            body[field] = match *field {
                "digest" => json!({format!("sha{}", bytes.len() * 8): base64(bytes)}),
                _ => json!(base64(bytes)),
            };
            body[format!("{field}Crc32c")] = checksum(bytes);
        }
        let path = format!("{}:{verb}", key.reference);
        let reply = self.client.call(Method::POST, &path, Some(&body)).await?;
        let is_verified = |field: &str| {
            reply[format!("verified{}{}Crc32c", field[..1].to_uppercase(), &field[1..])] == true
        };
        match inputs().all(|(field, _)| is_verified(field)) {
            true => Ok(reply),
            false => Err(Fault::garbled("confirmation of the checksums")),
        }
    }

    async fn set_enabled(&self, reference: &str, is_enabled: bool) -> Result<(), Fault> {
        let state = if is_enabled { "ENABLED" } else { "DISABLED" };
        let (path, body) = (format!("{reference}?updateMask=state"), json!({"state": state}));
        self.client.call(Method::PATCH, &path, Some(&body)).await.map(drop)
    }
}

#[async_trait]
impl Service for CloudKms {
    async fn place(&self) -> Result<String, Fault> {
        match self.get(&self.key_ring).await {
            Err(Fault::NotFound(words)) => {
                Err(Fault::Refused(format!("{words}; create the key ring")))
            }
            reply => reply.map(|_| self.key_ring.clone()),
        }
    }

    async fn create(&self, request: Creation<'_>) -> Result<String, Fault> {
        let (name, spec) = (request.key.backend_name(), request.key.spec);
        let reference = self.version(&name, "1");
        // Reading first keeps a wait for the key from using up the quota of writes.
        match self.get(&reference).await {
            Err(Fault::NotFound(_)) => {}
            found => return found.map(|_| reference),
        }
        let label = |value: &str| {
            value.to_lowercase().replace('.', "_").chars().take(63).collect::<String>()
        };
        let labels: Map<_, _> = tags(request)
            .into_iter()
            .map(|(key, value)| (key.into(), label(value).into()))
            .collect();
        let purpose = match spec.algorithm.family() {
            Family::Hmac => "MAC",
            Family::Aes => "RAW_ENCRYPT_DECRYPT",
            _ if spec.algorithm == Algorithm::RsaOaep256 => "ASYMMETRIC_DECRYPT",
            _ => "ASYMMETRIC_SIGN",
        };
        let level = if self.hsm { "HSM" } else { "SOFTWARE" };
        let template = json!({"algorithm": scheme(spec), "protectionLevel": level});
        let mut body = json!({"purpose": purpose, "versionTemplate": template, "labels": labels});
        if let Some(days) = self.deletion_window_days {
            body["destroyScheduledDuration"] = json!(format!("{}s", i64::from(days) * 86_400));
        }
        let path = format!("{}/cryptoKeys?cryptoKeyId={name}", self.key_ring);
        match self.client.call(Method::POST, &path, Some(&body)).await {
            Err(Fault::Refused(words)) if words.starts_with("ALREADY_EXISTS") => Ok(reference),
            Err(Fault::Refused(words)) if words.contains("minimumDestroyScheduledDuration") => {
                Err(Fault::Refused(format!("{words}; raise spec.gcpkms.deletionWindowDays")))
            }
            reply => reply.map(|_| reference),
        }
    }

    async fn find(&self, key: &Blueprint) -> Result<Option<String>, Fault> {
        Ok(Some(self.version(&key.backend_name(), "1")))
    }

    async fn resolve(&self, backend_key: &str) -> Result<String, Fault> {
        let (name, version) = name_and_version(backend_key)?;
        let Some(version) = version.and_then(|version| version.parse::<u64>().ok()) else {
            return Err(Fault::stall(
                Reason::InvalidSpec,
                format!("name the version, as in {name}/1"),
            ));
        };
        let key = self.get(&format!("{}/cryptoKeys/{name}", self.key_ring)).await?;
        // Labels are on the key, so `describe`, which reads the version, does not see them.
        if key["labels"][MANAGED_BY.0] == MANAGED_BY.1 {
            let message =
                format!("the backend's key {name} was made by a KeyObject, which owns it");
            return Err(Fault::stall(Reason::NotAdoptable, message));
        }
        let reference = self.version(name, &version.to_string());
        self.get(&reference).await.map(|_| reference)
    }

    async fn describe(&self, key: KeyRef<'_>) -> Result<Description, Fault> {
        let version = self.get(key.reference).await?;
        let loss = match version["state"].as_str().unwrap_or_default() {
            "ENABLED" => None,
            "DISABLED" => Some(Loss::Disabled),
            "DESTROYED" | "DESTROY_SCHEDULED" | "GENERATION_FAILED" => Some(Loss::Deleted),
            "PENDING_GENERATION" => return Err(Fault::Pending("Google is making the key".into())),
            state => return Err(Fault::Refused(format!("the key's state is {state:?}"))),
        };
        let fits = version["algorithm"] == scheme(key.spec);
        Ok(Description { loss, fits, managed: false, fingerprint: None, needs_renewal: false })
    }

    async fn public_key(&self, key: KeyRef<'_>) -> Result<PublicKey, Fault> {
        if key.spec.algorithm.family() == Family::MlDsa {
            let reply =
                self.get(&format!("{}/publicKey?publicKeyFormat=NIST_PQC", key.reference)).await?;
            return raw_key(
                key.spec.algorithm,
                &checked(&reply["publicKey"], "data", "crc32cChecksum")?,
            );
        }
        // The test of the key proves this more firmly than its checksum would.
        let reply = self.get(&format!("{}/publicKey", key.reference)).await?;
        pem_key(reply["pem"].as_str().unwrap_or_default())
    }

    async fn disable(&self, reference: &str) -> Result<(), Fault> {
        self.set_enabled(reference, false).await
    }

    async fn enable(&self, reference: &str) -> Result<(), Fault> {
        self.set_enabled(reference, true).await
    }

    /// The organization policy `disableBeforeDestroy` asks for the first step.
    async fn destroy(&self, reference: &str) -> Result<(), Fault> {
        self.set_enabled(reference, false).await?;
        self.client
            .call(Method::POST, &format!("{reference}:destroy"), Some(&json!({})))
            .await
            .map(drop)
    }

    async fn sign(&self, key: KeyRef<'_>, input: Signable<'_>) -> Result<Vec<u8>, Fault> {
        let (algorithm, bytes) = (key.spec.algorithm, input.bytes());
        if algorithm.family() == Family::Hmac {
            check_length(bytes.len(), if self.hsm { MAX_HSM_MAC_INPUT } else { MAX_INPUT })?;
            let reply = self.operate(key, "macSign", &[("data", bytes)]).await;
            return output(&reply.map_err(blame_input)?, "mac");
        }
        check_length(bytes.len(), MAX_INPUT)?;
        let (field, bytes) = match input {
            Signable::Digest(_) if scheme(key.spec).contains("RAW") => {
                ("data", digest_info(bytes)?)
            }
            Signable::Digest(_) => ("digest", bytes.to_vec()),
            Signable::Message(_) => ("data", bytes.to_vec()),
        };
        let reply = self.operate(key, "asymmetricSign", &[(field, &bytes)]).await?;
        jose_signature(algorithm, output(&reply, "signature")?)
    }

    async fn unwrap(&self, key: KeyRef<'_>, wrapped: &[u8]) -> Result<Plaintext, Fault> {
        let reply = self.operate(key, "asymmetricDecrypt", &[("ciphertext", wrapped)]).await?;
        output(&reply, "plaintext").map(Plaintext::new)
    }

    async fn encrypt(&self, key: KeyRef<'_>, text: &[u8], aad: &[u8]) -> Result<Sealed, Fault> {
        check_length(
            text.len(),
            if self.hsm { MAX_HSM_INPUT.saturating_sub(aad.len()) } else { MAX_INPUT },
        )?;
        let inputs = [("plaintext", text), ("additionalAuthenticatedData", aad)];
        let reply = self.operate(key, "rawEncrypt", &inputs).await.map_err(blame_input)?;
        let mut ciphertext = output(&reply, "ciphertext")?;
        let tag = ciphertext.split_off(text.len().min(ciphertext.len()));
        Ok(Sealed { iv: output(&reply, "initializationVector")?, ciphertext, tag })
    }

    async fn decrypt(
        &self,
        key: KeyRef<'_>,
        sealed: &Sealed,
        aad: &[u8],
    ) -> Result<Plaintext, Fault> {
        let joined = [&sealed.ciphertext[..], &sealed.tag].concat();
        let inputs = [
            ("ciphertext", &joined[..]),
            ("initializationVector", &sealed.iv),
            ("additionalAuthenticatedData", aad),
        ];
        output(&self.operate(key, "rawDecrypt", &inputs).await?, "plaintext").map(Plaintext::new)
    }
}

/// The CryptoKeyVersionAlgorithm. Where Google has no such hash for PKCS#1, the raw scheme serves.
fn scheme(spec: KeySpec) -> String {
    let (name, bits) = (spec.algorithm.name(), spec.bits.unwrap_or_default());
    let hash = name.get(2..5).unwrap_or_default();
    match spec.algorithm {
        Algorithm::Es256k => "EC_SIGN_SECP256K1_SHA256".into(),
        Algorithm::EdDsa => "EC_SIGN_ED25519".into(),
        Algorithm::A128Gcm => "AES_128_GCM".into(),
        Algorithm::A256Gcm => "AES_256_GCM".into(),
        Algorithm::RsaOaep256 => format!("RSA_DECRYPT_OAEP_{bits}_SHA256"),
        Algorithm::Rs256 => format!("RSA_SIGN_PKCS1_{bits}_SHA256"),
        Algorithm::Rs512 if bits == 4096 => "RSA_SIGN_PKCS1_4096_SHA512".into(),
        Algorithm::Rs384 | Algorithm::Rs512 => format!("RSA_SIGN_RAW_PKCS1_{bits}"),
        algorithm => match algorithm.family() {
            Family::Ec => format!("EC_SIGN_P{hash}_SHA{hash}"),
            Family::Hmac => format!("HMAC_SHA{hash}"),
            Family::MlDsa => format!("PQ_SIGN_{}", name.replace('-', "_")),
            _ => format!("RSA_SIGN_PSS_{bits}_SHA{hash}"),
        },
    }
}

/// What PKCS#1 signs for a SHA-384 or SHA-512 digest (RFC 8017, section 9.2).
fn digest_info(digest: &[u8]) -> Result<Vec<u8>, Fault> {
    #[derive(Sequence)]
    struct DigestInfo<'a> {
        algorithm: AlgorithmIdentifierRef<'a>,
        digest: &'a OctetStringRef,
    }
    let oid = if digest.len() == 48 { "2.16.840.1.101.3.4.2.2" } else { "2.16.840.1.101.3.4.2.3" };
    let encode = || {
        let algorithm =
            AlgorithmIdentifierRef { oid: oid.parse().ok()?, parameters: Some(AnyRef::NULL) };
        DigestInfo { algorithm, digest: OctetStringRef::new(digest).ok()? }.to_der().ok()
    };
    encode().ok_or_else(|| Error::Rejected("the digest cannot be encoded".into()).into())
}

/// A key keeps its protection level, and so its limits, when the provider's `hsm` changes.
fn blame_input(fault: Fault) -> Fault {
    match fault {
        Fault::Invalid(_) => Error::Rejected(Error::from(fault).to_string()).into(),
        other => other,
    }
}

fn check_length(length: usize, most: usize) -> Result<(), Error> {
    (1..=most).contains(&length).then_some(()).ok_or_else(|| {
        Error::Rejected(format!(
            "Cloud KMS takes 1 to {most} bytes with this key, and this is {length}"
        ))
    })
}

fn output(reply: &Value, field: &str) -> Result<Vec<u8>, Fault> {
    checked(reply, field, &format!("{field}Crc32c"))
}

/// Protobuf's JSON leaves empty bytes out.
fn checked(reply: &Value, field: &str, checksum_field: &str) -> Result<Vec<u8>, Fault> {
    let bytes = from_base64(reply[field].as_str().unwrap_or_default(), field)?;
    (reply[checksum_field] == checksum(&bytes))
        .then_some(bytes)
        .ok_or_else(|| Fault::garbled(field))
}

/// Protobuf's JSON writes 64-bit numbers as strings.
fn checksum(bytes: &[u8]) -> Value {
    crc32c::crc32c(bytes).to_string().into()
}

const MAX_INPUT: usize = 64 * 1024;
const MAX_HSM_INPUT: usize = 8 * 1024;
const MAX_HSM_MAC_INPUT: usize = 16 * 1024;
