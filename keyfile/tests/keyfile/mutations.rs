//! Damaged files cause no panic, and their errors give nothing away.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::{Algorithm, hex};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::workshop::*;

#[test]
fn errors_hold_no_key_bytes() {
    let mut random = StdRng::seed_from_u64(1);
    for (options, algorithm, rounds) in [
        (P256, Algorithm::Es256, 400),
        (ED25519, Algorithm::EdDsa, 400),
        (RSA, Algorithm::Rs256, 20),
    ] {
        let workshop = Workshop::new(options);
        let stored = handle(read(workshop.run("cat key"), algorithm));
        let mut samples = Vec::from(SAMPLES.map(|script| workshop.run(script)));
        samples.push(workshop.jwk().to_string().into());
        let mut secrets = vec![hex(&stored), PASSWORD.into(), workshop.jwk()["d"].to_string()];
        secrets.extend((0..3).map(|shift| STANDARD.encode(&stored[shift..])));
        let secrets = secrets.join(" ");

        for sample in &samples {
            let mut refused = 0;
            for _ in 0..rounds {
                let Err(problem) = read(mutated(sample, &mut random), algorithm) else { continue };
                refused += 1;
                let message = &problem.message;
                let mut pieces = (0..message.len()).filter_map(|at| message.get(at..at + 10));
                assert!(!pieces.any(|piece| secrets.contains(piece)), "{problem}");
                assert!(message.len() < 300 && !message.contains(char::is_control), "{problem}");
            }
            assert!(refused > rounds / 4, "the mutations are too mild");
        }
    }
}

fn mutated(sample: &[u8], random: &mut StdRng) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    let at = random.random_range(0..bytes.len());
    let end = random.random_range(at..bytes.len().min(at + 40));
    match random.random_range(0..6) {
        0 => bytes[at] ^= 1 << random.random_range(0..8),
        1 => bytes[at] = random.random(),
        2 => bytes.truncate(at),
        3 => drop(bytes.drain(at..=end)),
        4 => drop(bytes.splice(at..at, sample[at..=end].to_vec())),
        _ => drop(bytes.splice(at..at, MARKS[random.random_range(0..MARKS.len())].bytes())),
    }
    bytes
}

const MARKS: [&str; 8] = ["\\", "\\u00é", "{\"", "\"", "-----BEGIN", "-----", "é", "\u{1b}[2J"];
const SAMPLES: [&str; 8] = [
    "openssl pkcs12 -export -nocerts -inkey key -iter 2 -passout env:PW",
    "cat key",
    "openssl pkey -in key -outform DER",
    "openssl pkcs8 -topk8 -nocrypt -in key -outform DER",
    "openssl pkcs8 -topk8 -in key -iter 2 -passout env:PW -outform DER",
    "openssl req -x509 -key key -subj /CN=a -outform DER",
    "openssl pkey -in key -pubout -outform DER",
    // Older versions of ssh-keygen do not read Ed25519 as PKCS#8.
    "cp key id; ssh-keygen -qp -N '' -f id >&2 || { rm id; ssh-keygen -qt ed25519 -N '' -f id; }
     grep -v -e - id | openssl base64 -d",
];
