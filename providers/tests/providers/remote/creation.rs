use keywright_keys::{Algorithm, Backend, ObjectRef, Reason};
use keywright_providers::{Creation, Error};
use serde_json::json;

use super::{Rig, assert_stalls, eventually};

pub async fn a_lost_reply_at_any_step_leaves_one_key(rig: &Rig) {
    let steps: &[&str] = match rig.subject.backend {
        Backend::AwsKms => &["create", "alias", "read", "public-key", "sign"],
        _ => &["create", "read", "sign"],
    };
    let owner = ObjectRef::new("team-a", "api");
    for (step, abandons) in steps.iter().flat_map(|step| [(step, false), (step, true)]) {
        let key = rig.subject.blueprint(Algorithm::Es256);
        rig.server.inject(step, "lose", 1).unwrap();
        let request = Creation { key: &key, owner: &owner, avoid_device: None };
        eventually(async || match rig.provider().create(request).await {
            Err(Error::Wait { .. }) => false,
            Err(Error::Retry(_)) => true,
            other => panic!("with the reply to {step} lost: {other:?}"),
        })
        .await;
        let restarted = rig.restarted();
        if abandons {
            restarted.provider.abandon(&key).await.unwrap();
        } else {
            let made = restarted.create(&key).await.unwrap();
            assert_eq!(rig.live_keys(), [key.backend_name()], "{step}");
            rig.server.inject("destroy", "lose", 1).unwrap();
            rig.provider().destroy(&key, &made.handle).await.unwrap_err();
            rig.provider().destroy(&key, &made.handle).await.unwrap();
        }
        assert_eq!(rig.live_keys(), [""; 0], "{step}");
    }
}

pub async fn writers_at_once_leave_one_key(rig: &Rig) {
    let key = rig.subject.blueprint(Algorithm::Es256);
    let (first, second) = (rig.restarted(), rig.restarted());
    // Both have looked and found nothing before either's request is carried out.
    rig.server.inject("create", "late", 2).unwrap();
    let release = async {
        eventually(async || rig.server.ask("unspent", json!([])).unwrap() == json!([])).await;
        rig.server.heal().unwrap();
    };
    let (recorded, other, ()) = tokio::join!(first.create(&key), second.create(&key), release);
    let (recorded, _) = (recorded.unwrap(), other.unwrap());
    rig.restarted().provider.tidy(&key, &recorded.handle).await.unwrap();
    assert_eq!(rig.live_keys(), [key.backend_name()]);
    assert!(rig.subject.works(&key, &recorded).await);
    first.provider.destroy(&key, &recorded.handle).await.unwrap();
}

pub async fn a_key_that_fails_its_test_is_withheld_and_not_made_again(rig: &Rig) {
    let key = rig.subject.blueprint(Algorithm::Es256);
    rig.server.inject("sign", "deny", u32::MAX).unwrap();
    for _ in 0..5 {
        assert_stalls(rig.restarted().create(&key).await, Reason::BackendRefused);
    }
    assert_eq!(rig.live_keys(), [key.backend_name()]);
    rig.heal().await;
    rig.provider().abandon(&key).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn aws_keys_that_show_up_late_are_cleared_away() {
    let rig = Rig::start("awskms");
    // Enough of someone else's keys that the aliases are listed.
    let others: Vec<String> = (10..35).map(|number| format!("other-{number}")).collect();
    others.iter().for_each(|name| drop(rig.admin("make_key", name)));
    let key = rig.subject.blueprint(Algorithm::Es256);
    let owner = ObjectRef::new("team-a", "api");
    let request = Creation { key: &key, owner: &owner, avoid_device: None };

    rig.server.ask("lag", json!([true])).unwrap();
    let crashing = rig.restarted();
    for _ in 0..10 {
        assert!(matches!(crashing.provider.create(request).await, Err(Error::Retry(_))));
    }
    assert_eq!(rig.server.calls("create").unwrap(), 1);
    rig.server.ask("lag", json!([false])).unwrap();
    let made = rig.subject.create(&key).await.unwrap();
    assert_eq!(rig.live_keys().len(), others.len() + 2);
    assert!(rig.server.calls("read").unwrap() < others.len() as u64);

    rig.server.ask("reveal", json!([])).unwrap();
    rig.restarted().provider.tidy(&key, &made.handle).await.unwrap();
    assert_eq!(rig.live_keys(), [vec![key.backend_name()], others].concat());
}
