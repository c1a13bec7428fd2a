//! Two nodes with a TPM each.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::*;

#[test]
fn signing_resumes_within_15_seconds_of_a_lost_node_and_every_token_verifies() {
    let lab = Lab::with_signer(&[]);
    let (team, nodes) = (lab.namespace("team"), ["one", "two"]);
    let mut tpms = nodes.map(|_| Swtpm::start().unwrap());
    let mut agents = [0, 1].map(|it| lab.agent(nodes[it]).with_tpm(&tpms[it]).started().unwrap());
    lab.offer_device("tpm2", json!({"checkEvery": "1s"}));
    eventually_eq!(lab.ready_nodes("tpm2"), nodes);
    team.pair("api", &format!("{ES256}, providerRef: {{name: tpm2}}"));
    eventually_eq!((team.kids("api-jwks").len(), team.versions("api").len()), (2, 2));
    let (workload, set) = (team.workload(), team.file("api-jwks", "jwks.json"));
    let home =
        |number| nodes.iter().position(|it| *it == lab.node_of(&team.version("api", number)));
    let (first, second) = (home(1).unwrap(), home(2).unwrap());
    assert_ne!(first, second);
    let first_kid = kid(&workload.sign("api"));
    let states = || -> Vec<String> {
        let state = |it: &Value| format!("{} {}", text(&it["state"]), text(&it["privatePart"]));
        team.versions("api").iter().map(state).collect()
    };

    let nonce = b"a verifier's challenge";
    for name in ["api".to_owned(), text(&team.version("api", 2)["keyID"])] {
        let reply = team.keywright(&["attest", &name, "--nonce", &base64url(nonce)], "").unwrap();
        let reply: Value = serde_json::from_str(&reply).unwrap();
        let statement = STANDARD.decode(text(&reply["attestation"]["statement"])).unwrap();
        assert!(statement.starts_with(b"\xffTCG\x80\x17"), "{reply}");
        assert!(statement.windows(nonce.len()).any(|part| part == nonce));
        let number = if name == "api" { 1 } else { 2 };
        assert_eq!(reply["device"], team.version("api", number)["device"]);
    }

    let operator = lab.operator.as_ref().unwrap();
    let rings_with_device_away = || operator.metric("keywright_rings_with_device_away").unwrap();
    eventually_eq!(rings_with_device_away(), 0.0);
    let killed = Traffic::during(&team, &workload, || {
        pause(1.0);
        agents[first].process = None;
        eventually!(kid(&workload.sign("api")) != first_kid);
    });
    assert!(killed.longest_gap < 15.0, "{}", killed.longest_gap);
    assert_eq!(killed.assert_verifies(&team, &workload), 2);
    team.await_condition(KEY_OBJECTS, "api", "DeviceUnreachable", "");
    eventually_eq!(rings_with_device_away(), 1.0);
    eventually_eq!(lab.ready_nodes("tpm2"), [nodes[second]]);

    // Longer than the margins after which a retained key would be destroyed.
    tpms[second].unplug();
    eventually!(lab.ready_nodes("tpm2").is_empty());
    pause(4.0);
    assert_eq!(states(), ["Valid Kept"; 2]);
    assert_eq!((team.active("api"), team.file("api-jwks", "jwks.json")), ("es256 v2".into(), set));
    tpms[second].replug().unwrap();
    assert_ne!(kid(&workload.sign("api")), first_kid);

    // The new standby is too young for publishAhead, so a node that hangs hands back to the reserve.
    agents[first].restart().unwrap();
    eventually_eq!(states(), ["Valid Kept"; 3]);
    eventually_eq!(lab.ready_nodes("tpm2"), nodes);
    assert_eq!(home(3), Some(first));
    let hung = Traffic::during(&team, &workload, || {
        pause(1.0);
        signal(&agents[second], "STOP");
        eventually_eq!(kid(&workload.sign("api")), first_kid);
    });
    assert!(hung.longest_gap < 15.0, "{}", hung.longest_gap);
    assert_eq!(hung.assert_verifies(&team, &workload), 2);

    let gone = team.version("api", 2)["device"].clone();
    lab.offer_device("tpm2", json!({"checkEvery": "1s", "lostDevices": [gone]}));
    eventually_eq!(states(), ["Valid Kept", "Retained Destroyed", "Valid Kept"]);
    assert_eq!(killed.assert_verifies(&team, &workload), 2);
    lab.settle();
}

#[test]
fn a_tpm_on_a_node_of_another_name_is_used_once_the_provider_says_so() {
    let lab = Lab::with_signer(&[]);
    let (team, tpm) = (lab.namespace("team"), Swtpm::start().unwrap());
    let agent = lab.agent("old").with_tpm(&tpm).started().unwrap();
    lab.offer_device("tpm2", json!({}));
    team.pair("api", &format!("{ES256}, providerRef: {{name: tpm2}}"));
    let workload = team.workload();
    let before = kid(&workload.sign("api"));
    drop(agent);
    let _agent = lab.agent("new").with_tpm(&tpm).started().unwrap();
    eventually_eq!(lab.ready_nodes("tpm2"), ["new"]);
    team.await_condition(KEY_OBJECTS, "api", "DeviceUnreachable", "");
    assert_eq!(workload.try_post("signingprofiles/api/sign", json!({"claims": {}})).0, 503);
    lab.offer_device("tpm2", json!({"tpm2": {"renamedNodes": {"old": "new"}}}));
    assert_eq!(kid(&workload.sign("api")), before);
}
