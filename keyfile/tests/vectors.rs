//! The published examples of RFC 7520, RFC 7797, RFC 8037 and ML-DSA for JOSE.
//!
//! `KEYWRIGHT_VECTORS` names a folder with `jose-cookbook/` and `ml-dsa/` in it.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

use std::{env, fs, path::Path, sync::Arc};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keyfile::{Imported, Request, read, usual_algorithm};
use keywright_keys::{Algorithm, Identity, KidRule, hex};
use keywright_providers::{Key, Sealed, Software, Verifier};
use serde_json::Value;

#[test]
fn keys_give_the_same_jwks() {
    for (public, private, algorithm, members) in [
        ("3_1.ec_public_key", "3_2.ec_private_key", Algorithm::Es512, 4),
        ("3_3.rsa_public_key", "3_4.rsa_private_key", Algorithm::Rs256, 3),
    ] {
        let [public, private] =
            [public, private].map(|name| vector(&format!("jose-cookbook/jwk/{name}")));
        for (jwk, is_private) in [(&public, false), (&private, true)] {
            let key = import(jwk);
            assert_eq!((key.spec.algorithm, key.private.is_some()), (algorithm, is_private));
            assert_eq!(key.kid.as_deref(), public["kid"].as_str());
            assert_members(&key, &public, members);
        }
    }
    for name in ["3_5.symmetric_key_mac_computation", "3_6.symmetric_key_encryption"] {
        let jwk = vector(&format!("jose-cookbook/jwk/{name}"));
        let key = import(&jwk);
        assert_eq!(key.spec.algorithm.name(), jwk["alg"]);
        assert_eq!(key.private.unwrap().expose(), decoded(&jwk["k"]));
    }
}

#[test]
fn the_ed25519_key_has_the_thumbprint_of_rfc_8037() {
    let jwk = &vector("jose-cookbook/curve25519/jws")["input"]["key"];
    let key = import(jwk);
    assert_members(&key, jwk, 3);
    assert_eq!(thumbprint(&key), "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k");
}

#[tokio::test]
async fn deterministic_signatures_are_the_same_bytes() {
    for name in [
        "jws/4_1.rsa_v15_signature",
        "jws/4_4.hmac-sha2_integrity_protection",
        "jws/4_5.signature_with_detached_content",
        "curve25519/jws",
    ] {
        let (key, message, signature) = signing_example(name);
        assert_eq!(open(&key).sign(&message).await.unwrap(), signature, "{name}");
    }
}

// This file's `signing` section contradicts itself, so the finished token is the reference.
#[tokio::test]
async fn an_unencoded_payload_has_the_same_mac() {
    let example = vector("jose-cookbook/rfc7797/hmac-sha2_b64_false");
    let key = open(&import(&example["input"]["key"]));
    let (message, mac) = text(&example["output"]["compact"]).rsplit_once('.').unwrap();
    assert_eq!(key.sign(message.as_bytes()).await.unwrap(), decoded(&mac.into()));
}

#[tokio::test]
async fn randomised_signatures_verify() {
    for name in ["jws/4_2.rsa-pss_signature", "jws/4_3.ecdsa_signature"] {
        let (key, message, signature) = signing_example(name);
        assert_verifies(&key, &message, &signature).await;
    }
}

#[tokio::test]
async fn the_aes_gcm_jwe_opens() {
    let example = vector("jose-cookbook/jwe/5_6.direct_encryption_using_aes-gcm");
    let key = open(&import(&example["input"]["key"]));
    let jwe = &example["output"]["json_flat"];
    let [iv, ciphertext, tag] = ["iv", "ciphertext", "tag"].map(|part| decoded(&jwe[part]));
    let sealed = Sealed { iv, ciphertext, tag };
    let plaintext = key.decrypt(&sealed, text(&jwe["protected"]).as_bytes()).await.unwrap();
    assert_eq!(*plaintext, text(&example["input"]["plaintext"]).as_bytes());
    assert!(key.decrypt(&sealed, b"another header").await.is_err());
}

#[tokio::test]
async fn ml_dsa_seeds_give_the_same_kids_and_verify() {
    for level in [44, 65, 87] {
        let example = vector(&format!("ml-dsa/ML_DSA_{level}.jose"));
        let key = import(&example["jwk"]);
        assert_eq!(hex(&decoded(&example["jwk"]["priv"])), example["priv"]);
        assert_members(&key, &example["jwk"], 3);
        assert_eq!(thumbprint(&key), example["jwk"]["kid"]);
        let (message, signature) = text(&example["jws"]).rsplit_once('.').unwrap();
        assert_verifies(&key, message.as_bytes(), &decoded(&signature.into())).await;
    }
}

/// The published signature and a new one verify, for this message only.
async fn assert_verifies(key: &Imported, message: &[u8], published: &[u8]) {
    let verifier = Verifier::new(key.spec.algorithm, key.public_key.as_ref().unwrap()).unwrap();
    for signature in [published, &open(key).sign(message).await.unwrap()] {
        assert!(verifier.verifies(message, signature));
        assert!(!verifier.verifies(&message[1..], signature));
    }
}

fn assert_members(key: &Imported, published: &Value, count: usize) {
    let jwk = key.public_key.as_ref().unwrap().jwk();
    assert_eq!(jwk.len(), count);
    for (name, value) in jwk {
        assert_eq!(value, published[name], "{name}");
    }
}

fn signing_example(name: &str) -> (Imported, Vec<u8>, Vec<u8>) {
    let example = vector(&format!("jose-cookbook/{name}"));
    let (input, signing) = (&example["input"], &example["signing"]);
    let key = import_as(&input["key"], text(&input["alg"]).parse().unwrap());
    (key, text(&signing["sig-input"]).into(), decoded(&signing["sig"]))
}

fn import(jwk: &Value) -> Imported {
    import_as(jwk, usual_algorithm(jwk.to_string().as_bytes(), None, None).unwrap())
}

fn import_as(jwk: &Value, algorithm: Algorithm) -> Imported {
    read(jwk.to_string().as_bytes(), Request { algorithm, password: None, kid: None }).unwrap()
}

fn open(key: &Imported) -> Arc<dyn Key> {
    Software::open_bytes(key.spec.algorithm, key.private.as_ref().unwrap().expose()).unwrap()
}

fn thumbprint(key: &Imported) -> String {
    Identity { id: "", key_id: "", public_key: key.public_key.as_ref(), own_kid: None }
        .kid(KidRule::Thumbprint, "")
}

fn vector(name: &str) -> Value {
    let folder = env::var_os("KEYWRIGHT_VECTORS")
        .expect("set KEYWRIGHT_VECTORS to the folder that holds jose-cookbook/ and ml-dsa/");
    let path = Path::new(&folder).join(format!("{name}.json"));
    let bytes = fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    serde_json::from_slice(&bytes).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn decoded(value: &Value) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(text(value)).unwrap()
}
