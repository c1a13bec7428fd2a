//! What only the transit API has: its namespaces, logins, roles and batches.

use keywright_e2e::free_port;

use super::*;

#[test]
fn the_namespace_is_the_mounts_or_the_headers_or_else_the_callers() {
    let lab = Lab::with_signer(&[]);
    let (team, shop) = (lab.namespace("team"), lab.namespace("shop"));
    team.quick_keys("api", "{algorithm: ES256}");
    shop.quick_keys("api", "{algorithm: EdDSA}");
    let mut caller = Transit::at_signer(&lab, &team.account_with("ci", &["sign-raw"]));
    let binding = [
        "create",
        "rolebinding",
        "ci",
        "--clusterrole=keywright-verify-raw",
        "--serviceaccount=team:ci",
    ];
    shop.kubectl(&binding, "").unwrap();
    for (mount, header, kind) in [
        ("transit", "", "ecdsa-p256"),
        ("transit", "shop/", "ed25519"),
        ("shop/transit", "", "ed25519"),
        ("team/transit", "shop", "ecdsa-p256"),
    ] {
        caller.namespace = header.into();
        let path = format!("{mount}/keys/api");
        eventually_eq!(caller.send("GET", &path, &Value::Null).1["data"]["type"], kind);
    }
    assert_has(caller.refusal("sign/api", json!({"input": ""})), "403 permission denied");
    caller.namespace = "../team".into();
    assert_has(caller.refusal("sign/api", json!({"input": ""})), "not a Kubernetes name");
}

#[test]
fn a_token_for_the_signers_url_opens_this_api_alone() {
    let lab = Lab::with_signer(&["--url=https://keys.example:8200/"]);
    let team = lab.namespace("team");
    team.quick_keys("data", "{algorithm: A256GCM}");
    team.account_with("flux", &["encrypt"]);
    let log_in = |audiences: &[&str]| {
        let jwt = lab.cluster.token("team", "flux", audiences).unwrap();
        let body = json!({"role": "team_flux", "jwt": jwt});
        (Transit::at_signer(&lab, "").send("PUT", "auth/kubernetes/login", &body), jwt)
    };
    for audience in [&*lab.signer().url, "https://keys.example:8200", "https://localhost/"] {
        let ((status, reply), jwt) = log_in(&[audience]);
        assert_eq!((status, text(&reply["auth"]["client_token"])), (200, jwt.clone()));
        Transit::at_signer(&lab, &jwt).put("encrypt/data", json!({"plaintext": ""}));
        assert_eq!(lab.signer().api.with_token(&jwt).get("/v1/random").unwrap().status, 401);
    }
    for audiences in [&[][..], &["https://keys.example"], &["vault"]] {
        assert_has(log_in(audiences).0.1.to_string(), "another audience");
    }
    let huge = json!({"jwt": "a".repeat(16 * 1024)});
    assert_eq!(Transit::at_signer(&lab, "").send("PUT", "auth/kubernetes/login", &huge).0, 413);
}

#[test]
fn an_admin_binds_the_roles_and_the_clis_account_signs_nothing_bare() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.quick_keys("ring", "{algorithm: ES256}, {algorithm: A256GCM}");
    let admin = ["create", "rolebinding", "alice", "--clusterrole=keywright-admin", "--user=alice"];
    team.kubectl(&admin, "").unwrap();
    team.kubectl(&["create", "role", "binder", "--verb=create", "--resource=rolebindings"], "")
        .unwrap();
    team.kubectl(&["create", "rolebinding", "binder", "--role=binder", "--user=alice"], "")
        .unwrap();
    for role in ["sign-raw", "verify-raw", "encrypt-only"] {
        let flag = format!("--clusterrole=keywright-{role}");
        eventually!(
            team.kubectl(&["create", "rolebinding", role, &flag, "--user=bob", "--as=alice"], "")
                .is_ok()
        );
    }

    let writer = Transit::at_signer(&lab, &team.account_with("writer", &["encrypt-only"]));
    let made = writer.put("datakey/plaintext/ring", Value::Null);
    for route in ["decrypt/ring", "rewrap/ring"] {
        assert_has(writer.refusal(route, json!({"ciphertext": made["ciphertext"]})), "403");
    }
    let token = lab.cluster.token("keywright-system", "keywright-cli", &["keywright"]).unwrap();
    let cli = Transit { namespace: "team".into(), ..Transit::at_signer(&lab, &token) };
    assert_eq!(cli.send("GET", "transit/keys/ring", &Value::Null).0, 200);
    assert_has(cli.refusal("sign/ring", json!({"input": ""})), "403");
    assert_has(team.keywright(&["env"], "").unwrap_err().to_string(), "--service-account");
}

