//! Dex, which reads its key and signs in two calls, behind `bao proxy` and two signers.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    net::{Shutdown, TcpListener, TcpStream},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use keywright_e2e::{Process, Signer, free_port, setting};

use super::*;

#[test]
#[ignore = "make test-clients"]
fn dex_signs_no_token_under_a_wrong_kid_through_100_scheduled_rotations() {
    let rotations = setting("ROTATIONS", 100).unwrap();
    let lab = Lab::with_signer(&["--rate-limit=0"]);
    let team = lab.namespace("team");
    team.quick_keys("dex", "{algorithm: ES256}");
    let flags = ["--rate-limit=0", "--signer-staleness=5m"];
    let second = lab.cluster.start_signer("second", free_port(), &flags).unwrap();
    let (url, token) = (balance([lab.signer(), &second]), team.account_with("dex", &["sign-raw"]));
    let (_proxy, address) = start_proxy(&lab, &url, &token);
    let (_dex, dex) = start_dex(&lab, &address);

    let rotation = json!({"every": "3s", "retainFor": "30s"});
    team.patch(KEY_OBJECTS, "dex", json!({"spec": {"rotation": rotation}}));
    let is_over = AtomicBool::new(false);
    // Each token goes with the set that a verifier had fetched before it asked for that token.
    let user = || {
        let mut signed = Vec::new();
        while !is_over.load(Relaxed) {
            let set = dex.get("/keys").unwrap().text;
            signed.push((set, (0..3).map(|_| id_token(&dex).unwrap()).collect::<Vec<_>>()));
        }
        signed
    };
    let signed: Vec<_> = thread::scope(|scope| {
        let users = [(); 4].map(|()| scope.spawn(user));
        let number = || team.active("dex").rsplit('v').next().unwrap().parse::<usize>().unwrap();
        while number() <= rotations + 1 && !users.iter().any(|user| user.is_finished()) {
            pause(1.0);
        }
        is_over.store(true, Relaxed);
        users.into_iter().flat_map(|user| user.join().unwrap()).collect()
    });

    for signer in [lab.signer(), &second] {
        assert!(signer.process.log().matches("keyobjects/sign").count() > rotations);
    }
    let tokens = || signed.iter().flat_map(|(_, tokens)| tokens);
    let kids: BTreeSet<String> = tokens().map(|token| kid(token)).collect();
    println!("{} tokens under {} kids", tokens().count(), kids.len());
    assert!(kids.len() > rotations, "only {} keys have signed", kids.len());
    let mut by_set: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
    signed.iter().for_each(|(set, tokens)| by_set.entry(set).or_default().extend(tokens));
    let mut python = Command::new(keywright_test_backends::python().unwrap());
    let printed = output(python.args(["-c", VERIFY]), &json!(by_set).to_string()).unwrap();
    assert_eq!(printed.trim(), format!("{{'valid': {}}}", tokens().count()));
}

/// Counts PyJWT's verdicts.
const VERIFY: &str = "
import collections, json, sys, jwt
verdicts = collections.Counter()
for text, tokens in json.load(sys.stdin).items():
    keys = jwt.PyJWKSet.from_json(text)
    for token in tokens:
        try:
            jwt.decode(token, keys[jwt.get_unverified_header(token)['kid']], ['ES256'], audience='app')
            verdicts['valid'] += 1
        except Exception as error:
            verdicts[type(error).__name__] += 1
print(dict(verdicts))";

/// Sends each new connection to the next of these signers, as a Service would. Returns its URL.
fn balance(signers: [&Signer; 2]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let addresses = signers.map(|signer| signer.url.replace("https://", ""));
    thread::spawn(move || {
        for (near, address) in listener.incoming().flatten().zip(addresses.iter().cycle()) {
            let Ok(far) = TcpStream::connect(address) else { continue };
            for (from, to) in [(&near, &far), (&far, &near)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                to.set_nodelay(true).unwrap();
                thread::spawn(move || {
                    let _ = io::copy(&mut from, &mut to);
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
        }
    });
    url
}

fn start_dex(lab: &Lab, vault: &str) -> (Process, Http) {
    let (folder, address) = (lab.folder.path(), format!("127.0.0.1:{}", free_port()));
    let config = json!({
        "issuer": format!("http://{address}"),
        "storage": {"type": "memory"},
        "web": {"http": address},
        "logger": {"level": "error"},
        "signer": {"type": "vault", "config": {"addr": vault, "token": "unused", "keyName": "dex"}},
        "oauth2": {"passwordConnector": "mock"},
        "staticClients": [{"id": "app", "name": "app", "secret": "secret"}],
        "connectors": [{"type": "mockPassword", "id": "mock", "name": "mock", "config": {"username": "alice", "password": "alice"}}],
    });
    fs::write(folder.join("dex.json"), config.to_string()).unwrap();
    let mut command = Command::new(PROGRAMS.join("dex"));
    let mut process =
        Process::start(command.args(["serve", "dex.json"]).current_dir(folder), folder, "dex")
            .unwrap();
    let api = Http::new(&format!("http://{address}"), None).unwrap();
    process.wait_until(|| id_token(&api).map(drop)).unwrap();
    (process, api)
}

fn id_token(dex: &Http) -> anyhow::Result<String> {
    let form = "grant_type=password&scope=openid&username=alice&password=alice&client_id=app&client_secret=secret";
    let headers = [("content-type", "application/x-www-form-urlencoded")];
    Ok(text(&dex.send("POST", "/token", &headers, form.into())?.ok()?["id_token"]))
}
