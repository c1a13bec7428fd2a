//! Opens encrypted keys. The file chooses what that costs, so the cost is checked first.

use der::{Decode, SecretDocument};
use keywright_keys::{Problem, Reason};
use pkcs8::{EncryptedPrivateKeyInfoRef, PrivateKeyInfoRef, pkcs5::pbes2::Kdf};

use crate::{Password, invalid};

/// The PKCS#8 inside encrypted PKCS#8.
pub(crate) fn pkcs8(der: &[u8], password: Option<&[u8]>) -> Result<SecretDocument, Problem> {
    let unknown = || {
        invalid(format!(
            "this encrypted PKCS#8 key is damaged, or its cipher is not PBES2 with AES or 3DES; \
             {REENCRYPT}"
        ))
    };
    let info = EncryptedPrivateKeyInfoRef::from_der(der).map_err(|_| unknown())?;
    match &info.encryption_algorithm.pbes2().ok_or_else(unknown)?.kdf {
        Kdf::Pbkdf2(kdf) => {
            limit("PBKDF2 iterations", kdf.iteration_count.into(), MAX_ITERATIONS, REENCRYPT)?;
        }
        Kdf::Scrypt(kdf) => {
            let (n, r, p) = (kdf.cost_parameter, kdf.block_size.into(), kdf.parallelization.into());
            let memory = n.saturating_mul(128 * r);
            limit("bytes of scrypt memory", memory, MAX_SCRYPT_MEMORY, REENCRYPT)?;
            limit("as scrypt's r", r, MAX_SCRYPT_BLOCK_SIZE, REENCRYPT)?;
            limit("as scrypt's p", p, MAX_SCRYPT_PASSES, REENCRYPT)?;
            if n < 2 || !n.is_power_of_two() || r == 0 || p == 0 {
                return Err(unknown());
            }
        }
        _ => return Err(unknown()),
    }
    attempt(password, |password| {
        // One wrong password in 256 gives valid padding.
        let plain = info.decrypt(password).ok()?;
        PrivateKeyInfoRef::from_der(plain.as_bytes()).is_ok().then_some(plain)
    })
}

/// Tries the password in each of its spellings, then byte for byte.
pub(crate) fn attempt<T>(
    password: Option<&[u8]>,
    open: impl Fn(&[u8]) -> Option<T>,
) -> Result<T, Problem> {
    let exact = password.ok_or_else(|| {
        Problem::new(Reason::PasswordRequired, "the key is encrypted; give its password")
    })?;
    if exact.len() > MAX_PASSWORD_BYTES {
        let message = format!("the password is over {MAX_PASSWORD_BYTES} bytes; check its source");
        return Err(Problem::new(Reason::WrongPassword, message));
    }
    let spellings = Password::new(exact).spellings();
    let mut all: Vec<&[u8]> = spellings.iter().map(|spelling| &spelling[..]).collect();
    all.extend((!all.contains(&exact)).then_some(exact));
    all.into_iter().find_map(open).ok_or_else(|| {
        let message = "the password does not open the key; check it, and that the file is whole";
        Problem::new(Reason::WrongPassword, message)
    })
}

/// The same for a format that is always encrypted, and often under an empty password.
pub(crate) fn attempt_or_empty<T>(
    password: Option<&[u8]>,
    open: impl Fn(&[u8]) -> Option<T>,
) -> Result<T, Problem> {
    match password.is_none().then(|| open(b"")).flatten() {
        Some(opened) => Ok(opened),
        None => attempt(password, open),
    }
}

pub(crate) fn limit(what: &str, asked: u64, most: u64, fix: &str) -> Result<(), Problem> {
    if asked <= most {
        return Ok(());
    }
    Err(invalid(format!(
        "the key's encryption asks for {asked} {what}, over the limit of {most}; {fix}"
    )))
}

const MAX_PASSWORD_BYTES: usize = 1024;
const MAX_ITERATIONS: u64 = 2_000_000;
const MAX_SCRYPT_MEMORY: u64 = 32 << 20;
const MAX_SCRYPT_BLOCK_SIZE: u64 = 32;
const MAX_SCRYPT_PASSES: u64 = 8;
const REENCRYPT: &str = "convert it with `openssl pkcs8 -topk8 -in FILE -out key.pem`";
