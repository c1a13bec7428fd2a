//! GOST R 34.10-2012 with Streebog, by OpenSSL's GOST engine. A signature is s and then r.

use std::ffi::CStr;

use keywright_keys::{Problem, PublicKey, Reason, ledger::Handle};
use openssl::{
    hash::MessageDigest,
    nid::Nid,
    pkey::{self, HasPublic, Id, PKey},
    sign::{Signer, Verifier},
};

use super::{Private, Public, Scheme};
use crate::Error;

/// One of the standard's two sizes.
#[derive(Clone, Copy)]
pub(super) struct Gost {
    key_type: Id,
    digest: Nid,
    /// For new keys: TC 26's set A of that size.
    parameter_set: &'static CStr,
    signature_bytes: usize,
}

// The numbers are OpenSSL's NID_id_GostR3410_2012_* and NID_id_GostR3411_2012_*.
pub(super) static BITS_256: Gost = Gost {
    key_type: Id::from_raw(979),
    digest: Nid::from_raw(982),
    parameter_set: c"TCA",
    signature_bytes: 64,
};
pub(super) static BITS_512: Gost = Gost {
    key_type: Id::from_raw(980),
    digest: Nid::from_raw(983),
    parameter_set: c"A",
    signature_bytes: 128,
};

impl Gost {
    pub(super) fn loaded(&'static self) -> Result<&'static dyn Scheme, Problem> {
        if keywright_gost::load() {
            return Ok(self);
        }
        let message = "OpenSSL's GOST engine cannot be loaded; install it (in Debian, \
                       libengine-gost-openssl) and start Keywright again";
        Err(Problem::new(Reason::UnsupportedAlgorithm, message))
    }

    fn holding<T>(self, key: PKey<T>) -> Option<Box<Key<T>>> {
        (key.id() == self.key_type).then(|| Box::new(Key { size: self, key }))
    }
}

impl Scheme for Gost {
    fn generate(&self) -> Result<Handle, Error> {
        let key = keywright_gost::generate(self.key_type, self.parameter_set);
        key.and_then(|key| key.private_key_to_pkcs8())
            .map(Handle::new)
            .map_err(|_| Error::library())
    }

    fn private(&self, der: &[u8]) -> Option<Box<dyn Private>> {
        Some(self.holding(PKey::private_key_from_pkcs8(der).ok()?)?)
    }

    fn public(&self, spki: &[u8]) -> Option<Box<dyn Public>> {
        Some(self.holding(PKey::public_key_from_der(spki).ok()?)?)
    }
}

struct Key<T> {
    size: Gost,
    key: PKey<T>,
}

impl<T: HasPublic> Key<T> {
    fn spki(&self) -> Option<PublicKey> {
        PublicKey::from_spki(self.key.public_key_to_der().ok()?).ok()
    }
}

impl Private for Key<pkey::Private> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let digest = MessageDigest::from_nid(self.size.digest).ok_or_else(Error::library)?;
        Signer::new(digest, &self.key)
            .and_then(|mut signer| signer.sign_oneshot_to_vec(message))
            .map_err(|_| Error::library())
    }

    fn pkcs8(&self) -> Option<Handle> {
        self.key.private_key_to_pkcs8().ok().map(Handle::new)
    }

    fn public_key(&self) -> Option<PublicKey> {
        self.spki()
    }
}

impl Public for Key<pkey::Public> {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let check = |digest| Verifier::new(digest, &self.key)?.verify_oneshot(signature, message);
        // The engine halves whatever it is given, so a padded signature could pass.
        signature.len() == self.size.signature_bytes
            && MessageDigest::from_nid(self.size.digest)
                .is_some_and(|digest| check(digest).unwrap_or(false))
    }

    fn public_key(&self) -> Option<PublicKey> {
        self.spki()
    }
}
