//! The verbs for people, with nothing but a kubeconfig.

use std::process::Command;

use keywright_e2e::{binary, output};
use serde_json::{Value, json};

use crate::{
    import_export::{new_key, openssl},
    interop::{TOOLS, python},
    lab::*,
};

/// The exit code, and standard output followed by standard error.
pub fn run(space: &Space<'_>, arguments: &[&str]) -> (i32, String) {
    let ended = space
        .lab
        .cluster
        .keywright()
        .unwrap()
        .args(["-n", &space.name])
        .args(arguments)
        .stdin(std::process::Stdio::null())
        .output()
        .unwrap();
    (
        ended.status.code().unwrap(),
        String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap(),
    )
}

#[track_caller]
pub fn expect(space: &Space<'_>, arguments: &[&str], code: i32, words: &[&str]) {
    let (seen, said) = run(space, arguments);
    assert_eq!(seen, code, "{said}");
    words.iter().for_each(|words| assert_has(&said, words));
}

#[test]
fn a_token_is_followed_from_signing_to_revocation() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: ES256}, {algorithm: A256GCM}]");
    eventually_eq!(run(&team, &["sign", "api"]).0, 0);
    let token = team
        .keywright(
            &["sign", "api", "--claim", "sub=alice", "--claims", "-", "--ttl", "10m"],
            r#"{"n": 1}"#,
        )
        .unwrap();
    let (token, kid) = (token.trim(), team.signing_kid("api"));
    assert_has(
        team.keywright(&["verify", "api"], &format!("Bearer {token}\r\n")).unwrap(),
        r#""sub":"alice""#,
    );
    expect(&team, &["verify", "api", token, "--audience", "bank"], 1, &["WrongAudience"]);
    expect(&team, &["sign", "api", "--ttl", "2h"], 3, &["LifetimeTooLong"]);
    expect(&team, &["sign", "../x"], 2, &["not a Kubernetes name"]);
    expect(&team, &["sign", "api", "--service-account", "default"], 3, &["Forbidden"]);
    assert_eq!(
        team.keywright(&["jwks", "api"], "").unwrap().trim(),
        team.file("api-jwks", "jwks.json")
    );
    let sealed =
        team.keywright(&["encrypt", "software:api", "--aad", "row 7"], "two\nlines").unwrap();

    expect(
        &team,
        &["rotate", "api"],
        0,
        &["will rotate at", "once verifiers have had publishAhead"],
    );
    expect(&team, &["rotate", "api", "--wait", "--timeout", "1s"], 1, &["stays requested"]);
    expect(&team, &["rotate", "api", "--now"], 0, &["has rotated", "es256 v2 is active"]);
    assert_eq!(
        team.keywright(&["decrypt", "api", "--aad", "row 7"], &sealed).unwrap(),
        "two\nlines"
    );
    expect(&team, &["status"], 0, &["a256gcm v2, es256 v2", "in 90d", "api-jwks"]);
    expect(
        &team,
        &["status", "api"],
        0,
        &["verifies", "expires in 7d", "SIGNS", "takes over in 90d", &kid],
    );
    expect(&team, &["status", "absent"], 3, &["no KeyObject team/absent"]);
    expect(&team, &["inspect", token], 0, &["software:api-es256-v1", "retained", "valid"]);

    expect(&team, &["revoke", "--", "-typo"], 2, &["--reason"]);
    expect(
        &team,
        &["revoke", "-typo", "--reason", "compromised"],
        3,
        &["no KeyObject here shows the kid"],
    );
    expect(
        &team,
        &["revoke", &kid, "--reason", "compromised", "--wait"],
        0,
        &[&format!(r#"revoke: [{{kid: "{kid}", reason: compromised}}]"#), "holds the standby too"],
    );
    eventually!(run(&team, &["verify", "api", token]).1.contains("Revoked"));
    expect(&team, &["inspect", token], 1, &["invalid (Revoked)", "as compromised"]);
    expect(&team, &["inspect", "junk"], 1, &["Malformed"]);

    let before = team.kids("api-jwks");
    expect(
        &team,
        &["revoke", "api", "--all", "--reason", "compromised", "--wait"],
        0,
        &["A new es256 key takes over"],
    );
    assert!(team.kids("api-jwks").is_disjoint(&before));
    let listed: Value = serde_json::from_str(
        &team
            .keywright(&["status", "-A", "-l", "!absent", "--context", "local", "-o", "json"], "")
            .unwrap(),
    )
    .unwrap();
    assert_eq!(listed["keyObjects"][0]["status"]["keyID"], "software:api");
    assert_has(team.keywright(&["status", "-o", "yaml"], "").unwrap(), "keyID: software:api");

    std::os::unix::fs::symlink(binary().unwrap(), lab.folder.path().join("kubectl-keywright"))
        .unwrap();
    assert_has(
        output(
            lab.cluster.kubectl().env("PATH", lab.folder.path()).args([
                "keywright",
                "status",
                "-A",
            ]),
            "",
        )
        .unwrap(),
        "team/api",
    );
}

#[test]
fn the_verbs_tell_the_truth_about_imported_and_leftover_keys() {
    let lab = Lab::with_signer(&[]);
    let (team, elsewhere) = (lab.namespace("team"), lab.namespace("elsewhere"));
    let (key, file) = (openssl("pkey", &new_key()), lab.folder.path().join("leak.pem"));
    std::fs::write(&file, &key).unwrap();
    let import = ["import", file.to_str().unwrap(), "-o", "json"];
    let mut manifest: Value = serde_json::from_str(&team.keywright(&import, "").unwrap()).unwrap();
    team.pair("another", "keys: [{algorithm: ES256}, {algorithm: HS256}]");
    team.apply(
        &[
            profile("leak", "keyObjects: [{name: leak}]"),
            profile("mac", "keyObjects: [{name: another}], algorithms: [HS256]"),
        ]
        .concat(),
    );
    ["leak", "mac"].iter().for_each(|name| team.await_ready(PROFILES, name));
    let without_kid = text(
        &python(
            "pyjwt_sign",
            json!({"claims": {"n": 12_345_678_901_234_567_890u64}, "key": key, "alg": "ES256"}),
        )
        .unwrap(),
    );
    eventually_eq!(run(&team, &["verify", "leak", &without_kid]).0, 0);
    expect(&team, &["inspect", &without_kid], 0, &["team/leak"]);
    expect(&team, &["inspect", &without_kid, "--profile", "typo"], 3, &["no SigningProfile"]);
    expect(&team, &["decrypt", "another"], 1, &["Malformed"]);

    expect(&team, &["revoke", "leak", "typo", "--reason=compromised"], 3, &["nothing was revoked"]);
    expect(&team, &["revoke", "leak", "--dryrun", "--reason=compromised"], 3, &["not a flag"]);
    assert_eq!(
        team.get(KEY_OBJECTS, "leak")["metadata"]["annotations"]["keywright.dev/revoke"],
        "[]"
    );
    let line = team
        .keywright(&["revoke", "leak", "--all", "--reason=compromised", "--wait", "-o", "json"], "")
        .unwrap();
    manifest["spec"]["revoke"] = serde_json::from_str::<Value>(&line).unwrap()["revoke"].take();
    ["leak", "another"].iter().for_each(|name| team.delete(KEY_OBJECTS, name));
    eventually!(team.get("secrets", "leak-import").is_null());
    expect(&team, &import, 3, &["this key is revoked"]);
    expect(&team, &["gc", "another", "--destroy"], 1, &["have not expired yet"]);

    // The committed line holds with no ledger at all.
    team.delete(KEY_OBJECTS, "leak");
    lab.kubectl(&[
        "delete",
        "secrets",
        "-n",
        "keywright-system",
        "-l",
        "keywright.dev/kind=ledger",
    ]);
    elsewhere.offer("leak-import", &[("key", key.as_bytes())]);
    elsewhere.apply(&manifest.to_string());
    eventually_eq!(elsewhere.version("leak", 1)["state"], "Revoked");
}

#[test]
fn on_a_terminal_revoking_asks_first() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let answer = |answer: &str| {
        let mut terminal = Command::new(TOOLS.join("python"));
        terminal
            .args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"])
            .arg(binary().unwrap())
            .env("KUBECONFIG", &lab.cluster.kubeconfig);
        output(
            terminal.args(["revoke", "api", "--all", "--reason=superseded", "-n", "team"]),
            answer,
        )
        .unwrap()
    };
    assert_has(answer("\n"), "Nothing was revoked");
    assert!(
        team.get(KEY_OBJECTS, "api")["metadata"]["annotations"]["keywright.dev/revoke"].is_null()
    );
    assert_has(answer("y\n"), "Go on? [y/N]");
    eventually_eq!(team.revoked("api-jwks").len(), 2);
}

