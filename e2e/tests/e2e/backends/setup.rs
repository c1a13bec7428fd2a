//! KeyProviders: what is admitted, how they log in, and how they go.

use std::fs;

use keywright_e2e::output;

use super::*;

#[test]
fn admission_refuses_what_a_backend_lacks_and_settings_that_do_not_fit() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    // Nothing is called: these providers lack their Secret.
    let google = "keyRing: projects/p/locations/l/keyRings/r, endpoint: 'http://127.0.0.1:1', auth: {keySecretRef: {name: absent, key: k}}";
    team.apply(&manifest(
        "KeyProvider",
        "gcpkms",
        &format!("backend: gcpkms, gcpkms: {{{google}}}"),
    ));
    eventually_eq!(
        provider_condition(&lab, "gcpkms", "Reconciling")["reason"],
        "CredentialsNotFound"
    );
    for (key, advice) in [
        ("algorithm: ES512", "has no ES512; it has ES256, ES384, RS256"),
        ("algorithm: ES256K", "gcpkms.hsm: true"),
        ("algorithm: PS512", "set bits: 4096"),
        ("algorithm: HS256, bytes: 64", "remove bytes"),
    ] {
        assert_has(
            team.refusal(&key_object("api", &format!("keyID: 'gcpkms:api', keys: [{{{key}}}]"))),
            advice,
        );
    }
    let vault = |fields: &str| format!("backend: vault, vault: {{{fields}}}");
    let (address, token) =
        ("address: 'http://127.0.0.1:1'", "tokenSecretRef: {name: absent, key: k}");
    for (spec, complaint) in [
        ("backend: vault".into(), "the block vault goes with backend: vault"),
        (format!("backend: software, gcpkms: {{{google}}}"), "the block gcpkms goes with"),
        ("backend: aes, checkEvery: 1m".into(), "remove them"),
        (vault(&format!("{address}, auth: {{}}")), "spec.vault.auth"),
        (
            vault(&format!("{address}, auth: {{{token}, kubernetes: {{role: r}}}}")),
            "spec.vault.auth",
        ),
        (vault(&format!("address: vault.example, auth: {{{token}}}")), "spec.vault.address"),
        (vault(&format!("{address}, mount: ../sys, auth: {{{token}}}")), "spec.vault.mount"),
        (vault(&format!("{address}, auth: {{{token}}}")) + ", checkEvery: 0s", "spec.checkEvery"),
    ] {
        assert_has(team.refusal(&manifest("KeyProvider", "faulty", &spec)), complaint);
    }

    // A ledger is a Secret of the same namespace, and must never be sent as a credential.
    team.pair("api", ES256);
    let ledger =
        text(&lab.system().list("secrets", "keywright.dev/kind%3Dledger")[0]["metadata"]["name"]);
    team.apply(&manifest(
        "KeyProvider",
        "vault",
        &vault(&format!(
            "{address}, auth: {{tokenSecretRef: {{name: {ledger}, key: ledger.json}}}}"
        )),
    ));
    eventually_eq!(
        provider_condition(&lab, "vault", "Reconciling")["reason"],
        "CredentialsNotFound"
    );
}

