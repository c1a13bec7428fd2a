//! Objects that leave and come back.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::lab::*;

/// As a backup tool keeps them: without status, UIDs or owner references.
pub fn export(lab: &Lab, namespace: &str, resources: &str) -> String {
    let selector = if resources.contains("keyobjects") {
        ""
    } else {
        "keywright.dev/kind in (ledger,history,archive,jwks,union)"
    };
    let mut list: Value = serde_json::from_str(
        &lab.kubectl(&["get", resources, "-n", namespace, "-l", selector, "-o", "json"]),
    )
    .unwrap();
    for item in list["items"].as_array_mut().unwrap() {
        item.as_object_mut().unwrap().remove("status");
        item["metadata"].as_object_mut().unwrap().retain(|field, _| {
            ["name", "namespace", "labels", "annotations", "finalizers"].contains(&field.as_str())
        });
    }
    list.to_string()
}

pub fn restore(lab: &Lab, list: &str) {
    keywright_e2e::output(lab.cluster.kubectl().args(["apply", "-f", "-"]), list).unwrap();
}

#[test]
fn an_export_gives_the_same_kids_in_an_empty_cluster_in_either_order() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}, {algorithm: RS256}]");
    let leaked = team.signing_kid("api");
    team.annotate(KEY_OBJECTS, "api", "keywright.dev/revoke", json!([{"kid": leaked}]).to_string());
    eventually_eq!(team.revoked("api-jwks").len(), 1);
    team.annotate(KEY_OBJECTS, "api", "keywright.dev/revoke", Value::Null);
    lab.settle();
    let (data, signing) =
        (team.get("configmaps", "api-jwks")["data"].clone(), team.signing_kid("api"));
    let parts = [
        export(&lab, "keywright-system", "secrets"),
        export(&lab, "team", "configmaps"),
        export(&lab, "team", "keyobjects,signingprofiles"),
    ];
    drop(lab);

    for order in [[0, 1, 2], [2, 1, 0]] {
        let lab = Lab::new();
        let team = lab.namespace("team");
        for part in order {
            restore(&lab, &parts[part]);
            if order[0] == 2 && part == 1 {
                assert_has(
                    team.await_condition(KEY_OBJECTS, "api", "Stalled", "LedgerMissing"),
                    "kubectl annotate",
                );
                lab.settle();
                assert_eq!(team.get("configmaps", "api-jwks")["data"], data);
                assert!(team.ledgers("api").is_empty());
            }
        }
        team.await_ready(PROFILES, "api");
        lab.settle();
        assert_eq!(
            (team.get("configmaps", "api-jwks")["data"].clone(), team.signing_kid("api")),
            (data.clone(), signing.clone())
        );
        assert_eq!(team.kids("keywright-jwks"), team.kids("api-jwks"));
        assert_eq!(team.version("api", 1)["state"], "Revoked");

        assert_has(
            team.await_condition(KEY_OBJECTS, "api", "AwaitingClaim", ""),
            "keywright claim api -n team",
        );
        assert_has(team.keywright(&["claim", "api"], "").unwrap(), "made in another cluster");
        eventually!(team.condition(KEY_OBJECTS, "api", "AwaitingClaim").is_null());
    }
}

#[test]
fn a_key_is_revoked_without_its_ledger_and_leaves_its_export() {
    let revoke = |lab: &Lab, kid: &str| {
        let mut command = lab.cluster.keywright().unwrap();
        command.args(["-n", "team", "revoke", "api", kid, "--reason=compromised", "--wait"]);
        let done = command.output().unwrap();
        assert!(done.status.success(), "{done:?}");
        String::from_utf8(done.stderr).unwrap()
    };
    let mut lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", &format!("{ES256}, export: {{secretName: api-key}}"));
    assert_has(revoke(&lab, &team.signing_kid("api")), "This revokes");
    lab.settle();
    let (leaked, exported) = (team.signing_kid("api"), team.get("secrets", "api-key"));

    lab.kill_operator();
    lab.kubectl(&["delete", "secret", "-n", "keywright-system", "-l", "keywright.dev/kind=ledger"]);
    lab.start_operator();
    let team = lab.namespace("team");
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "LedgerMissing");
    revoke(&lab, &leaked);
    assert!(team.revoked("api-jwks").contains(&leaked) && !team.kids("api-jwks").contains(&leaked));
    let listed =
        |secret: &Value| kids(&String::from_utf8(secret_bytes(secret, "keys.json")).unwrap());
    let after = team.get("secrets", "api-key");
    assert_eq!(listed(&after), &listed(&exported) - &[leaked].into());
    assert!(after["data"]["es256.key"].is_null());
}