#[test]
fn import_makes_a_key_object_and_gc_destroys_only_what_is_deleted_and_only_when_told() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let file = lab.folder.path().join("Old Key.pem");
    std::fs::write(&file, new_key()).unwrap();
    let file = file.to_str().unwrap();
    expect(&team, &["import", file, "--algorithm", "RS256"], 3, &["KeyMismatch"]);
    let manifest = team.keywright(&["import", file, "--kid", "old-1"], "").unwrap();
    assert_eq!(team.version("old-key", 1)["active"], true);
    team.keywright(&["lint", "-f", "-"], &manifest).unwrap();
    expect(&team, &["import", file], 3, &["exists"]);

    team.pair("kept", ES256);
    team.delete(KEY_OBJECTS, "old-key");
    let listed: Value =
        serde_json::from_str(&team.keywright(&["gc", "-A", "-o", "json"], "").unwrap()).unwrap();
    assert_eq!(
        (items(&listed).len(), &listed[0]["name"], &listed[0]["keys"]),
        (1, &json!("old-key"), &json!(2))
    );
    expect(&team, &["gc", "kept", "--destroy"], 3, &["no deleted KeyObject named kept"]);
    expect(&lab.namespace("other"), &["gc", "--destroy"], 0, &["No ledgers"]);
    assert_eq!(team.ledgers("old-key").len(), 1);
    expect(&team, &["gc", "--destroy"], 0, &["Destroyed the keys of team/old-key"]);
    assert_eq!((team.ledgers("old-key").len(), team.ledgers("kept").len()), (0, 1));
}

