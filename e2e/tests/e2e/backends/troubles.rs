//! Outages, wrong accounts, and keys that someone else changes.

use super::*;

#[test]
fn a_dead_backend_stops_its_own_signing_and_nothing_else() {
    let lab = Lab::with_signer(&[]);
    let (team, vault, azure) =
        (lab.namespace("team"), Remote::start(&lab, "vault"), Remote::start(&lab, "azurekv"));
    vault.offer(&lab, json!({"checkEvery": "1s"}));
    team.pair("api", &vault.spec(QUICK));
    team.pair("spare", &azure.spec(QUICK));
    team.apply(&profile("both", "keyObjects: [{name: api}, {name: spare}]"));
    team.await_ready(PROFILES, "both");
    let workload = team.workload();
    let (token, first_choice) =
        (workload.sign("api"), part(&workload.sign("both"), 0)["kid"].clone());
    lab.settle();
    let jwks = team.file("api-jwks", "jwks.json");

    vault.server.inject("any", "hang", u32::MAX).unwrap();
    // More objects than the operator has workers.
    team.apply(
        &(0..20)
            .map(|number| key_object(&format!("waiting-{number}"), &vault.spec(QUICK)))
            .collect::<String>(),
    );
    team.pair("meanwhile", &azure.spec(QUICK));
    eventually_eq!(
        provider_condition(&lab, "vault", "Reconciling")["reason"],
        "BackendUnavailable"
    );
    eventually!({
        let before = vault.server.calls("sign").unwrap();
        assert_eq!(workload.try_post("signingprofiles/api/sign", json!({"claims": {}})).0, 503);
        vault.server.calls("sign").unwrap() == before
    });
    let fallback = workload.sign("both");
    assert_ne!(part(&fallback, 0)["kid"], first_choice);
    assert_eq!(
        [workload.verdict("both", &fallback), workload.verdict("api", &token)],
        ["valid"; 2]
    );
    assert_eq!((team.file("api-jwks", "jwks.json"), team.active("api")), (jwks, "es256 v1".into()));

    team.patch(KEY_OBJECTS, "api", json!({"spec": {"revoke": [{"kid": part(&token, 0)["kid"]}]}}));
    eventually_eq!(workload.verdict("api", &token), "Revoked");
    eventually_eq!(team.revoked("api-jwks").len(), 1);

    vault.server.heal().unwrap();
    assert_eq!(workload.verdict("api", &workload.sign("api")), "valid");
    eventually_eq!(team.version("api", 1)["privatePart"], "Destroyed");
    eventually_eq!(vault.recorded(&lab).len(), 42);
    assert_eq!(vault.held(), vault.recorded(&lab));
}

#[test]
fn the_standby_takes_over_from_a_key_that_is_lost_behind_our_back() {
    let lab = Lab::with_signer(&[]);
    let (team, remotes) = (lab.namespace("team"), Remote::all(&lab));
    let workload = team.workload();
    for remote in &remotes {
        remote.offer(&lab, json!({"checkEvery": "1s"}));
        team.pair(remote.name, &remote.spec("rotation: {publishAhead: 1h}"));
    }
    for (number, loss) in [(1, "Disabled"), (2, "Deleted"), (3, "Replaced")] {
        let mut before = Vec::new();
        for remote in remotes.iter().filter(|remote| loss != "Replaced" || remote.name == "vault") {
            let (name, set) = (remote.name, format!("{}-jwks", remote.name));
            eventually_eq!(team.kids(&set).len() as u64, number + 1);
            before.push((name, team.kids(&set), workload.sign(name)));
            let key = json!([remote.name_of(&team.version(name, number))]);
            remote.ask(if loss == "Disabled" { "disable_key" } else { "delete_key" }, key.clone());
            if loss == "Replaced" {
                remote.ask("make_key", key);
            }
        }
        for (name, published, token) in before {
            eventually_eq!(team.active(name), format!("es256 v{}", number + 1));
            assert_eq!(team.version(name, number)["lost"], loss);
            assert_has(
                team.await_condition(KEY_OBJECTS, name, "KeyLost", ""),
                &format!("v{number} was {}", loss.to_lowercase()),
            );
            let next = workload.sign(name);
            assert!(published.contains(&text(&part(&next, 0)["kid"])));
            assert_eq!(
                [workload.verdict(name, &next), workload.verdict(name, &token)],
                ["valid"; 2]
            );
            eventually!(team.events(name).iter().any(|event| event.starts_with("KeyLost")));
        }
    }
}

