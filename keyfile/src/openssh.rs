//! OpenSSH private keys and public lines.

use keywright_keys::Problem;
use ssh_key::{EcdsaCurve, Kdf, PrivateKey, private::KeypairData, public::KeyData};

use crate::{
    contents::{Document, Format},
    damaged, invalid,
    key::{Curve, Key, Kind},
    password, rsa_key, text, unsupported,
};

pub(crate) fn private(bytes: &[u8], password: Option<&[u8]>) -> Result<Key, Problem> {
    let mut key = PrivateKey::from_bytes(bytes).map_err(|_| damaged("OpenSSH private key"))?;
    // The public half is never encrypted, so a key of no use is refused before any password.
    let stated = from_key_data(key.public_key().key_data())?;
    if key.is_encrypted() {
        if let Kdf::Bcrypt { rounds, .. } = key.kdf() {
            let fix = "encrypt a copy again with `ssh-keygen -p -a 16 -f FILE`";
            password::limit("bcrypt rounds", (*rounds).into(), MAX_ROUNDS, fix)?;
        }
        if key.cipher().as_str() == "3des-cbc" {
            return Err(invalid(
                "this OpenSSH key is encrypted with 3DES; \
                 encrypt a copy again with `ssh-keygen -p -Z aes256-ctr -f FILE`",
            ));
        }
        key = password::attempt(password, |password| key.decrypt(password).ok())?;
    }
    let key = match key.key_data() {
        KeypairData::Rsa(pair) => {
            let (public, private) = (pair.public(), pair.private());
            let primes = Some([private.p().as_bytes(), private.q().as_bytes()]);
            let (n, e) = (public.n().as_bytes(), public.e().as_bytes());
            rsa_key::from_numbers(n, e, private.d().as_bytes(), primes)
        }
        KeypairData::Ecdsa(pair) => {
            let (scalar, point) = (pair.private_key_bytes(), pair.public_key_bytes());
            Key::from_ec_parts(curve(pair.curve()), scalar, point)
        }
        KeypairData::Ed25519(pair) => Key::from_ed25519_seed(pair.private.as_ref()),
        _ => Err(damaged("OpenSSH private key")),
    };
    key?.matching(&stated)
}

/// The keys on lines such as those of `id_ed25519.pub` and `authorized_keys`.
pub(crate) fn public_lines(text: &str) -> Vec<Document> {
    let is_gap = |c: char| c.is_whitespace() || "\"'`".contains(c);
    let words = || text.split(is_gap).filter(|word| !word.is_empty());
    let is_type = |word: &str| word.contains("ssh-") || word.contains("ecdsa-sha2-");
    words()
        .zip(words().skip(1))
        .filter(|(name, blob)| is_type(name) && blob.starts_with("AAAA"))
        .map(|(_, blob)| Document {
            format: Format::OpenSshPublic,
            bytes: text::base64(blob).unwrap_or_default(),
        })
        .collect()
}

pub(crate) fn public(blob: &[u8]) -> Result<Key, Problem> {
    let key = ssh_key::PublicKey::from_bytes(blob).map_err(|_| damaged("OpenSSH public key"))?;
    from_key_data(key.key_data())
}

fn from_key_data(key: &KeyData) -> Result<Key, Problem> {
    match key {
        KeyData::Rsa(key) => rsa_key::public(key.n().as_bytes(), key.e().as_bytes()),
        KeyData::Ecdsa(key) => Key::from_public(Kind::Ec(curve(key.curve())), key.as_sec1_bytes()),
        KeyData::Ed25519(key) => Key::from_public(Kind::Ed25519, key.as_ref()),
        KeyData::Dsa(_) => Err(unsupported("a DSA key")),
        _ => Err(unsupported("an OpenSSH certificate, security key or other special key")),
    }
}

fn curve(curve: EcdsaCurve) -> Curve {
    match curve {
        EcdsaCurve::NistP256 => Curve::P256,
        EcdsaCurve::NistP384 => Curve::P384,
        EcdsaCurve::NistP521 => Curve::P521,
    }
}

const MAX_ROUNDS: u64 = 128;
