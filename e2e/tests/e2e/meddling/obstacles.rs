//! A revocation gets past whatever else fails in its pass.

use super::*;

#[test]
fn a_revoked_key_leaves_config_maps_and_an_export_that_are_frozen_with_a_finalizer() {
    let lab = Lab::new();
    let (team, other) = (lab.namespace("team"), lab.namespace("other"));
    other.mark("annotate", "keywright.dev/accept-from=team");
    team.apply(&key_object("api", EXPORTED));
    team.apply(&profile("api", "keyObjects: [{name: api}], publish: {namespaceSelector: {}}"));
    team.await_ready(KEY_OBJECTS, "api");
    eventually_eq!(other.kids("api-jwks").len(), 2);
    lab.settle();

    let leaked = team.signing_kid("api");
    let maps = [(&team, "api-jwks"), (&team, "keywright-jwks"), (&other, "api-jwks")];
    let freeze = json!({"immutable": true, "metadata": {"finalizers": ["example.com/frozen"]}});
    maps.iter().for_each(|(space, name)| space.patch("configmaps", name, freeze.clone()));
    team.patch("secrets", "api-key", freeze);
    revoke(&team, "api", &[&leaked]);
    eventually!(team.signing_kid("api") != leaked);
    lab.settle();
    let sets = maps.map(|(space, name)| space.kids(name));
    for set in sets.into_iter().chain([exported_kids(&team)]) {
        assert!(!set.contains(&leaked) && set.contains(&team.signing_kid("api")), "{set:?}");
    }
}

#[test]
fn a_revoked_key_leaves_the_sets_of_a_profile_whose_history_is_damaged() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    ["api", "neighbour"].iter().for_each(|name| team.pair(name, ES256));
    lab.settle();
    let (leaked, mut union) = (team.signing_kid("api"), team.kids("keywright-jwks"));
    edit_record(&lab, "history", "api", |history| history["entries"] = json!("damaged"));
    team.await_condition(PROFILES, "api", "Stalled", "HistoryUnreadable");

    revoke(&team, "api", &[&leaked]);
    union.remove(&leaked);
    eventually_eq!(team.kids("keywright-jwks"), union);
    lab.settle();
    assert_eq!((team.kids("api-jwks").len(), team.revoked("api-jwks")), (1, [leaked].into()));
    assert_eq!(team.file("api-jwks", "keys.pem").matches("BEGIN").count(), 1);
    assert_eq!(team.kids("keywright-jwks"), union);
}

#[test]
fn a_damaged_archive_and_a_mistyped_kid_hold_up_no_other_revocation() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", EXPORTED);
    lab.settle();
    let id = &team.ledgers("api")[0]["header"]["id"];
    let labels = json!({"keywright.dev/kind": "archive", "keywright.dev/id": id});
    let damaged = json!({
        "apiVersion": "v1", "kind": "Secret", "type": "keywright.dev/archive",
        "metadata": {"name": "archive-damaged", "labels": labels},
        "stringData": {"archive.json": "{"},
    });
    lab.system().apply(&damaged.to_string());
    edit_record(&lab, "ledger", "api", |ledger| ledger["segments"] = json!(1));

    let leaked = team.signing_kid("api");
    revoke(&team, "api", &["mistyped", &leaked]);
    eventually_eq!(team.version("api", 1)["state"], "Revoked");
    eventually!(!exported_kids(&team).contains(&leaked));
    assert_has(team.await_condition(KEY_OBJECTS, "api", "LedgerUnreadable", ""), "archive-damaged");
}

#[test]
fn a_revocation_that_no_record_can_take_is_published_and_reported() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", EXPORTED);
    lab.settle();
    lab.system().deny_writes("secrets");

    let leaked = team.signing_kid("api");
    revoke(&team, "api", &[&leaked]);
    eventually!(!exported_kids(&team).contains(&leaked));
    assert!(team.get("secrets", "api-key")["data"]["es256.key"].is_null());
    eventually!(!team.kids("api-jwks").contains(&leaked));
    eventually!(!team.kids("keywright-jwks").contains(&leaked));
    team.await_condition(KEY_OBJECTS, "api", "Reconciling", "ApiError");
    eventually!(has_event(&team, "api", "ApiError"));
    eventually_eq!(metric(&lab, "keywright_rings_unrecorded"), 1.0);

    lab.system().allow_writes();
    eventually_eq!(team.active("api"), "es256 v2");
    eventually!(team.get("secrets", "api-key")["data"]["es256.key"].is_string());
}
