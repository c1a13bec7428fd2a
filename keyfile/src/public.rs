//! Files of public keys to trust.

use keywright_keys::{Problem, PublicKey};

use crate::{
    Imported, bundle,
    contents::{Contents, Document},
    invalid,
    jwk::Jwk,
};

/// Every key of a file, each with its kid if it has one. There is at least one, and none is private.
pub fn public_keys(bytes: &[u8]) -> Result<Vec<(PublicKey, Option<String>)>, Problem> {
    let of_jwk = |jwk: Jwk<'_>| public(jwk.import(jwk.usual_algorithm()?)?);
    let of_document = |document: &Document| {
        let (key, _) = bundle::open(std::slice::from_ref(document), None)?;
        let algorithm = key.kind.usual();
        public(key.import(algorithm)?)
    };
    let keys: Vec<_> = match Contents::of(bytes)? {
        Contents::Jwks(set) => set?.all()?.into_iter().map(of_jwk).collect::<Result<_, _>>()?,
        Contents::Documents(all) => all?.iter().map(of_document).collect::<Result<_, _>>()?,
        Contents::Unmarked => Vec::new(),
    };
    match keys.is_empty() {
        true => Err(invalid("found no public key; give a JWK set, a JWK, PEM or DER")),
        false => Ok(keys),
    }
}

fn public(key: Imported) -> Result<(PublicKey, Option<String>), Problem> {
    match (key.public_key, key.private) {
        (Some(public_key), None) => Ok((public_key, key.kid)),
        _ => Err(invalid("this is a private key or a secret; give only the public key")),
    }
}
