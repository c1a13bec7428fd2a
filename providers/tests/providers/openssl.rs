//! The `openssl` command, as a second opinion that shares no code with any provider.

use std::{fs, process::Command};

use der::{Encode, asn1::UintRef};
use keywright_keys::{Algorithm, Family, PublicKey, hex};

/// Whether this is a JWS signature by the key.
pub fn verifies(algorithm: Algorithm, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
    let signature = match algorithm.family() {
        Family::Ec | Family::Sm2 => {
            let (r, s) = signature.split_at(signature.len() / 2);
            [UintRef::new(r).unwrap(), UintRef::new(s).unwrap()].to_der().unwrap()
        }
        _ => signature.to_vec(),
    };
    let mut arguments = "pkeyutl -verify -pubin -inkey key -rawin -in in -sigfile sig".to_owned();
    match algorithm {
        Algorithm::EdDsa => {}
        Algorithm::Sm2 => arguments += " -digest sm3 -pkeyopt distid:1234567812345678",
        Algorithm::Gost256 | Algorithm::Gost512 => {
            let bits = &algorithm.name()[4..];
            arguments =
                format!("dgst -engine gost -md_gost12_{bits} -verify key -signature sig in");
        }
        _ => arguments += &format!(" -digest {}", hash(algorithm)),
    }
    if algorithm.name().starts_with("PS") {
        arguments += " -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:digest";
    }
    let pem = key.pem();
    run(&arguments, &[("key", pem.as_bytes()), ("in", message), ("sig", &signature)]).is_some()
}

/// The digest that the algorithm signs.
pub fn digest(algorithm: Algorithm, message: &[u8]) -> Vec<u8> {
    run(&format!("dgst -{} -binary in", hash(algorithm)), &[("in", message)]).unwrap()
}

pub fn hmac(algorithm: Algorithm, secret: &[u8], message: &[u8]) -> Vec<u8> {
    let (hash, secret) = (hash(algorithm), hex(secret));
    run(&format!("dgst -{hash} -mac HMAC -macopt hexkey:{secret} -binary in"), &[("in", message)])
        .unwrap()
}

/// RSA-OAEP-256.
pub fn wrap(key: &PublicKey, content_key: &[u8]) -> Vec<u8> {
    let arguments = "pkeyutl -encrypt -pubin -inkey key -in in -pkeyopt rsa_padding_mode:oaep \
                     -pkeyopt rsa_oaep_md:sha256 -pkeyopt rsa_mgf1_md:sha256";
    run(arguments, &[("key", key.pem().as_bytes()), ("in", content_key)]).unwrap()
}

/// The PEM of an authority that has signed nothing.
pub fn certificate() -> String {
    let arguments = "req -x509 -newkey ed25519 -noenc -keyout key -subj /CN=stranger";
    String::from_utf8(run(arguments, &[]).unwrap()).unwrap()
}

fn hash(algorithm: Algorithm) -> String {
    format!("sha{}", &algorithm.name()[2..5])
}

/// What the command prints, if it succeeds in a directory that holds `files`.
fn run(arguments: &str, files: &[(&str, &[u8])]) -> Option<Vec<u8>> {
    let directory = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::write(directory.path().join(name), content).unwrap();
    }
    let output = Command::new("openssl")
        .args(arguments.split_whitespace())
        .current_dir(&directory)
        .output()
        .expect("these tests need the openssl command");
    output.status.success().then_some(output.stdout)
}
