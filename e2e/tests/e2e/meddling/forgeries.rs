//! Nothing that a tenant or a signer can write proves anything.

use super::*;

#[test]
fn a_config_map_of_no_profile_keeps_no_key_in_the_union() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let leaked = team.signing_kid("api");
    let mut set: Value = serde_json::from_str(&team.file("api-jwks", "jwks.json")).unwrap();
    let foreign = json!({"kid": "foreign", "kty": "EC"});
    set["keys"].as_array_mut().unwrap().push(foreign);
    let data = json!({"jwks.json": set.to_string()});
    let metadata = json!({
        "name": "ghost", "labels": {"keywright.dev/kind": "jwks"},
        "annotations": {"keywright.dev/owner": "team/ghost", "keywright.dev/place": "team/ghost"},
    });
    team.apply(
        &json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data})
            .to_string(),
    );
    lab.settle();

    team.patch("configmaps", "keywright-jwks", json!({"data": data}));
    revoke(&team, "api", &[&leaked]);
    eventually!(team.signing_kid("api") != leaked);
    lab.settle();
    assert_eq!(team.kids("keywright-jwks"), team.kids("api-jwks"));
}

#[test]
fn a_secret_that_claims_to_be_the_export_of_an_unreadable_spec_gets_no_key() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    lab.settle();
    // Only a newer CRD would let this spec in.
    let mut object = team.get(KEY_OBJECTS, "api");
    object["spec"]["keys"][0]["algorithm"] = json!("FUTURE");
    object["metadata"]["generation"] = json!(2);
    object["metadata"].as_object_mut().unwrap().remove("resourceVersion");
    let [key, value] = ["/registry/keywright.dev/keyobjects/team/api", &object.to_string()]
        .map(|it| STANDARD.encode(it));
    lab.cluster
        .etcd
        .post("/v3/kv/put", &json!({"key": key, "value": value}))
        .unwrap()
        .ok()
        .unwrap();
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "InvalidSpec");

    let metadata = json!({
        "name": "loot", "labels": {"keywright.dev/kind": "export"},
        "annotations": {"keywright.dev/owner": "team/api", "keywright.dev/place": "team/loot"},
    });
    team.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata}).to_string());
    lab.settle();
    assert_eq!(team.get("secrets", "loot")["data"], Value::Null);
}

#[test]
fn a_secret_that_a_signer_may_update_does_not_pass_for_a_ledger() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    lab.settle();
    let mut forged = team.ledgers("api").remove(0);
    forged["header"]["id"] = json!("forged");
    forged["versions"][0]["state"] = json!("Expired");
    let secret = json!({
        "apiVersion": "v1", "kind": "Secret",
        "metadata": {"name": "keywright-pin-attempts", "labels": {"keywright.dev/kind": "ledger"}},
        "stringData": {"ledger.json": json!({"format": 1, "record": forged}).to_string()},
    });
    lab.system().apply(&secret.to_string());
    lab.settle();
    assert_eq!(
        (team.active("api"), &team.version("api", 1)["privatePart"]),
        ("es256 v1".into(), &json!("Kept"))
    );
}

#[test]
fn profiles_with_one_kid_and_other_rules_are_warned_of() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.apply(&key_object("api", "keys: [{algorithm: HS256}, {algorithm: ES256}]"));
    let over = |name: &str, algorithm: &str, more: &str| {
        profile(name, &format!("keyObjects: [{{name: api}}], algorithms: [{algorithm}], {more}"))
    };
    let rules = "token: {issuer: 'https://example.com', subject: Caller}";
    team.apply(&[over("strict", "HS256", rules), over("apart", "ES256", "")].concat());
    ["strict", "apart"].iter().for_each(|name| team.await_ready(PROFILES, name));
    assert!(team.condition(PROFILES, "strict", "SharedKid").is_null());

    let lax = over("lax", "HS256", "");
    let said = team.kubectl(&["apply", "--warnings-as-errors", "-f", "-"], &lax).unwrap_err();
    assert_has(said.to_string(), "SharedKid");
    assert_has(team.await_condition(PROFILES, "strict", "SharedKid", ""), "team/lax");
    assert_has(team.await_condition(PROFILES, "lax", "SharedKid", ""), "team/strict");
    assert!(team.condition(PROFILES, "apart", "SharedKid").is_null());
    team.delete(PROFILES, "lax");
    eventually!(team.condition(PROFILES, "strict", "SharedKid").is_null());
}

#[test]
fn what_deleted_objects_leave_is_bounded_and_holds_up_only_their_namespace() {
    let mut lab = Lab::without_operator();
    let flags = ["--namespace-records=1"];
    lab.operator = Some(lab.cluster.start_operator("operator", lab.ports, &flags).unwrap());
    let (team, noisy) = (lab.namespace("team"), lab.namespace("noisy"));
    let keys: Vec<String> =
        (0..16).map(|it| format!("{{name: k{it}, algorithm: HS512, bytes: 1024}}")).collect();
    noisy.pair("kept", QUICK);
    for name in ["a", "b", "c"] {
        noisy.apply(&key_object(name, &format!("keys: [{}]", keys.join(","))));
        noisy.await_ready(KEY_OBJECTS, name);
    }
    ["a", "b", "c"].iter().for_each(|name| noisy.delete(KEY_OBJECTS, name));
    lab.settle();

    noisy.apply(&key_object("more", ES256));
    assert_has(
        noisy.await_condition(KEY_OBJECTS, "more", "Stalled", "NamespaceFull"),
        "keywright gc",
    );
    team.pair("api", ES256);
    revoke(&noisy, "kept", &[&noisy.signing_kid("kept")]);
    eventually!(!noisy.version("kept", 3).is_null());
    noisy.keywright(&["gc", "--destroy", "--yes"], "").unwrap();
    noisy.await_ready(KEY_OBJECTS, "more");
}

#[test]
fn a_weak_key_that_is_in_use_already_stays_and_is_reported() {
    let mut lab = Lab::with_signer(&[]);
    lab.namespace("team")
        .apply(&key_object("api", "keys: [{algorithm: RS256}], rotation: {standby: false}"));
    lab.namespace("team").await_ready(KEY_OBJECTS, "api");
    lab.settle();
    lab.kill_operator();
    // As a release that knew no such check would have stored its import.
    let pem = keywright_test_backends::weak_rsa("roca").unwrap();
    let der = |command: &str| {
        let mut shell = std::process::Command::new("sh");
        let script = format!("openssl {command} -outform DER | base64 -w0");
        keywright_e2e::output(shell.args(["-c", &script]), &pem).unwrap()
    };
    edit_record(&lab, "ledger", "api", |ledger| {
        let version = &mut ledger["versions"][0];
        version["material"]["live"] = der("pkcs8 -topk8 -nocrypt").into();
        version["publicKey"] = der("pkey -pubout").into();
        version["key"]["imported"] = true.into();
    });
    lab.start_operator();
    let team = lab.namespace("team");
    assert_has(team.await_condition(KEY_OBJECTS, "api", "WeakKey", "WeakKey"), "ROCA");
    team.apply(&profile("api", "keyObjects: [{name: api}]"));
    team.await_ready(PROFILES, "api");
    let app = team.workload();
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
}
