//! The TPM driver on swtpm. OpenSSL and tpm2-tools check what it does.

mod bus;
mod outside;
mod persistent;
mod troubles;

use keywright_devices::{Device, Use, tpm2};
use keywright_keys::{Algorithm, Family, KeySpec, Reason, Usage};
use keywright_test_backends::swtpm::Swtpm;

use crate::bench::{
    MESSAGE, Version, access, assert_rejected, assert_stalls, blueprint, hash, openssl,
};

#[test]
fn each_algorithm_does_its_job_and_no_other_and_leaves_no_handle() {
    let tpm = Swtpm::start().unwrap();
    let device = &mut *open(&tpm);
    let algorithms = device.identity().algorithms.clone();
    assert_eq!(
        Algorithm::list(&algorithms),
        "ES256, ES384, ES512, RS256, RS384, RS512, PS256, PS384, PS512, HS256, HS384, HS512, \
         RSA-OAEP-256"
    );
    let larger = KeySpec::new(Algorithm::Rs256, Some(3072), None).unwrap();
    for spec in algorithms.into_iter().map(KeySpec::from).chain([larger]) {
        let (algorithm, version) = (spec.algorithm, Version::create(device, spec));
        assert_eq!(version.made.device.as_ref(), Some(&device.identity().id));
        let digest = |message| {
            openssl(&format!("dgst -{} -binary in", hash(algorithm)), &[("in", message)]).unwrap()
        };
        if algorithm.usage() == Usage::Enc {
            version.assert_works(device);
            assert_rejected(version.apply(device, Use::Unwrap(&[1; 255])));
            assert_rejected(version.apply(device, Use::Unwrap(&[0xff; 256])));
            assert_rejected(version.apply(device, Use::Sign(MESSAGE)));
        } else if algorithm.family() == Family::Hmac {
            let mac = version.apply(device, Use::Sign(&[1; 1024])).unwrap();
            assert_eq!(mac.len(), digest(b"").len());
            assert_ne!(version.apply(device, Use::Sign(b"")).unwrap(), mac);
            assert_rejected(version.apply(device, Use::Sign(&[1; 1025])));
            assert_rejected(version.apply(device, Use::SignDigest(&mac)));
        } else {
            version.assert_works(device);
            let signature = version.apply(device, Use::SignDigest(&digest(MESSAGE))).unwrap();
            assert!(version.verifies(MESSAGE, &signature), "{algorithm}");
            assert_rejected(version.apply(device, Use::SignDigest(&[1; 31])));
            assert_rejected(version.apply(device, Use::Unwrap(&[1; 256])));
        }
        assert_rejected(device.encrypt(access(), version.held(), MESSAGE, b""));
        assert_eq!(version.loss(device), None);
        assert_eq!(tpm.loaded_handles().unwrap(), [""; 0], "{algorithm}");
    }
    for (algorithm, bits, bytes, fix) in [
        (Algorithm::EdDsa, None, None, "ES256"),
        (Algorithm::Rs256, Some(4096), None, "remove bits"),
        (Algorithm::Hs256, None, Some(64), "remove bytes"),
    ] {
        let key = blueprint(KeySpec::new(algorithm, bits, bytes).unwrap());
        assert_stalls(device.create(access(), &key), Reason::UnsupportedAlgorithm, fix);
    }
    assert_eq!(tpm.tool("getcap handles-persistent").unwrap(), "");
}

#[test]
fn discovery_finds_each_tpm_once_and_guesses_none() {
    let (first, mut second) = (Swtpm::start().unwrap(), Swtpm::start().unwrap());
    let mut driver = tpm2::driver(&[second.tcti(), first.tcti(), first.tcti()]);
    let mut discover = |known: &[String]| {
        let found = driver.discover(known)?;
        Ok(found.iter().map(|device| device.identity().id.clone()).collect::<Vec<_>>())
    };
    second.unplug();
    let mut known = discover(&[]).unwrap();
    assert_eq!(known.len(), 1);
    let trouble: keywright_providers::Error = discover(&known).unwrap_err();
    assert!(trouble.to_string().contains(&second.tcti()), "{trouble}");
    second.replug().unwrap();
    known.extend(discover(&known).unwrap());
    assert!(known.len() == 2 && known[0] != known[1], "{known:?}");
    assert_eq!(discover(&known).unwrap(), [""; 0]);

    let refusal = tpm2::driver(&["tpm-of-mine".into()]).discover(&[]).err().unwrap();
    assert!(refusal.to_string().contains("names no TPM"), "{refusal}");
}

/// As a new agent would.
fn open(tpm: &Swtpm) -> Box<dyn Device> {
    tpm2::driver(&[tpm.tcti()]).discover(&[]).unwrap().pop().unwrap()
}

/// Runs commands of tpm2-tools, which leave their objects loaded.
fn tools(tpm: &Swtpm, commands: &[&str]) {
    for command in commands {
        tpm.tool(command).expect(command);
        tpm.tool("flushcontext -t").unwrap();
    }
}
