use std::time::Duration;

use futures::future::join_all;
use keywright_crds::Limits;
use keywright_providers::Error;

use super::{Rig, eventually};

pub async fn a_passing_fault_is_retried(rig: &Rig) {
    let (key, made) = rig.key().await;
    for fault in ["throttle", "down", "lose"] {
        rig.server.inject("sign", fault, 2).unwrap();
        assert!(rig.subject.works(&key, &made).await, "{fault}");
    }
}

pub async fn calls_fail_without_the_backend_until_it_is_back(rig: &Rig) {
    let (key, made) = rig.key().await;
    let open = rig.subject.open(&key, &made).await.unwrap();
    for fault in ["down", "hang"] {
        rig.server.inject("any", fault, u32::MAX).unwrap();
        eventually(async || {
            let before = rig.server.calls("sign").unwrap();
            assert!(matches!(open.sign(b"text").await, Err(Error::Retry(_))));
            rig.server.calls("sign").unwrap() == before
        })
        .await;
        rig.heal().await;
        open.sign(b"text").await.unwrap();
    }
}

pub async fn calls_over_the_limit_never_reach_the_backend(rig: &Rig) {
    let (key, made) = rig.key().await;
    let open = rig.subject.open(&key, &made).await.unwrap();
    rig.settings.lock().spec.limits =
        Some(Limits { uses_per_second: Some(1), ..Limits::default() });
    let before = rig.server.calls("sign").unwrap();
    let results = join_all((0..50).map(|_| open.sign(b"text"))).await;
    let signed = results.iter().filter(|result| result.is_ok()).count() as u64;
    assert!((1..25).contains(&signed), "{results:?}");
    assert_eq!(rig.server.calls("sign").unwrap() - before, signed);
    assert!(results.iter().flat_map(|result| result.as_ref().err()).all(|error| {
        matches!(error, Error::Retry(message) if message.contains("usesPerSecond"))
    }));

    rig.settings.lock().spec.limits =
        Some(Limits { changes_per_minute: Some(1), ..Limits::default() });
    rig.provider().disable(&key, &made.handle).await.unwrap();
    let destroy = rig.provider().destroy(&key, &made.handle);
    tokio::time::timeout(Duration::from_secs(1), destroy).await.expect_err("it waits its turn");
    rig.point_at(&rig.server.access.account);
}
