//! PKCS#12 (`.p12`, `.pfx`), with the ciphers of the 1990s or with AES.

use keywright_keys::Problem;
use p12_keystore::{Pkcs12Archive, Pkcs12Limits, error::Error};

use crate::{
    contents::{Document, Format},
    invalid, password,
};

/// Its keys and certificates.
pub(crate) fn documents(der: &[u8], password: Option<&[u8]>) -> Result<Vec<Document>, Problem> {
    let limits = Pkcs12Limits::default().max_kdf_cost(MAX_ITERATIONS).allow_scrypt(false);
    let archive = password::attempt_or_empty(password, |password| {
        match Pkcs12Archive::from_pkcs12_with_limits(der, str::from_utf8(password).ok()?, &limits) {
            Ok(archive) => Some(Ok(archive)),
            // In a file with no MAC, a wrong password shows only as wrong padding.
            Err(Error::MacError(_) | Error::UnpadError | Error::Pkcs5Error(_)) => None,
            Err(Error::InvalidParameters) => Some(Err(invalid(format!(
                "this PKCS#12 file asks for scrypt, or for over 1000000 iterations in one part or \
                 {MAX_ITERATIONS} in all; {CONVERT}"
            )))),
            Err(_) => Some(Err(unreadable())),
        }
    })??;
    if archive.keys.is_empty() && archive.certs.is_empty() {
        return Err(invalid(
            "this PKCS#12 file has no private key and no certificate; export it again",
        ));
    }
    let keys = archive.keys.iter().map(|bag| Document::new(Format::Pkcs8, bag.key.as_der()));
    let certificates = archive.certs.iter().map(|bag| bag.cert.as_der());
    Ok(keys.chain(certificates.map(|der| Document::new(Format::Certificate, der))).collect())
}

pub(crate) fn unreadable() -> Problem {
    invalid(format!("this PKCS#12 file is damaged, is not DER, or has a rare cipher; {CONVERT}"))
}

const MAX_ITERATIONS: u64 = 4_000_000;
const CONVERT: &str =
    "convert it with OpenSSL 3's `openssl pkcs12 -legacy -in FILE -nodes -out key.pem`";
