//! What is refused, and in which words.

use serde_json::{Value, json};

use crate::lab::*;

fn with_key_id(name: &str, key_id: &str) -> String {
    key_object(name, &format!("{ES256}, keyID: {}", json!(key_id)))
}

fn malformed_key_ids() -> Vec<(String, &'static str)> {
    let mut cases: Vec<(String, &str)> = [
        ("", "InvalidKeyIDFormat"),
        ("api", "InvalidKeyIDFormat"),
        ("software:a:b", "InvalidKeyIDFormat"),
        ("software:", "InvalidKeyIDFormat"),
        (":api", "InvalidKeyIDFormat"),
        ("software:my key", "InvalidKeyIDFormat"),
        ("software:api\n", "InvalidKeyIDFormat"),
        ("software:a\u{a0}b", "InvalidKeyIDFormat"),
        ("floppy:api", "InvalidBackendType"),
        ("floppy:../x", "InvalidBackendType"),
        ("software:../etc/passwd", "InvalidKeyName"),
        ("software:$(id);`id`|x", "InvalidKeyName"),
        ("software:<script>", "InvalidKeyName"),
        ("software:clé", "InvalidKeyName"),
    ]
    .map(|(key_id, reason)| (key_id.to_owned(), reason))
    .into();
    cases.push((format!("software:{}", "a".repeat(256)), "InvalidKeyName"));
    cases.push((format!("no colon {}", "a".repeat(504)), "KeyIDTooLong"));
    cases
}

#[test]
fn each_bad_key_id_is_refused_with_its_one_reason() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    for (key_id, reason) in malformed_key_ids() {
        let refusal = team.refusal(&with_key_id("bad", &key_id));
        let reasons =
            ["KeyIDTooLong", "InvalidKeyIDFormat", "InvalidBackendType", "InvalidKeyName"];
        assert_eq!(
            reasons.into_iter().filter(|reason| refusal.contains(reason)).collect::<Vec<_>>(),
            [reason],
            "{refusal}"
        );
    }
    let mismatch = team.refusal(&key_object(
        "bad",
        &format!("{ES256}, keyID: 'vault:api', providerRef: {{name: software}}"),
    ));
    assert_has(&mismatch, "BackendMismatch");
    assert_has(&mismatch, "write software:api");

    team.pair("my.api", ES256);
    assert_has(team.refusal(&with_key_id("copy", "SOFTWARE:my_api")), "DuplicateKeyID");
    lab.namespace("other").apply(&with_key_id("copy", "software:my_api"));
    team.apply(&with_key_id("long", &format!("Software:{}", "a".repeat(255))));
    team.await_ready(KEY_OBJECTS, "long");
    assert_has(team.refusal(&with_key_id("my.api", "software:renamed")), "immutable");
    team.apply(&with_key_id("my.api", "software:my_api"));
}

