//! `keywright backup` and `keywright restore`.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use keywright_e2e::output;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{interop::python, lab::*};

/// A place outside any cluster, with an identity that the real `age-keygen` has made.
pub struct Safe {
    folder: TempDir,
    recipient: String,
}

impl Safe {
    pub fn new() -> Self {
        let mut safe = Self { folder: tempfile::tempdir().unwrap(), recipient: String::new() };
        safe.shell("age-keygen -o identity");
        safe.recipient = safe.shell("age-keygen -y identity").trim().into();
        safe
    }

    fn shell(&self, script: &str) -> String {
        output(Command::new("sh").args(["-c", script]).current_dir(&self.folder), "").unwrap()
    }

    /// The exit code, and all that was said.
    fn run(&self, lab: &Lab, line: &str) -> (i32, String) {
        let mut command = lab.cluster.keywright().unwrap();
        let ended =
            command.args(line.split_whitespace()).current_dir(&self.folder).output().unwrap();
        (
            ended.status.code().unwrap(),
            String::from_utf8([ended.stderr, ended.stdout].concat()).unwrap(),
        )
    }

    #[track_caller]
    pub fn expect(&self, lab: &Lab, line: &str, code: i32) -> String {
        let (ended, said) = self.run(lab, line);
        assert_eq!(ended, code, "{line}\n{said}");
        said
    }

    #[track_caller]
    pub fn back_up(&self, lab: &Lab, file: &str) {
        self.expect(lab, &format!("backup {file} --recipient {}", self.recipient), 0);
    }

    #[track_caller]
    pub fn restore(&self, lab: &Lab, words: &str, code: i32) -> String {
        self.expect(lab, &format!("restore --identity identity {words}"), code)
    }
}

fn revoke(space: &Space<'_>, name: &str, kid: &str) {
    space.keywright(&["revoke", name, "--reason=compromised", "--wait", "--", kid], "").unwrap();
    // Only the records know of it now.
    space.annotate(KEY_OBJECTS, name, "keywright.dev/revoke", Value::Null);
}

fn own_secrets(lab: &Lab) -> Vec<Value> {
    lab.system().list("secrets", "keywright.dev/kind")
}

#[test]
fn back_up_revoke_restore_leaves_the_key_revoked_and_drops_no_newer_one() {
    let (mut lab, safe) = (Lab::with_signer(&[]), Safe::new());
    let team = lab.namespace("team");
    let app = team.workload();
    team.pair("api", ES256);
    team.pair("lost", &format!("{ES256}, deletionPolicy: Destroy"));
    let (leaked, kid, of_lost) = (app.sign("api"), team.signing_kid("api"), app.sign("lost"));
    lab.settle();
    let lost_set = team.file("lost-jwks", "jwks.json");
    safe.back_up(&lab, "old");
    let mode = fs::metadata(safe.folder.path().join("old")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    assert_has(safe.expect(&lab, &format!("backup old -r {}", safe.recipient), 3), "--force");
    let elsewhere = format!("backup other -r {} --operator-namespace team", safe.recipient);
    assert_has(safe.expect(&lab, &elsewhere, 3), "no key would be saved");
    assert_eq!(safe.shell("ls -A"), "identity\nold\n");
    let inside = safe.shell("age -d -i identity old");
    assert!(inside.starts_with(r#"{"format":1,"#) && !inside.contains("ca.key"), "{inside}");

    revoke(&team, "api", &kid);
    team.keywright(&["rotate", "api", "--now", "--wait"], "").unwrap();
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"every": "30d"}}}));
    team.delete(KEY_OBJECTS, "lost");
    eventually!(team.ledgers("lost").is_empty());
    eventually_eq!(team.version("api", 2)["privatePart"], "Destroyed");
    lab.settle();
    let (newer, files) = (app.sign("api"), team.get("configmaps", "api-jwks")["data"].clone());

    let before = own_secrets(&lab)
        .into_iter()
        .filter(|secret| secret["type"] == "keywright.dev/ledger")
        .collect::<Vec<_>>();
    let plan = safe.restore(&lab, "old --dry-run", 0);
    assert_has(&plan, "ledger team/lost: create: 2 keys, 0 revoked");
    assert_has(&plan, "KeyObject team/api keeps its spec");
    assert!(!plan.contains("ledger team/api") && team.ledgers("lost").is_empty(), "{plan}");
    safe.restore(&lab, "old", 0);
    team.await_ready(PROFILES, "lost");
    lab.settle();
    assert!(before.iter().all(|secret| own_secrets(&lab).contains(secret)));
    assert_eq!(team.get("configmaps", "api-jwks")["data"], files);
    assert_eq!(team.get(KEY_OBJECTS, "api")["spec"]["rotation"]["every"], "30d");
    assert_eq!([app.verdict("api", &leaked), app.verdict("api", &newer)], ["Revoked", "valid"]);
    assert_eq!(
        (team.file("lost-jwks", "jwks.json"), app.verdict("lost", &of_lost)),
        (lost_set, "valid".into())
    );
    assert_has(safe.restore(&lab, "old", 0), "nothing to write");

    // A damaged ledger is not written over. Once it is gone, the profile's history still knows.
    let name = text(&before[0]["metadata"]["name"]);
    lab.system().patch("secrets", &name, json!({"stringData": {"ledger.json": "{"}}));
    assert_has(safe.restore(&lab, "old", 1), "save a copy of it");
    lab.system().delete("secrets", &name);
    safe.restore(&lab, "old", 0);
    team.await_ready(KEY_OBJECTS, "api");
    eventually_eq!(team.ledgers("api")[0]["versions"][0]["state"], "Revoked");
    assert_eq!([app.verdict("api", &leaked), app.verdict("api", &newer)], ["Revoked", "valid"]);

    // A revocation that no operator had seen when the backup was taken holds too.
    lab.kill_operator();
    let team = lab.namespace("team");
    team.patch(
        KEY_OBJECTS,
        "lost",
        json!({"spec": {"revoke": [{"kid": team.signing_kid("lost")}]}}),
    );
    fs::write(safe.folder.path().join("phrase"), "correct horse battery\n").unwrap();
    safe.expect(&lab, "backup new --passphrase-file phrase --work-factor 10", 0);
    team.patch(KEY_OBJECTS, "lost", json!({"spec": {"revoke": null}}));
    assert_has(safe.restore(&lab, "new", 3), "--passphrase-file");
    assert_has(safe.expect(&lab, "restore new --passphrase-file phrase", 0), "add 1 revocations");
    lab.start_operator();
    eventually_eq!(app.verdict("lost", &of_lost), "Revoked");

    // The next namespace of a name gets the keys only when it is named.
    lab.kubectl(&["delete", "namespace", "team", "--timeout=90s"]);
    let team = lab.namespace("team");
    assert_has(safe.restore(&lab, "old", 1), "restore with -n team");
    assert!(team.list(KEY_OBJECTS, "").is_empty());
    safe.restore(&lab, "old -n team", 0);
    team.await_ready(PROFILES, "api");
    assert!(team.revoked("api-jwks").contains(&kid) && !team.kids("api-jwks").contains(&kid));
}

