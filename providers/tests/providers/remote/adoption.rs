use keywright_keys::{Algorithm, Reason};

use super::{Rig, assert_stalls};

pub async fn an_adopted_key_signs_and_is_never_harmed(rig: &Rig) {
    let name = rig.admin("make_key", "legacy-1");
    let key = rig.subject.blueprint(Algorithm::Es256);
    let adopt = || rig.provider().adopt(key.spec, name.as_str().unwrap());
    let made = adopt().await.unwrap();
    assert_eq!(adopt().await.unwrap(), made);
    rig.provider().tidy(&key, &made.handle).await.unwrap();
    rig.provider().disable(&key, &made.handle).await.unwrap();
    rig.provider().destroy(&key, &made.handle).await.unwrap();
    rig.provider().abandon(&key).await.unwrap();
    assert!(rig.subject.works(&key, &made).await);
}

pub async fn what_is_owned_absent_or_unfit_is_refused(rig: &Rig) {
    let legacy = rig.admin("make_key", "legacy-2");
    let named = |name: &str| legacy.as_str().unwrap().replace("legacy-2", name);
    let adopt = async |algorithm: Algorithm, name: &str| {
        rig.provider().adopt(algorithm.into(), &named(name)).await
    };
    let (owned, _) = rig.key().await;
    assert_stalls(adopt(Algorithm::Es256, &owned.backend_name()).await, Reason::NotAdoptable);
    assert_stalls(adopt(Algorithm::Es256, "legacy-none").await, Reason::ImportNotFound);
    assert_stalls(adopt(Algorithm::Es384, "legacy-2").await, Reason::KeyMismatch);
    for path in ["legacy-none/../legacy-2", "legacy-2?x=", "legacy-2#", "legacy-2/.."] {
        adopt(Algorithm::Es256, path).await.expect_err(path);
    }
}
