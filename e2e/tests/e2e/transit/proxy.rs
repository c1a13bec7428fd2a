//! `bao proxy`, which logs in for programs that read their token only once.

use std::fs;

use keywright_e2e::{Process, free_port};

use super::*;

/// With the configuration of `docs/transit-programs.md`. Also returns its address.
pub fn start_proxy(lab: &Lab, signer: &str, token: &str) -> (Process, String) {
    let (folder, address) = (lab.folder.path(), format!("127.0.0.1:{}", free_port()));
    let page = fs::read_to_string(repository().join("docs/transit-programs.md")).unwrap();
    let config = page.split("```hcl\n").find(|block| block.contains("auto_auth")).unwrap();
    let config = (config.split("```").next().unwrap())
        .replace("https://keywright-signer.keywright-system.svc", signer)
        .replace("/var/run/keywright", folder.to_str().unwrap())
        .replace("127.0.0.1:8100", &address);
    fs::write(folder.join("proxy.hcl"), config).unwrap();
    fs::write(folder.join("token"), token).unwrap();
    fs::copy(&lab.signer().ca, folder.join("ca.crt")).unwrap();
    let mut command = Command::new(keywright_test_backends::bao().unwrap());
    command
        .args(["proxy", "-config=proxy.hcl", "-log-level=warn"])
        .current_dir(folder)
        .env("HOME", folder);
    let (mut proxy, url) =
        (Process::start(&mut command, folder, "proxy").unwrap(), format!("http://{address}"));
    let api = Http::new(&url, None).unwrap();
    proxy.wait_until(|| api.get("/v1/auth/token/lookup-self")?.ok().map(drop)).unwrap();
    (proxy, url)
}

#[test]
fn the_proxy_outlasts_the_token_that_it_began_with() {
    // No ServiceAccount's token lives under ten minutes, so these are an account's.
    let lab = Lab::with_signer(&["--login-lifetime=10s"]);
    let (team, password) = (lab.namespace("team"), "correct horse battery staple");
    team.quick_keys("data", "{algorithm: A256GCM}");
    team.keywright(&["account", "create", "ci"], password).unwrap();
    team.kubectl(
        &["create", "rolebinding", "ci", "--clusterrole=keywright-encrypt", "--user=keywright:ci"],
        "",
    )
    .unwrap();
    let (url, ca) = (&lab.signer().url, lab.signer().ca.to_str().unwrap());
    let log_in = || {
        patiently(|| team.keywright(&["login", "ci", "--signer", url, "--ca", ca], password))
            .unwrap();
        let variables = team.keywright(&["env"], "").unwrap();
        assert_has(&variables, "export VAULT_NAMESPACE='team'");
        lab.shell(&(variables + "printf %s $VAULT_TOKEN"))
    };
    let first = Transit::at_signer(&lab, &log_in());
    assert_has(first.refusal("encrypt/data", json!({"plaintext": ""})), "set VAULT_NAMESPACE");

    let (_proxy, address) = start_proxy(&lab, url, &first.token);
    let api = Http::new(&address, None).unwrap();
    let program = Transit { api, token: "unused".into(), namespace: "team".into() };
    eventually_eq!(first.send("GET", "auth/token/lookup-self", &Value::Null).0, 403);
    fs::write(lab.folder.path().join("token"), log_in()).unwrap();
    program.put("encrypt/data", json!({"plaintext": ""}));
}