#[test]
fn a_new_cluster_gets_the_same_jwks_bytes_and_old_tokens_verify() {
    let (lab, safe) = (Lab::with_signer(&[]), Safe::new());
    let (team, early) = (lab.namespace("team"), lab.namespace("early"));
    team.mark("label", "tier=gold");
    lab.system()
        .kubectl(&["create", "secret", "generic", "vault-token", "--from-literal=token=t"], "")
        .unwrap();
    let vault = "backend: vault, vault: {address: 'https://127.0.0.1:1', auth: {tokenSecretRef: {name: vault-token, key: token}}}";
    team.apply(&manifest("KeyProvider", "vault", vault));
    let narrowed = r#"{"spec":{"namespaceSelector":{"matchExpressions":[{"key":"closed","operator":"DoesNotExist"}]}}}"#;
    lab.kubectl(&["patch", "keyprovider", "software", "--type=merge", "-p", narrowed]);
    team.pair("api", "keys: [{algorithm: ES256}, {algorithm: RS256}, {algorithm: A256GCM}], export: {secretName: api}");
    team.pair("gone", ES256);
    early.pair("api", ES256);
    early.pair("quiet", ES256);
    let (app, early_app) = (team.workload(), early.workload());
    let (retained, of_gone, of_early) = (app.sign("api"), app.sign("gone"), early_app.sign("api"));
    let sealed = app.post("keyobjects/api/encrypt", json!({"plaintext": base64url("card")}));
    team.keywright(&["rotate", "api", "--now", "--wait"], "").unwrap();
    eventually!(part(&app.sign("api"), 0)["kid"] != part(&retained, 0)["kid"]);
    eventually_eq!(text(&part(&app.sign("api"), 0)["kid"]), team.signing_kid("api"));
    let leaked = app.sign("api");
    revoke(&team, "api", &text(&part(&leaked, 0)["kid"]));
    team.delete(PROFILES, "gone");
    lab.settle();
    let active = app.sign("api");
    let views = |space: &Space<'_>| {
        let maps = ["api-jwks", "gone-jwks", "keywright-jwks"]
            .map(|name| space.get("configmaps", name)["data"].take());
        (maps, space.get("secrets", "api")["data"].take(), space.signing_kid("api"))
    };
    let (before, quiet, old_kids) =
        (views(&team), early.file("quiet-jwks", "jwks.json"), early.kids("api-jwks"));
    safe.back_up(&lab, "backup");
    drop(lab);

    // Git has come first in one namespace, and has made new keys there.
    let lab = Lab::with_signer(&[]);
    let early = lab.namespace("early");
    early.pair("api", ES256);
    let (early_app, new_kids) = (early.workload(), early.kids("api-jwks"));
    let of_new = early_app.sign("api");
    assert_has(safe.restore(&lab, "backup --dry-run", 1), "Namespace team: create");
    assert!(!lab.kubectl(&["get", "namespaces"]).contains("team"));

    // It is cut off before the ledgers, and then goes on.
    lab.system().deny_writes("secrets");
    assert_has(safe.restore(&lab, "backup", 3), "the same command goes on");
    assert!(lab.namespace("team").list(KEY_OBJECTS, "").is_empty());
    lab.system().allow_writes();
    eventually_eq!(safe.run(&lab, "restore backup -i identity").0, 1);
    assert_has(safe.restore(&lab, "backup", 1), "the Secret vault-token, which no backup holds");
    lab.system()
        .kubectl(&["create", "secret", "generic", "vault-token", "--from-literal=token=t"], "")
        .unwrap();

    let team = lab.namespace("team");
    team.await_ready(PROFILES, "api");
    lab.settle();
    assert_eq!(views(&team), before);
    assert_eq!(early.file("quiet-jwks", "jwks.json"), quiet);
    assert_eq!(early.kids("api-jwks"), &old_kids | &new_kids);
    let app = team.workload();
    assert_eq!(
        [&retained, &leaked, &active].map(|token| app.verdict("api", token)),
        ["valid", "Revoked", "valid"]
    );
    assert_eq!([&of_early, &of_new].map(|token| early_app.verdict("api", token)), ["valid"; 2]);
    let job = json!({"jwks": team.file("gone-jwks", "jwks.json"), "token": of_gone});
    assert_eq!(python("pyjwt_verify", job).unwrap()["sub"], "alice");
    let opened = app.post("keyobjects/api/decrypt", json!({"ciphertext": sealed["ciphertext"]}));
    assert_eq!(opened["plaintext"], base64url("card"));
    assert_has(lab.kubectl(&["get", "namespace", "team", "--show-labels"]), "tier=gold");
    assert_has(lab.kubectl(&["get", "keyprovider", "software", "-o", "json"]), "DoesNotExist");

    // Nothing is destroyed until it is claimed, and a second restore does not take the claim back.
    revoke(&early, "api", &text(&part(&of_early, 0)["kid"]));
    let destroyed =
        || early.versions("api").iter().any(|version| version["privatePart"] == "Destroyed");
    early.await_condition(KEY_OBJECTS, "api", "AwaitingClaim", "");
    lab.settle();
    assert!(!destroyed());
    assert_has(safe.expect(&lab, "claim --all -A --dry-run", 0), "it claims 4 ledgers");
    assert_has(safe.expect(&lab, "claim --all -A", 0), "Claimed 4 ledgers");
    eventually!(destroyed());
    lab.settle();
    assert_has(safe.restore(&lab, "backup", 0), "nothing to write");
    assert_eq!(early_app.verdict("api", &of_early), "Revoked");
}

