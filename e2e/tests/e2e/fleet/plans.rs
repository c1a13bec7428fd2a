//! `plan`, `--dry-run`, `approve`, and the warnings of an edit. The simulation compares plans with
//! what then happens.

use serde_json::{Value, json};

use super::{as_lead, report, run, warnings};
use crate::lab::*;

fn steps(plan: &Value) -> Vec<String> {
    let step = |it: &Value| format!("{} {}", text(&it["version"]), text(&it["step"]));
    items(&plan["events"]).iter().map(step).collect()
}

#[test]
fn a_plan_changes_nothing_and_exits_with_4_when_something_would_be_lost() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    team.quick_keys("data", "{algorithm: A256GCM}");
    team.rotate("data");
    let lead = format!("{} --token-file lead.token", as_lead(&team));
    let stored = || {
        lab.settle();
        lab.kubectl(&[
            "get",
            "-A",
            "secrets,kwk,signingprofiles",
            "-ojsonpath={.items[*].metadata.resourceVersion}",
        ])
    };
    let before = stored();
    let plan = |flags: &str, yaml: &str| report(&team, &format!("plan -f - {lead}{flags}"), yaml);

    let (code, same) = plan("", &key_object("api", ES256));
    assert_eq!((code, &same["objects"], &same["events"]), (0, &json!([]), &json!([])));

    let (code, moved) = plan("", &key_object("api", "keys: [{name: es256, algorithm: ES384}]"));
    assert_has(moved["objects"].to_string(), "from ES256 to ES384");
    let signs = items(&moved["events"])
        .iter()
        .find(|it| it["step"] == "Signs" && it["algorithm"] == "ES384");
    let wait = time(&signs.unwrap()["at"]).duration_since(time(&moved["plannedAt"])).as_mins();
    assert_eq!((code, wait), (0, 65));
    for step in
        ["es256 v3 Made", "es256 v1 StopsSigning", "es256 v1 Unpublished", "es256 v1 Destroyed"]
    {
        assert!(steps(&moved).contains(&step.into()), "{step} in {moved}");
    }

    let data = |more: &str| key_object("data", &format!("keys: [{{algorithm: A256GCM{more}"));
    let (code, lost) = plan("", &data(", retainFor: 1d}], deleteAfter: 1s"));
    assert!(code == 4 && steps(&lost).contains(&"a256gcm v1 Destroyed".into()), "{lost}");
    assert_eq!(plan(" --delete", &data("}]")).0, 0);
    assert_eq!(plan("", &key_object("api", &format!("{ES256}, keyID: no-colon"))).0, 1);
    let (code, pruned) = plan(" --prune", &data("}], rotation: {publishAhead: 0s}"));
    assert!(code == 0 && steps(&pruned).contains(&"es256 v1 Unpublished".into()), "{pruned}");

    let (code, said) = run(&team, "rotate api --dry-run", "");
    assert!(code == 0 && said.contains("signs for team/api"), "{said}");
    let (code, said) =
        run(&team, "revoke data software:data-a256gcm-v2 --reason compromised --dry-run", "");
    assert!(
        code == 0 && said.contains("is revoked, FOR GOOD") && !said.contains("token"),
        "{said}"
    );
    assert_eq!(stored(), before);

    let ledger = team.workload().api.get("/v1/namespaces/team/keyobjects/data/ledger").unwrap();
    let versions = items(&ledger.json()["ledger"]["versions"]).to_vec();
    assert!(versions.len() == 3 && versions.iter().all(|it| it["material"]["live"] == ""));
    assert!(!ledger.text.contains("secretDigest"));
    let stranger = lab
        .signer()
        .api
        .with_token(&team.account("other", "resources: [signingprofiles], verbs: [get]"));
    assert_eq!(stranger.get("/v1/namespaces/team/keyobjects/data/ledger").unwrap().status, 403);
}

#[test]
fn an_edit_that_switches_the_algorithm_or_stops_all_signing_gets_a_warning() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", "keys: [{algorithm: RS256}]");
    let both = key_object("api", "keys: [{algorithm: RS256}, {algorithm: ES256}]");
    let with = |more: &str| profile("api", &format!("keyObjects: [{{name: api}}]{more}"));
    for (edit, other, reason) in [
        (&both, &with(""), "AlgorithmChanges"),
        (&with(", algorithms: [PS512]"), &both, "NoUsableKey"),
    ] {
        assert_has(warnings(&team, edit), reason);
        let (code, said) = run(&team, "lint --strict -f -", &format!("{edit}{other}"));
        assert!(code == 1 && said.contains(reason), "{said}");
    }
    let never = format!("{ES256}, rotation: {{window: {{cron: '0 0 31 2 *', duration: 1h}}}}");
    assert_has(
        team.refusal(&key_object("new", &never)),
        "spec.rotation.window.cron: \"0 0 31 2 *\" never comes",
    );
}

#[test]
fn a_partner_fetches_the_standby_before_it_is_approved() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let rotation = "rotation: {every: 1s, publishAhead: 0s, approval: Manual}";
    team.pair(
        "api",
        &format!("keys: [{{algorithm: ES256, certificate: {{subject: CN=api}}}}], {rotation}"),
    );
    team.await_condition(KEY_OBJECTS, "api", "Ready", "AwaitingApproval");
    let say = |line: &str| team.keywright(&line.split(' ').collect::<Vec<_>>(), "").unwrap();
    assert_has(say("approve api --dry-run"), "keywright public-key api --version 2");
    let key = say("public-key api --version 2");
    assert_has(say("certificate show api --version 2"), "BEGIN CERTIFICATE");
    let overdue = || lab.operator.as_ref().unwrap().metric("keywright_rings_overdue").unwrap();
    eventually_eq!(overdue(), 1.0);

    assert_eq!(run(&team, "approve api --version 3", "").0, 3);
    say("approve api --version 2");
    eventually_eq!(say("public-key api"), key);
    eventually!(text(&team.condition(KEY_OBJECTS, "api", "Ready")["message"]).contains("v3 waits"));
}
