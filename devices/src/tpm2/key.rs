//! A key as its handle holds it, and what the TPM does with one.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::{
    Algorithm, Family, KeySpec, Reason, hex,
    ledger::{Handle, Made},
};
use keywright_providers::{Error, number, random_bytes};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tss_esapi::{
    constants::{
        Tss2ResponseCodeKind as Kind,
        tss::{TPM2_RH_NULL, TPM2_ST_HASHCHECK},
    },
    handles::KeyHandle,
    interface_types::session_handles::AuthSession,
    structures::{
        Auth, Data, Digest, HashScheme, MaxBuffer, Private, Public, PublicBuffer, PublicKeyRsa,
        RsaDecryptionScheme, Signature, SignatureScheme,
    },
    traits::{Marshall, UnMarshall},
    tss2_esys::TPMT_TK_HASHCHECK,
};
use zeroize::Zeroizing;

use super::{
    chip::{Bus, Chip, Result},
    templates,
};
use crate::{
    Fault, Use,
    raw::{self, garbled, rejected, stall},
};

/// What a handle holds. The TPM keeps nothing of a key.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Blob {
    format: u32,
    pub device: String,
    /// The parent's Name in hex. A clear gives the TPM another parent.
    parent: String,
    /// TPMT_PUBLIC. Like the next two, it is a `Handle` only to be written in base64 and zeroized.
    public: Handle,
    /// The content of TPM2B_PRIVATE.
    private: Handle,
    password: Handle,
}

impl Blob {
    pub(super) fn create(chip: &mut Chip<'_>, device: &str, spec: KeySpec) -> Result<Made> {
        let (template, password) = (templates::key(spec)?, random_bytes(32));
        let auth = Auth::try_from(&password[..])?;
        let (parent, parent_name) = parent(chip)?;
        let made = chip.authorized(Bus::EncryptedTo(parent), |context| {
            context.create(parent, template, Some(auth), None, None, None)
        })?;
        let public_key = templates::public_key(spec.algorithm, &made.out_public);
        if public_key.is_none() && !spec.algorithm.is_symmetric() {
            return Err(garbled("public key").into());
        }
        let blob = Self {
            format: raw::FORMAT,
            device: device.to_owned(),
            parent: parent_name,
            public: Handle::new(made.out_public.marshall()?),
            private: Handle::new(made.out_private.value().to_vec()),
            password: Handle::new(password.to_vec()),
        };
        Ok(Made { handle: raw::write_handle(&blob), public_key, device: Some(blob.device) })
    }

    /// Loads the key, which `name` stands for among the saved objects.
    pub(super) fn load(&self, chip: &mut Chip<'_>, name: &str) -> Result<KeyHandle> {
        let parts = || -> tss_esapi::Result<_> {
            let (private, password) = (self.private.expose(), self.password.expose());
            Ok((self.public()?, Private::try_from(private)?, Auth::try_from(password)?))
        };
        let (public, private, password) = parts().map_err(|_| raw::unreadable_handle())?;
        let key = chip.cached(name, |chip| {
            let (parent, parent_name) = parent(chip)?;
            if parent_name != self.parent {
                // Another chip has another parent too, and that is no loss.
                super::expect_chip(chip, &self.device)?;
                let message = "the TPM was cleared after this key was made, which ends the key";
                return Err(stall(Reason::KeyLost, message).into());
            }
            let key =
                chip.context.execute_with_session(Some(AuthSession::Password), |context| {
                    context.load(parent, private, public)
                })?;
            chip.context.flush_context(parent.into())?;
            Ok(key)
        })?;
        chip.context.tr_set_auth(key.into(), password)?;
        Ok(key)
    }

    /// TPM2_Certify, with all that a verifier needs, in the forms that tpm2-tools reads.
    pub(super) fn certify(&self, chip: &mut Chip<'_>, name: &str, nonce: &[u8]) -> Result<Value> {
        let nonce = (Data::try_from(nonce).ok().filter(|_| nonce.len() <= LONGEST_NONCE))
            .ok_or_else(|| rejected(format!("a TPM's nonce has at most {LONGEST_NONCE} bytes")))?;
        let endorsement_key = chip.endorsement_key()?;
        let key = self.load(chip, name)?;
        let signer = chip.owned("attestation", templates::attestation()?)?;
        let (statement, signature) = chip.authorized(Bus::Plain, |context| {
            let sessions = (context.sessions().0, Some(AuthSession::Password), None);
            context.execute_with_sessions(sessions, |context| {
                context.certify(key.into(), signer, nonce, SignatureScheme::Null)
            })
        })?;
        let sized = |public: Public| -> Result<String> {
            Ok(STANDARD.encode(PublicBuffer::try_from(public)?.marshall()?))
        };
        Ok(json!({
            "format": "tpm2-certify-1",
            "statement": STANDARD.encode(statement.marshall()?),
            "signature": STANDARD.encode(signature.marshall()?),
            "key": sized(self.public()?)?,
            "attestationKey": sized(chip.context.read_public(signer)?.0)?,
            "endorsementKey": sized(endorsement_key.1)?,
        }))
    }

