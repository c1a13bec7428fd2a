//! Signers that start while no KEK opens the keys.

use keywright_e2e::{Signer, free_port};

use super::*;

#[test]
fn a_signer_that_cannot_open_sealed_keys_is_not_ready_but_one_provider_holds_nobody_for_ever() {
    let lab = Lab::with_signer(&[]);
    let (team, software) = (lab.namespace("team"), Software(&lab));
    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    software.set_keks(&[SAFE]);
    team.pair("api", ES256);
    eventually_eq!(software.keks(), ["safe Active 2"]);
    let app = team.workload();
    app.sign("api");

    lab.system().delete("secrets", "safe");
    software.await_condition("Reconciling", "KekUnavailable");
    let start = |name: &str, flags: &[&str]| {
        let flags = [flags, &["--signer-staleness=5m"]].concat();
        let signer = lab.cluster.start_unready_signer(name, free_port(), &flags).unwrap();
        eventually!(signer.process.log().contains("sealed keys cannot be opened"));
        signer
    };
    let readiness = |signer: &Signer| signer.health.get("/readyz").unwrap().text;
    let (patient, hasty) = (start("patient", &[]), start("hasty", &["--unseal-wait=1s"]));
    pause(2.0);
    // With no key at all, a signer is of no use, however long it has waited.
    for signer in [&patient, &hasty] {
        eventually!(readiness(signer).contains("sealed keys cannot be opened"));
    }
    assert_eq!(readiness(lab.signer()), "ok\n");

    lab.system().apply(&manifest("KeyProvider", "aes", "backend: aes"));
    lab.namespace("other")
        .apply(&key_object("data", "keyID: 'aes:data', keys: [{algorithm: A256GCM}]"));
    eventually_eq!(readiness(&hasty), "ok\n");
    assert_has(readiness(&patient), "sealed keys cannot be opened");

    set_passphrase(&lab, json!({"passphrase": PASSPHRASE}));
    eventually_eq!(readiness(&patient), "ok\n");
    let newcomer = Workload { api: patient.api.with_token(&app.token), ..app };
    assert_eq!(newcomer.try_post("signingprofiles/api/sign", json!({"claims": {}})).0, 200);
}
