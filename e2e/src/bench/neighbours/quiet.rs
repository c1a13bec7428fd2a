//! What the quiet namespace sees.

use std::{
    fmt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use crate::{
    Http, Signer,
    bench::{Bench, Times},
    joined, patiently,
};

/// The namespace `quiet`.
pub(super) struct Quiet<'a> {
    bench: &'a Bench,
    signer: &'a Signer,
    token: String,
    app: Http,
    /// The reply to signing with each of the RS256 pairs that are to be revoked.
    signed: Vec<Value>,
}

#[derive(Default)]
pub(super) struct Findings {
    signing: Calls,
    encrypting: Calls,
    revocations: Times,
    next_keys: Times,
}

#[derive(Default)]
struct Calls {
    times: Times,
    failures: usize,
}

impl<'a> Quiet<'a> {
    /// It signs with ES256 on `provider`.
    pub(super) fn new(
        bench: &'a Bench,
        signer: &'a Signer,
        provider: &str,
    ) -> anyhow::Result<Self> {
        bench.create_namespace("quiet")?;
        let token = bench.caller_in("quiet", "quiet")?;
        let app = signer.api.with_token(&token);
        let pair = |name: &str, spec| {
            bench.create_pair("quiet", name, spec, json!({}))?;
            let path = format!("/v1/namespaces/quiet/signingprofiles/{name}/sign");
            patiently(|| app.post(&path, &json!({"claims": {}}))?.ok())
        };
        pair("api", json!({"providerRef": {"name": provider}, "keys": [{"algorithm": "ES256"}]}))?;
        let spec = json!({"keys": [{"algorithm": "RS256"}, {"algorithm": "A256GCM"}]});
        let signed = (0..REVOCATIONS).map(|number| pair(&format!("own-{number}"), spec.clone()));
        let quiet =
            Self { bench, signer, token, signed: signed.collect::<anyhow::Result<_>>()?, app };
        for number in 0..REVOCATIONS {
            patiently(|| {
                ensure!(quiet.has_version(number, 2)?, "there is no standby");
                Ok(())
            })?;
        }
        Ok(quiet)
    }

    /// Calls the signer from before `begin_load` on, and then revokes keys one after another.
    pub(super) fn watch(
        &self,
        begin_load: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<Findings> {
        let is_over = AtomicBool::new(false);
        let call = |route: &str, body: Value, pause: Duration| {
            let (path, mut calls) = (format!("/v1/namespaces/quiet/{route}"), Calls::default());
            // On a connection of its own, so that the noisy one's client is not what is measured.
            let (body, mut kept) = (body.to_string(), None);
            while !is_over.load(Relaxed) {
                let began = Instant::now();
                let raw = kept.take().map_or_else(|| self.signer.raw(&self.token), Ok);
                let reply =
                    raw.and_then(|mut raw| raw.post(&path, &body).inspect(|_| kept = Some(raw)));
                calls.times.0.push(began.elapsed());
                calls.failures += usize::from(!reply.is_ok_and(|reply| reply.status == 200));
                thread::sleep(pause);
            }
            calls
        };
        thread::scope(|scope| {
            let claims = json!({"claims": {}});
            let signing = scope.spawn(|| call("signingprofiles/api/sign", claims, PACE));
            let data = json!({"plaintext": "A".repeat(300_000)});
            let encrypting = scope.spawn(|| call("keyobjects/own-0/encrypt", data, PACE * 25));
            let revoked = begin_load().and_then(|()| {
                (0..REVOCATIONS).map(|number| self.revoke(number)).collect::<anyhow::Result<_>>()
            });
            is_over.store(true, Relaxed);
            let (revocations, next_keys) = revoked?;
            Ok(Findings {
                signing: joined(signing),
                encrypting: joined(encrypting),
                revocations: Times(revocations),
                next_keys: Times(next_keys),
            })
        })
    }

    /// From the API server's answer until the signer refuses the key and the ConfigMap lists it,
    /// and until status shows the next standby.
    fn revoke(&self, number: usize) -> anyhow::Result<(Duration, Duration)> {
        let (api, signed) = (&self.bench.api, &self.signed[number]);
        let kid = signed["kid"].as_str().context("no kid")?;
        let change = json!({"spec": {"revoke": [{"kid": kid, "reason": "compromised"}]}});
        patiently(|| api.patch(&key_object(number), &change)?.ok())?;
        let began = Instant::now();
        let when = |holds: &dyn Fn() -> anyhow::Result<bool>| {
            while began.elapsed() < PATIENCE && !holds().unwrap_or(false) {
                thread::sleep(PACE);
            }
            began.elapsed().min(PATIENCE)
        };
        let revocation = when(&|| {
            let verify = format!("/v1/namespaces/quiet/signingprofiles/own-{number}/verify");
            let map = api.get(&format!("/api/v1/namespaces/quiet/configmaps/own-{number}-jwks"))?;
            Ok(map.json()["data"]["revocations.json"].as_str().is_some_and(|it| it.contains(kid))
                && self.app.post(&verify, &json!({"token": signed["token"]}))?.json()["reason"]
                    == "Revoked")
        });
        let next_key = when(&|| self.has_version(number, 3));
        thread::sleep(Duration::from_secs(2).saturating_sub(began.elapsed()));
        Ok((revocation, next_key))
    }

    fn has_version(&self, number: usize, version: u64) -> anyhow::Result<bool> {
        let object = self.bench.api.get(&key_object(number))?.ok()?;
        let mut versions = object["status"]["versions"].as_array().into_iter().flatten();
        Ok(versions.any(|it| it["name"] == "rs256" && it["version"] == version))
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (what, calls) in [("signing", &self.signing), ("encrypting 300 KB", &self.encrypting)] {
            writeln!(f, "  {what}: {}; {} failed", calls.times, calls.failures)?;
        }
        let slowest = |times: &Times| match times.percentile(100) {
            PATIENCE => format!("over {PATIENCE:?}"),
            took => format!("{took:.1?}"),
        };
        let [revocation, next_key] = [&self.revocations, &self.next_keys].map(slowest);
        write!(f, "  the slowest of {REVOCATIONS} revocations: {revocation}; next key: {next_key}")
    }
}

fn key_object(number: usize) -> String {
    format!("/apis/keywright.dev/v1/namespaces/quiet/keyobjects/own-{number}")
}

const REVOCATIONS: usize = 3;
const PACE: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(30);
