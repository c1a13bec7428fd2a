//! What the service promises to every API, where the native routes cannot show it: they perform
//! one operation for each permit, and always the right one.

use std::{cell::Cell, convert::Infallible, io, num::NonZeroU32, sync::Arc, time::Duration};

use axum::http;
use bytes::Bytes;
use futures::{Stream, stream};
use keywright_keys::{Margins, Record, ledger::Ledger};
use keywright_store::{Clock, World};
use kube::{Client, client::Body};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;
use tracing::subscriber::DefaultGuard;

use super::{
    Api, Asked, Credential, GetPublicKey, Operation, Random, Service, Upload, admission::Permit,
};
use crate::{AUDIT_TARGET, Accounts, Reason, Refusal, Settings, jose, prepared::Ring};

#[tokio::test(start_paused = true)]
async fn a_permit_opens_only_its_own_operation() {
    let (audit, service) = (Audit::record(), service().await);
    let permit = admit(&service, Operation::Random).await;
    let reply = permit.run(no_body(), async |session, _| {
        session.perform(GetPublicKey { key: None }).await.map(|found| found.kid)
    });
    assert_eq!(reply.await.err().unwrap().reason, Reason::Forbidden);
    assert_eq!(audit.lines(), ["ci random Forbidden 1"]);
}

