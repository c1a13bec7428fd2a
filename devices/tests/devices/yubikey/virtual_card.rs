//! Through pcscd. yubico-piv-tool is the other user of the card, and OpenSSL checks signatures.

use std::{env, fs, path::PathBuf};

use des::cipher::{BlockCipherEncrypt, KeyInit};
use keywright_devices::{Fault, Login, Use, yubikey};
use keywright_keys::{Algorithm, Reason, hex, ledger::Loss};
use keywright_test_backends::piv::{PIN, Piv, SOCKET_VARIABLE};

use super::{Provider, slot_of, spec};
use crate::bench::{
    MESSAGE, Version, assert_rejected, assert_stalls, hash, is_own_process, openssl,
};

#[test]
fn each_algorithm_signs_and_slots_fill_up_and_are_used_again() {
    let Some(mut piv) = card() else { return };
    let mut provider = Provider::new(yubikey::driver(), &["95", "9D"]);
    let algorithms = provider.device.identity().algorithms.clone();
    assert_eq!(
        Algorithm::list(&algorithms),
        "ES256, ES384, RS256, RS384, RS512, PS256, PS384, PS512, RSA-OAEP-256"
    );
    let kept = provider.create(Algorithm::Es256);
    assert_eq!(provider.try_create(&kept.key).unwrap().made, kept.made);

    for algorithm in algorithms.into_iter().filter(|algorithm| !algorithm.guards_data()) {
        let version = provider.create(algorithm);
        assert_eq!(slot_of(&version), "9d");
        provider.assert_signs(&version);
        let digest = openssl(&format!("dgst -{} -binary in", hash(algorithm)), &[("in", MESSAGE)]);
        let signature = provider.apply(&version, Use::SignDigest(&digest.unwrap())).unwrap();
        assert!(version.verifies(MESSAGE, &signature), "{algorithm}");
        assert_rejected(provider.apply(&version, Use::SignDigest(&[1; 31])));
        assert_rejected(provider.apply(&version, Use::Unwrap(&[1; 256])));
        assert_stalls(provider.make(Algorithm::Es256), Reason::SlotsFull, "add slots");
        provider.destroy(&version).unwrap();
        assert_stalls(provider.sign(&version), Reason::KeyLost, "slot 9d");
    }
    assert_stalls(provider.make(Algorithm::EdDsa), Reason::UnsupportedAlgorithm, "ES256");

    let decrypter = provider.create(Algorithm::RsaOaep256);
    let wrapped = decrypter.encrypt("oaep", &[7; 32]);
    assert_eq!(provider.apply(&decrypter, Use::Unwrap(&wrapped)).unwrap(), [7; 32]);
    for forged in [&decrypter.encrypt("none", &[1; 256])[..], &wrapped[1..], &[0xff; 256]] {
        assert_rejected(provider.apply(&decrypter, Use::Unwrap(forged)));
    }
    assert_rejected(provider.sign(&decrypter));
    provider.destroy(&decrypter).unwrap();
    assert_stalls(provider.apply(&decrypter, Use::Unwrap(&wrapped)), Reason::KeyLost, "slot 9d");

    // A repeated destroy spares the slot's next key.
    let earlier = provider.create(Algorithm::Es256);
    provider.destroy(&earlier).unwrap();
    let next = provider.create(Algorithm::Es256);
    provider.destroy(&earlier).unwrap();
    assert_stalls(provider.sign(&earlier), Reason::KeyLost, "slot 9d");
    provider.assert_signs(&next);
    provider.abandon(&next.key).unwrap();
    assert_stalls(provider.sign(&next), Reason::KeyLost, "slot 9d");
    assert_eq!(provider.with(|it, access| it.find(access, &next.key)).unwrap(), None);
    assert_eq!(
        provider.with(|it, access| it.find(access, &kept.key)).unwrap(),
        Some(kept.made.clone())
    );
    assert_rejected(provider.with(|it, access| it.attest(access, kept.held(), b"")));

    // Yubico's tool shows whose each slot is, and signs with the key that the ledger has.
    release(&mut piv, &mut provider);
    let certificate = piv.tool("-a read-certificate -s 95").unwrap();
    let shown = openssl("x509 -in in -noout -subject -pubkey", &[("in", certificate.as_bytes())]);
    let shown = String::from_utf8(shown.unwrap()).unwrap();
    assert!(shown.contains(&format!("keywright 1 made {}\n", kept.key.id)), "{shown}");
    let public_key = kept.made.public_key.unwrap().pem();
    assert!(shown.ends_with(&public_key), "{shown}");
    assert!(tool_signs(&piv, "95", public_key.as_bytes()));
    assert!(!tool_signs(&piv, "9d", next.made.public_key.unwrap().pem().as_bytes()));
    assert!(piv.tool("-a read-certificate -s 82").is_err(), "a slot that was not given is filled");
}

