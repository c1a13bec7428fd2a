//! Keys that are no signing pair, and objects that do not stay.

use super::*;

#[test]
fn destruction_waits_for_the_last_hs_token_unless_the_key_is_revoked() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(&key_object("api", "keys: [{algorithm: HS256}], deletionPolicy: Destroy"));
    team.apply(&profile("api", "keyObjects: [{name: api}], algorithms: [HS256]"));
    let app = team.workload();
    let token = app.sign("api");
    lab.settle();
    team.delete(KEY_OBJECTS, "api");
    lab.settle();
    assert_eq!(app.verdict("api", &token), "valid");
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "Reconciling", "Destroying"),
        "last tokens",
    );

    let ids = [1, 2].map(|number| text(&team.version("api", number)["id"]));
    revoke(&team, "api", &[&ids[0], &ids[1]]);
    eventually!(team.get(KEY_OBJECTS, "api").is_null());
    eventually_eq!(app.verdict("api", &token), "Revoked");
}

#[test]
fn no_hs_token_comes_before_the_exported_secret_that_verifies_it() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    team.apply(
        "{apiVersion: v1, kind: Secret, metadata: {name: api-key}}"
            .replacen('{', "---\n{", 1)
            .as_str(),
    );
    team.apply(&key_object("api", "keys: [{algorithm: HS256}], export: {secretName: api-key}"));
    team.apply(&profile("api", "keyObjects: [{name: api}], algorithms: [HS256]"));
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "ExportConflict");
    lab.settle();
    assert_has(app.refusal("signingprofiles/api/sign", json!({"claims": {}})), "503");
    team.delete("secrets", "api-key");
    let token = app.sign("api");
    assert!(exported_kids(&team).contains(&kid(&token)));
}

#[test]
fn a_setting_that_ends_a_key_for_data_is_warned_of_and_so_is_one_that_does_nothing() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    for (name, spec, reason) in [
        ("ends", "keys: [{algorithm: A256GCM, retainFor: 1d}], deleteAfter: 1s", "DataWillExpire"),
        ("idle", "keys: [{algorithm: A256GCM}], rotation: {retainFor: 1d}", "SettingIgnored"),
    ] {
        let said =
            team.kubectl(&["apply", "--warnings-as-errors", "-f", "-"], &key_object(name, spec));
        assert_has(said.unwrap_err().to_string(), reason);
        team.await_condition(KEY_OBJECTS, name, reason, "");
    }
}

#[test]
fn a_rename_is_warned_of_and_gives_no_key_id_a_second_key() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let ring = "keys: [{algorithm: ES256}, {algorithm: A256GCM}], keyID: 'software:api'";
    team.pair("api", ring);
    assert!(team.condition(PROFILES, "api", "SignsEarly").is_null());
    let key_ids =
        |name| team.versions(name).iter().map(|it| text(&it["keyID"])).collect::<Vec<_>>();
    let old = key_ids("api");

    team.delete(KEY_OBJECTS, "api");
    lab.settle();
    team.apply(
        &[key_object("renamed", ring), profile("api", "keyObjects: [{name: renamed}]")].concat(),
    );
    assert_has(team.await_condition(KEY_OBJECTS, "renamed", "KeyIDReused", ""), "apply api again");
    team.await_condition(PROFILES, "api", "SignsEarly", "");
    assert!(key_ids("renamed").iter().all(|key_id| !old.contains(key_id)), "{old:?}");
    team.keywright(&["gc", "api", "--destroy", "--yes"], "").unwrap();
    eventually!(team.condition(KEY_OBJECTS, "renamed", "KeyIDReused").is_null());
}

#[test]
fn a_deletion_that_lands_late_cannot_take_the_copy_that_a_merge_has_kept() {
    let mut lab = Lab::new();
    lab.namespace("team").pair("api", QUICK);
    lab.settle();
    lab.kill_operator();
    let (original, system) = (record_of(&lab, "ledger", "api"), lab.system());
    let mut copy = original.clone();
    let Value::Object(old) = copy["metadata"].take() else { unreachable!() };
    copy["metadata"] =
        json!({"name": "ledger-copy", "labels": old["labels"], "annotations": old["annotations"]});
    let copy = lab.cluster.api.post(&system.path("secrets", ""), &copy).unwrap().json();
    lab.start_operator();
    eventually_eq!(lab.namespace("team").ledgers("api").len(), 1);
    let kept = record_of(&lab, "ledger", "api");
    for before in [original, copy] {
        assert_ne!(kept["metadata"]["resourceVersion"], before["metadata"]["resourceVersion"]);
    }
}

#[test]
fn a_new_leader_takes_a_revoked_key_out_of_a_config_map_that_no_history_lists() {
    let mut lab = Lab::new();
    lab.namespace("team").pair("api", QUICK);
    lab.settle();
    lab.kill_operator();
    let team = lab.namespace("team");
    let (kid, id) = (team.signing_kid("api"), text(&team.version("api", 1)["id"]));
    lab.system().delete("secrets", &text(&record_of(&lab, "history", "api")["metadata"]["name"]));
    team.delete(PROFILES, "api");
    revoke(&team, "api", &[&id]);
    lab.start_operator();
    eventually!(!lab.namespace("team").kids_unless_deleted("api-jwks").contains(&kid));
}