    fn public(&self) -> tss_esapi::Result<Public> {
        Public::unmarshall(self.public.expose())
    }
}

/// Uses a loaded key.
pub(super) fn apply(
    chip: &mut Chip<'_>,
    key: KeyHandle,
    spec: KeySpec,
    what: Use<'_>,
) -> Result<Zeroizing<Vec<u8>>> {
    let algorithm = spec.algorithm;
    match what {
        Use::Sign(message) if algorithm.family() == Family::Hmac => {
            mac(chip, key, algorithm, message)
        }
        Use::Unwrap(wrapped) if algorithm.guards_data() => unwrap(chip, key, spec, wrapped),
        _ => sign(chip, key, spec, raw::digest_to_sign(algorithm, what)?.as_ref()),
    }
    .map(Zeroizing::new)
}

fn sign(chip: &mut Chip<'_>, key: KeyHandle, spec: KeySpec, digest: &[u8]) -> Result<Vec<u8>> {
    // A key that is not restricted signs with an empty ticket.
    let ticket = TPMT_TK_HASHCHECK {
        tag: TPM2_ST_HASHCHECK,
        hierarchy: TPM2_RH_NULL,
        digest: Default::default(),
    };
    // An adopted key may have no scheme of its own.
    let hash_scheme = HashScheme::new(templates::hash(spec.algorithm));
    let scheme = match spec.algorithm {
        Algorithm::Rs256 | Algorithm::Rs384 | Algorithm::Rs512 => {
            SignatureScheme::RsaSsa { hash_scheme }
        }
        Algorithm::Ps256 | Algorithm::Ps384 | Algorithm::Ps512 => {
            SignatureScheme::RsaPss { hash_scheme }
        }
        _ => SignatureScheme::EcDsa { hash_scheme },
    };
    let signature = chip.authorized(Bus::Plain, |context| {
        context.sign(key, Digest::try_from(digest)?, scheme, ticket.try_into()?)
    })?;
    let signature = match signature {
        Signature::EcDsa(it) => {
            raw::pair(spec.algorithm, it.signature_r().value(), it.signature_s().value())
        }
        Signature::RsaSsa(it) | Signature::RsaPss(it) => {
            number::padded(it.signature().value(), modulus_bytes(spec))
        }
        _ => None,
    };
    Ok(signature.ok_or_else(|| garbled("signature"))?)
}

fn mac(chip: &mut Chip<'_>, key: KeyHandle, algorithm: Algorithm, text: &[u8]) -> Result<Vec<u8>> {
    if text.len() > LONGEST_MAC_INPUT {
        return Err(rejected(format!(
            "the message has {} bytes; a TPM's {algorithm} key takes at most {LONGEST_MAC_INPUT}",
            text.len()
        ))
        .into());
    }
    let mac = chip.authorized(Bus::Encrypted, |context| {
        context.hmac(key.into(), MaxBuffer::try_from(text)?, templates::hash(algorithm))
    })?;
    Ok(mac.value().to_vec())
}

fn unwrap(chip: &mut Chip<'_>, key: KeyHandle, spec: KeySpec, wrapped: &[u8]) -> Result<Vec<u8>> {
    let undecryptable = || Fault::from(Error::undecryptable()).into();
    if wrapped.len() != modulus_bytes(spec) {
        return Err(undecryptable());
    }
    let scheme = RsaDecryptionScheme::Oaep(HashScheme::new(templates::hash(spec.algorithm)));
    let opened = chip.authorized(Bus::Encrypted, |context| {
        context.rsa_decrypt(key, PublicKeyRsa::try_from(wrapped)?, scheme, Data::default())
    });
    match opened {
        Ok(content_key) => Ok(content_key.value().to_vec()),
        // libtpms answers bad padding with TPM_RC_FAILURE. A TPM that has failed loads no key.
        Err(failure)
            if matches!(failure.kind(), Some(Kind::Value | Kind::Size | Kind::Failure)) =>
        {
            Err(undecryptable())
        }
        Err(failure) => Err(failure),
    }
}

fn parent(chip: &mut Chip<'_>) -> Result<(KeyHandle, String)> {
    let parent = chip.owned("parent", templates::parent()?)?;
    Ok((parent, hex(chip.context.tr_get_name(parent.into())?.value())))
}

fn modulus_bytes(spec: KeySpec) -> usize {
    spec.bits.unwrap_or_default() as usize / 8
}

/// One command's buffer. The library has no HMAC sequences.
const LONGEST_MAC_INPUT: usize = 1024;
/// What a TPM with SHA-256 alone takes.
const LONGEST_NONCE: usize = 32;