#[test]
fn keys_of_others_are_never_overwritten_and_can_be_adopted() {
    let Some(mut piv) = card() else { return };
    piv.tool("-a generate -s 82 -A ECCP256 -o 82.pem").unwrap();
    piv.tool("-a generate -s 83 -A RSA2048 -o 83.pem").unwrap();
    piv.tool("-a generate -s 84 -A ECCP256 -o 84.pem").unwrap();
    let read = |piv: &Piv, name: &str| fs::read(piv.folder().join(name)).unwrap();
    let issuer = openssl("genpkey -algorithm ed25519", &[]).unwrap();
    let request = "x509 -new -subj /CN=theirs -key issuer -force_pubkey key";
    let certificate = openssl(request, &[("issuer", &issuer), ("key", &read(&piv, "84.pem"))]);
    fs::write(piv.folder().join("84.crt"), certificate.unwrap()).unwrap();
    piv.tool("-a import-certificate -s 84 -i 84.crt").unwrap();

    let mut provider = Provider::new(yubikey::driver(), &["82", "83", "84", "85", "86"]);
    let [replaced, spent] = [(); 2].map(|()| provider.create(Algorithm::Es256));
    assert_eq!([slot_of(&replaced), slot_of(&spent)], ["85", "86"]);
    assert_stalls(provider.make(Algorithm::Es256), Reason::SlotsFull, "3 not filled by Keywright");

    let adopted = provider.adopt(Algorithm::Es256, "84").unwrap();
    assert_eq!(provider.adopt(Algorithm::Es256, "7001/84").unwrap().made, adopted.made);
    assert_eq!(adopted.made.public_key.as_ref().unwrap().pem().as_bytes(), read(&piv, "84.pem"));
    provider.destroy(&adopted).unwrap();
    provider.assert_signs(&adopted);
    for (algorithm, name, reason, words) in [
        (Algorithm::Es384, "84", Reason::KeyMismatch, "correct algorithm"),
        (Algorithm::Es256, "82", Reason::ImportNotFound, "import its certificate"),
        (Algorithm::Es256, "7002/84", Reason::ImportNotFound, "not on YubiKey 7001"),
        (Algorithm::Es256, "85", Reason::NotAdoptable, "owns it"),
        (Algorithm::Es256, "9a", Reason::BackendRefused, "spec.yubikey.slots"),
        (Algorithm::Es256, "9b", Reason::InvalidSpec, "no slot"),
    ] {
        assert_stalls(provider.adopt(algorithm, name).map(drop), reason, words);
    }

    // Someone puts keys under two certificates of ours.
    provider.destroy(&spent).unwrap();
    release(&mut piv, &mut provider);
    piv.tool("-a generate -s 85 -A ECCP256 -o 85.pem").unwrap();
    piv.tool("-a generate -s 86 -A ECCP256 -o 86.pem").unwrap();
    provider.log_in();
    assert_eq!(provider.loss(&replaced), Some(Loss::Replaced));
    provider.destroy(&replaced).unwrap();
    assert_stalls(provider.make(Algorithm::Es256), Reason::SlotsFull, "5 not filled by Keywright");
    provider.spec = spec(&["82"]);
    assert_stalls(provider.sign(&adopted), Reason::BackendRefused, "spec.yubikey.slots");
    release(&mut piv, &mut provider);
    for slot in ["82", "84", "85", "86"] {
        assert!(tool_signs(&piv, slot, &read(&piv, &format!("{slot}.pem"))), "{slot}");
    }
}

#[test]
fn a_card_comes_back_with_its_keys_and_gets_its_pin_from_login_alone() {
    let Some(mut piv) = card() else { return };
    let mut provider = Provider::new(yubikey::driver(), &["82"]);
    let version = provider.create(Algorithm::Es256);
    let known = [provider.device.identity().id.clone()];
    assert_eq!(known, ["yubikey-7001"]);
    assert!(piv.tool("-a status").is_err(), "another program may use the login");
    assert!(provider.driver.discover(&known).unwrap().is_empty());
    let trouble = yubikey::driver().discover(&[]).err().unwrap();
    assert!(trouble.to_string().contains("another program"), "{trouble}");
    provider.assert_signs(&version);

    let is_away = |provider: &mut Provider| {
        assert!(matches!(provider.sign(&version), Err(Fault::Absent(_))));
        assert!(matches!(provider.device.health(), Err(Fault::Absent(_))));
        assert!(matches!(provider.device.login(PIN.as_bytes()), Err(Fault::Absent(_))));
    };
    piv.unplug().unwrap();
    is_away(&mut provider);
    piv.plug_in(7002).unwrap();
    is_away(&mut provider);
    assert_eq!(provider.driver.discover(&known).unwrap()[0].identity().id, "yubikey-7002");
    piv.plug_in(7001).unwrap();
    comes_back(&mut provider, &version);
    piv.stop_pcscd();
    is_away(&mut provider);
    piv.restart_pcscd().unwrap();
    comes_back(&mut provider, &version);
    // With no call in between, the old connection is found dead only now.
    piv.restart_pcscd().unwrap();
    comes_back(&mut provider, &version);

    piv.replug().unwrap();
    assert_stalls(provider.device.login(b"123456789"), Reason::BackendRefused, "not sent");
    assert_eq!(piv.tries().unwrap(), 3);
    assert!(matches!(provider.device.login(b"654321"), Err(Fault::WrongPin)));
    assert!(matches!(provider.sign(&version), Err(Fault::LoggedOut)));
    piv.replug().unwrap();
    assert_eq!(provider.device.login_state().unwrap(), Login::Needed { tries: Some(2) });
    assert_eq!(piv.tries().unwrap(), 2);
    assert!(piv.tool("-a status").unwrap().contains("PIN tries left:\t2"));
}

