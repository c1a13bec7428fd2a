//! A short run of `make soak`.

use std::time::Duration;

use keywright_e2e::soak::Plan;

#[test]
fn a_minute_of_faults_breaks_no_promise() {
    let tally = Plan { length: Duration::from_secs(60), key_objects: 16, seed: 1, staleness: 6 }
        .run()
        .unwrap();
    assert!(tally.breaches().is_empty(), "{tally}");
    assert!(tally.count("keys that became active") > 2 * 16, "{tally}");
    for what in [
        "verifying: accepted by a cache",
        "verifying: accepted by a cache of the store",
        "verifying: accepted by a signer",
        "revoked keys tried",
    ] {
        assert!(tally.count(what) > 0, "{tally}");
    }
}
