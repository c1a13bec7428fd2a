//! The key that `cosign generate-key-pair` writes: PKCS#8 in NaCl's secretbox, under scrypt.

use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};
use keywright_keys::Problem;
use serde_json::Value;
use zeroize::Zeroizing;

use crate::{
    damaged, password,
    text::{self, Bytes},
};

/// The PKCS#8 in the body of its PEM block.
pub(crate) fn pkcs8(body: &[u8], password: Option<&[u8]>) -> Result<Bytes, Problem> {
    let broken = || damaged("cosign key");
    let file: Value = serde_json::from_slice(body).map_err(|_| broken())?;
    let (kdf, cipher) = (&file["kdf"], &file["cipher"]);
    let bytes = |value: &Value| value.as_str().and_then(text::base64).ok_or_else(broken);
    let (salt, sealed) = (bytes(&kdf["salt"])?, bytes(&file["ciphertext"])?);
    let nonce = <[u8; 24]>::try_from(&bytes(&cipher["nonce"])?[..]).map_err(|_| broken())?;
    let [n, r, p] = ["N", "r", "p"].map(|name| kdf["params"][name].as_u64().unwrap_or_default());
    let is_known = kdf["name"] == "scrypt" && cipher["name"] == "nacl/secretbox";
    if !is_known || (r, p) != (8, 1) || n < 2 || !n.is_power_of_two() {
        return Err(broken());
    }
    password::limit("as scrypt's N", n, MAX_COST, "use a key as cosign writes it")?;
    let cost = scrypt::Params::new(n.trailing_zeros() as u8, 8, 1).map_err(|_| broken())?;
    password::attempt_or_empty(password, |password| {
        let mut key = Zeroizing::new([0; 32]);
        scrypt::scrypt(password, &salt, &cost, &mut *key).ok()?;
        let secretbox = XSalsa20Poly1305::new_from_slice(&*key).ok()?;
        secretbox.decrypt(&nonce.into(), &sealed[..]).ok().map(Zeroizing::new)
    })
}

/// What cosign uses. It takes 64 MiB.
const MAX_COST: u64 = 1 << 16;
