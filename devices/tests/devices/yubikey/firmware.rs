//! What differs between firmwares, and cards pulled at every step, on the scripted card.

use std::sync::Arc;

use keywright_devices::{Fault, Use, yubikey};
use keywright_keys::{
    Algorithm, KeySpec, Reason, hex,
    ledger::{Handle, Loss},
};
use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, PublicKeyData};
use serde_json::{Value, json};

use super::{
    Provider,
    scripted::{Key, Scripted, tlv},
    slot_of,
};
use crate::bench::{Version, assert_rejected, assert_stalls, blueprint, openssl};

#[test]
fn a_card_pulled_at_any_step_of_a_creation_ends_with_one_key_or_none() {
    for (firmware, is_abandoned) in FIRMWARES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let steps = (1..).take_while(|step| {
            let (card, mut provider) = plug(firmware, &["82", "83"]);
            let key = blueprint(Algorithm::Es256);
            if !is_pulled(&card, &mut provider, *step, |it| it.try_create(&key).map(drop)) {
                return false;
            }
            if is_abandoned {
                let made = public_key_in(&card, 0x82);
                provider.abandon(&key).unwrap();
                assert!(made.is_none() || made != public_key_in(&card, 0x82), "step {step}");
            } else {
                let version = provider.try_create(&key).unwrap();
                assert_eq!(provider.try_create(&key).unwrap().made, version.made);
                provider.sign(&version).unwrap();
            }
            let free = (0..3).take_while(|_| provider.make(Algorithm::Es256).is_ok()).count();
            assert_eq!(free, 1 + usize::from(is_abandoned), "{firmware:?}, step {step}");
            assert_eq!(card.card().pins_sent, 2, "one for each login");
            true
        });
        assert!(steps.count() > 10);
    }
}

#[test]
fn a_card_pulled_at_any_step_of_a_destruction_ends_with_the_slot_free() {
    for firmware in FIRMWARES {
        let steps = (1..).take_while(|step| {
            let (card, mut provider) = plug(firmware, &["82"]);
            let version = provider.create(Algorithm::Es384);
            let made = public_key_in(&card, 0x82);
            let was_pulled = is_pulled(&card, &mut provider, *step, |it| it.destroy(&version));
            provider.destroy(&version).unwrap();
            assert_ne!(public_key_in(&card, 0x82), made);
            let is_wiped = card.card().keys.is_empty();
            assert_eq!(is_wiped, firmware >= [5, 7, 0]);
            assert_eq!(card.card().objects.contains_key(&SLOT_82[..]), !is_wiped);
            provider.make(Algorithm::Es256).unwrap();
            was_pulled
        });
        assert!(steps.count() > 5);
    }
}

#[test]
fn every_firmware_sees_keys_with_no_certificate_and_tells_deleted_from_replaced() {
    for firmware in FIRMWARES {
        let (card, mut provider) = plug(firmware, &["82", "83", "84"]);
        card.card().keys.insert(0x82, Key::imported(0x14));
        card.card().keys.insert(0x83, Key { needs_touch: true, ..Key::imported(0x11) });
        let version = provider.create(Algorithm::Es256);
        assert_eq!((slot_of(&version).as_str(), provider.loss(&version)), ("84", None));
        if firmware >= [5, 3, 0] {
            let adopted = provider.adopt(Algorithm::Es384, "82").unwrap();
            provider.assert_signs(&adopted);
            let refusal = provider.adopt(Algorithm::Es256, "83").map(drop);
            assert_stalls(refusal, Reason::BackendRefused, "touch");
        }
        card.card().keys.insert(0x84, Key::imported(0x11));
        let theirs = public_key_in(&card, 0x84);
        assert_eq!(provider.loss(&version), Some(Loss::Replaced));
        provider.destroy(&version).unwrap();
        assert_eq!(public_key_in(&card, 0x84), theirs);
        card.card().keys.remove(&0x84);
        assert_eq!(provider.loss(&version), Some(Loss::Deleted));
        provider.make(Algorithm::Es256).unwrap();
    }
}

