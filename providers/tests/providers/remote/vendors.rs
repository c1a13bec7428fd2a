//! What the services' own documents say, and the emulators do not do by themselves.

use keywright_keys::{Algorithm::*, Reason, ledger::Loss};
use keywright_providers::{Error, check_key};
use serde_json::json;

use super::{Rig, assert_stalls, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn googles_newer_algorithms_are_only_outside_its_hsms() {
    let mut rig = Rig::start("gcpkms");
    let refusal = check_key(&rig.settings.lock().spec, EdDsa.into()).unwrap_err();
    assert!(refusal.message.contains("gcpkms.hsm: false") && refusal.message.contains("ES256"));
    rig.settings.lock().spec.gcpkms.as_mut().unwrap().hsm = false;
    rig.subject.specs = [EdDsa, MlDsa44, MlDsa65, MlDsa87].map(Into::into).into();
    rig.subject.conforms().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn googles_organization_may_demand_a_longer_window_and_a_weak_key_is_refused() {
    let rig = Rig::start("gcpkms");
    rig.server.ask("demand_deletion_window", json!([60])).unwrap();
    let refusal = rig.subject.create(&rig.subject.blueprint(Es256)).await.unwrap_err();
    assert!(refusal.to_string().contains("raise spec.gcpkms.deletionWindowDays"), "{refusal}");
    rig.settings.lock().spec.gcpkms.as_mut().unwrap().deletion_window_days = Some(60);
    rig.key().await;

    rig.server.ask("make_weak_keys", json!([])).unwrap();
    assert_stalls(rig.subject.create(&rig.subject.blueprint(Rs256)).await, Reason::WeakKey);
}

#[tokio::test(flavor = "multi_thread")]
async fn aws_keys_get_the_policy_and_a_denied_look_is_not_repeated() {
    let rig = Rig::start("awskms");
    let policy = json!({"Version": "2012-10-17", "Id": "ours", "Statement": []}).to_string();
    rig.settings.lock().spec.awskms.as_mut().unwrap().key_policy = Some(policy.clone());
    rig.server.ask("shut_out_of_new_key", json!([])).unwrap();
    for _ in 0..3 {
        assert_eq!(rig.admin("key_policy", &rig.key().await.0.backend_name()), policy);
    }
    assert_eq!(rig.server.ask("count_denials", json!([])).unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_azure_key_gets_the_expiry_that_a_policy_demands_and_outlives_it() {
    let rig = Rig::start("azurekv");
    rig.server.ask("demand_expiry", json!([])).unwrap();
    let refusal = rig.subject.create(&rig.subject.blueprint(Es256)).await.unwrap_err();
    assert!(refusal.to_string().contains("spec.azurekv.expiryDays"), "{refusal}");
    let set = |days| rig.settings.lock().spec.azurekv.as_mut().unwrap().expiry_days = days;
    set(Some(90));
    let (key, made) = rig.key().await;
    let name = key.backend_name();
    assert_eq!(rig.admin("days_left", &name), 90);
    set(None);
    for (left, afterwards) in [(46, 46), (44, 90), (-1, 90)] {
        rig.server.ask("set_days_left", json!([name, left])).unwrap();
        assert_eq!(rig.provider().inspect(&key, &made.handle).await, Ok(None));
        assert_eq!(rig.admin("days_left", &name), afterwards);
    }
    rig.provider().disable(&key, &made.handle).await.unwrap();
    rig.server.ask("set_days_left", json!([name, -1])).unwrap();
    assert_eq!(rig.provider().inspect(&key, &made.handle).await, Ok(Some(Loss::Disabled)));
    rig.provider().enable(&key, &made.handle).await.unwrap();
    assert_eq!(rig.admin("days_left", &name), 90);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_one_azure_region_lacks_is_neither_lost_nor_destroyed() {
    let rig = Rig::start("azurekv");
    let set = |lag: &str| {
        rig.settings.lock().spec.azurekv.as_mut().unwrap().replication_lag = Some(lag.into());
    };
    set("6m");
    let (key, made) = rig.key().await;
    rig.admin("hide", &key.backend_name());
    assert!(matches!(rig.provider().inspect(&key, &made.handle).await, Err(Error::Wait { .. })));
    assert!(matches!(rig.provider().destroy(&key, &made.handle).await, Err(Error::Wait { .. })));
    set("1s");
    eventually(async || {
        rig.provider().inspect(&key, &made.handle).await == Ok(Some(Loss::Deleted))
    })
    .await;

    set("6m");
    rig.admin("hide", "");
    for _ in 0..2 {
        rig.provider().destroy(&key, &made.handle).await.unwrap();
    }
    assert_eq!(rig.live_keys(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_azure_denial_names_the_missing_action_and_reads_the_same_each_time() {
    let rig = Rig::start("azurekv");
    rig.server.inject("probe", "deny", 2).unwrap();
    let first = rig.provider().probe().await.unwrap_err();
    assert!(first.to_string().contains("authorized. Action: 'Microsoft.KeyVault/"), "{first}");
    assert_eq!(rig.provider().probe().await, Err(first));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vault_without_its_internal_paths_still_signs() {
    let rig = Rig::start("vault");
    let (key, made) = rig.key().await;
    rig.server.ask("drop_ui_paths", json!([])).unwrap();
    rig.point_at(rig.server.access.signer.as_ref().unwrap());
    assert!(rig.restarted().works(&key, &made).await);
}
