//! Power cuts, clears, passwords and what other programs leave behind.

use keywright_devices::{Access, Fault, Use};
use keywright_keys::{Algorithm, Reason, ledger::Loss};
use keywright_test_backends::swtpm::Swtpm;

use super::{open, tools};
use crate::bench::{MESSAGE, Version, access, assert_stalls, blueprint};

#[test]
fn power_cuts_never_count_towards_a_lockout_and_keys_work_during_one() {
    let mut tpm = Swtpm::start().unwrap();
    let device = &mut *open(&tpm);
    let version = Version::create(device, Algorithm::Es256);
    for _ in 0..5 {
        device.attest(access(), version.held(), b"nonce").unwrap();
        tpm.unplug();
        assert!(matches!(version.apply(device, Use::Sign(MESSAGE)), Err(Fault::Absent(_))));
        assert!(matches!(device.inspect(access(), version.held()), Err(Fault::Absent(_))));
        assert!(matches!(device.health(), Err(Fault::Absent(_))));
        tpm.replug().unwrap();
        version.assert_works(device);
    }
    assert_eq!(tpm.lockout_counter().unwrap(), 0);
    assert_eq!(device.health().unwrap().details["lockoutCounter"], "0/3");

    // Another program's key, with no noDA, shows that these power cuts do count.
    for _ in 0..3 {
        tools(&tpm, &["createprimary -G ecc -c other.ctx", "create -C other.ctx -G ecc"]);
        tpm.replug().unwrap();
    }
    assert_eq!(device.health().unwrap().details["lockoutCounter"], "3/3");
    let device = &mut *open(&tpm);
    version.assert_works(device);
    Version::create(device, Algorithm::Es256).assert_works(device);
}

#[test]
fn only_a_clear_of_its_own_chip_loses_a_key() {
    let (mut tpm, other) = (Swtpm::start().unwrap(), Swtpm::start().unwrap());
    let device = &mut *open(&tpm);
    let version = Version::create(device, Algorithm::Es256);
    assert_stalls(open(&other).inspect(access(), version.held()), Reason::WrongAccount, "not on");

    tpm.clear().unwrap();
    assert_eq!(open(&tpm).identity(), device.identity());
    assert_eq!(version.loss(device), Some(Loss::Deleted));
    assert_stalls(version.apply(device, Use::Sign(MESSAGE)), Reason::KeyLost, "cleared");
    device.destroy(access(), version.held()).unwrap();
    let next = Version::create(device, Algorithm::Es256);
    next.assert_works(device);
    assert_eq!(tpm.loaded_handles().unwrap(), [""; 0]);

    // With no state, what answers at the same address is another chip.
    tpm.unplug();
    std::fs::remove_file(tpm.folder().join("tpm2-00.permall")).unwrap();
    tpm.replug().unwrap();
    assert!(matches!(device.inspect(access(), next.held()), Err(Fault::Absent(_))));
    assert!(matches!(device.create(access(), &next.key), Err(Fault::Absent(_))));
}

#[test]
fn hierarchies_with_passwords_are_used_and_never_locked() {
    let tpm = Swtpm::start().unwrap();
    let earlier = Version::create(&mut *open(&tpm), Algorithm::Es256);
    tools(&tpm, &["changeauth -c owner sesame", "changeauth -c endorsement private"]);
    let refusal = keywright_devices::tpm2::driver(&[tpm.tcti()]).discover(&[]).err().unwrap();
    assert!(refusal.to_string().contains("tpm2_createek -G ecc -c 0x81010002"), "{refusal}");
    tools(&tpm, &["createek -G rsa -c 0x81010001 -P private -w sesame"]);
    tools(&tpm, &["createek -G ecc -c 0x81010002 -P private -w sesame"]);

    let device = &mut *open(&tpm);
    assert_eq!(earlier.made.device.as_ref(), Some(&device.identity().id));
    let with = |management_secret| Access { management_secret, ..access() };
    for wrong in [None, Some(&b"wrong"[..]), Some(&[1; 100])] {
        let field = "ownerPasswordSecretRef";
        assert_stalls(device.create(with(wrong), &earlier.key), Reason::BackendRefused, field);
        assert_stalls(device.inspect(with(wrong), earlier.held()), Reason::BackendRefused, field);
    }
    let owner = with(Some(b"sesame"));
    let signature = device.apply(owner, earlier.held(), Use::Sign(MESSAGE)).unwrap();
    assert!(earlier.verifies(MESSAGE, &signature));
    device.create(owner, &blueprint(Algorithm::Es256)).unwrap();
    device.attest(owner, earlier.held(), b"nonce").unwrap();
    assert_eq!(tpm.lockout_counter().unwrap(), 0);
    assert_eq!(tpm.loaded_handles().unwrap(), [""; 0]);
}

#[test]
fn what_a_killed_agent_left_loaded_is_flushed() {
    let tpm = Swtpm::start().unwrap();
    let device = &mut *open(&tpm);
    let version = Version::create(device, Algorithm::Es256);
    for _ in 0..3 {
        tpm.tool("createprimary -G ecc").unwrap();
    }
    assert!(tpm.tool("createprimary -G ecc").is_err(), "the TPM's objects are not full");
    version.assert_works(device);

    let mut killed = tss_esapi::Context::new(tpm.tcti().parse().unwrap()).unwrap();
    let mut start_session = || {
        use tss_esapi::{constants::SessionType::Hmac, structures::SymmetricDefinition::Null};
        let hash = tss_esapi::interface_types::algorithm::HashingAlgorithm::Sha256;
        killed.start_auth_session(None, None, None, Hmac, Null, hash).is_ok()
    };
    assert!((0..10).any(|_| !start_session()), "the TPM's sessions are not full");
    std::mem::forget(killed);
    version.assert_works(device);
    assert_eq!(tpm.loaded_handles().unwrap(), [""; 0]);
}