#[test]
fn the_firmware_decides_algorithms_and_the_card_its_management_cipher() {
    let (_, mut roca) = plug([4, 3, 4], &["82"]);
    assert_eq!(roca.device.identity().id, "yubikey-12345678");
    assert_stalls(roca.make(Algorithm::Rs256), Reason::UnsupportedAlgorithm, "ES256, ES384");
    let larger = KeySpec::new(Algorithm::Rs256, Some(3072), None).unwrap();
    assert_stalls(plug([5, 4, 3], &["82"]).1.make(larger), Reason::UnsupportedAlgorithm, "2048");

    for (cipher, length) in [(0x03, 24), (0x08, 16), (0x0a, 24), (0x0c, 32)] {
        let (card, mut provider) = plug([5, 7, 1], &["9c"]);
        let key: Vec<u8> = (0..length).map(|byte| byte * 7).collect();
        card.card().management = (cipher, key.clone());
        assert_stalls(provider.make(Algorithm::EdDsa), Reason::BackendRefused, "management key");
        provider.management_key = Some(hex(&key));
        let version = provider.create(Algorithm::EdDsa);
        let signature = provider.apply(&version, Use::Sign(&[7; 3000])).unwrap();
        assert!(version.verifies(&[7; 3000], &signature));
        assert_rejected(provider.apply(&version, Use::Sign(&[7; 3001])));
        assert_rejected(provider.apply(&version, Use::SignDigest(&[7; 32])));
    }
}

#[test]
fn an_attestation_is_the_cards_certificate_for_this_very_key() {
    let attest = |provider: &mut Provider, version: &Version| {
        provider.with(|device, access| device.attest(access, version.held(), b""))
    };
    let (_, mut provider) = plug([5, 7, 1], &["82"]);
    let version = provider.create(Algorithm::Es256);
    let proof = attest(&mut provider, &version).unwrap();
    let files = ["certificate", "issuer"].map(|it| (it, proof[it].as_str().unwrap().as_bytes()));
    assert!(openssl("verify -CAfile issuer certificate", &files).is_some());
    let key = openssl("x509 -in certificate -noout -pubkey", &files).unwrap();
    assert_eq!(key, version.made.public_key.as_ref().unwrap().pem().as_bytes());
    provider.destroy(&version).unwrap();
    provider.make(Algorithm::Es256).unwrap();
    assert_stalls(attest(&mut provider, &version), Reason::KeyLost, "slot 82");

    let (_, mut provider) = plug([4, 1, 0], &["82"]);
    let version = provider.create(Algorithm::Es256);
    assert_rejected(attest(&mut provider, &version));
}

#[test]
fn the_manuals_check_of_a_yubikey_4s_attestation_passes_only_for_its_issuer() {
    let manual = include_str!("../../../../docs/backends/yubikey.md");
    let steps = manual.split("```sh\n").find(|block| block.contains("asn1parse")).unwrap();
    let steps = steps.split("```").next().unwrap();
    let proof = || {
        let (_, mut provider) = plug([4, 3, 7], &["82"]);
        let version = provider.create(Algorithm::Es256);
        provider.with(|device, access| device.attest(access, version.held(), b"")).unwrap()
    };
    let (ours, theirs, folder) = (proof(), proof(), tempfile::tempdir().unwrap());
    for (issuer, passes) in [(&ours["issuer"], true), (&theirs["issuer"], false)] {
        for (name, text) in
            [("key.pem", &ours["certificate"]), ("chain.pem", issuer), ("yubico-root.pem", issuer)]
        {
            std::fs::write(folder.path().join(name), text.as_str().unwrap()).unwrap();
        }
        let mut shell = std::process::Command::new("bash");
        let run = shell.args(["-ec", steps]).current_dir(&folder).output().unwrap();
        assert_eq!(run.status.success(), passes, "{run:?}");
    }
}

