//! How an agent tells the operator from a signer. Both can make a caller's certificate, so the
//! operator adds a token of its ServiceAccount, which no signer can get.
//!
//! The token's audience names the agent's own certificate, so it is of no use anywhere else. An
//! agent cannot ask the API server, so the operator publishes that server's public keys for it.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_crds::names;
use keywright_keys::{Algorithm, PublicKey, Timestamp, sha256_hex, token::Jws};
use keywright_providers::Verifier;
use serde_json::Value;

/// The audience of the operator's token for the agent with this certificate.
pub(crate) fn audience(certificate: &[u8]) -> String {
    format!("{}:{}", names::AGENT, sha256_hex(certificate))
}

/// What an agent holds a token against.
pub(crate) struct Expected<'a> {
    /// The API server's JWKS.
    pub keys: &'a Value,
    /// The agent's own token, which names the namespace.
    pub own_token: &'a str,
    pub audience: &'a str,
    pub now: Timestamp,
}

impl Expected<'_> {
    pub(crate) fn is_met_by(&self, token: &str) -> bool {
        let check = || {
            let (ours, theirs) = (Jws::parse(self.own_token)?, Jws::parse(token)?);
            let [own, claims] = [&ours, &theirs]
                .map(|it| serde_json::from_slice::<Value>(&it.payload).unwrap_or_default());
            let operator =
                format!("{}:{}", own["sub"].as_str()?.rsplit_once(':')?.0, names::OPERATOR);
            let mut keys = self.keys["keys"].as_array()?.iter().filter_map(verifier);
            Some(
                claims["sub"] == operator
                    && claims["aud"].as_array()?.iter().any(|it| it == self.audience)
                    && claims["exp"].as_i64()? > self.now.as_second()
                    && keys.any(|key| key.verifies(theirs.signed.as_bytes(), &theirs.signature)),
            )
        };
        check() == Some(true)
    }
}

/// Kubernetes signs with RS256, or with ECDSA on one of three curves.
fn verifier(jwk: &Value) -> Option<Verifier> {
    let bytes = |member: &str| URL_SAFE_NO_PAD.decode(jwk[member].as_str()?).ok();
    let algorithm = match jwk["crv"].as_str() {
        None => {
            return Verifier::new(
                Algorithm::Rs256,
                &PublicKey::from_rsa(&bytes("n")?, &bytes("e")?)?,
            )
            .ok();
        }
        Some("P-256") => Algorithm::Es256,
        Some("P-384") => Algorithm::Es384,
        Some(_) => Algorithm::Es512,
    };
    let point = [vec![4], bytes("x")?, bytes("y")?].concat();
    Verifier::new(algorithm, &PublicKey::from_bare(algorithm, &point)?).ok()
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::{
        rand::SystemRandom,
        signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
    };
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_live_token_of_this_namespaces_operator_for_this_agent_passes() {
        let [cluster, stranger] =
            [(); 2].map(|()| EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap());
        let encode = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
        let token = |key: &EcdsaKeyPair, account: &str, audience: &str, exp: i64| {
            let claims = json!({"sub": format!("system:serviceaccount:{account}"), "aud": [audience], "exp": exp});
            let signed = format!(
                "{}.{}",
                encode(br#"{"alg":"ES256"}"#),
                encode(claims.to_string().as_bytes())
            );
            format!(
                "{signed}.{}",
                encode(key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap().as_ref())
            )
        };
        let (x, y) = cluster.public_key().as_ref()[1..].split_at(32);
        let expected = Expected {
            keys: &json!({"keys": [{"kty": "oct"}, {"crv": "P-256", "x": encode(x), "y": encode(y)}]}),
            own_token: &token(&cluster, "home:keywright-agent", "keywright-agent", 9),
            audience: "this",
            now: Timestamp::UNIX_EPOCH,
        };
        assert!(expected.is_met_by(&token(&cluster, "home:keywright-operator", "this", 1)));
        for other in [
            token(&stranger, "home:keywright-operator", "this", 1),
            token(&cluster, "home:keywright-signer", "this", 1),
            token(&cluster, "other:keywright-operator", "this", 1),
            token(&cluster, "home:keywright-operator", "another", 1),
            token(&cluster, "home:keywright-operator", "this", 0),
            String::new(),
        ] {
            assert!(!expected.is_met_by(&other), "{other}");
        }
    }
}