#[tokio::test(start_paused = true)]
async fn each_item_of_a_batch_is_audited_and_counts_against_the_rate() {
    let (audit, service) = (Audit::record(), service().await);
    let permit = admit(&service, Operation::Random).await;
    let reply = permit.run(no_body(), async |session, _| {
        let mut lengths = Vec::new();
        for count in [1, 0, 3, 4, 5] {
            lengths.push(session.perform(Random { count }).await.ok().map(|bytes| bytes.len()));
        }
        Ok(json!(lengths).to_string())
    });
    assert_eq!(reply.await.unwrap().as_ref(), b"[1,null,3,null,null]");
    assert_eq!(
        audit.lines(),
        ["ok 0", "InvalidRequest 1", "ok 0", "RateLimited 1"].map(|it| format!("ci random {it}"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_batch_is_cut_short_before_its_client_gives_up() {
    let (audit, service) = (Audit::record(), service().await);
    let permit = admit(&service, Operation::Random).await;
    let reply = permit.run(no_body(), async |session, _| {
        let mut done = 0;
        for _ in 0..5 {
            done += u8::from(session.perform(Random { count: 1 }).await.is_ok());
            tokio::time::sleep(Duration::from_secs(30)).await;
        }
        Ok(done.to_string())
    });
    assert_eq!(reply.await.unwrap().as_ref(), b"2");
    assert_eq!(audit.lines(), ["ok 0", "ok 0", "Timeout 1"].map(|it| format!("ci random {it}")));
}

#[tokio::test(start_paused = true)]
async fn a_batch_has_45_seconds() {
    let (_audit, service) = (Audit::record(), service().await);
    let permit = admit(&service, Operation::Random).await;
    let reply = permit.run(no_body(), async |session, _| {
        let mut done = Vec::new();
        for millis in [0, 44_999, 2] {
            tokio::time::sleep(Duration::from_millis(millis)).await;
            done.push(session.perform(Random { count: 1 }).await.is_ok());
        }
        Ok(json!(done).to_string())
    });
    assert_eq!(reply.await.unwrap().as_ref(), b"[true,true,false]");
}

#[tokio::test(start_paused = true)]
async fn only_20_new_tokens_of_other_issuers_are_reviewed_in_a_second() {
    let (_audit, service) = (Audit::record(), service().await);
    for number in 1..=21 {
        let refusal = try_admit(&service, Operation::Random, number).await.err();
        let is_held_up = refusal.is_some_and(|it| it.detail.contains("issuers other than"));
        assert_eq!(is_held_up, number == 21, "{number}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_clusters_keys_are_fetched_once_in_10_seconds() {
    let (_audit, service) = (Audit::record(), service().await);
    let earlier = KEY_FETCHES.get();
    for (number, millis, fetches) in [(1, 0, 1), (2, 9999, 1), (3, 2, 2)] {
        tokio::time::sleep(Duration::from_millis(millis)).await;
        assert!(try_admit(&service, Operation::Random, number).await.is_ok());
        assert_eq!(KEY_FETCHES.get() - earlier, fetches, "{number}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_signer_without_a_current_view_opens_no_session() {
    let (audit, service) = (Audit::record(), service().await);
    let permit = admit(&service, Operation::SignToken).await;
    let reply = permit.run(no_body(), async |_, _| Ok("a reply".into()));
    assert_eq!(reply.await.err().unwrap().reason, Reason::SignerStale);
    assert_eq!(audit.lines(), ["ci signingprofiles/sign SignerStale 1"]);
}

#[tokio::test(start_paused = true)]
async fn a_review_has_3_seconds() {
    let (_audit, service) = (Audit::record(), service().await);
    for (number, millis, reason) in [(1, 2999, None), (2, 3001, Some(Reason::AuthUnavailable))] {
        DELAY.set(Duration::from_millis(millis));
        let refusal = try_admit(&service, Operation::Random, number).await.err();
        assert_eq!(refusal.map(|it| it.reason), reason, "{millis}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_signer_that_is_cut_off_says_that_it_is_stale_unless_no_key_is_needed() {
    let (_audit, service) = (Audit::record(), service().await);
    DELAY.set(Duration::from_secs(3600));
    for (number, operation, reason) in [
        (1, Operation::SignToken, Reason::SignerStale),
        (2, Operation::Random, Reason::AuthUnavailable),
    ] {
        assert_eq!(try_admit(&service, operation, number).await.err().unwrap().reason, reason);
    }
}

#[tokio::test(start_paused = true)]
async fn a_search_of_the_archive_has_10_seconds_for_all_its_pages() {
    let (_audit, service) = (Audit::record(), service().await);
    let caller = admit(&service, Operation::Decrypt).await.caller;
    let mut ledger =
        Ledger::decode(include_bytes!("../../../keys/tests/fixtures/ledger-1.json")).unwrap();
    ledger.segments = 2;
    let ring = Ring::without_keys(ledger);
    for (millis, reason) in [(4999, None), (5001, Some(Reason::NoUsableKey))] {
        DELAY.set(Duration::from_millis(millis));
        let refusal = service.keys.archived(&ring, &caller, |_| true).await.err();
        assert_eq!(refusal.map(|it| it.reason), reason, "two pages of {millis} ms");
    }
}

#[test]
fn only_the_routes_know_http() {
    let source = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for folder in ["access", "accounts", "jose", "prepared", "service", "shares"] {
        let files = source.join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
        for file in files.filter(|file| !file.ends_with("tests.rs")) {
            let text = std::fs::read_to_string(&file).unwrap();
            for word in ["axum", "http::", "StatusCode", "routes::"] {
                assert!(!text.contains(word), "{} has {word}", file.display());
            }
        }
    }
}

thread_local! {
    static KEY_FETCHES: Cell<usize> = const { Cell::new(0) };
    /// How long the API server takes over a token's review, or over a page of Secrets.
    static DELAY: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// It allows 3 requests a second. Its API server takes every token as `ci`'s, and allows it all.
/// Its caches are never filled.
async fn service() -> Service {
    let api_server = tower::service_fn(async |request: http::Request<Body>| {
        let resource = request.uri().path().rsplit('/').next().unwrap();
        if ["tokenreviews", "secrets"].contains(&resource) && !DELAY.get().is_zero() {
            tokio::time::sleep(DELAY.get()).await;
        }
        let reply = match resource {
            "kube-system" => json!({"metadata": {"uid": "cluster"}}),
            "jwks" => {
                KEY_FETCHES.set(KEY_FETCHES.get() + 1);
                json!({"keys": []})
            }
            "tokenreviews" => json!({"spec": {}, "status": {
                "authenticated": true, "audiences": ["keywright"], "user": {"username": "ci"},
            }}),
            "subjectaccessreviews" => json!({"spec": {}, "status": {"allowed": true}}),
            "secrets" => {
                let is_first = !request.uri().query().unwrap().contains("continue=");
                json!({"metadata": {"continue": is_first.then_some("more")}, "items": []})
            }
            other => panic!("the service asked for {other}"),
        };
        Ok::<_, Infallible>(http::Response::new(Body::from(reply.to_string().into_bytes())))
    });
    let world = World::new(Client::new(api_server, "default"), "keywright-system").await.unwrap();
    let minute = keywright_keys::Duration::seconds(60);
    let margins = Margins { clock_skew: minute, signer_staleness: minute, mount_lag: minute };
    let accounts = Accounts::new(world.clone(), watch::channel(None).1, margins, minute);
    let clock = Arc::new(Clock::new(&world, margins));
    let settings =
        Settings { margins, rate_limit: NonZeroU32::new(3), auth_cache: Duration::from_secs(10) };
    Service::new(world, accounts, clock, settings)
}

async fn admit(service: &Service, operation: Operation) -> Permit<'_> {
    try_admit(service, operation, 0).await.unwrap()
}

/// Each number gives another token, of an issuer other than the cluster.
async fn try_admit(
    service: &Service,
    operation: Operation,
    number: u32,
) -> Result<Permit<'_>, Refusal> {
    let signature = format!("signature {number}");
    let token = [r#"{"alg":"ES256"}"#, r#"{"aud":"keywright"}"#, signature.as_str()];
    let token = token.map(|part| jose::encode(part.as_bytes())).join(".");
    let credential = Credential { token: Some(&token), seat: None, takes_urls: false };
    let api = Api { success_code: 0, refusal_code: |_| 1 };
    service.admit(api, credential, Asked::new(operation, Some("team"), "api")).await
}

fn no_body() -> Upload<impl Stream<Item = Option<Bytes>> + Unpin> {
    Upload { stated_length: 0, chunks: stream::empty() }
}

/// The log of the test's thread.
struct Audit {
    log: Arc<LogText>,
    _guard: DefaultGuard,
}

#[derive(Default)]
struct LogText(Mutex<Vec<u8>>);

impl Audit {
    fn record() -> Self {
        let log = Arc::<LogText>::default();
        let subscriber = tracing_subscriber::fmt().json().with_writer(log.clone()).finish();
        Self { log, _guard: tracing::subscriber::set_default(subscriber) }
    }

    /// The caller, route, outcome and status of each audit line.
    fn lines(&self) -> Vec<String> {
        let text = self.log.0.lock();
        let lines = serde_json::Deserializer::from_slice(&text).into_iter::<Value>();
        let summary = |line: Value| {
            let fields = ["caller", "route", "outcome", "status"];
            fields.map(|name| line["fields"][name].to_string()).join(" ").replace('"', "")
        };
        lines
            .map(Result::unwrap)
            .filter(|line| line["target"] == AUDIT_TARGET)
            .map(summary)
            .collect()
    }
}

impl io::Write for &LogText {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