#[test]
fn doctor_finds_each_fault_and_says_its_fix() {
    let mut lab = Lab::new();
    lab.namespace("team").pair("api", ES256);
    expect(&lab.namespace("team"), &["doctor"], 0, &["ok    JWKS"]);

    lab.kill_operator();
    let team = lab.namespace("team");
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"revoke": [{"kid": team.signing_kid("api")}]}}));
    team.delete("configmaps", "keywright-jwks");
    lab.kubectl(&["delete", "keyprovider/software", "clusterrolebinding/keywright-signer"]);
    lab.kubectl(&["delete", "rolebinding/keywright-signer", "--namespace=keywright-system"]);
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/export";
    lab.kubectl(&[
        "patch",
        "crd",
        "keyobjects.keywright.dev",
        "--type=json",
        "-p",
        &json!([{"op": "remove", "path": field}]).to_string(),
    ]);
    eventually!(run(&team, &["doctor"]).1.contains("no operator holds the Lease"));
    let findings = [
        "it lacks spec.export",
        "does not reach the webhook",
        "keywright-signer may not list",
        "update leases.coordination.k8s.io",
        "there is no KeyProvider",
        "team/api-jwks still has the revoked key",
        "team/keywright-jwks is missing",
        "fix: ",
    ];
    expect(&team, &["doctor"], 1, &findings);
}

#[test]
fn a_no_on_standard_input_is_honoured_and_other_input_is_left_for_the_script() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    for name in ["a", "b"] {
        team.apply(&key_object(name, ES256));
        team.await_ready(KEY_OBJECTS, name);
        team.delete(KEY_OBJECTS, name);
    }
    team.keywright(&["account", "create", "ci"], "a long enough password").unwrap();
    let script = |lines: &str| {
        let (binary, kubeconfig) = (binary().unwrap(), &lab.cluster.kubeconfig);
        let (binary, kubeconfig) = (binary.display(), kubeconfig.display());
        lab.shell(&format!(
            "k() {{ '{binary}' --kubeconfig '{kubeconfig}' -n team \"$@\" >&2; }}; {lines}"
        ))
    };
    for verb in ["gc --destroy", "revoke api --all --reason=superseded", "account delete ci"] {
        let ways = format!("echo n | k {verb} || echo $?; echo No >no; k {verb} <no || echo $?");
        assert_eq!(script(&ways), "1\n1\n", "{verb}");
    }
    assert_eq!((team.ledgers("a").len(), team.revoked("api-jwks").len()), (1, 0));
    script(r"printf 'a\nb\n' | while read -r name; do k gc $name --destroy; done");
    assert_eq!((team.ledgers("a").len(), team.ledgers("b").len()), (0, 0));
}

#[test]
fn gc_lists_the_ledgers_no_more_often_for_many_than_for_one() {
    let mut lab = Lab::new();
    let team = lab.namespace("team");
    let names: Vec<String> = (0..12).map(|number| format!("k{number}")).collect();
    names.iter().for_each(|name| team.apply(&key_object(name, ES256)));
    for name in &names {
        team.await_ready(KEY_OBJECTS, name);
        team.delete(KEY_OBJECTS, name);
    }
    lab.kill_operator();
    let lists = || -> u64 {
        let metrics = lab.cluster.api.get("/metrics").unwrap().text;
        let parts = [
            "apiserver_request_total{",
            r#"resource="secrets""#,
            r#"scope="namespace""#,
            r#"verb="LIST""#,
        ];
        let series = metrics.lines().filter(|line| parts.iter().all(|part| line.contains(part)));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    };
    let [one, many] = ["k0", "-A"].map(|which| {
        let before = lists();
        expect(&lab.namespace("team"), &["gc", which, "--destroy"], 0, &["Destroyed"]);
        lists() - before
    });
    assert!(one > 0 && many <= one + 2, "{one} and {many}");
    assert_eq!(lab.system().list("secrets", "keywright.dev/kind%3Dledger"), [Value::Null; 0]);
}
