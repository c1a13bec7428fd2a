//! Settings that end a key for data.

use keywright_keys::{Algorithm, Duration, Period, lifecycle::RingSpec};

use crate::build;

#[test]
fn only_settings_that_put_data_out_of_reach_are_warned_of() {
    let warns = |algorithm, is_finite: bool, expires: bool, deletes: bool| {
        let (mut key, day) = (build::key("main", algorithm), Duration::days(1));
        key.retain_for = if is_finite { Period::Finite(day) } else { Period::Endless };
        let (expire_after, delete_after) = (expires.then_some(day), deletes.then_some(day));
        RingSpec { keys: vec![key], expire_after, delete_after, ..build::ring("api") }
            .ends_data()
            .is_some()
    };
    assert!(warns(Algorithm::A256Gcm, true, false, false));
    assert!(warns(Algorithm::A256Gcm, false, true, true));
    assert!(warns(Algorithm::Oct, true, false, true));
    assert!(!warns(Algorithm::A256Gcm, false, true, false));
    assert!(!warns(Algorithm::A256Gcm, false, false, true));
    assert!(!warns(Algorithm::Oct, true, false, false));
    assert!(!warns(Algorithm::Es256, true, true, true));
}
