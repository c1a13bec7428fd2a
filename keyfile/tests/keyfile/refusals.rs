//! What cannot be used is named, with the way out.

use keywright_keyfile::{MAX_BYTES, usual_algorithm};
use keywright_keys::{Algorithm::*, Reason::*};

use crate::workshop::*;

#[test]
fn the_wrong_key_or_file_is_named() {
    let workshop = Workshop::new(P256);
    workshop.run("openssl req -x509 -newkey ed25519 -nodes -keyout other -subj /CN=a -out cert");
    for (script, reason, words) in [
        ("openssl ecparam -name secp384r1 -genkey", KeyMismatch, "it fits ES384"),
        ("cat other", KeyMismatch, "it fits EdDSA"),
        ("openssl genrsa 1024", WeakKey, "1024 bits"),
        ("openssl genrsa 1024 | openssl rsa -pubout", WeakKey, "1024 bits"),
        ("openssl genrsa -primes 3 2048", InvalidKey, "two primes"),
        ("openssl genpkey -algorithm X25519", InvalidKey, "X25519"),
        ("openssl genpkey -algorithm ED448", InvalidKey, "Ed448"),
        ("openssl ecparam -name brainpoolP256r1 -genkey", InvalidKey, "Brainpool"),
        ("openssl dsaparam -genkey 1024 | tee dsa", InvalidKey, "DSA"),
        ("openssl pkey -in dsa -traditional", InvalidKey, "DSA"),
        ("cat key cert", KeyMismatch, "certificate is not this key's"),
        ("cat key; openssl pkey -in other -pubout", KeyMismatch, "another key"),
        ("cat key other", InvalidKey, "2 private keys"),
        ("cat cert; openssl req -x509 -key key -subj /CN=b", InvalidKey, "several keys"),
        ("openssl req -new -key key -subj /CN=b", InvalidKey, "certificate request"),
        ("openssl crl2pkcs7 -nocrl -certfile cert", InvalidKey, "PKCS#7"),
        ("ssh-keygen -e -f key", InvalidKey, "ssh-keygen -i"),
        ("head -3 key", InvalidKey, "cut short"),
        ("sed 3d key", InvalidKey, "cut short"),
        ("sed 1d key", InvalidKey, "first line"),
        ("base64 key | base64 | base64 | base64", InvalidKey, "3 layers"),
        ("true", InvalidKey, "empty"),
        (r"printf '\376\355\376\355\0\0\0\2'", InvalidKey, "keytool"),
        ("echo 'PuTTY-User-Key-File-3: ssh-ed25519'", InvalidKey, "puttygen"),
        ("echo '-----BEGIN PGP PRIVATE KEY BLOCK-----'", InvalidKey, "PGP"),
    ] {
        assert_refused(read(workshop.run(script), Es256), reason, words);
    }
    assert_refused(read(vec![b' '; MAX_BYTES + 1], Es256), InvalidKey, "the limit is 262144");

    let mut largest = workshop.run("cat key");
    let expected = handle(read(&largest, Es256));
    largest.resize(MAX_BYTES, b' ');
    for file in [largest, workshop.run("base64 key | base64 | base64")] {
        assert_eq!(handle(read(file, Es256)), expected);
    }
}

#[test]
fn the_command_in_the_message_converts_the_file() {
    let workshop = Workshop::new(P256);
    let expected = handle(read(workshop.run("cat key"), Es256));
    let both = "-passin env:PW -passout env:PW";
    for script in [
        "openssl ec -in key -aes256 -passout env:PW",
        "openssl pkcs8 -topk8 -in key -v1 PBE-SHA1-3DES -passout env:PW",
        "openssl pkcs12 -export -legacy -keypbe PBE-SHA1-RC4-128 -nocerts -inkey key -passout env:PW",
    ] {
        let problem = read(workshop.run(&format!("{script} | tee FILE")), Es256).unwrap_err();
        let command = problem.message.split('`').nth(1).unwrap();
        let converted = workshop.run(&format!("{command} {both}; cat key.pem"));
        assert_eq!(handle(read(converted, Es256)), expected, "{script}");
    }
}

#[test]
fn a_key_marked_for_pss_does_nothing_else() {
    let file = Workshop::new("-algorithm RSA-PSS -pkeyopt rsa_keygen_bits:2048").run("cat key");
    assert_eq!(usual_algorithm(&file, None, None), Ok(Ps256));
    assert_eq!(read(&file, Ps256).unwrap().spec.bits, Some(2048));
    assert_refused(read(&file, Rs256), KeyMismatch, "it fits PS256, PS384, PS512");
}