#[test]
fn only_the_management_key_that_is_given_is_tried() {
    let Some(piv) = card() else { return };
    let mut provider = Provider::new(yubikey::driver(), &["82"]);
    for (key, reason, words) in [
        (None, Reason::CredentialsNotFound, "is missing"),
        (Some("0102".into()), Reason::CredentialsNotFound, "is malformed"),
        (Some("zz".repeat(24)), Reason::CredentialsNotFound, "is malformed"),
        (Some(hex(&[0x42; 24])), Reason::BackendRefused, "does not take"),
    ] {
        provider.management_key = key;
        assert_stalls(provider.make(Algorithm::Es256), reason, words);
    }
    drop(provider);
    assert!(piv.tool("-a read-certificate -s 82").is_err());

    set_aes_256_key(&[0xab; 32]);
    let mut provider = Provider::new(yubikey::driver(), &["82"]);
    assert_stalls(provider.make(Algorithm::Es256), Reason::BackendRefused, "does not take");
    provider.management_key = Some("AB".repeat(32) + "\n");
    provider.make(Algorithm::Es256).unwrap();
    assert_eq!(piv.tries().unwrap(), 3);
}

/// A new card, in the process that the test is run in again with that card's socket.
fn card() -> Option<Piv> {
    let is_own = is_own_process(|command| {
        let folder = tempfile::tempdir().unwrap();
        command.env(SOCKET_VARIABLE, Piv::socket_in(folder.path())).env(FOLDER, folder.path());
        folder
    });
    is_own.then(|| Piv::start_in(&PathBuf::from(env::var_os(FOLDER).unwrap()), 7001).unwrap())
}

/// Ends the login, so that another program can have the card.
fn release(piv: &mut Piv, provider: &mut Provider) {
    piv.replug().unwrap();
    provider.device.health().unwrap();
}

fn comes_back(provider: &mut Provider, version: &Version) {
    assert!(matches!(provider.sign(version), Err(Fault::LoggedOut)));
    let inspected = provider.with(|device, access| device.inspect(access, version.held()));
    assert!(matches!(inspected, Err(Fault::LoggedOut)), "{inspected:?}");
    assert_eq!(provider.device.login_state().unwrap(), Login::Needed { tries: Some(3) });
    provider.log_in();
    assert_eq!(provider.device.login_state().unwrap(), Login::NotNeeded);
    provider.assert_signs(version);
}

/// Whether yubico-piv-tool gets a signature by this P-256 key from the slot.
fn tool_signs(piv: &Piv, slot: &str, public_key: &[u8]) -> bool {
    fs::write(piv.folder().join("message"), MESSAGE).unwrap();
    piv.tool(&format!("-a verify-pin -P {PIN} --sign -s {slot} -A ECCP256 -i message -o sig"))
        .unwrap();
    let signature = fs::read(piv.folder().join("sig")).unwrap();
    let files = [("key", public_key), ("sig", &signature), ("in", MESSAGE)];
    openssl("dgst -sha256 -verify key -signature sig in", &files).is_some()
}

/// Debian's yubico-piv-tool is too old for AES.
fn set_aes_256_key(key: &[u8; 32]) {
    let context = pcsc::Context::establish(pcsc::Scope::System).unwrap();
    let reader = &context.list_readers_owned().unwrap()[0];
    let card = context.connect(reader, pcsc::ShareMode::Exclusive, pcsc::Protocols::ANY).unwrap();
    let send = |header: [u8; 4], data: &[&[u8]]| {
        let apdu = [&header[..], &[data.concat().len() as u8], &data.concat()].concat();
        card.transmit(&apdu, &mut [0; 258]).unwrap().strip_suffix(&[0x90, 0]).unwrap().to_vec()
    };
    let mut block = send([0, 0x87, 3, 0x9b], &[&[0x7c, 2, 0x81, 0]]).split_off(4);
    let default = des::TdesEde3::new_from_slice(&[1, 2, 3, 4, 5, 6, 7, 8].repeat(3)).unwrap();
    default.encrypt_block((&mut block[..]).try_into().unwrap());
    send([0, 0x87, 3, 0x9b], &[&[0x7c, 10, 0x82, 8], &block]);
    send([0, 0xff, 0xff, 0xff], &[&[0x0c, 0x9b, 32], key]);
}

const FOLDER: &str = "KEYWRIGHT_TEST_CARD";
