//! How much a chain, and the file that it comes in, may hold.

use keywright_keyfile::certificate::Certificates;
use keywright_keys::{Algorithm, Problem, Reason, Timestamp};

use crate::workshop::*;

#[test]
fn a_chain_has_8_certificates_and_16_kib_out_of_a_file_with_64() {
    // Every Ed25519 signature has the same length.
    let workshop = Workshop::new(ED25519);
    let key = read(workshop.run("cat key"), Algorithm::EdDsa).unwrap().public_key.unwrap();
    // With one name, each passes for the issuer of any other.
    let issue = |serial: usize, padding: usize| {
        let options = format!("-set_serial {serial} -addext nsComment={}", "x".repeat(padding));
        workshop.run(&format!("openssl req -x509 -key key -subj /CN=a -outform DER {options}"))
    };
    let length = |all: Vec<Vec<u8>>| -> Result<usize, Problem> {
        Ok(Certificates::from_der(all)?.chain_for(&key, Timestamp::now())?.x5c().len())
    };
    let nine: Vec<Vec<u8>> = (1..=9).map(|serial| issue(serial, 1)).collect();
    let overhead = issue(1, 1000).len() - 1000;
    let [largest, too_large] = [16_384, 16_385].map(|size| issue(1, size - overhead));
    assert_eq!((largest.len(), too_large.len()), (16_384, 16_385));

    assert_eq!(length(nine[..8].to_vec()), Ok(8));
    assert_eq!(length(vec![largest]), Ok(1));
    assert_eq!(length(vec![nine[0].clone(); 64]), Ok(1));
    for (all, words) in [
        (vec![nine[0].clone(); 65], "over 64 certificates"),
        (nine, "at most 8 certificates"),
        (vec![too_large], "16384 bytes"),
    ] {
        let problem = length(all).unwrap_err();
        assert_eq!(problem.reason, Reason::InvalidCertificate);
        assert!(problem.message.contains(words), "{problem}");
    }
}