#[test]
fn a_deleted_account_stays_so_in_whichever_order_backups_are_restored() {
    let (lab, safe) = (Lab::new(), Safe::new());
    let account = |words: &[&str]| {
        lab.system().keywright(&[&["account"], words].concat(), "a long enough password").unwrap()
    };
    account(&["create", "gone"]);
    account(&["create", "again"]);
    safe.back_up(&lab, "older");
    for words in [["delete", "gone"], ["delete", "again"], ["create", "again"]] {
        account(&words);
    }
    safe.back_up(&lab, "newer");
    let again = lab.system().get("secrets", "account-again")["data"].take();
    drop(lab);

    for order in [["older", "newer", "older"], ["newer", "older", "newer"]] {
        let lab = Lab::new();
        for file in order {
            safe.restore(&lab, file, 0);
        }
        assert!(lab.system().get("secrets", "account-gone").is_null(), "{order:?}");
        assert_eq!(lab.system().get("secrets", "account-again")["data"], again);
        safe.restore(&lab, "older --accounts", 0);
        safe.restore(&lab, "newer", 0);
        assert!(!lab.system().get("secrets", "account-gone").is_null());
    }
}

#[test]
fn a_relabelled_secret_is_not_saved_as_a_ledger() {
    let (mut lab, safe) = (Lab::new(), Safe::new());
    lab.namespace("team").pair("api", ES256);
    lab.kill_operator();
    let ledger = lab.system().list("secrets", "keywright.dev/kind%3Dledger").remove(0);
    let metadata =
        json!({"name": "keywright-pin-attempts", "labels": ledger["metadata"]["labels"]});
    let copy =
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": ledger["data"]});
    lab.system().apply(&copy.to_string());
    let said = safe.expect(&lab, &format!("backup file --recipient {}", safe.recipient), 0);
    assert_has(said, "1 ledgers, 1 histories and 0 other Secrets");
}