#[test]
fn a_batch_has_a_size_and_each_item_its_own_count_audit_line_and_error() {
    let lab = Lab::with_signer(&["--rate-limit=0"]);
    let team = lab.namespace("team");
    team.quick_keys("api", "{algorithm: ES256}");
    let caller = Transit::at_signer(&lab, &team.account_with("ci", &["sign-raw"]));
    let batch = |size| json!({"batch_input": vec![json!({"input": "aGk="}); size]});
    assert_eq!(items(&caller.put("sign/api", batch(1000))["batch_results"]).len(), 1000);
    assert_has(
        caller.refusal("sign/api", batch(1001)),
        "400 InvalidRequest: batch_input must be a list of 1 to 1000",
    );

    let mixed = json!([{"input": "aGk="}, {"input": "aGk=", "context": "aGk="}, 7, {"input": "", "key_version": 2}]);
    let results = caller.put("sign/api", json!({"batch_input": mixed}))["batch_results"].take();
    assert_has(text(&results[0]["signature"]), "vault:v1:");
    for (index, error) in [(1, r#""context""#), (2, "a JSON object"), (3, "key_version is 2")] {
        assert_has(text(&results[index]["error"]), error);
    }
    let lines = |outcome: &str| {
        lab.signer().process.log().matches(&format!("outcome=\"{outcome}\"")).count()
    };
    eventually_eq!(["ok", "InvalidRequest", "NotActive"].map(lines), [1001, 3, 1]);

    let slow = lab
        .cluster
        .start_signer("slow", free_port(), &["--rate-limit=2", "--signer-staleness=5m"])
        .unwrap();
    let caller = Transit { api: slow.api.clone(), ..caller };
    let results = caller.put("sign/api", batch(500))["batch_results"].take();
    assert_has(text(&results[0]["signature"]), "vault:v1:");
    assert!(items(&results).iter().any(|it| text(&it["error"]).starts_with("RateLimited")));
}

#[test]
fn a_replaced_key_stays_listed_and_a_label_is_only_a_hint() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.quick_keys("api", "{algorithm: ES256}");
    let caller = Transit::at_signer(&lab, &team.account_with("ci", &["sign-raw"]));
    let sign = || text(&caller.put("sign/api", json!({"input": "aGk="}))["signature"]);
    let read = || caller.send("GET", "transit/keys/api", &Value::Null).1["data"].take();
    let (first, first_key) = (sign(), read()["keys"]["1"].take());
    team.rotate("api");
    let second = sign();
    eventually_eq!(read()["keys"].as_object().unwrap().len(), 3);
    assert_eq!(read()["latest_version"], 2);

    team.quick_keys("api", "{algorithm: EdDSA}");
    eventually_eq!(read()["type"], "ed25519");
    assert!(read()["keys"].as_object().unwrap().values().any(|key| *key == first_key));
    for signature in
        [first.clone(), first.replace(":v1:", ":v9:"), second.replace(":v2:", ":v1:"), sign()]
    {
        assert_eq!(
            caller.put("verify/api", json!({"input": "aGk=", "signature": signature}))["valid"],
            true
        );
    }
}
