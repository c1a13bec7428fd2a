use std::{process::Command, sync::Arc, time::Duration};

use futures::future::join_all;
use keywright_keys::{Algorithm, Reason};
use keywright_providers::Settings;
use parking_lot::Mutex;
use serde_json::json;

use super::{Rig, assert_stalls, subject};

pub async fn one_login_serves_many_calls(rig: &Rig) {
    let (key, made) = rig.key().await;
    let before = rig.server.calls("login").unwrap();
    assert!(join_all((0..10).map(|_| rig.subject.works(&key, &made))).await.iter().all(|ok| *ok));
    assert_eq!(rig.server.calls("login").unwrap(), before);
}

pub async fn an_open_key_follows_a_changed_secret(rig: &Rig) {
    let (key, made) = rig.key().await;
    let open = rig.subject.open(&key, &made).await.unwrap();
    rig.settings.lock().secret = None;
    assert_stalls(open.sign(b"text").await, Reason::CredentialsNotFound);

    let mut wrong = rig.server.access.account.clone();
    wrong.secret.values_mut().for_each(|value| *value = "hunter2".into());
    rig.point_at(&wrong);
    let refusal = open.sign(b"text").await.unwrap_err();
    assert!(matches!(refusal, keywright_providers::Error::Stall(_)), "{refusal:?}");
    assert!(!refusal.to_string().contains("hunter2"));
    // A message that changed would have the operator write a status at each try.
    assert_eq!(open.sign(b"text").await, Err(refusal));

    rig.point_at(&rig.server.access.account);
    open.sign(b"text").await.unwrap();
}

pub async fn only_the_given_authority_is_trusted(rig: &Rig) {
    let mut account = rig.server.access.account.clone();
    let backend = rig.subject.backend.to_string();
    account.spec[&backend]["caBundle"] = json!("not a certificate");
    rig.point_at(&account);
    assert_stalls(rig.provider().probe().await, Reason::InvalidSpec);

    account.spec[&backend]["caBundle"] = json!(crate::openssl::certificate());
    rig.point_at(&account);
    let refusal = rig.provider().probe().await.unwrap_err().to_string();
    assert!(refusal.contains("certificate"), "{refusal}");
    rig.point_at(&rig.server.access.account);
}

/// A platform hands over an identity in the environment, so each is tried in a process of its own.
pub fn each_workload_identity_works(rig: &Rig) {
    for identity in &rig.server.access.identities {
        let output = Command::new(std::env::current_exe().unwrap())
            .args(["--ignored", "--exact", "remote::logins::as_a_pod"])
            .env_clear()
            .envs(&identity.environment)
            .env("POD_PROVIDER", identity.spec.to_string())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(said.contains("1 passed"), "{}: {said}", identity.spec);
    }
}

#[tokio::test]
#[ignore = "each_workload_identity_works runs it"]
async fn as_a_pod() {
    let spec = serde_json::from_str(&std::env::var("POD_PROVIDER").unwrap()).unwrap();
    let subject = subject(&Arc::new(Mutex::new(Settings { spec, secret: None })));
    let key = subject.blueprint(Algorithm::Es256);
    assert!(subject.works(&key, &subject.create(&key).await.unwrap()).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vault_token_is_renewed_before_it_ends() {
    let rig = Rig::start("vault");
    let mut account = rig.server.access.account.clone();
    account.secret.insert("token".into(), rig.admin("token", "10s").as_str().unwrap().into());
    rig.point_at(&account);
    for _ in 0..24 {
        rig.provider().probe().await.unwrap();
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