#[test]
fn a_denial_or_another_account_changes_no_key_and_a_new_secret_needs_no_restart() {
    let lab = Lab::with_signer(&[]);
    let (team, remotes) = (lab.namespace("team"), Remote::all(&lab));
    let workload = team.workload();
    let apply = |remote: &Remote, account: &Account| {
        let mut account = account.clone();
        account.spec["checkEvery"] = json!("1s");
        lab.cluster.apply_provider(remote.name, &account).unwrap();
    };
    let refusal = |name: &str| {
        text(
            &workload.try_post(&format!("signingprofiles/{name}/sign"), json!({"claims": {}})).1["detail"],
        )
    };
    remotes.iter().for_each(|remote| team.pair(remote.name, &remote.spec(QUICK)));
    lab.settle();
    let ledgers = || remotes.each_ref().map(|remote| team.ledgers(remote.name));
    let before = ledgers();

    remotes.iter().for_each(|remote| apply(remote, &remote.server.access.elsewhere));
    for Remote { name, .. } in &remotes {
        eventually!(refusal(name).contains("now leads to"));
        assert_has(team.await_condition(KEY_OBJECTS, name, "WrongAccount", ""), "point it back");
    }
    for remote in &remotes {
        let mut account = remote.server.access.account.clone();
        account.secret.values_mut().for_each(|value| *value = "expired".into());
        apply(remote, &account);
    }
    remotes
        .iter()
        .for_each(|remote| eventually!(provider_condition(&lab, remote.name, "Ready").is_null()));
    pause(3.0);

    remotes.iter().for_each(|remote| apply(remote, &remote.server.access.account));
    for Remote { name, .. } in &remotes {
        assert_eq!(workload.verdict(name, &workload.sign(name)), "valid");
        eventually!(!provider_condition(&lab, name, "Ready").is_null());
        eventually!(team.condition(KEY_OBJECTS, name, "WrongAccount").is_null());
    }
    assert!(ledgers() == before);
}

#[test]
fn macs_and_ciphertexts_outlast_a_rotation_in_every_backend() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (workload, data) = (team.workload(), base64url("some data"));
    for Remote { name, .. } in &Remote::all(&lab) {
        let ciphers =
            if *name == "awskms" { &["RSA-OAEP-256"][..] } else { &["RSA-OAEP-256", "A256GCM"] };
        let keys: String =
            ciphers.iter().map(|cipher| format!(", {{algorithm: {cipher}}}")).collect();
        team.apply(&key_object(
            name,
            &format!("keyID: '{name}:{name}', keys: [{{algorithm: HS256}}{keys}], {QUICK}"),
        ));
        team.await_ready(KEY_OBJECTS, name);
        let post =
            |route: &str, body: Value| workload.post(&format!("keyobjects/{name}/{route}"), body);
        let mac = post("mac", json!({"data": data}));
        let encrypt = |cipher: &&str| {
            post("encrypt", json!({"plaintext": data, "aad": data, "key": cipher.to_lowercase()}))
        };
        let sealed: Vec<Value> = ciphers.iter().map(encrypt).collect();

        team.patch(KEY_OBJECTS, name, json!({"spec": {"rotation": {"trigger": "next"}}}));
        eventually!(post("mac", json!({"data": data}))["keyID"] != mac["keyID"]);
        let check = json!({"data": data, "signature": mac["signature"], "keyID": mac["keyID"]});
        assert_eq!(post("verify-mac", check)["valid"], true);
        for sealed in sealed {
            assert_eq!(
                post("decrypt", json!({"ciphertext": sealed["ciphertext"], "aad": data}))["plaintext"],
                data
            );
        }
    }
}
