//! From an agent's allowlist to its drivers.

use keywright_keys::{Backend, Problem, Reason};

use crate::{Allowlist, Driver};

/// A driver for everything that the allowlist names. It opens no device.
pub fn drivers(allowed: &Allowlist) -> Result<Vec<Box<dyn Driver>>, Problem> {
    let wanted = [
        (Backend::Pkcs11, !allowed.pkcs11_modules.is_empty(), cfg!(feature = "pkcs11")),
        (
            Backend::SmartCardHsm,
            allowed.smartcardhsm_module.is_some(),
            cfg!(feature = "smartcardhsm"),
        ),
        (Backend::Tpm2, !allowed.tpms.is_empty(), cfg!(feature = "tpm2")),
        (Backend::YubiKey, allowed.yubikeys, cfg!(feature = "yubikey")),
    ];
    if let Some((backend, ..)) = wanted.iter().find(|(_, is_wanted, has)| *is_wanted && !has) {
        return Err(lacking(*backend));
    }
    #[allow(unused_mut)]
    let mut drivers = Vec::new();
    #[cfg(feature = "pkcs11")]
    for (name, path) in &allowed.pkcs11_modules {
        drivers.push(crate::pkcs11::driver(name, path)?);
    }
    #[cfg(feature = "smartcardhsm")]
    if let Some(path) = &allowed.smartcardhsm_module {
        drivers.push(crate::smartcardhsm::driver(path)?);
    }
    #[cfg(feature = "tpm2")]
    if !allowed.tpms.is_empty() {
        drivers.push(crate::tpm2::driver(&allowed.tpms));
    }
    #[cfg(feature = "yubikey")]
    if allowed.yubikeys {
        drivers.push(crate::yubikey::driver());
    }
    Ok(drivers)
}

pub(crate) fn lacking(backend: Backend) -> Problem {
    let message = format!(
        "this build has no {backend} driver; use Keywright's image, or build with --features {backend}"
    );
    Problem::new(Reason::UnsupportedBackend, message)
}