#[test]
fn a_pcscd_of_another_protocol_is_named_as_that() {
    use std::io::{Read, Write};
    let is_own = crate::bench::is_own_process(|command| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pcscd.comm");
        let socket = std::os::unix::net::UnixListener::bind(&path).unwrap();
        // What pcscd 2.3.3 answers: its version, 4:5, and SCARD_E_SERVICE_STOPPED.
        std::thread::spawn(move || {
            let mut client = socket.accept().unwrap().0;
            client.read_exact(&mut [0; 20]).unwrap();
            client.write_all(&[4, 5, 0x8010_001e_u32].map(u32::to_ne_bytes).concat()).unwrap();
        });
        command.env("PCSCLITE_CSOCK_NAME", path);
        folder
    });
    if is_own {
        let allowed = keywright_devices::Allowlist { yubikeys: true, ..Default::default() };
        let error = keywright_devices::drivers(&allowed).unwrap()[0].discover(&[]).err().unwrap();
        assert!(error.to_string().contains("speaks another protocol"), "{error}");
    }
}

#[test]
fn handles_and_markers_of_format_1_are_read_and_newer_ones_left_alone() {
    let (card, mut provider) = plug([5, 7, 1], &["82"]);
    let (key, blueprint) = (Key::imported(0x11), blueprint(Algorithm::Es256));
    let marker = |name: String, key: &KeyPair| {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        tlv(0x70, params.self_signed(key).unwrap().der())
    };
    let [first, newer] =
        [1, 2].map(|format| marker(format!("keywright {format} made {}", blueprint.id), &key.pair));
    card.card().keys.insert(0x82, key);
    card.card().objects.insert(SLOT_82.into(), first);
    let mut version = provider.try_create(&blueprint).unwrap();
    let mut fixture = json!({
        "format": 1,
        "device": "yubikey-12345678",
        "slot": "82",
        "publicKey": version.made.public_key,
        "adopted": false,
    });
    assert_eq!(serde_json::from_slice::<Value>(version.made.handle.expose()).unwrap(), fixture);

    card.card().objects.insert(SLOT_82.into(), newer);
    provider.abandon(&blueprint).unwrap();
    assert_stalls(provider.make(Algorithm::Es256), Reason::SlotsFull, "no free slot");
    assert_stalls(provider.adopt(Algorithm::Es256, "82").map(drop), Reason::NotAdoptable, "owns");
    provider.assert_signs(&version);
    fixture["format"] = json!(2);
    version.made.handle = Handle::new(fixture.to_string().into());
    assert_stalls(provider.destroy(&version), Reason::LedgerUnreadable, "upgrade");
}

fn plug(firmware: [u8; 3], slots: &[&str]) -> (Scripted, Provider) {
    let card = Scripted::new(firmware);
    let provider = Provider::new(yubikey::driver_over(Arc::new(card.clone())), slots);
    (card, provider)
}

/// Whether `work` takes `step` APDUs or more. The card is then pulled there, and put back.
fn is_pulled(
    card: &Scripted,
    provider: &mut Provider,
    step: usize,
    work: impl FnOnce(&mut Provider) -> Result<(), Fault>,
) -> bool {
    card.card().pulled_after = Some(step);
    let outcome = work(provider);
    card.card().pulled_after = None;
    provider.log_in();
    assert!(matches!(outcome, Ok(()) | Err(Fault::Absent(_))), "{outcome:?}");
    outcome.is_err()
}

fn public_key_in(card: &Scripted, slot: u8) -> Option<Vec<u8>> {
    card.card().keys.get(&slot).map(|key| key.pair.subject_public_key_info())
}

/// With no attestation, with it, with metadata and a login that a question ends, and with deletion.
const FIRMWARES: [[u8; 3]; 5] = [[4, 1, 0], [5, 2, 7], [5, 3, 1], [5, 4, 3], [5, 7, 1]];
const SLOT_82: [u8; 3] = [0x5f, 0xc1, 0x0d];
