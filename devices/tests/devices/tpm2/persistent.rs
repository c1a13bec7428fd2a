//! Keys that tpm2-tools has put at persistent handles.

use keywright_devices::{Device, Fault, Use};
use keywright_keys::{Algorithm, Algorithm::*, Reason, ledger::Loss};
use keywright_test_backends::swtpm::Swtpm;

use super::{open, tools};
use crate::bench::{MESSAGE, Version, access, assert_stalls, blueprint};

#[test]
fn a_persistent_key_is_adopted_and_never_changed() {
    let tpm = Swtpm::start().unwrap();
    let device = &mut *open(&tpm);
    for (algorithm, how) in [
        (Es256, "ecc256"),
        (Ps256, "rsa2048"),
        (RsaOaep256, "rsa2048"),
        (
            Es384,
            "ecc384:ecdsa-sha384:null -a sign|fixedtpm|fixedparent|sensitivedataorigin|userwithauth",
        ),
    ] {
        persist(&tpm, how);
        let place = format!("{}/{PLACE}", device.identity().id);
        let version = adopt(device, algorithm, &place).unwrap();
        assert_eq!(adopt(device, algorithm, PLACE).unwrap().made, version.made);
        device.destroy(access(), version.held()).unwrap();
        version.assert_works(&mut *open(&tpm));
        assert_eq!((version.loss(device), tpm.loaded_handles().unwrap().len()), (None, 0));

        tools(&tpm, &[EVICT]);
        assert_eq!(version.loss(device), Some(Loss::Deleted));
        persist(&tpm, how);
        assert_eq!(version.loss(device), Some(Loss::Replaced));
        assert_stalls(version.apply(device, Use::Sign(MESSAGE)), Reason::KeyLost, "replaced");
        tools(&tpm, &[EVICT]);
    }
}

#[test]
fn an_unfit_key_is_refused_and_one_with_a_password_never_locks_the_tpm() {
    let tpm = Swtpm::start().unwrap();
    tools(&tpm, &["dictionarylockout -s -n 4 -t 1000 -l 1000"]);
    persist(&tpm, "ecc256 -p secret");
    tools(&tpm, &["evictcontrol -c parent 0x81000001"]);
    let device = &mut *open(&tpm);
    for (algorithm, place, reason, words) in [
        (Es256, "9a", Reason::InvalidSpec, "0x81000100"),
        (Es256, "0x80000001", Reason::InvalidSpec, "0x81000100"),
        (Es256, "0x81000002", Reason::ImportNotFound, "no key"),
        (Es256, "tpm2-other/0x81000100", Reason::ImportNotFound, "no key"),
        (Es256, "0x81000001", Reason::NotAdoptable, "restricted"),
        (Rs256, PLACE, Reason::KeyMismatch, "correct algorithm"),
        (Es256, PLACE, Reason::NotAdoptable, "has a password"),
        (Es256, PLACE, Reason::NotAdoptable, "has a password"),
    ] {
        assert_stalls(adopt(device, algorithm, place).map(drop), reason, words);
    }
    assert_eq!(tpm.lockout_counter().unwrap(), 1);
    for _ in 0..4 {
        assert!(adopt(&mut *open(&tpm), Es256, PLACE).is_err());
    }
    assert_eq!(tpm.lockout_counter().unwrap(), 2);
}

fn adopt(device: &mut dyn Device, algorithm: Algorithm, place: &str) -> Result<Version, Fault> {
    let key = blueprint(algorithm);
    Ok(Version { made: device.adopt(access(), key.spec, place)?, key })
}

fn persist(tpm: &Swtpm, how: &str) {
    let create = format!("create -C parent -u public -r private -G {how}");
    let keep = format!("evictcontrol -c key {PLACE}");
    tools(
        tpm,
        &[
            "createprimary -G ecc -c parent",
            &create,
            "load -C parent -u public -r private -c key",
            &keep,
        ],
    );
}

const PLACE: &str = "0x81000100";
const EVICT: &str = "evictcontrol -c 0x81000100";
