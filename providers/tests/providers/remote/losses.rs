use keywright_keys::{Algorithm, Reason, ledger::Loss};
use serde_json::json;

use super::{Rig, assert_stalls};

pub async fn a_disabled_or_deleted_key_is_noticed(rig: &Rig) {
    let (key, made) = rig.key().await;
    assert_eq!(rig.provider().inspect(&key, &made.handle).await, Ok(None));
    // HashiCorp Vault cannot disable a key.
    let deeds = [("disable_key", Loss::Disabled), ("delete_key", Loss::Deleted)];
    for (deed, loss) in deeds.into_iter().skip(rig.is_hashicorp().into()) {
        rig.admin(deed, &key.backend_name());
        assert_eq!(rig.provider().inspect(&key, &made.handle).await, Ok(Some(loss)));
        assert!(!rig.subject.works(&key, &made).await);
    }
    let (key, made) = rig.key().await;
    rig.provider().disable(&key, &made.handle).await.unwrap();
    assert_eq!(rig.subject.works(&key, &made).await, rig.is_hashicorp());
    assert_eq!(rig.live_keys(), [key.backend_name()]);
    rig.provider().destroy(&key, &made.handle).await.unwrap();
}

pub async fn no_refusal_and_no_other_account_is_read_as_gone(rig: &Rig) {
    let (key, made) = rig.key().await;
    let provider = rig.provider();
    for fault in ["deny", "throttle", "astray", "down"] {
        rig.server.inject("read", fault, u32::MAX).unwrap();
        provider.inspect(&key, &made.handle).await.expect_err(fault);
        provider.destroy(&key, &made.handle).await.expect_err(fault);
        rig.heal().await;
    }
    rig.point_at(&rig.server.access.elsewhere);
    provider.probe().await.unwrap();
    let open = rig.subject.open(&key, &made).await.unwrap();
    assert_stalls(open.sign(b"text").await, Reason::WrongAccount);
    assert_stalls(provider.inspect(&key, &made.handle).await, Reason::WrongAccount);
    assert_stalls(provider.disable(&key, &made.handle).await, Reason::WrongAccount);
    assert_stalls(provider.destroy(&key, &made.handle).await, Reason::WrongAccount);

    rig.point_at(&rig.server.access.account);
    open.sign(b"text").await.unwrap();
    provider.destroy(&key, &made.handle).await.unwrap();
}

/// Only Vault lets a new key take an old one's name and version.
#[tokio::test(flavor = "multi_thread")]
async fn a_vault_key_is_pinned_through_rotation_and_told_from_its_replacement() {
    let rig = Rig::start("vault");
    for (algorithm, kind) in [
        (Algorithm::Es256, "ecdsa-p256"),
        (Algorithm::A256Gcm, "aes256-gcm96"),
        (Algorithm::Hs256, "aes256-gcm96"),
    ] {
        let key = rig.subject.blueprint(algorithm);
        let (made, name) = (rig.subject.create(&key).await.unwrap(), key.backend_name());
        rig.server
            .ask("admin", json!(["POST", format!("transit/keys/{name}/rotate"), {}]))
            .unwrap();
        assert!(rig.subject.works(&key, &made).await, "{algorithm}");
        assert_eq!(rig.provider().inspect(&key, &made.handle).await, Ok(None));

        rig.admin("delete_key", &name);
        rig.server.ask("make_key", json!([name, kind])).unwrap();
        assert!(!rig.subject.works(&key, &made).await, "{algorithm}");
        assert_eq!(rig.provider().inspect(&key, &made.handle).await, Ok(Some(Loss::Replaced)));
        rig.provider().destroy(&key, &made.handle).await.unwrap();
        assert!(rig.live_keys().contains(&name), "someone else's key was destroyed");
    }
}
