//! `doctor --exercise`, and the signer's own identity.

use std::process::Stdio;

use keywright_test_backends::Server;

use super::*;

const DOCTOR: &str = "doctor --exercise -n team --provider";

fn exercise(lab: &Lab, flags: &str) -> (Option<i32>, String) {
    let command = format!("{DOCTOR} {flags}");
    let run = lab.cluster.keywright().unwrap().args(command.split(' ')).output().unwrap();
    (run.status.code(), String::from_utf8([run.stdout, run.stderr].concat()).unwrap())
}

fn leftovers(lab: &Lab) -> String {
    let kinds = "keyobjects,serviceaccounts,roles,rolebindings";
    lab.kubectl(&["get", kinds, "-A", "-l", "keywright.dev/exercise", "-o", "name"])
}

fn row<'a>(report: &'a str, algorithm: &str) -> Vec<&'a str> {
    let line = report.lines().find(|line| line.starts_with(&format!("{algorithm} ")));
    line.expect(report).split_whitespace().skip(1).collect()
}

#[test]
fn a_device_is_exercised_and_left_clean_also_after_an_interruption_and_a_kill() {
    let lab = Lab::with_signer(&[]);
    let (hsm, team) = (lab.hsm("hsm"), lab.namespace("team"));
    let _agent = lab.agent("one").with_hsm(&hsm).unwrap().started().unwrap();
    lab.offer_device("pkcs11", json!({}));
    eventually_eq!(lab.ready_nodes("pkcs11"), ["one"]);
    let (code, said) = exercise(&lab, "pkcs11 --algorithms ML-DSA-44");
    assert!(code == Some(3) && said.contains("it has ES256"), "{said}");

    for signal in ["INT", "KILL"] {
        let command = format!("{DOCTOR} pkcs11");
        let mut doctor = lab.cluster.keywright().unwrap();
        let mut run = doctor.args(command.split(' ')).stderr(Stdio::null()).spawn().unwrap();
        eventually!(keys_in(&hsm) > 0);
        let kill = ["-c", r#"kill -s "$0" "$1""#, signal, &run.id().to_string()];
        keywright_e2e::output(std::process::Command::new("sh").args(kill), "").unwrap();
        assert!(!run.wait().unwrap().success());
        let is_clean = leftovers(&lab).is_empty() && keys_in(&hsm) == 0;
        assert_eq!(is_clean, signal == "INT");
    }

    let (code, report) =
        exercise(&lab, "pkcs11 --algorithms ES256,PS256,HS256,A256GCM,RSA-OAEP-256");
    assert_eq!(code, Some(0), "{report}");
    assert_has(&report, "Device: SoftHSM project");
    assert_eq!(row(&report, "PS256"), ["ok", "ok", "-", "ok"]);
    assert_eq!(row(&report, "A256GCM"), ["ok"; 4]);
    assert_eq!((leftovers(&lab), keys_in(&hsm)), (String::new(), 0));

    let tpm = Swtpm::start().unwrap();
    let _agent = lab.agent("two").with_tpm(&tpm).started().unwrap();
    lab.offer_device("tpm2", json!({}));
    eventually_eq!(lab.ready_nodes("tpm2"), ["two"]);
    let on_tpm =
        |entry: &str| key_object("api", &format!("keys: [{entry}], providerRef: {{name: tpm2}}"));
    assert_has(team.refusal(&on_tpm("{algorithm: HS256, bytes: 64}")), "remove bytes");
}

#[test]
fn a_signer_logs_in_by_signer_auth_and_the_exercise_shows_when_that_fails() {
    let (lab, server) = (Lab::with_signer(&[]), Server::start("vault").unwrap());
    lab.namespace("team");
    let mut account = server.access.account.clone();
    account.spec["vault"]["signerAuth"] =
        json!({"tokenSecretRef": {"name": "signing", "key": "token"}});
    lab.cluster.apply_provider("vault", &account).unwrap();
    eventually_eq!(provider_condition(&lab, "vault", "Ready")["status"], "True");
    let (code, report) = exercise(&lab, "vault --algorithms ES256");
    assert_eq!((code, row(&report, "ES256")), (Some(1), vec!["ok", "FAIL", "-", "ok"]));

    let token =
        format!("--from-literal=token={}", server.access.signer.as_ref().unwrap().secret["token"]);
    lab.system().kubectl(&["create", "secret", "generic", "signing", &token], "").unwrap();
    let (code, report) = exercise(&lab, "vault --algorithms ES256,A256GCM -o json");
    assert!(code == Some(0) && report.contains(r#""disable""#), "{report}");
    assert_eq!(server.live_keys().unwrap(), [""; 0]);
}
