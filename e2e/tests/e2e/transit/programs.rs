//! Programs that were written for Vault, unchanged.

use std::fs;

use super::*;
use crate::{interop::TOOLS, manual::Reader};

fn team_with_keys(lab: &Lab) -> Space<'_> {
    let team = lab.namespace("team");
    team.quick_keys("ring", "{algorithm: ES256}, {algorithm: HS256}");
    team.quick_keys("data", "{algorithm: A256GCM}");
    let token = team.account("app", "resources: ['*'], verbs: ['*']");
    let caller = Transit::at_signer(lab, &token);
    caller.put("hmac/ring", json!({"input": ""}));
    caller.put("encrypt/data", json!({"plaintext": ""}));
    eventually!(
        !caller.send("GET", "transit/keys/ring", &Value::Null).1["data"]["keys"]["2"].is_null()
    );
    team
}

#[test]
fn hvac_uses_every_route() {
    let lab = Lab::with_signer(&[]);
    let script = repository().join("e2e/interop/transit.py");
    let command = format!("'{}/python' '{}'", TOOLS.display(), script.display());
    assert_eq!(
        with_env(&team_with_keys(&lab), "app", &command).unwrap(),
        "keys\nciphers\nsignatures\n"
    );
}

#[test]
fn the_bao_cli_uses_every_route() {
    let lab = Lab::with_signer(&[]);
    let team = team_with_keys(&lab);
    let bao = |script: &str| with_env(&team, "app", &script.replace("bao ", "$BAO "));
    for (script, printed) in [
        ("bao status", "Sealed false"),
        (
            "bao token lookup -format=json | jq -r .data.display_name",
            "system:serviceaccount:team:app",
        ),
        (
            "t=$VAULT_TOKEN; unset VAULT_TOKEN; bao login -no-print $t; bao list transit/keys",
            "data ring_es256 ring_hs256",
        ),
        (
            "bao write -field=token_renewable auth/kubernetes/login role=any jwt=$VAULT_TOKEN",
            "false",
        ),
        ("bao read -field=type transit/keys/ring_hs256", "hmac"),
        (
            "c=$(bao write -field=ciphertext transit/encrypt/data plaintext=aGk= key_version=1)
             c=$(bao write -field=ciphertext transit/rewrap/data ciphertext=$c)
             bao write -field=plaintext transit/decrypt/data ciphertext=$c",
            "aGk=",
        ),
        ("bao write -f -field=plaintext transit/datakey/plaintext/data | base64 -d | wc -c", "32"),
        (
            "s=$(bao write -field=signature transit/sign/ring/sha2-256 input=aGk= prehashed=false)
             bao write -field=valid transit/verify/ring input=aGk= signature=$s",
            "true",
        ),
        (
            "m=$(bao write -field=hmac transit/hmac/ring input=aGk=)
             bao write -field=valid transit/verify/ring input=aGk= hmac=$m",
            "true",
        ),
        (
            r#"echo '{"batch_input": [{"plaintext": "aGk="}, {"plaintext": "aG8="}]}' |
               bao write -format=json transit/encrypt/data - |
               jq '{batch_input: [.data.batch_results[] | {ciphertext}]}' |
               bao write -format=json transit/decrypt/data - | jq -r '.data.batch_results[].plaintext'"#,
            "aGk= aG8=",
        ),
    ] {
        assert_has(bao(script).unwrap().split_whitespace().collect::<Vec<_>>().join(" "), printed);
    }
    assert_has(
        bao("bao write -f transit/keys/data/rotate").unwrap_err().to_string(),
        "keywright rotate data",
    );
    assert_has(bao("bao read transit/keys/absent").unwrap_err().to_string(), "No value found");
}

