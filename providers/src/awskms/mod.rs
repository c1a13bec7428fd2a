//! `awskms`: AWS KMS. A reference is a key's ARN.

pub(crate) mod client;
mod creation;

use async_trait::async_trait;
use aws_sdk_kms::{
    primitives::Blob,
    types::{
        self, EncryptionAlgorithmSpec, KeyMetadata, KeyState, KeyUsageType, MessageType,
        SigningAlgorithmSpec,
    },
};
use keywright_crds::AwsKmsSettings;
use keywright_keys::{
    Algorithm, Family, KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Loss},
};
use tokio::sync::OnceCell;

use crate::{
    Creation, Error, Settings,
    remote::{
        Description, Fault, KeyRef, Plaintext, Service, Signable,
        encoding::{jose_signature, spki_key},
    },
};

pub(crate) struct AwsKms {
    kms: aws_sdk_kms::Client,
    sts: aws_sdk_sts::Client,
    region: String,
    /// Other credentials make another `AwsKms`, so this is asked once.
    account: OnceCell<String>,
    deletion_window_days: i32,
    key_policy: Option<String>,
    memory: creation::Memory,
}

impl AwsKms {
    pub(crate) fn new(block: &AwsKmsSettings, settings: &Settings) -> Result<Self, Problem> {
        let (kms, sts) = client::connect(block, settings)?;
        Ok(Self {
            kms,
            sts,
            region: block.region.clone(),
            account: OnceCell::new(),
            deletion_window_days: block.deletion_window_days.unwrap_or(30),
            key_policy: block.key_policy.clone(),
            memory: creation::Memory::default(),
        })
    }

    async fn account(&self) -> Result<&String, Fault> {
        let ask = || async {
            self.sts.get_caller_identity().send().await?.account.ok_or(Fault::garbled("account"))
        };
        self.account.get_or_try_init(ask).await
    }

    async fn metadata(&self, key: &str) -> Result<KeyMetadata, Fault> {
        self.kms.describe_key().key_id(key).send().await?.key_metadata.ok_or(Fault::garbled("key"))
    }

    async fn schedule_deletion(&self, arn: &str) -> Result<(), Fault> {
        let request = self.kms.schedule_key_deletion().key_id(arn);
        request.pending_window_in_days(self.deletion_window_days).send().await?;
        Ok(())
    }
}

#[async_trait]
impl Service for AwsKms {
    async fn place(&self) -> Result<String, Fault> {
        let account = self.account().await?;
        self.kms.list_keys().limit(1).send().await?;
        Ok(format!("the AWS account {account} in {}", self.region))
    }

    async fn create(&self, request: Creation<'_>) -> Result<String, Fault> {
        self.create_once(request).await
    }

    async fn find(&self, key: &Blueprint) -> Result<Option<String>, Fault> {
        self.find_any(key).await
    }

    async fn resolve(&self, backend_key: &str) -> Result<String, Fault> {
        let arn = self.metadata(backend_key).await?.arn.ok_or(Fault::garbled("ARN"))?;
        // Elsewhere, "not found" could as well mean that the key is no longer shared.
        if !arn.contains(&format!(":{}:{}:", self.region, self.account().await?)) {
            let message = format!("{arn} is in another account; use a KeyProvider for that one");
            return Err(Fault::stall(Reason::NotAdoptable, message));
        }
        Ok(arn)
    }

    async fn describe(&self, key: KeyRef<'_>) -> Result<Description, Fault> {
        let found = self.metadata(key.reference).await?;
        let loss = match found.key_state() {
            _ if is_deleted(&found) => Some(Loss::Deleted),
            // A key also works while its primary region changes.
            Some(KeyState::Enabled | KeyState::Updating) => None,
            Some(KeyState::Disabled | KeyState::PendingImport) => Some(Loss::Disabled),
            state => return Err(Fault::Refused(format!("the key's state is {state:?}"))),
        };
        let (spec, usage) = shape(key.spec);
        let fits = found.key_spec() == Some(&spec) && found.key_usage() == Some(&usage);
        let managed = creation::backend_name(&found).is_some();
        Ok(Description { loss, fits, managed, fingerprint: None, needs_renewal: false })
    }

    async fn public_key(&self, key: KeyRef<'_>) -> Result<PublicKey, Fault> {
        let reply = self.kms.get_public_key().key_id(key.reference).send().await?;
        spki_key(reply.public_key.map(Blob::into_inner))
    }