#[test]
fn vault_takes_a_service_account_token_and_a_revoked_login_is_replaced() {
    let lab = Lab::new();
    let (team, vault) = (lab.namespace("team"), Remote::start(&lab, "vault"));
    let config: Value =
        serde_json::from_str(&lab.kubectl(&["config", "view", "--flatten", "-o", "json"])).unwrap();
    let cluster = &config["clusters"][0]["cluster"];
    let ca =
        String::from_utf8(secret_bytes(&json!({"data": cluster}), "certificate-authority-data"))
            .unwrap();
    lab.kubectl(&["create", "serviceaccount", "reviewer", "-n", "team"]);
    lab.kubectl(&[
        "create",
        "clusterrolebinding",
        "reviewer",
        "--clusterrole=system:auth-delegator",
        "--serviceaccount=team:reviewer",
    ]);
    let reviewer = lab.kubectl(&["create", "token", "reviewer", "-n", "team"]);
    let role = json!({
        "bound_service_account_names": "keywright-operator",
        "bound_service_account_namespaces": "keywright-system",
        "audience": "vault",
        "token_policies": "keywright",
    });
    for (path, body) in [
        ("sys/auth/cluster", json!({"type": "kubernetes"})),
        (
            "auth/cluster/config",
            json!({"kubernetes_host": cluster["server"], "kubernetes_ca_cert": ca, "token_reviewer_jwt": reviewer.trim(), "disable_local_ca_jwt": true}),
        ),
        ("auth/cluster/role/keywright", role),
    ] {
        vault.ask("admin", json!(["POST", path, body]));
    }

    let file = lab.folder.path().join("projected-token");
    fs::write(&file, "some other secret").unwrap();
    let mut settings = vault.server.access.account.spec["vault"].clone();
    settings["auth"] =
        json!({"kubernetes": {"role": "keywright", "mount": "cluster", "tokenFile": file}});
    vault.offer(&lab, json!({"vault": settings}));
    eventually_eq!(
        provider_condition(&lab, "vault", "Reconciling")["reason"],
        "CredentialsNotFound"
    );

    let logins = vault.server.calls("login").unwrap();
    fs::write(
        &file,
        lab.kubectl(&[
            "create",
            "token",
            "keywright-operator",
            "-n",
            "keywright-system",
            "--audience=vault",
        ]),
    )
    .unwrap();
    team.pair("first", &vault.spec(QUICK));
    assert_eq!(vault.server.calls("login").unwrap(), logins + 1);
    vault.ask("admin", json!(["PUT", "sys/leases/revoke-prefix/auth/cluster/login", {}]));
    team.pair("second", &vault.spec(QUICK));
    assert_eq!(vault.server.calls("login").unwrap(), logins + 2);
}

#[test]
fn a_deleted_provider_says_what_it_holds_and_stays_until_that_has_moved() {
    let lab = Lab::new();
    let (team, vault) = (lab.namespace("team"), Remote::start(&lab, "vault"));
    team.pair("api", &vault.spec(QUICK));
    eventually_eq!(vault.held().len(), 2);

    let delete = ["delete", "keyprovider", "vault", "--wait=false", "--warnings-as-errors"];
    assert_has(
        output(lab.cluster.kubectl().args(delete), "").unwrap_err().to_string(),
        "holds 2 live versions",
    );
    eventually!(
        text(&provider_condition(&lab, "vault", "ProviderInUse")["message"]).contains("team/api")
    );

    team.patch(KEY_OBJECTS, "api", json!({"spec": {"providerRef": {"name": "software"}}}));
    eventually_eq!(lab.kubectl(&["get", "keyprovider", "vault", "--ignore-not-found"]), "");
    assert_eq!(vault.held(), [""; 0]);
}

#[test]
fn a_restart_asks_for_no_key_and_the_checks_write_nothing() {
    let mut lab = Lab::new();
    let aws = Remote::start(&lab, "awskms");
    ["a", "b", "c"].iter().for_each(|name| lab.namespace("team").pair(name, &aws.spec(QUICK)));
    let (writes, reads) = (lab.settle(), aws.server.calls("read").unwrap());
    lab.kill_operator();
    lab.start_operator();
    eventually_eq!(
        lab.operator.as_ref().unwrap().process.log().matches("the controllers are running").count(),
        2
    );
    assert_eq!((lab.settle(), aws.server.calls("read").unwrap()), (writes, reads));

    aws.offer(&lab, json!({"checkEvery": "1s"}));
    let writes = lab.settle();
    let reads = aws.server.calls("read").unwrap();
    eventually!(aws.server.calls("read").unwrap() > reads + 12);
    assert_eq!(lab.settle(), writes);
}
