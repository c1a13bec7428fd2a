//! Callers outside the cluster.

use std::{fs, os::unix::fs::PermissionsExt, process::Command, thread};

use keywright_e2e::{Http, Reply, Signer, free_port, output, repository};
use serde_json::{Value, json};

use crate::{interop::TOOLS, lab::*};

#[test]
fn an_account_signs_and_encrypts_with_no_kubeconfig() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(
        &[
            key_object("api", ES256),
            key_object("data", "keys: [{algorithm: A256GCM}]"),
            profile("api", "keyObjects: [{name: api}], token: {subject: Caller}"),
        ]
        .concat(),
    );
    let refused =
        |arguments: &[&str], input| team.keywright(arguments, input).unwrap_err().to_string();
    assert_has(refused(&["account", "create", "ci"], "short"), "12 to 1024 characters");
    assert_has(refused(&["account", "create", "ci"], "two lines\nof a password"), "one line");
    assert_has(refused(&["account", "create", "system:admin"], PASSWORD), "not an account's name");
    assert_has(refused(&["account", "passwd", "ci"], PASSWORD), "no account ci");
    let decoy = salt(&lab.signer().api, "ci");
    // As Windows saves it, and with its ö in two code points.
    let saved = format!("\u{feff}{}\r\n", PASSWORD.replace('ö', "o\u{308}"));
    assert_has(
        team.keywright(&["account", "create", "ci"], &saved).unwrap(),
        "--user keywright:ci",
    );
    assert_has(refused(&["account", "create", "ci"], PASSWORD), "exists");
    let listed: Value =
        serde_json::from_str(&team.keywright(&["account", "list", "-o", "json"], "").unwrap())
            .unwrap();
    assert_eq!((items(&listed).len(), &listed[0]["user"]), (1, &json!("keywright:ci")));
    let secret = lab.system().get("secrets", "account-ci");
    assert_eq!(secret["metadata"]["labels"]["keywright.dev/kind"], "account");
    let record: Value = serde_json::from_slice(&secret_bytes(&secret, "account.json")).unwrap();
    assert_eq!(
        record["record"]
            .as_object()
            .unwrap()
            .keys()
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect::<Vec<_>>(),
        ["changedAt", "iterations", "passDigest", "salt", "serverKey", "storedKey"]
    );

    eventually!(salt(&lab.signer().api, "ci") != decoy);
    let home = lab.folder.path().join("home");
    let outside = |arguments: &[&str], input: &str| {
        let mut command = Command::new(keywright_e2e::binary().unwrap());
        output(command.env_clear().env("HOME", &home).args(arguments), input)
            .map_err(|error| error.to_string())
    };
    let (url, ca) = (lab.signer().url.as_str(), lab.signer().ca.to_str().unwrap());
    let login = ["login", "ci", "--signer", url, "--ca", ca, "-n", "team"];
    assert_has(outside(&["sign", "api"], "").unwrap_err(), "`keywright login` or a kubeconfig");
    assert_has(outside(&login, "the wrong password").unwrap_err(), "LoginFailed");
    assert_has(outside(&login[..4], PASSWORD).unwrap_err(), "cannot reach the signer");
    assert_has(outside(&login, PASSWORD).unwrap(), "as keywright:ci");
    let file = home.join(".config/keywright/login.json");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!fs::read_to_string(&file).unwrap().contains("battery"));

    assert_has(outside(&["sign", "api"], "").unwrap_err(), "keywright:ci may not create");
    grant(&team, "ci", "sign");
    grant(&team, "ci", "encrypt");
    eventually!(outside(&["sign", "api"], "").is_ok() && outside(&["encrypt", "data"], "").is_ok());
    let token = outside(&["sign", "api"], "").unwrap();
    assert_has(outside(&["verify", "api"], &token).unwrap(), r#""sub":"keywright:ci""#);
    let ciphertext = outside(&["encrypt", "data"], "hello").unwrap();
    assert_eq!(outside(&["decrypt", "data"], &ciphertext).unwrap(), "hello");
    assert_has(outside(&["sign", "api", "-n", "default"], "").unwrap_err(), "Forbidden");
    assert_has(
        outside(&["sign", "api", "--signer", &lab.signer().public_url], "").unwrap_err(),
        "you are logged in at",
    );

    team.keywright(&["account", "passwd", "ci"], "the second password").unwrap();
    eventually!(outside(&["sign", "api"], "").is_err_and(|why| why.contains("log in again")));
    assert_has(outside(&["login"], PASSWORD).unwrap_err(), "LoginFailed");
    let again: Value =
        serde_json::from_str(&outside(&["login", "-o", "json"], "the second password").unwrap())
            .unwrap();
    outside(&["sign", "api"], "").unwrap();
    outside(&["logout"], "").unwrap();
    assert!(!file.exists());

    let token_file = home.join("token");
    fs::write(&token_file, text(&again["token"])).unwrap();
    let with_token =
        [&["sign", "api", "--token-file", token_file.to_str().unwrap()], &login[2..]].concat();
    outside(&with_token, "").unwrap();
    team.keywright(&["account", "delete", "ci"], "").unwrap();
    eventually!(outside(&with_token, "").is_err_and(|why| why.contains("log in again")));

    let log = lab.signer().process.log();
    assert!(log.lines().any(|line| line.contains("keywright:ci") && line.contains("LoginFailed")));
    assert!(!log.contains("kwa1.") && !log.contains("battery"));
}