#[test]
fn rules_about_one_object_hold_with_the_webhook_down_and_the_rest_stall() {
    let mut lab = Lab::without_operator();
    let team = lab.namespace("team");
    for (spec, words) in [
        (format!("{ES256}, keyID: api"), "InvalidKeyIDFormat"),
        (format!("{ES256}, rotation: {{every: 90}}"), "90d"),
        (format!("{ES256}, rotation: {{every: 3M}}"), "3m (minutes)"),
        (format!("{ES256}, expireAfter: forever"), "InvalidDuration"),
        ("keys: []".into(), "at least 1"),
        ("keys: [{algorithm: none}]".into(), "ES256"),
        ("keys: [{algorithm: EdDSA}, {algorithm: Ed25519}]".into(), "same name"),
        ("keys: [{algorithm: RS256, bits: 1024}]".into(), "2048"),
        ("keys: [{algorithm: ES256, bits: 2048}]".into(), "bits is for RSA"),
        ("keys: [{algorithm: HS512, bytes: 32}]".into(), "64 for HS512"),
        (format!("{ES256}, rotaton: {{}}"), "unknown field"),
    ] {
        assert_has(team.refusal(&key_object("bad", &spec)), words);
    }
    team.apply(&profile("api", "keyObjects: [{name: api}]"));
    for (spec, words) in [
        ("keyObjects: [{name: api}], kid: Thumbprint", "immutable"),
        ("keyObjects: [{name: api}], profileID: other", "immutable"),
        ("keyObjects: [{}]", "either name or selector"),
        (
            "keyObjects: [{name: api}], publish: {configMapName: keywright-jwks}",
            "other than keywright-jwks",
        ),
    ] {
        assert_has(team.refusal(&profile("api", spec)), words);
    }
    assert_has(team.refusal(&manifest("KeyProvider", "software", "backend: aes")), "immutable");

    team.apply(
        &[
            key_object("api", ES256),
            with_key_id("twin", "software:api"),
            manifest("KeyProvider", "aes", "backend: aes"),
        ]
        .concat(),
    );
    team.apply(
        &[
            key_object(
                "mismatch",
                &format!("{ES256}, keyID: 'vault:x', providerRef: {{name: software}}"),
            ),
            with_key_id("lacking", "aes:x"),
        ]
        .concat(),
    );
    assert_eq!(
        team.get(KEY_OBJECTS, "api")["status"]["observedGeneration"],
        -1,
        "no status must not read as healthy"
    );
    lab.start_operator();
    let team = lab.namespace("team");
    team.await_ready(KEY_OBJECTS, "api");
    for (name, reason) in [
        ("twin", "DuplicateKeyID"),
        ("mismatch", "BackendMismatch"),
        ("lacking", "UnsupportedAlgorithm"),
    ] {
        team.await_condition(KEY_OBJECTS, name, "Stalled", reason);
        assert!(team.ledgers(name).is_empty());
    }
    // The webhook would refuse this object, and lets its revocation through.
    team.patch(KEY_OBJECTS, "mismatch", json!({"spec": {"revoke": [{"kid": "x"}]}}));
    team.delete(KEY_OBJECTS, "api");
    team.await_ready(KEY_OBJECTS, "twin");
}

#[test]
fn profile_rules_refuse_and_missing_references_only_warn() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.mark("label", "keywright.dev/tenant=acme");
    team.pair(
        "api",
        "keys: [{algorithm: ES256}, {algorithm: ES256K}], rotation: {every: 1h, retainFor: 7d}",
    );
    team.apply(&profile("api", "keyObjects: [{name: api}], token: {maxTTL: 2d}"));
    team.await_ready(PROFILES, "api");
    for (manifest, words) in [
        (profile("new", "keyObjects: [{name: api}], token: {maxTTL: 8d}"), "RetentionTooShort"),
        (
            key_object("api", "keys: [{algorithm: ES256}], rotation: {retainFor: 1d}"),
            "RetentionTooShort",
        ),
        (profile("new", "keyObjects: [{name: api}], tenant: globex"), "TenantMismatch"),
        (
            profile("new", "keyObjects: [{name: api}], publish: {configMapName: api-jwks}"),
            "ConfigMapConflict",
        ),
        (
            profile("new", "keyObjects: [{name: api}], compliance: pq, algorithms: [ES256]"),
            "spec.compliance",
        ),
        (
            profile(
                "new",
                "keyObjects: [{selector: {matchExpressions: [{key: a, operator: Is}]}}]",
            ),
            "spec.keyObjects[0].selector",
        ),
    ] {
        assert_has(team.refusal(&manifest), words);
    }
    let warnings = |spec: Value| {
        let object = json!({"apiVersion": "keywright.dev/v1", "kind": "SigningProfile", "metadata": {"name": "new"}, "spec": spec});
        let reply = lab.cluster.api.post(&team.path(PROFILES, "?dryRun=All"), &object).unwrap();
        assert_eq!(reply.status, 201);
        format!("{:?}", reply.headers.get_all("warning").iter().collect::<Vec<_>>())
    };
    assert_has(warnings(json!({"keyObjects": [{"name": "later"}]})), "KeyNotFound");
    assert_has(
        warnings(json!({"keyObjects": [{"name": "api"}], "algorithms": ["ES256", "ES256K"]})),
        "MixedKeyTypes",
    );
    assert_has(warnings(json!({"keyObjects": [{"name": "api"}]})), "TooManyKeys");
}

