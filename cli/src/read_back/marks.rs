//! Knowing a key again in a set, under whatever kid.

use std::collections::BTreeSet;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_crds::VersionStatus;
use keywright_keys::jwks::{self, Files};
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};

/// What some keys are known by. A kid can be given out again, so a thumbprint is better.
#[derive(Clone, Default)]
pub(crate) struct Marks {
    pub thumbprints: BTreeSet<String>,
    pub kids: BTreeSet<String>,
}

impl Marks {
    pub(crate) fn of<'a>(versions: impl IntoIterator<Item = &'a VersionStatus>) -> Self {
        let mut marks = Self::default();
        versions.into_iter().for_each(|it| marks.add(&it.id, it.thumbprint.as_deref()));
        marks
    }

    /// A shared secret has no thumbprint, and its version's id is its kid.
    pub(crate) fn add(&mut self, id: &str, thumbprint: Option<&str>) {
        match thumbprint {
            Some(thumbprint) => self.thumbprints.insert(thumbprint.to_owned()),
            None => self.kids.insert(id.to_owned()),
        };
    }

    /// The kids under which a set has these keys.
    pub(crate) fn kids_in(&self, set: &[u8]) -> impl Iterator<Item = String> {
        let is_ours = |(kid, thumbprint): &(String, String)| {
            self.kids.contains(kid) || self.thumbprints.contains(thumbprint)
        };
        keys_in(set).filter(is_ours).map(|(kid, _)| kid)
    }

    /// The same for every set of a ConfigMap.
    pub(crate) fn kids_among(&self, files: &Files) -> BTreeSet<String> {
        files.values().flat_map(|set| self.kids_in(set.as_bytes())).collect()
    }
}

/// The kid and the RFC 7638 thumbprint of each key of a set. Private members are never copied.
pub(crate) fn keys_in(set: &[u8]) -> impl Iterator<Item = (String, String)> + use<> {
    #[derive(Default, Deserialize)]
    struct Set {
        keys: Vec<Key>,
    }
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Key {
        kid: String,
        kty: String,
        alg: Option<String>,
        crv: Option<String>,
        e: Option<String>,
        n: Option<String>,
        r#pub: Option<String>,
        x: Option<String>,
        y: Option<String>,
    }
    let set: Set = serde_json::from_slice(set).unwrap_or_default();
    set.keys.into_iter().map(|Key { kid, kty, alg, crv, e, n, r#pub, x, y }| {
        let alg = alg.filter(|_| kty == "AKP");
        let mut members =
            json!({"alg": alg, "crv": crv, "e": e, "kty": kty, "n": n, "pub": r#pub, "x": x, "y": y});
        members.as_object_mut().into_iter().for_each(|all| all.retain(|_, it| !it.is_null()));
        (kid, URL_SAFE_NO_PAD.encode(Sha256::digest(jwks::canonical(&members))))
    })
}

#[cfg(test)]
mod tests {
    use keywright_keys::{Algorithm, PublicKey};

    use super::*;

    #[test]
    fn a_published_key_has_the_thumbprint_that_status_shows() {
        let mut modulus = vec![0xc5; 256];
        modulus[255] = 1;
        for (alg, key) in [
            ("RS256", PublicKey::from_rsa(&modulus, &[1, 0, 1])),
            ("EdDSA", PublicKey::from_bare(Algorithm::EdDsa, &[7; 32])),
            ("ES256", PublicKey::from_bare(Algorithm::Es256, &[4; 65])),
            ("ML-DSA-44", PublicKey::from_bare(Algorithm::MlDsa44, &[7; 1312])),
        ] {
            let key = key.unwrap();
            let mut jwk = key.jwk();
            jwk.extend([("alg", alg.into()), ("kid", "k".into()), ("d", "private".into())]);
            let found: Vec<_> = keys_in(json!({"keys": [jwk]}).to_string().as_bytes()).collect();
            assert_eq!(found, [("k".into(), key.thumbprint())], "{alg}");
        }
    }
}
