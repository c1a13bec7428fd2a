use keywright_crds::KeyProviderSpec;
use keywright_keys::{Algorithm, KeySpec};
use keywright_providers::{Error, check_key};
use serde_json::{Value, json};

use super::Rig;

#[tokio::test(flavor = "multi_thread")]
async fn aws_signs_only_short_messages() {
    signs_up_to(&Rig::start("awskms"), 4096).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn googles_inputs_are_bounded() {
    let rig = Rig::start("gcpkms");
    let set_hsm = |hsm| rig.settings.lock().spec.gcpkms.as_mut().unwrap().hsm = hsm;
    let key = rig.subject.blueprint(Algorithm::Hs256);
    let in_hsm = rig.subject.open(&key, &rig.subject.create(&key).await.unwrap()).await.unwrap();
    set_hsm(false);
    assert!(matches!(in_hsm.sign(&[7; 16_385]).await, Err(Error::Rejected(_))));
    for (hsm, mac, most) in [(false, 65_536, 65_536), (true, 16_384, 8192 - 3)] {
        set_hsm(hsm);
        signs_up_to(&rig, mac).await;
        let key = rig.subject.blueprint(Algorithm::A256Gcm);
        let made = rig.subject.create(&key).await.unwrap();
        let open = rig.subject.open(&key, &made).await.unwrap();
        open.encrypt(&vec![7; most], b"aad").await.unwrap();
        assert_takes_up_to(open.encrypt(&vec![7; most + 1], b"aad").await.err(), most);
    }
}

#[test]
fn vaults_secrets_are_bounded() {
    let provider: KeyProviderSpec = serde_json::from_value(json!({"backend": "vault"})).unwrap();
    let check = |bytes| check_key(&provider, KeySpec::new(Algorithm::Hs256, None, Some(bytes))?);
    check(512).unwrap();
    assert!(check(513).unwrap_err().message.contains("at most 512 bytes"));
}

#[tokio::test(flavor = "multi_thread")]
async fn at_most_256_versions_of_a_vault_key_are_adopted() {
    let rig = Rig::start("vault");
    let post = |action: &str, body: Value| {
        let path = format!("transit/keys/legacy-1/{action}");
        rig.server.ask("admin", json!(["POST", path, body])).unwrap();
    };
    rig.admin("make_key", "legacy-1");
    (0..256).for_each(|_| post("rotate", json!({})));
    let adopt = || rig.provider().adopt_all(Algorithm::Es256.into(), "legacy-1");
    let refusal = adopt().await.unwrap_err();
    assert!(refusal.to_string().contains("more than 256 versions"), "{refusal}");
    post("config", json!({"min_decryption_version": 2}));
    assert_eq!(adopt().await.unwrap().len(), 256);
}

async fn signs_up_to(rig: &Rig, most: usize) {
    let key = rig.subject.blueprint(Algorithm::Hs256);
    let made = rig.subject.create(&key).await.unwrap();
    let open = rig.subject.open(&key, &made).await.unwrap();
    open.sign(&vec![7; most]).await.unwrap();
    for length in [0, most + 1] {
        assert_takes_up_to(open.sign(&vec![7; length]).await.err(), most);
    }
}

#[track_caller]
fn assert_takes_up_to(error: Option<Error>, most: usize) {
    let words = format!("1 to {most} bytes");
    assert!(matches!(&error, Some(Error::Rejected(why)) if why.contains(&words)), "{error:?}");
}