#[test]
fn the_webhook_repairs_its_ca_bundle_and_renews_its_certificates() {
    let mut lab = Lab::without_operator();
    lab.operator = Some(
        lab.cluster.start_operator("operator", lab.ports, &["--certificate-lifetime=4s"]).unwrap(),
    );
    lab.cluster.wait_for_operator().unwrap();
    let bundle = || {
        lab.kubectl(&[
            "get",
            "validatingwebhookconfiguration",
            "keywright",
            "-o",
            "jsonpath={.webhooks[0].clientConfig.caBundle}",
        ])
    };
    let first = bundle();
    let blank = r#"[{"op": "remove", "path": "/webhooks/0/clientConfig/caBundle"}]"#;
    lab.kubectl(&[
        "patch",
        "validatingwebhookconfiguration",
        "keywright",
        "--type=json",
        "-p",
        blank,
    ]);
    eventually_eq!(bundle(), first);

    pause(5.0);
    let ca = lab.folder.path().join("webhook-ca.crt");
    std::fs::write(&ca, secret_bytes(&lab.system().get("secrets", "keywright-ca"), "ca.crt"))
        .unwrap();
    let mut handshake = std::process::Command::new("openssl");
    handshake
        .args([
            "s_client",
            "-verify_return_error",
            "-x509_strict",
            "-connect",
            &format!("127.0.0.1:{}", lab.ports.webhook),
            "-CAfile",
        ])
        .arg(ca);
    assert_has(keywright_e2e::output(&mut handshake, "").unwrap(), "Verification: OK");

    lab.system().delete("secrets", "keywright-ca");
    eventually!(bundle() != first);
    lab.cluster.wait_for_operator().unwrap();
}

#[test]
fn a_duration_is_taken_or_refused_with_advice_in_every_kind_of_field() {
    let lab = Lab::without_operator();
    let team = lab.namespace("team");
    for (value, is_taken) in [
        (json!("90d"), true),
        (json!("1h30m"), true),
        (json!("1.5h"), true),
        (json!(" Forever "), true),
        (json!(90), false),
        (json!("90"), false),
        (json!(""), false),
        (json!("3M"), false),
        (json!("never"), false),
        (json!("1h\nx"), false),
    ] {
        let in_a_list = json!({"keys": [{"algorithm": "ES256", "retainFor": value}]});
        let alone = json!({"keys": [{"algorithm": "ES256"}], "rotation": {"retainFor": value}});
        for spec in [in_a_list, alone] {
            let object = json!({"apiVersion": "keywright.dev/v1", "kind": "KeyObject", "metadata": {"name": "a"}, "spec": spec});
            let reply =
                lab.cluster.api.post(&team.path(KEY_OBJECTS, "?dryRun=All"), &object).unwrap();
            let has_advice = reply.text.contains("InvalidDuration: write a number and a unit");
            assert_eq!(
                (reply.status == 201, has_advice),
                (is_taken, !is_taken),
                "{spec}: {}",
                reply.text
            );
        }
    }
}

