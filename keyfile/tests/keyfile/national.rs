//! SM2 and GOST keys. A build of the workspace has both.

use keywright_keyfile::usual_algorithm;
use keywright_keys::{Algorithm::*, Reason::*};
use serde_json::json;

use crate::workshop::*;

#[test]
fn every_form_of_an_sm2_key_is_the_same_key() {
    let workshop = Workshop::new("-algorithm SM2");
    let expected = handle(read(workshop.run("cat key"), Sm2));
    for script in [
        "openssl ec -in key",
        "openssl ec -in key -no_public -outform DER",
        "openssl pkcs8 -topk8 -in key -passout env:PW",
        "cat key; openssl req -x509 -key key -sm3 -subj /CN=a",
    ] {
        assert_eq!(handle(read(workshop.run(script), Sm2)), expected, "{script}");
    }
    for script in ["cat key", "openssl ec -in key -pubout -conv_form compressed"] {
        assert_eq!(
            read(workshop.run(script), Sm2).unwrap().public_key.unwrap().spki(),
            workshop.spki()
        );
    }
    let public = read(workshop.spki(), Sm2).unwrap().public_key;
    let jwk = json!(public.as_ref().unwrap().jwk()).to_string();
    assert_eq!(read(jwk, Sm2).unwrap().public_key, public);
    assert_refused(read(workshop.run("cat key"), Es256), KeyMismatch, "it fits SM2");
    assert_refused(
        read(json!({"kty": "EC", "crv": "SM2", "d": "AQ"}).to_string(), Sm2),
        InvalidKey,
        "as PEM",
    );
}

#[test]
fn gost_keys_are_read_on_every_parameter_set() {
    for (algorithm, bits, sets) in [
        (Gost256, 256, &[("TCA", 'A'), ("TCB", 'B'), ("TCC", 'C'), ("TCD", 'D')][..]),
        (Gost256, 256, &[("A", 'B'), ("B", 'C'), ("C", 'D'), ("XA", 'B'), ("XB", 'D')]),
        (Gost512, 512, &[("A", 'A'), ("B", 'B'), ("C", 'C')]),
    ] {
        for (set, letter) in sets {
            let workshop = Workshop::new(&format!(
                "-engine gost -algorithm gost2012_{bits} -pkeyopt paramset:{set}"
            ));
            let (private, spki) = (
                workshop.run("cat key"),
                workshop.run("openssl pkey -engine gost -in key -pubout -outform DER"),
            );
            assert_eq!(usual_algorithm(&private, None, None), Ok(algorithm));
            for file in [
                &private,
                &spki,
                &workshop.run("openssl req -engine gost -x509 -key key -subj /CN=a"),
            ] {
                let key = read(file, algorithm).unwrap().public_key.unwrap();
                assert_eq!(
                    (key.spki(), &key.jwk()["crv"]),
                    (&spki[..], &format!("GC{bits}{letter}"))
                );
            }
            let jwk = read(&spki, algorithm).unwrap().public_key.unwrap().jwk();
            let again = read(json!(jwk).to_string(), algorithm).unwrap();
            assert_eq!(again.public_key.unwrap().jwk(), jwk);
            let mut off_the_curve = spki;
            *off_the_curve.last_mut().unwrap() ^= 1;
            assert_refused(read(off_the_curve, algorithm), InvalidKey, "damaged");
        }
    }
}

#[test]
fn no_damage_to_such_a_key_is_a_crash() {
    for (algorithm, engine, options) in
        [(Sm2, "", "SM2"), (Gost256, "-engine gost", "gost2012_256 -pkeyopt paramset:TCA")]
    {
        let workshop = Workshop::new(&format!("{engine} -algorithm {options}"));
        for half in ["", "-pubout"] {
            let der = workshop.run(&format!("openssl pkey {engine} -in key {half} -outform DER"));
            for at in 0..der.len() {
                assert!(read(&der[..at], algorithm).is_err());
                let mut zeroed = der.clone();
                zeroed[at..].fill(0);
                let mut flipped = der.clone();
                flipped[at] ^= 0x81;
                for key in [zeroed, flipped].iter().flat_map(|file| read(file, algorithm)) {
                    assert_eq!(key.public_key.unwrap().jwk().len(), 4);
                }
            }
        }
    }
}
