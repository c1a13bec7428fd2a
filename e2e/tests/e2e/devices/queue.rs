//! One HSM that signs for a namespace while it makes keys for another.

use super::*;

#[test]
fn a_signature_does_not_wait_for_a_backlog_of_new_keys() {
    let lab = Lab::with_signer(&[]);
    let hsm = lab.hsm("hsm");
    let _agent = lab.agent("one").with_hsm(&hsm).unwrap().started().unwrap();
    lab.offer_device("pkcs11", json!({}));
    let team = lab.namespace("team");
    team.pair("api", &format!("{ES256}, providerRef: {{name: pkcs11}}"));
    eventually_eq!(team.versions("api").len(), 2);
    let app = team.workload();
    app.sign("api");

    // SoftHSM2 keeps each half of a key in a file.
    let keys = || hsm.stored_objects().unwrap() / 2;
    let (at_first, spec) =
        (keys(), "providerRef: {name: pkcs11}, keys: [{algorithm: RS256, bits: 4096}]");
    let objects: String = (0..30).map(|number| key_object(&format!("k{number}"), spec)).collect();
    lab.namespace("noisy").apply(&objects);
    eventually!(keys() > at_first);
    // On a busy machine, one key may take longer than a request waits, or two may be made while
    // a request is on its way. So it counts the requests that went ahead of the backlog.
    let mut went_ahead = 0;
    while went_ahead < 2 {
        let before = keys();
        let (status, reply) = app.try_post("signingprofiles/api/sign", json!({"claims": {}}));
        assert!(status == 200 || text(&reply["detail"]).contains("no answer"), "{reply}");
        assert!(keys() < at_first + 30, "only {went_ahead} requests went ahead of the backlog");
        went_ahead += usize::from(status == 200 && keys() - before <= 1);
    }
}