#[test]
fn a_gitops_tool_is_warned_of_what_another_object_could_cure_and_refused_the_rest() {
    let mut lab = Lab::new();
    let team = lab.namespace("team");
    team.mark("label", "keywright.dev/tenant=acme");
    team.apply(&manifest(
        "KeyProvider",
        "closed",
        "backend: software, namespaceSelector: {matchLabels: {a: b}}",
    ));
    team.apply(&key_object("scoped", &format!("{ES256}, tenantScope: [globex]")));
    team.pair("api", ES256);
    team.apply(&profile("api", "keyObjects: [{name: api}], token: {maxTTL: 2d}"));
    team.await_ready(PROFILES, "api");
    // Whether it gets through, and what is said.
    let send = |lab: &Lab, manager: &str, yaml: &str| {
        let name = yaml.split("{name: ").nth(1).unwrap().split('}').next().unwrap();
        let resource = if yaml.contains("kind: KeyObject") { KEY_OBJECTS } else { PROFILES };
        let path = lab
            .namespace("team")
            .path(resource, &format!("{name}?dryRun=All&force=true&fieldManager={manager}"));
        let headers = [("content-type", "application/apply-patch+yaml")];
        let reply = lab.cluster.api.send("PATCH", &path, &headers, yaml.into()).unwrap();
        (reply.status < 300, format!("{:?} {}", reply.headers, reply.json()["message"]))
    };
    let too_long = profile("new", "keyObjects: [{name: api}], token: {maxTTL: 8d}");
    for (yaml, reason, is_curable) in [
        (too_long.clone(), "RetentionTooShort", true),
        (
            key_object("api", &format!("{ES256}, rotation: {{retainFor: 1d}}")),
            "RetentionTooShort",
            true,
        ),
        (profile("new", "keyObjects: [{name: api}], tenant: globex"), "TenantMismatch", true),
        (profile("new", "keyObjects: [{name: scoped}]"), "TenantMismatch", true),
        (
            profile("new", "keyObjects: [{name: api}], publish: {configMapName: api-jwks}"),
            "ConfigMapConflict",
            true,
        ),
        (with_key_id("new", "software:api"), "DuplicateKeyID", true),
        (
            key_object("new", &format!("{ES256}, providerRef: {{name: closed}}")),
            "ProviderNotAllowed",
            true,
        ),
        (
            key_object(
                "new",
                &format!("{ES256}, keyID: 'vault:a', providerRef: {{name: software}}"),
            ),
            "BackendMismatch",
            true,
        ),
        (
            key_object("new", &format!("{ES256}, rotation: {{every: 1ms}}")),
            "InvalidDuration",
            false,
        ),
        (
            profile("new", "keyObjects: [{name: api}], compliance: pq, algorithms: [ES256]"),
            "InvalidSpec",
            false,
        ),
    ] {
        for manager in
            ["kustomize-controller", "helm-controller", "argocd-controller", "helm", "kubectl"]
        {
            let (is_admitted, said) = send(&lab, manager, &yaml);
            assert_eq!(is_admitted, is_curable && manager != "kubectl", "{manager}: {yaml}{said}");
            assert_has(said, reason);
        }
    }
    // Argo CD's Replace=true states no field manager, so its User-Agent counts.
    lab.settle();
    let mut replaced = team.get(PROFILES, "api");
    replaced["spec"]["token"]["maxTTL"] = json!("8d");
    for (agent, status) in [("argocd-application-controller/v0.0.0", 200), ("curl/8", 400)] {
        let headers = [("content-type", "application/json"), ("user-agent", agent)];
        let (path, body) = (team.path(PROFILES, "api?dryRun=All"), replaced.to_string());
        assert_eq!(
            lab.cluster.api.send("PUT", &path, &headers, body.into()).unwrap().status,
            status
        );
    }
    // A rule across objects does not hide one about the object itself.
    let both =
        key_object("new", &format!("{ES256}, keyID: 'aes:a', providerRef: {{name: software}}"));
    assert_has(send(&lab, "helm", &both).1, "UnsupportedAlgorithm");

    lab.kill_operator();
    lab.cluster.environment.insert("KEYWRIGHT_GITOPS_MANAGERS".into(), "fleet,pulumi".into());
    lab.start_operator();
    assert_eq!(["pulumi", "helm"].map(|manager| send(&lab, manager, &too_long).0), [true, false]);
}