#[test]
#[ignore = "make test-clients"]
fn cosign_sops_flux_and_opentofu_work_through_rotations_a_move_and_a_restart() {
    let mut lab = Lab::with_signer(&[]);
    let mut reader = Reader::open(&lab, "transit-programs.md");
    // Whatever is not on loopback goes to a port where nothing listens.
    reader.run(&format!("PATH={}:$PATH; HTTPS_PROXY=http://127.0.0.1:1", PROGRAMS.display()));
    reader.follow_through("OpenTofu");
    let shop = lab.namespace("shop");
    let rsa = "keys: [{algorithm: RS256, retainFor: forever}], rotation: {publishAhead: 0s}";
    shop.apply(&key_object("rsa", rsa));
    shop.await_ready(KEY_OBJECTS, "rsa");
    reader.run("cosign generate-key-pair --kms hashivault://rsa && keywright -n shop public-key rsa | diff - cosign.pub");

    let sign = |key: &str, round| {
        reader.run(&format!(
            "cosign sign-blob --key hashivault://{key} --use-signing-config=false --tlog-upload=false \
             --bundle {key}-{round}.json app.tar"
        ));
    };
    let verifies = |key: &str, round| {
        let verify = format!(
            "cosign verify-blob --key hashivault://{key} --insecure-ignore-tlog --bundle {key}-{round}.json app.tar"
        );
        reader.run(&format!("{verify} >log 2>&1 && echo yes || cat log"))
    };
    let vault = Server::start("vault").unwrap();
    lab.cluster.apply_provider("vault", &vault.access.account).unwrap();
    for round in 1..=3 {
        ["releases", "rsa"].iter().for_each(|key| sign(key, round));
        if round < 3 {
            ["releases", "rsa", "secrets"].iter().for_each(|name| shop.rotate(name));
        }
    }
    shop.patch(KEY_OBJECTS, "secrets", json!({"spec": {"providerRef": {"name": "vault"}}}));
    eventually_eq!(shop.get(KEY_OBJECTS, "secrets")["status"]["migration"]["phase"], "Draining");
    lab.restart();

    let shop = lab.namespace("shop");
    for key in ["releases", "rsa"] {
        assert_eq!([1, 2, 3].map(|round| verifies(key, round)), ["yes"; 3], "{key}");
        shop.keywright(
            &[
                "revoke",
                key,
                &text(&shop.version(key, 2)["id"]),
                "--reason=compromised",
                "--yes",
                "--wait",
            ],
            "",
        )
        .unwrap();
        eventually!(verifies(key, 2) != "yes");
        assert_eq!([1, 3].map(|round| verifies(key, round)), ["yes"; 2], "{key}");
    }
    // cosign also reads what `sign-file` writes.
    reader.run(
        "keywright -n shop sign-file releases app.tar --service-account ci --signature app.sig
         keywright -n shop public-key releases >releases.pub
         cosign verify-blob --key releases.pub --insecure-ignore-tlog --signature app.sig app.tar",
    );

    assert_has(reader.run("sops decrypt secret.enc.yaml"), "password: hunter2");
    assert_eq!(
        reader.run("grep -c hunter2 terraform.tfstate || true; tofu output -raw secret"),
        "0\nhunter2"
    );
    flux_decrypts(&lab, &fs::read_to_string(lab.folder.path().join("secret.enc.yaml")).unwrap());
    // Written again, they depend on the new backend alone.
    reader.run("sops rotate --in-place secret.enc.yaml; tofu apply -auto-approve -replace terraform_data.secret");
    let first = text(&shop.version("secrets", 1)["id"]);
    shop.keywright(&["revoke", "secrets", &first, "--reason=superseded", "--yes", "--wait"], "")
        .unwrap();
    assert_has(reader.run("sops decrypt secret.enc.yaml"), "password: hunter2");
    assert_eq!(reader.run("tofu output -raw secret"), "hunter2");
}

/// With the settings of `docs/transit-programs.md`.
fn flux_decrypts(lab: &Lab, manifest: &str) {
    let (home, shop) = (lab.namespace("flux-system"), lab.namespace("shop"));
    home.kubectl(&["create", "serviceaccount", "sops"], "").unwrap();
    let binding = [
        "create",
        "rolebinding",
        "flux",
        "--clusterrole=keywright-encrypt",
        "--serviceaccount=flux-system:sops",
    ];
    shop.kubectl(&binding, "").unwrap();
    let instances =
        json!({"instances": [{"address": lab.signer().url, "loginPath": "auth/kubernetes/login"}]});
    home.kubectl(
        &["create", "configmap", "sops-vault", &format!("--from-literal=config.yaml={instances}")],
        "",
    )
    .unwrap();
    let flux = Flux::start_with(lab, Some("shop"), |command, spec| {
        command.args([
            "--sops-vault-configmap=sops-vault",
            "--feature-gates=ObjectLevelWorkloadIdentity=true",
        ]);
        command.env("VAULT_CACERT", &lab.signer().ca);
        spec["decryption"] = json!({"provider": "sops", "serviceAccountName": "sops"});
    });
    flux.commit(manifest);
    assert_eq!(secret_bytes(&shop.get("secrets", "database"), "password"), b"hunter2");
    eventually!(lab.signer().process.log().contains("system:serviceaccount:flux-system:sops"));
}

#[test]
#[ignore = "make test-clients"]
fn a_sops_file_of_vaults_opens_with_a_new_address_and_then_needs_vault_no_more() {
    let lab = Lab::with_signer(&[]);
    let (team, server) = (lab.namespace("team"), Server::start("vault").unwrap());
    let mut account = server.access.account.clone();
    account.spec["adoptable"] = json!([{"namespace": "team", "keys": ["*"]}]);
    lab.cluster.apply_provider("vault", &account).unwrap();
    let (vault, address) = Transit::at_vault(&server);
    vault.put("keys/legacy-files", json!({}));
    let token = team.account_with("app", &["encrypt"]);
    let sops = |script: &str| {
        with_env(&team, "app", &format!("PATH={}:$PATH; {script}", PROGRAMS.display())).unwrap()
    };
    sops(&format!(
        "echo 'word: hunter2' >file.yaml; VAULT_TOKEN={} VAULT_NAMESPACE={} \
         sops encrypt --in-place --hc-vault-transit {address}/v1/transit/keys/legacy-files file.yaml",
        vault.token, vault.namespace
    ));
    let key = "{algorithm: A256GCM, import: {backendKey: 'legacy-files/*'}}";
    team.apply(&key_object(
        "legacy-files",
        &format!("keys: [{key}], providerRef: {{name: vault}}"),
    ));
    team.await_ready(KEY_OBJECTS, "legacy-files");
    team.patch(KEY_OBJECTS, "legacy-files", json!({"spec": {"providerRef": {"name": "software"}}}));
    let ours = Transit::at_signer(&lab, &token);
    eventually!(ours.put("encrypt/legacy-files", json!({"plaintext": ""}))["key_version"] != 1);

    sops(&format!(
        "sed -i \"s,{address},$VAULT_ADDR,\" file.yaml; sops rotate --in-place file.yaml"
    ));
    drop(server);
    assert_eq!(sops("sops decrypt file.yaml"), "word: hunter2\n");
}