    async fn disable(&self, reference: &str) -> Result<(), Fault> {
        self.kms.disable_key().key_id(reference).send().await?;
        Ok(())
    }

    async fn enable(&self, reference: &str) -> Result<(), Fault> {
        self.kms.enable_key().key_id(reference).send().await?;
        Ok(())
    }

    /// The alias stays until AWS deletes the key, so that a late `create` makes no new one.
    async fn destroy(&self, reference: &str) -> Result<(), Fault> {
        self.schedule_deletion(reference).await
    }

    async fn tidy(&self, key: &Blueprint, kept: &str) -> Result<(), Fault> {
        self.destroy_losers(key, kept).await
    }

    async fn sign(&self, key: KeyRef<'_>, input: Signable<'_>) -> Result<Vec<u8>, Fault> {
        let (algorithm, bytes) = (key.spec.algorithm, input.bytes());
        if !(1..=MAX_MESSAGE).contains(&bytes.len()) {
            let message = format!(
                "AWS KMS signs 1 to {MAX_MESSAGE} bytes with {algorithm}, and this is {}; sign \
                 less, or use an ECDSA or RSA key",
                bytes.len()
            );
            return Err(Error::Rejected(message).into());
        }
        let bits = algorithm.name().get(2..5).unwrap_or_default();
        let scheme = match algorithm.family() {
            Family::Hmac => {
                let request =
                    self.kms.generate_mac().key_id(key.reference).message(Blob::new(bytes));
                let reply = request
                    .mac_algorithm(format!("HMAC_SHA_{bits}").as_str().into())
                    .send()
                    .await?;
                return reply.mac.map(Blob::into_inner).ok_or(Fault::garbled("MAC"));
            }
            Family::Ec => format!("ECDSA_SHA_{bits}"),
            Family::Ed25519 => "ED25519_SHA_512".into(),
            Family::MlDsa => "ML_DSA_SHAKE_256".into(),
            _ if algorithm.name().starts_with("PS") => format!("RSASSA_PSS_SHA_{bits}"),
            _ => format!("RSASSA_PKCS1_V1_5_SHA_{bits}"),
        };
        let reply = (self.kms.sign().key_id(key.reference).message(Blob::new(bytes)))
            .signing_algorithm(SigningAlgorithmSpec::from(scheme.as_str()))
            .message_type(match input {
                Signable::Digest(_) => MessageType::Digest,
                Signable::Message(_) => MessageType::Raw,
            })
            .send()
            .await?;
        jose_signature(algorithm, reply.signature.ok_or(Fault::garbled("signature"))?.into_inner())
    }

    async fn unwrap(&self, key: KeyRef<'_>, wrapped: &[u8]) -> Result<Plaintext, Fault> {
        let reply = (self.kms.decrypt().key_id(key.reference).ciphertext_blob(Blob::new(wrapped)))
            .encryption_algorithm(EncryptionAlgorithmSpec::RsaesOaepSha256)
            .send()
            .await?;
        Ok(reply.plaintext.ok_or(Fault::garbled("plaintext"))?.into_inner().into())
    }
}

fn shape(spec: KeySpec) -> (types::KeySpec, KeyUsageType) {
    use types::KeySpec::*;
    let rsa = match spec.bits {
        Some(4096) => Rsa4096,
        Some(3072) => Rsa3072,
        _ => Rsa2048,
    };
    let signing = match spec.algorithm {
        Algorithm::Hs256 => return (Hmac256, KeyUsageType::GenerateVerifyMac),
        Algorithm::Hs384 => return (Hmac384, KeyUsageType::GenerateVerifyMac),
        Algorithm::Hs512 => return (Hmac512, KeyUsageType::GenerateVerifyMac),
        Algorithm::RsaOaep256 => return (rsa, KeyUsageType::EncryptDecrypt),
        Algorithm::Es256 => EccNistP256,
        Algorithm::Es384 => EccNistP384,
        Algorithm::Es512 => EccNistP521,
        Algorithm::Es256k => EccSecgP256K1,
        Algorithm::EdDsa => EccNistEdwards25519,
        Algorithm::MlDsa44 => MlDsa44,
        Algorithm::MlDsa65 => MlDsa65,
        Algorithm::MlDsa87 => MlDsa87,
        _ => rsa,
    };
    (signing, KeyUsageType::SignVerify)
}

fn is_deleted(key: &KeyMetadata) -> bool {
    matches!(key.key_state(), Some(KeyState::PendingDeletion | KeyState::PendingReplicaDeletion))
}

const MAX_MESSAGE: usize = 4096;