#[test]
fn an_independent_client_logs_in_across_replicas() {
    let mut lab = Lab::with_signer(&[]);
    let mut second = replica(&lab, "second", "15m");
    let first = lab.signer().api.clone();
    lab.namespace("team").pair("api", ES256);
    create(&lab, "ci");
    grant(&lab.namespace("team"), "ci", "sign");
    eventually_eq!(salt(&second.api, "ci"), salt(&first, "ci"));

    // Of many finishes at once, the first logins of this cluster, each challenge's first one wins.
    let answers = [(); 2].map(|()| answer(&first, "ci", PASSWORD));
    let replies: Vec<Vec<Reply>> = thread::scope(|scope| {
        let apis = [&first, &second.api, &first, &second.api];
        let races = answers
            .each_ref()
            .map(|answer| apis.map(|api| scope.spawn(move || finish(api, answer))));
        races.into_iter().map(|race| race.map(|thread| thread.join().unwrap()).into()).collect()
    });
    for race in replies {
        let mut outcomes: Vec<String> = race.iter().map(outcome).collect();
        outcomes.sort();
        assert_eq!(outcomes, ["200 ", SPENT, SPENT, SPENT]);
    }

    let mut example = Command::new(TOOLS.join("python"));
    example.arg(repository().join("examples/clients/login.py")).arg("ci");
    example.env("KEYWRIGHT_SIGNER", &lab.signer().url).env("KEYWRIGHT_CA", &lab.signer().ca);
    let token = output(&mut example, PASSWORD).unwrap().trim().to_owned();
    let status = |api: &Http, token: &str| {
        api.with_token(token).post(SIGN, &json!({"claims": {}})).unwrap().status
    };
    eventually_eq!([&first, &second.api].map(|api| status(api, &token)), [200; 2]);

    // A restart forgets no token, no open challenge and no used one.
    let (open, used) = (answer(&second.api, "ci", PASSWORD), answer(&second.api, "ci", PASSWORD));
    assert_eq!(finish(&second.api, &used).status, 200);
    second = replica(&lab, "restarted", "15m");
    assert_eq!(outcome(&finish(&second.api, &used)), SPENT);
    assert_eq!(finish(&second.api, &open).status, 200);
    assert_eq!(status(&second.api, &token), 200);

    let hasty = replica(&lab, "hasty", "2s");
    let late = answer(&hasty.api, "ci", PASSWORD);
    let brief = text(&finish(&hasty.api, &answer(&first, "ci", PASSWORD)).ok().unwrap()["token"]);
    pause(2.0);
    assert_eq!(outcome(&finish(&first, &late)), SPENT);
    assert_has(first.with_token(&brief).get("/v1/random").unwrap().text, "has expired");
    drop(hasty);

    // Even the same password again ends tokens and open challenges.
    let overtaken = answer(&first, "ci", PASSWORD);
    lab.system().keywright(&["account", "passwd", "ci"], PASSWORD).unwrap();
    eventually_eq!([&first, &second.api].map(|api| status(api, &token)), [401; 2]);
    assert_eq!(outcome(&finish(&first, &overtaken)), WRONG);

    // A restored account has its password back, and none of its tokens.
    let token = text(&finish(&second.api, &answer(&first, "ci", PASSWORD)).ok().unwrap()["token"]);
    let (mut backup, own_salt) = (lab.system().get("secrets", "account-ci"), salt(&first, "ci"));
    lab.system().keywright(&["account", "delete", "ci"], "").unwrap();
    eventually_eq!([&first, &second.api].map(|api| status(api, &token)), [401; 2]);
    backup["metadata"] = json!({"name": "account-ci", "labels": backup["metadata"]["labels"]});
    lab.system().apply(&backup.to_string());
    eventually_eq!(salt(&first, "ci"), own_salt);
    assert_eq!(status(&first, &token), 401);
    let token = text(&finish(&first, &answer(&first, "ci", PASSWORD)).ok().unwrap()["token"]);

    let touchy = lab.cluster.start_signer("touchy", free_port(), &[]).unwrap();
    lab.cluster.stop_api_server();
    eventually_eq!(
        touchy.api.with_token(&token).get("/v1/random").unwrap().json()["reason"],
        "SignerStale"
    );
    assert_eq!(first.with_token(&token).get("/v1/random").unwrap().status, 200);
}

