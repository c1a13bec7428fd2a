//! Symmetric keys.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keyfile::usual_algorithm;
use keywright_keys::{Algorithm::*, Reason::*, hex};
use serde_json::json;

use crate::workshop::*;

#[test]
fn hs_and_oct_secrets_are_taken_byte_for_byte() {
    let bytes: Vec<u8> = (200..240).collect();
    for secret in [
        bytes.clone(),
        format!("{}\n", hex(&bytes)).into(),
        STANDARD.encode(&bytes).into(),
        "\u{feff} \"a long {passphrase} with \\n and kty in it\"\r\n".into(),
    ] {
        for algorithm in [Hs256, Oct] {
            let key = read(&secret, algorithm).unwrap();
            assert_eq!((key.spec.bytes, &key.public_key), (Some(secret.len() as u32), &None));
            assert_eq!(key.private.unwrap().expose(), secret);
        }
        let problem = usual_algorithm(&secret, None, None).unwrap_err();
        assert!(problem.message.contains("name the algorithm"));
    }
}

#[test]
fn aes_keys_may_be_spelled_out() {
    for (algorithm, length) in
        [(A128Gcm, 16), (A256Gcm, 32), (A128CbcHs256, 32), (A256CbcHs512, 64)]
    {
        let key: Vec<u8> = (0..length).map(|index| 255 - index).collect();
        for form in [
            key.clone(),
            [&key[..], b"\n"].concat(),
            [&key[..], b"\r\n"].concat(),
            hex(&key).into(),
            format!("\u{feff}{}\r\n", hex(&key).to_uppercase()).into(),
            format!("{}\n", STANDARD.encode(&key)).into(),
            b64(&key).into(),
            json!({"kty": "oct", "alg": "dir", "k": b64(&key)}).to_string().into(),
        ] {
            assert_eq!(handle(read(form, algorithm)), key);
        }
        assert_refused(read(&key[1..], algorithm), KeyMismatch, &format!("exactly {length}"));
    }
    assert_refused(read("fifteen letters\r\n", A128Gcm), KeyMismatch, "exactly 16");
}

#[test]
fn an_oct_jwk_gives_its_bytes_and_kid() {
    let jwk = json!({"kty": "oct", "kid": "old", "alg": "HS384", "k": b64(&[9; 50])});
    for text in [jwk.to_string(), json!({"keys": [jwk]}).to_string()] {
        assert_eq!(usual_algorithm(text.as_bytes(), None, None), Ok(Hs384));
        assert_eq!(read(&text, Hs384).unwrap().kid.unwrap(), "old");
        assert_eq!(handle(read(&text, Hs384)), [9; 50]);
        assert_refused(read(&text, Es256), KeyMismatch, "is a secret");
        assert_refused(read(&text[..text.len() - 1], Hs384), InvalidKey, "not valid JSON");
    }
}

#[test]
fn a_jwk_without_its_kty_is_no_raw_secret() {
    assert_refused(read(json!({"k": b64(&[9; 32])}).to_string(), Hs256), InvalidKey, "no kty");
}

#[test]
fn lengths_are_bounded() {
    assert_refused(read([1; 63], Hs512), WeakKey, "63 bytes, and HS512 takes at least 64");
    assert_refused(read([1; 15], Oct), WeakKey, "at least 16");
    assert_refused(read([1; 1025], Hs256), InvalidKey, "at most 1024");
    assert_eq!(handle(read([1; 1024], Hs256)).len(), 1024);
}

#[test]
fn a_key_file_is_no_secret() {
    let workshop = Workshop::new(P256);
    workshop.write("jwk", workshop.jwk().to_string().as_bytes());
    for script in [
        "cat key",
        "cat jwk",
        "head -2 key",
        "openssl base64 -in key",
        "openssl pkey -in key -pubout -outform DER",
        "openssl req -x509 -key key -subj /CN=a",
        "ssh-keygen -y -f key",
    ] {
        for algorithm in [Hs256, Oct, A256Gcm] {
            assert_refused(read(workshop.run(script), algorithm), KeyMismatch, "algorithm");
        }
    }
}
