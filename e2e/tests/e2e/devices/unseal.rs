//! OpenBao's auto-unseal, through the transit API, by a key on a TPM.

use std::{fs, process::Command};

use keywright_e2e::{Http, Process, free_port};

use super::*;
use crate::transit::{Transit, start_proxy};

#[test]
fn openbao_unseals_by_a_key_on_a_tpm_after_a_restart_and_a_rotation() {
    let mut lab = Lab::with_signer(&[]);
    let tpm = Swtpm::start().unwrap();
    let _agent = lab.agent("one").with_tpm(&tpm).started().unwrap();
    lab.offer_device("tpm2", json!({}));
    let team = lab.namespace("team");
    let spec = "keys: [{algorithm: RSA-OAEP-256}], providerRef: {name: tpm2}, rotation: {publishAhead: 0s}";
    team.apply(&key_object("unseal", spec));
    team.await_ready(KEY_OBJECTS, "unseal");
    let token = team.account_with("bao", &["encrypt"]);
    let await_tpm = |lab: &Lab| {
        let caller = Transit::at_signer(lab, &token);
        let sealed = caller.put("encrypt/unseal", json!({"plaintext": "aGk="}));
        caller.put("decrypt/unseal", json!({"ciphertext": sealed["ciphertext"]}));
    };
    await_tpm(&lab);

    let (folder, address) = (lab.folder.path().to_owned(), format!("127.0.0.1:{}", free_port()));
    let (_proxy, proxy) = start_proxy(&lab, &lab.signer().url, &token);
    let seal =
        json!({"address": proxy, "token": "unused", "mount_path": "transit", "key_name": "unseal"});
    let cluster = format!("127.0.0.1:{}", free_port());
    let config = json!({
        "storage": {"raft": {"path": folder, "node_id": "one", "performance_multiplier": "1"}},
        "api_addr": format!("http://{address}"),
        "cluster_addr": format!("https://{cluster}"),
        "listener": {"tcp": {"address": address, "cluster_address": cluster, "tls_disable": true}},
        "seal": {"transit": seal},
    });
    fs::write(folder.join("bao.json"), config.to_string()).unwrap();
    let api = Http::new(&format!("http://{address}"), None).unwrap();
    let start = |path: &str| {
        let mut command = Command::new(keywright_test_backends::bao().unwrap());
        command.args(["server", "-config=bao.json"]).current_dir(&folder).env("HOME", &folder);
        let mut server = Process::start(&mut command, &folder, "bao").unwrap();
        server.wait_until(|| api.get(path)?.ok().map(drop)).unwrap();
        server
    };

    let server = start("/v1/sys/seal-status");
    let shares = json!({"recovery_shares": 1, "recovery_threshold": 1});
    let root = api
        .with_token(&text(&api.post("/v1/sys/init", &shares).unwrap().ok().unwrap()["root_token"]));
    eventually!(root.post("/v1/cubbyhole/note", &json!({"kept": "yes"})).unwrap().ok().is_ok());
    drop(server);
    let assert_unseals = || {
        let _server = start("/v1/sys/health");
        eventually_eq!(root.get("/v1/cubbyhole/note").unwrap().json()["data"]["kept"], "yes");
    };
    assert_unseals();
    team.rotate("unseal");
    lab.restart();
    await_tpm(&lab);
    assert_unseals();
    assert_has(lab.signer().process.log(), "tpm2:unseal-rsa-oaep-256-v2");
}
