//! Vault's names for kinds of keys. The backend asks for them, and the signer answers with them.

use keywright_keys::{Algorithm, Family, KeySpec};

/// The `type` of such a key in Vault's transit engine, if that has one.
pub fn transit_type(spec: KeySpec) -> Option<String> {
    let name = match spec.algorithm {
        Algorithm::Es256 => "ecdsa-p256",
        Algorithm::Es384 => "ecdsa-p384",
        Algorithm::Es512 => "ecdsa-p521",
        Algorithm::EdDsa => "ed25519",
        Algorithm::MlDsa44 => "mldsa-44",
        Algorithm::MlDsa65 => "mldsa-65",
        Algorithm::MlDsa87 => "mldsa-87",
        Algorithm::A128Gcm => "aes128-gcm96",
        Algorithm::A256Gcm => "aes256-gcm96",
        other if other.family() == Family::Hmac => "hmac",
        _ => return spec.bits.map(|bits| format!("rsa-{bits}")),
    };
    Some(name.into())
}
