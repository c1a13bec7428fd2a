//! Handles and statements, as tpm2-tools makes and reads them.

use std::fs;

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_devices::Use;
use keywright_keys::{
    Algorithm, PublicKey, Reason, hex,
    ledger::{Handle, Made},
    sha256_hex,
};
use keywright_test_backends::swtpm::Swtpm;
use serde_json::{Value, json};

use super::{open, tools};
use crate::bench::{MESSAGE, Version, access, assert_rejected, assert_stalls, blueprint};

/// It pins the fields, the parent's template and the device id: a change to any loses every key.
#[test]
fn a_handle_of_format_1_opens_and_a_newer_or_damaged_one_is_refused() {
    let tpm = Swtpm::start().unwrap();
    let read = |name: &str| fs::read(tpm.folder().join(name)).unwrap();
    fs::write(tpm.folder().join("message"), MESSAGE).unwrap();
    tools(
        &tpm,
        &[
            "createek -G ecc -c ek.ctx -f der -u ek.der",
            &format!("createprimary -G ecc256:aes128cfb -a {BOUND}|restricted|decrypt -c p.ctx"),
            "readpublic -c p.ctx -n p.name",
            &format!("create -C p.ctx -G hmac -a {BOUND}|sign -p word -u k.pub -r k.priv"),
            "load -C p.ctx -u k.pub -r k.priv -c k.ctx",
            "hmac -c k.ctx -p word -o mac message",
        ],
    );
    let fixture = json!({
        "format": 1,
        "device": format!("tpm2-{}", &sha256_hex(&read("ek.der"))[..32]),
        "parent": hex(&read("p.name")),
        "public": STANDARD.encode(&read("k.pub")[2..]),
        "private": STANDARD.encode(&read("k.priv")[2..]),
        "password": STANDARD.encode("word"),
    });
    let device = &mut *open(&tpm);
    let mut mac_with = |field: &str, value: Value| {
        let mut handle = fixture.clone();
        handle[field] = value;
        let handle = Handle::new(handle.to_string().into());
        let made = Made { handle, public_key: None, device: None };
        Version { key: blueprint(Algorithm::Hs256), made }.apply(device, Use::Sign(MESSAGE))
    };
    assert_eq!(mac_with("format", json!(1)).unwrap(), read("mac"));
    assert_stalls(mac_with("format", json!(2)), Reason::LedgerUnreadable, "upgrade");
    assert_stalls(mac_with("public", json!("AAAA")), Reason::LedgerUnreadable, "revoke");
    assert_stalls(mac_with("private", json!("AAAA")), Reason::BackendRefused, "refuses");
    for _ in 0..4 {
        assert_stalls(mac_with("password", json!("AAAA")), Reason::BackendRefused, "refuses");
    }
    assert_eq!(tpm.lockout_counter().unwrap(), 0);
    assert_eq!(tpm.loaded_handles().unwrap(), [""; 0]);
}

#[test]
fn a_statement_verifies_outside_and_its_signer_is_tied_to_the_endorsement_key() {
    let (tpm, auditor) = (Swtpm::start().unwrap(), Swtpm::start().unwrap());
    let device = &mut *open(&tpm);
    let version = Version::create(device, Algorithm::Es256);
    assert_rejected(device.attest(access(), version.held(), &[7; 33]));
    let proof = device.attest(access(), version.held(), &[7; 32]).unwrap();
    assert_eq!(tpm.loaded_handles().unwrap(), [""; 0]);
    let file = |name: &str| auditor.folder().join(name);
    let part = |name: &str| STANDARD.decode(proof[name].as_str().unwrap()).unwrap();
    for name in ["statement", "signature", "key", "attestationKey", "endorsementKey"] {
        fs::write(file(name), part(name)).unwrap();
    }

    let verify = "verifysignature -c ak.ctx -g sha256 -s signature -m";
    tools(&auditor, &["loadexternal -u attestationKey -c ak.ctx", &format!("{verify} statement")]);
    fs::write(file("forged"), [&part("statement")[..], &[0]].concat()).unwrap();
    assert!(auditor.tool(&format!("{verify} forged")).is_err());

    let name_of = |area: &str| format!("000b{}", sha256_hex(&part(area)[2..]));
    let statement = hex(&part("statement"));
    assert!(statement.starts_with("ff5443478017"), "{statement}");
    assert!(statement.contains(&format!("0020{}", hex(&[7; 32]))), "no nonce in {statement}");
    assert!(statement.contains(&name_of("key")), "{statement}");
    let print = |options: &str| auditor.tool(&format!("print -t TPM2B_PUBLIC {options}")).unwrap();
    assert!(print("key").contains(&format!("value: {BOUND}|sign\n")), "{}", print("key"));
    assert!(print("attestationKey").contains(&format!("value: {BOUND}|restricted|sign\n")));
    assert_eq!(Some(print("-f pem key")), version.made.public_key.as_ref().map(PublicKey::pem));

    // Only the chip that has both keys can open the auditor's credential.
    fs::write(file("secret"), "a challenge").unwrap();
    let (name, credential) = (name_of("attestationKey"), file("credential"));
    let make = format!("makecredential -u endorsementKey -s secret -n {name} -o credential");
    tools(&auditor, &[&make]);
    tools(
        &tpm,
        &[
            "createek -G ecc -c ek.ctx",
            &format!(
                "createprimary -G ecc256:ecdsa-sha256:null -a {BOUND}|restricted|sign -c ak.ctx"
            ),
            "startauthsession --policy-session -S session",
            "policysecret -S session -c endorsement",
            &format!(
                "activatecredential -c ak.ctx -C ek.ctx -P session:session -i {} -o opened",
                credential.display()
            ),
        ],
    );
    assert_eq!(fs::read_to_string(tpm.folder().join("opened")).unwrap(), "a challenge");
}

const BOUND: &str = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda";
