//! Which keys each backend can hold.

use keywright_crds::KeyProviderSpec;
use keywright_keys::{Algorithm, Backend, Family, KeySpec, Problem, Reason};

/// The algorithms that a backend has, under some setting.
pub fn algorithms(backend: Backend) -> Result<Vec<Algorithm>, Problem> {
    use Algorithm::*;
    let has: fn(&Algorithm) -> bool = match backend {
        Backend::Software => |_| true,
        Backend::Pkcs8 => |algorithm| !algorithm.is_symmetric(),
        Backend::Aes => |algorithm| algorithm.is_symmetric(),
        Backend::Vault if cfg!(feature = "vault-algorithms") => {
            |algorithm| !matches!(algorithm, Es256k | A128CbcHs256 | A256CbcHs512 | Oct)
        }
        Backend::AwsKms if cfg!(feature = "awskms") => {
            |algorithm| !matches!(algorithm.family(), Family::Aes | Family::Bytes)
        }
        Backend::GcpKms if cfg!(feature = "gcpkms") => {
            |algorithm| !matches!(algorithm, Es512 | Ps384 | A128CbcHs256 | A256CbcHs512 | Oct)
        }
        Backend::AzureKv if cfg!(feature = "azurekv") => |algorithm| {
            matches!(algorithm.family(), Family::Ec | Family::Rsa)
                || matches!(algorithm, Hs256 | A128Gcm | A256Gcm)
        },
        // A device may have fewer. Its agent has the driver, so this build needs none.
        Backend::Pkcs11 => |algorithm| {
            matches!(algorithm.family(), Family::Ec | Family::Rsa | Family::Ed25519 | Family::Hmac)
                || matches!(algorithm, A128Gcm | A256Gcm)
        },
        Backend::SmartCardHsm => |algorithm| matches!(algorithm.family(), Family::Ec | Family::Rsa),
        Backend::YubiKey => |algorithm| {
            algorithm.family() == Family::Rsa || matches!(algorithm, Es256 | Es384 | EdDsa)
        },
        Backend::Tpm2 => |algorithm| {
            matches!(algorithm.family(), Family::Rsa | Family::Hmac)
                || matches!(algorithm, Es256 | Es384 | Es512)
        },
        _ => {
            let message = format!("this build has no {backend} backend; use another provider");
            return Err(Problem::new(Reason::UnsupportedBackend, message));
        }
    };
    let is_offered = |algorithm: &Algorithm| {
        !algorithm.is_national()
            || backend.keeps_keys_in_ledger() && crate::national::is_built(*algorithm)
    };
    Ok(Algorithm::ALL.iter().copied().filter(has).filter(is_offered).collect())
}

/// The algorithms that a provider has with its settings.
pub fn algorithms_of(provider: &KeyProviderSpec) -> Result<Vec<Algorithm>, Problem> {
    let mut algorithms = algorithms(provider.backend)?;
    algorithms.retain(|algorithm| hsm_needed(provider, *algorithm).is_none());
    Ok(algorithms)
}

/// Checks that a provider can hold a key of this algorithm and size.
pub fn check_key(provider: &KeyProviderSpec, key: KeySpec) -> Result<(), Problem> {
    let (backend, algorithm) = (provider.backend, key.algorithm);
    let available = algorithms_of(provider)?;
    let usual_size = key.bytes == KeySpec::from(algorithm).bytes;
    let rule = match backend {
        _ if let Some(hsm) = hsm_needed(provider, algorithm) => format!(
            "only where the KeyProvider has {backend}.hsm: {hsm}; without that it has {}",
            Algorithm::list(&available)
        ),
        _ if !available.contains(&algorithm) => return Err(lacks(algorithm, &available)),
        Backend::GcpKms if algorithm == Algorithm::Ps512 && key.bits != Some(4096) => {
            "only with 4096 bits; set bits: 4096".into()
        }
        Backend::Vault if key.bytes > Some(512) => "with at most 512 bytes; lower bytes".into(),
        Backend::AwsKms | Backend::GcpKms | Backend::AzureKv | Backend::Tpm2 if !usual_size => {
            "in one size only; remove bytes".into()
        }
        _ => return Ok(()),
    };
    let message = format!("the {backend} backend has {algorithm} {rule}");
    Err(Problem::new(Reason::UnsupportedAlgorithm, message))
}

pub(crate) fn lacks(algorithm: Algorithm, available: &[Algorithm]) -> Problem {
    let message = format!("the backend has no {algorithm}; it has {}", Algorithm::list(available));
    Problem::new(Reason::UnsupportedAlgorithm, message)
}

/// The value of `hsm` that an algorithm needs, if the provider has the other.
fn hsm_needed(provider: &KeyProviderSpec, algorithm: Algorithm) -> Option<bool> {
    use Algorithm::*;
    let (has, needs) = match (&provider.gcpkms, &provider.azurekv, algorithm) {
        (Some(google), _, Es256k) => (google.hsm, true),
        (Some(google), _, EdDsa | MlDsa44 | MlDsa65 | MlDsa87) => (google.hsm, false),
        (_, Some(azure), Hs256 | A128Gcm | A256Gcm) => (azure.hsm, true),
        _ => return None,
    };
    (has != needs).then_some(needs)
}
