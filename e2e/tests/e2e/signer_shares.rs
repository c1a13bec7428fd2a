//! A namespace that takes all that it can of a signer, beside one that does not.

use std::{
    thread,
    time::{Duration, Instant},
};

use keywright_e2e::{Raw, Reply};
use serde_json::json;

use crate::{interop::python, lab::*};

#[test]
fn bodies_that_stall_use_up_only_their_own_namespaces_memory() {
    let lab = Lab::with_signer(&[]);
    let (noisy, quiet) = (Tenant::new(&lab, "noisy", 5), Tenant::new(&lab, "quiet", 1));
    for (stated, room_for) in [(14_000_000, 2), (255 * 1024, 128)] {
        let admitted = |number| {
            keywright_e2e::patiently(|| {
                let (raw, reply) = noisy.announce(number, stated);
                anyhow::ensure!(reply.status == 100, "{reply:?}");
                Ok(raw)
            })
        };
        let mut stalled: Vec<Raw> = (0..room_for).map(|number| admitted(number).unwrap()).collect();
        (0..5).for_each(|number| assert_over_its_share(noisy.announce(number, stated).1));
        assert_eq!(quiet.connect(0).post(&quiet.path(), &padded(14_000_000)).unwrap().status, 200);

        // Had that waited for them, they would have run out of time.
        stalled[0].send(padded(stated).as_bytes()).unwrap();
        assert_eq!(stalled[0].reply().unwrap().status, 200);
    }
}

#[test]
fn unread_replies_count_against_their_namespace_until_they_are_cut_off() {
    let lab = Lab::with_signer(&[]);
    let (noisy, quiet) = (Tenant::new(&lab, "noisy", 3), Tenant::new(&lab, "quiet", 1));
    let (largest, began) =
        (format!(r#"{{"plaintext":"{}"}}"#, "A".repeat(13_981_012)), Instant::now());
    let _unread = [0, 1].map(|number| {
        let mut raw = noisy.connect(number);
        assert_eq!(raw.post(&noisy.path(), &largest).unwrap().status, 200);
        raw
    });
    assert_over_its_share(noisy.connect(2).post(&noisy.path(), &largest).unwrap());
    assert_eq!(quiet.announce(0, largest.len()).1.status, 100);

    eventually_eq!(noisy.announce(2, largest.len()).1.status, 100);
    assert!(began.elapsed() >= Duration::from_secs(30), "a reader got less than its time");
}

#[test]
fn a_namespace_with_too_many_connections_loses_only_its_own() {
    let lab = Lab::with_signer(&["--max-connections=16"]);
    let (noisy, quiet) = (Tenant::new(&lab, "noisy", 5), Tenant::new(&lab, "quiet", 1));
    let mut idle = quiet.connect(0);
    assert_eq!(idle.post(&quiet.path(), &padded(20)).unwrap().status, 200);
    let mut stalled: Vec<Raw> = (0..40).map(|number| noisy.announce(number, 20).0).collect();
    assert_eq!(idle.post(&quiet.path(), &padded(20)).unwrap().status, 200);
    assert!(stalled[0].reply().is_err(), "its seat was not taken");
}

#[test]
fn ciphertexts_for_a_standby_cost_the_api_server_four_reads_a_second() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.apply(&key_object("inbox", "keys: [{algorithm: RSA-OAEP-256}]"));
    let (app, route) = (team.workload(), "keyobjects/inbox/decrypt");
    let standby = "/v1/namespaces/team/keyobjects/software:inbox-rsa-oaep-256-v2";
    let key = keywright_e2e::patiently(|| app.api.get(standby)?.ok()).unwrap();
    let job = json!({"key": key, "enc": "A256GCM", "plaintext": "hi"});
    let request = json!({"ciphertext": python("jwcrypto_encrypt", job).unwrap()});
    let reads = || -> f64 {
        let metrics = lab.cluster.api.get("/metrics").unwrap().text;
        let marks = ["apiserver_request_total{", r#"resource="secrets""#, r#"verb="LIST""#];
        let lists = metrics.lines().filter(|line| marks.iter().all(|mark| line.contains(mark)));
        lists.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    };
    lab.settle();
    let (before, began) = (reads(), Instant::now());
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                (0..10).for_each(|_| assert_has(app.refusal(route, request.clone()), "NotYetValid"))
            });
        }
    });
    // A slow machine only raises what is allowed. The few more are for others' reads.
    let (allowed, made) = (began.elapsed().as_secs_f64() * 4.0 + 3.0, reads() - before);
    assert!((1.0..=allowed).contains(&made), "{made} reads, of {allowed} allowed");

    team.keywright(&["rotate", "inbox", "--now", "--wait"], "").unwrap();
    assert_eq!(app.post(route, request)["plaintext"], base64url("hi"));
}

/// A namespace with an AES key, and some ServiceAccounts that may use it.
struct Tenant<'a> {
    space: Space<'a>,
    tokens: Vec<String>,
}

impl<'a> Tenant<'a> {
    fn new(lab: &'a Lab, name: &str, accounts: usize) -> Self {
        let space = lab.namespace(name);
        space.apply(&key_object("data", "keys: [{algorithm: A256GCM}]"));
        let rule = "resources: [keyobjects/encrypt], verbs: [create]";
        let tokens = (0..accounts).map(|it| space.account(&format!("app-{it}"), rule)).collect();
        let tenant = Self { space, tokens };
        for number in 0..accounts {
            eventually_eq!(tenant.connect(number).post(&tenant.path(), &padded(20))?.status, 200);
        }
        tenant
    }

    fn path(&self) -> String {
        format!("/v1/namespaces/{}/keyobjects/data/encrypt", self.space.name)
    }

    fn connect(&self, number: usize) -> Raw {
        self.space.lab.signer().raw(&self.tokens[number % self.tokens.len()]).unwrap()
    }

    /// States a body's length and sends none of it. The reply is 100 if the signer has made room.
    fn announce(&self, number: usize, length: usize) -> (Raw, Reply) {
        let mut raw = self.connect(number);
        raw.begin(&self.path(), length, "expect: 100-continue\r\n").unwrap();
        let reply = raw.reply().unwrap();
        (raw, reply)
    }
}

/// A request to encrypt nothing, of this length.
fn padded(length: usize) -> String {
    let request = r#"{"plaintext":""}"#;
    request.to_owned() + &" ".repeat(length - request.len())
}

#[track_caller]
fn assert_over_its_share(reply: Reply) {
    assert_eq!((reply.status, &reply.json()["reason"]), (429, &json!("RateLimited")));
    assert_eq!(reply.headers["retry-after"], "1");
    assert_has(reply.text, "the namespace noisy is over its share of the memory");
}
