//! JWKs and their sets.

use keywright_keyfile::{Request, usual_algorithm};
use keywright_keys::{
    Algorithm::{self, *},
    Reason::*,
};
use serde_json::{Value, json};

use crate::workshop::*;

#[test]
fn rsa_needs_no_crt_members_and_no_order_of_primes() {
    let workshop = Workshop::new(RSA);
    let (jwk, expected) = (workshop.jwk(), handle(read(workshop.run("cat key"), Rs256)));
    let bare = edited(&jwk, json!({"p": null, "q": null, "dp": null, "dq": null, "qi": null}));
    for form in [&bare, &edited(&bare, json!({"p": jwk["q"], "q": jwk["p"]}))] {
        assert_eq!(handle(read(form.to_string(), Ps384)), expected);
    }
    let long = b64(&[0xff; 4096]);
    for d in ["AA", "AQ", "_w", jwk["p"].as_str().unwrap(), jwk["n"].as_str().unwrap(), &long] {
        for form in [&jwk, &bare] {
            assert!(read(edited(form, json!({"d": d})).to_string(), Rs256).is_err());
        }
    }
    for (changes, words) in [
        (json!({"e": "AQ"}), "exponent"),
        (json!({"n": long}), "at most 8192"),
        (json!({"d": null}), "no d"),
        (json!({"oth": [{"r": "AQ"}]}), "two primes"),
    ] {
        assert_refused(read(edited(&jwk, changes).to_string(), Rs256), InvalidKey, words);
    }
}

#[test]
fn public_members_must_match_private_ones() {
    for (options, algorithm) in [(P256, Es256), (ED25519, EdDsa), (RSA, Rs256)] {
        let [one, other] = [(); 2].map(|()| Workshop::new(options).jwk());
        let mixed = edited(&one, json!({"x": other["x"], "y": other["y"], "n": other["n"]}));
        assert_refused(read(mixed.to_string(), algorithm), KeyMismatch, "public part");
    }
}

#[test]
fn a_point_off_the_curve_is_refused() {
    let jwk = Workshop::new(P256).jwk();
    let off = edited(&jwk, json!({"y": jwk["x"], "d": null}));
    assert_refused(read(off.to_string(), Es256), InvalidKey, "P-256 public key");
}

#[test]
fn the_stated_purpose_counts() {
    let jwk = edited(&Workshop::new(RSA).jwk(), json!({"d": null, "p": null, "q": null}));
    let with = |changes: Value| edited(&jwk, changes).to_string();
    for (changes, usual, words) in [
        (json!({"alg": "PS512"}), Ps512, "alg is \"PS512\""),
        (json!({"use": "enc"}), RsaOaep256, "use is \"enc\""),
        (json!({"key_ops": ["wrapKey"]}), RsaOaep256, "key_ops is \"wrapKey\""),
    ] {
        let text = with(changes);
        assert_refused(read(&text, Rs256), KeyMismatch, words);
        assert_eq!(usual_algorithm(text.as_bytes(), None, None), Ok(usual));
        assert_eq!(read(&text, usual).unwrap().spec.bits, Some(2048));
    }
    let unknown = usual_algorithm(with(json!({"alg": "RSA1_5"})).as_bytes(), None, None);
    assert!(unknown.unwrap_err().message.contains("RSA1_5"));
}

#[test]
fn a_set_gives_the_key_that_fits_or_is_named() {
    let key = |options, kid| edited(&Workshop::new(options).jwk(), json!({"kid": kid}));
    let keys = [key(P256, "a"), key(P256, "b"), key(ED25519, "c"), json!({"kty": "new"})];
    let set = json!({"keys": keys}).to_string();
    let pick = |text: &str, algorithm: Algorithm, kid| {
        keywright_keyfile::read(text.as_bytes(), Request { algorithm, password: None, kid })
    };
    assert_eq!(pick(&set, EdDsa, None).unwrap().kid.unwrap(), "c");
    assert_eq!(handle(pick(&set, Es256, Some("b"))), handle(read(keys[1].to_string(), Es256)));
    assert_eq!(usual_algorithm(set.as_bytes(), None, Some("c")), Ok(EdDsa));
    assert_refused(pick(&set, Es256, None), InvalidKey, r#"kid: "a", "b""#);
    assert_refused(pick(&set, Es256, Some("z")), KeyMismatch, r#"one of "a", "b", "c""#);
    assert_refused(pick(&set, Es256, Some("c")), KeyMismatch, "it fits EdDSA");
    assert_refused(pick(&set, Rs256, None), KeyMismatch, "no key of the JWK set fits RS256");
    assert_refused(pick(&set[..set.len() - 30], Es256, Some("a")), InvalidKey, "not valid JSON");
    assert_refused(pick(r#"{"keys": []}"#, Es256, None), InvalidKey, "empty");
    assert_eq!(pick(&keys[0].to_string(), Es256, Some("z")).unwrap().kid.unwrap(), "a");
}

#[test]
fn deep_json_is_refused() {
    let deep = format!(r#"{{"kty": "EC", "x": {}"#, "[".repeat(100_000));
    assert_refused(read(deep, Es256), InvalidKey, "127 deep");
    let nested = |levels: usize| {
        let (open, close) = ("[".repeat(levels - 1), "]".repeat(levels - 1));
        read(format!(r#"{{"kty": "oct", "k": "{}", "a": {open}{close}}}"#, b64(&[9; 32])), Hs256)
    };
    assert_eq!(handle(nested(127)), [9; 32]);
    assert_refused(nested(128), InvalidKey, "127 deep");
}

#[test]
fn an_rsa_keys_numbers_are_bounded() {
    let ones = |bits: usize| {
        let mut number = vec![0xff_u8; bits.div_ceil(8)];
        number[0] >>= bits.next_multiple_of(8) - bits;
        b64(&number)
    };
    let public = |n: usize, e: usize| {
        read(json!({"kty": "RSA", "n": ones(n), "e": ones(e)}).to_string(), Rs256)
    };
    assert_eq!(public(8192, 33).unwrap().spec.bits, Some(8192));
    assert_refused(public(2047, 17), WeakKey, "2047 bits; use one of at least 2048");
    assert_refused(public(8193, 17), InvalidKey, "8193 bits; use one of at most 8192");
    assert_refused(public(2048, 34), InvalidKey, "over 33 bits");
}