#[test]
fn a_stranger_learns_no_name_and_locks_nobody_else_out() {
    let lab = Lab::with_signer(&[]);
    let api = &lab.signer().api;
    let before = salt(api, "nobody");
    create(&lab, "ci");
    create(&lab, "other");
    let known = text(&finish(api, &answer(api, "ci", PASSWORD)).ok().unwrap()["token"]);
    let second = replica(&lab, "second", "15m");
    assert_eq!([salt(api, "nobody"), salt(&second.api, "nobody")], [&*before; 2]);
    assert_ne!(salt(api, "nobody.else"), before);

    let [real, unknown] = ["ci", "cj"].map(|account| {
        let started = start(api, account);
        assert!(text(&started["message"]).ends_with(",i=600000"));
        let mut seen = vec![text(&started["message"]).len().to_string()];
        for _ in 0..7 {
            let reply = finish(api, &guess(&start(api, account)));
            seen.push(format!(
                "{} {:?} {}",
                outcome(&reply),
                reply.headers.keys().collect::<Vec<_>>(),
                reply.text
            ));
        }
        seen
    });
    assert_eq!(real, unknown);
    assert!(real[5].starts_with(WRONG) && real[6].starts_with("429 RateLimited"), "{real:?}");

    let right = answer(api, "ci", PASSWORD);
    assert_eq!(finish(api, &right).status, 429);
    assert_eq!(
        finish(&api.with_token(&known.replace("kwa1.ci.", "kwa1.ci.A")), &right).status,
        429
    );
    assert_eq!(finish(&api.with_token(&known), &right).status, 200);
    let mut elsewhere = Command::new("curl");
    elsewhere
        .args(["-sSf", "--interface", "127.0.0.2", "-d", "@-", "--cacert"])
        .arg(&lab.signer().ca);
    elsewhere.arg(format!("{}/v1/login/finish", lab.signer().url));
    assert_has(output(&mut elsewhere, &answer(api, "ci", PASSWORD).to_string()).unwrap(), "kwa1.");
    assert_eq!(finish(api, &answer(api, "other", PASSWORD)).status, 200);

    // A wrong proof spends its challenge.
    let started = start(api, "other");
    assert_eq!(outcome(&finish(api, &guess(&started))), WRONG);
    assert_eq!(outcome(&finish(api, &prove(&started, "other", PASSWORD))), SPENT);

    let post = |path: &str, body| outcome(&api.post(path, &body).unwrap());
    assert_eq!(post("/v1/login/start", json!({"message": "n,x"})), "400 InvalidRequest");
    assert_eq!(post("/v1/login/start", json!({"password": "x"})), "400 InvalidRequest");
    assert_eq!(post("/v1/login/start", json!({"message": "n".repeat(4096)})), "413 TooLarge");
    assert_eq!(post("/v1/login/finish", json!({"challenge": "e30.e30", "message": ""})), SPENT);
    let plain = Http::new(&lab.signer().public_url, None).unwrap();
    assert_ne!(
        plain.post("/v1/login/start", &json!({"message": "n,,n=ci,r=x"})).unwrap().status,
        200
    );
    let signer = "--as=system:serviceaccount:keywright-system:keywright-signer";
    let lease = json!({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": {"name": "keywright-operator"}});
    let made = lab.system().kubectl(&["create", signer, "-f", "-"], &lease.to_string());
    assert_has(made.unwrap_err().to_string(), "a signer may make only");
}

fn create(lab: &Lab, account: &str) {
    let decoy = salt(&lab.signer().api, account);
    lab.system().keywright(&["account", "create", account], PASSWORD).unwrap();
    eventually!(salt(&lab.signer().api, account) != decoy);
}

fn grant(space: &Space<'_>, account: &str, job: &str) {
    let (role, user) =
        (format!("--clusterrole=keywright-{job}"), format!("--user=keywright:{account}"));
    space.kubectl(&["create", "rolebinding", job, &role, &user], "").unwrap();
}

fn replica(lab: &Lab, name: &str, lifetime: &str) -> Signer {
    let flags = ["--signer-staleness=5m", "--login-lifetime", lifetime];
    lab.cluster.start_signer(name, free_port(), &flags).unwrap()
}

fn start(api: &Http, account: &str) -> Value {
    let message = format!("n,,n={account},r={NONCE}");
    api.post("/v1/login/start", &json!({"message": message})).unwrap().ok().unwrap()
}

fn salt(api: &Http, account: &str) -> String {
    text(&start(api, account)["message"]).split(',').nth(1).unwrap().to_owned()
}

/// The body of a finish, by scramp.
fn prove(started: &Value, account: &str, password: &str) -> Value {
    let mut scramp = Command::new(TOOLS.join("python"));
    scramp.arg(repository().join("e2e/interop/scram.py"));
    let message = output(scramp.args([account, password, NONCE, &text(&started["message"])]), "");
    json!({"challenge": started["challenge"], "message": message.unwrap()})
}

fn answer(api: &Http, account: &str, password: &str) -> Value {
    prove(&start(api, account), account, password)
}

/// The same with a proof that is well formed and wrong.
fn guess(started: &Value) -> Value {
    let message = text(&started["message"]);
    let message = format!("c=biws,{},p={}=", message.split(',').next().unwrap(), "A".repeat(43));
    json!({"challenge": started["challenge"], "message": message})
}

fn finish(api: &Http, answer: &Value) -> Reply {
    api.post("/v1/login/finish", answer).unwrap()
}

fn outcome(reply: &Reply) -> String {
    format!("{} {}", reply.status, text(&reply.json()["reason"]))
}

const PASSWORD: &str = "correct hörse battery";
const NONCE: &str = "0123456789abcdef";
const SIGN: &str = "/v1/namespaces/team/signingprofiles/api/sign";
const SPENT: &str = "401 ChallengeSpent";
const WRONG: &str = "401 LoginFailed";