#[test]
fn an_old_ledger_put_back_does_not_revive_a_revoked_key() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let (leaked, backup) = (
        team.signing_kid("api"),
        lab.system().list("secrets", "keywright.dev/kind%3Dledger").remove(0),
    );
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"revoke": [{"kid": leaked}]}}));
    eventually_eq!(team.revoked("api-jwks").len(), 1);
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"revoke": null}}));
    lab.settle();
    lab.system().patch(
        "secrets",
        &text(&backup["metadata"]["name"]),
        json!({"data": backup["data"]}),
    );
    eventually_eq!(team.ledgers("api")[0]["versions"][0]["state"], "Revoked");
    lab.settle();
    assert_eq!(team.ledgers("api")[0]["versions"][0]["state"], "Revoked");
    assert!(!team.kids("api-jwks").contains(&leaked));
}

#[test]
fn objects_converge_in_any_order_and_a_prune_keeps_the_kids() {
    let lab = Lab::new();
    for (number, order) in
        [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]].into_iter().enumerate()
    {
        let team = lab.namespace(&format!("team-{number}"));
        let manifests = [
            manifest("KeyProvider", &team.name, "backend: pkcs8"),
            key_object("api", &format!("{ES256}, providerRef: {{name: {}}}", team.name)),
            profile("api", "keyObjects: [{name: api}]"),
        ];
        order.iter().for_each(|at| team.apply(&manifests[*at]));
        team.await_ready(PROFILES, "api");
        let (jwks, signing) = (team.file("api-jwks", "jwks.json"), team.signing_kid("api"));

        team.kubectl(
            &["delete", "--cascade=foreground", "--wait=false", "-f", "-"],
            &manifests.concat(),
        )
        .unwrap();
        eventually!(
            team.kubectl(&["get", "--ignore-not-found", "-f", "-"], &manifests.concat())
                .unwrap()
                .is_empty()
        );
        assert_eq!(team.file("api-jwks", "jwks.json"), jwks);
        order.iter().rev().for_each(|at| team.apply(&manifests[*at]));
        team.await_ready(PROFILES, "api");
        assert_eq!((team.file("api-jwks", "jwks.json"), team.signing_kid("api")), (jwks, signing));
    }
}

#[test]
fn a_namespace_deletes_with_the_operator_down_and_its_successor_inherits_nothing() {
    let mut lab = Lab::new();
    lab.namespace("team").pair("api", ES256);
    let (old_kids, stamp) = (
        lab.namespace("team").kids("api-jwks"),
        lab.namespace("team").ledgers("api")[0]["header"]["id"].clone(),
    );
    lab.kill_operator();
    lab.kubectl(&["delete", "namespace", "team", "--timeout=90s"]);
    lab.namespace("team")
        .apply(&[key_object("api", ES256), profile("api", "keyObjects: [{name: api}]")].concat());
    lab.start_operator();

    let team = lab.namespace("team");
    team.await_ready(PROFILES, "api");
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "EarlierLedgerExists", ""),
        "keywright claim api -n team",
    );
    lab.settle();
    let new_kids = team.kids("api-jwks");
    assert_eq!(
        (&new_kids & &old_kids, team.kids("keywright-jwks")),
        (BTreeSet::new(), new_kids.clone())
    );

    // A stamp opens only a ledger of the same namespace and name.
    for (space, name) in [(lab.namespace("thief"), "api"), (lab.namespace("team"), "other")] {
        space.apply(&key_object(name, ES256).replace(
            "}\nspec",
            &format!(", annotations: {{keywright.dev/ledger-id: {stamp}}}}}\nspec"),
        ));
        space.await_condition(KEY_OBJECTS, name, "Stalled", "LedgerMissing");
        space.annotate(KEY_OBJECTS, name, "keywright.dev/ledger-id", Value::Null);
        space.await_ready(KEY_OBJECTS, name);
    }

    team.keywright(&["claim", "api", "--dry-run"], "").unwrap();
    assert_eq!(team.ledgers("api").len(), 2);
    assert_has(team.keywright(&["claim", "api"], "").unwrap(), "Claimed");
    eventually_eq!(team.kids("api-jwks"), &new_kids | &old_kids);
    assert_eq!(team.ledgers("api").len(), 1);
    assert_has(team.keywright(&["claim", "api"], "").unwrap(), "nothing to claim");
}

#[test]
fn wiped_status_and_stamps_come_back_from_the_records() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    lab.settle();
    let before = (team.versions("api"), team.signing_kid("api"));
    team.kubectl(
        &["replace", "-f", "-"],
        &[key_object("api", ES256), profile("api", "keyObjects: [{name: api}]")].concat(),
    )
    .unwrap();
    [KEY_OBJECTS, PROFILES]
        .iter()
        .for_each(|resource| team.patch(resource, "api/status", json!({"status": null})));
    eventually_eq!((team.versions("api"), team.signing_kid("api")), before);
    eventually_eq!(
        team.get(KEY_OBJECTS, "api")["metadata"]["annotations"]["keywright.dev/ledger-id"],
        team.ledgers("api")[0]["header"]["id"]
    );
}
