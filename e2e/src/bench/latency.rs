//! From a user's write until its effect can be seen.

use std::{
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::{
    Bench, Times,
    reconciling::{Size, ready_pairs},
    until,
};
use crate::{in_parallel, patiently, setting};

const PACE: Duration = Duration::from_millis(5);

/// From just before a KeyObject is sent until its profile's ConfigMap can be read.
pub(super) fn publishing() -> anyhow::Result<()> {
    let bench = Bench::new()?;
    let _operator = bench.operator()?;
    bench.wait_for_operator()?;
    thread::sleep(Duration::from_secs(5));
    let mut times = Times::default();
    for name in (0..100).map(|number| format!("key-{number}")) {
        let began = Instant::now();
        bench.create_pair(
            "default",
            &name,
            json!({"keys": [{"algorithm": "ES256"}]}),
            json!({}),
        )?;
        until(PACE, || Ok(!file(&bench, &name, "jwks.json")?.is_empty()))?;
        times.0.push(began.elapsed());
        thread::sleep(Duration::from_millis(200));
    }
    println!("From apply to JWKS: {times}");
    Ok(())
}

/// From just before a revocation is sent until two signers refuse the key and the ConfigMap lists it.
pub(super) fn revoking() -> anyhow::Result<()> {
    const EACH: usize = 100;
    let bench = Bench::new()?;
    let mut operator = bench.operator()?;
    let token = bench.caller("app")?;
    let signers = [bench.signer("one")?, bench.signer("two")?];
    let callers = signers.each_ref().map(|signer| signer.api.with_token(&token));
    let path = |number, verb| format!("/v1/namespaces/default/signingprofiles/own-{number}/{verb}");
    in_parallel(2 * EACH, |number| {
        let spec = json!({"keys": [{"algorithm": "ES256"}]});
        bench.create_pair("default", &format!("own-{number}"), spec, json!({}))
    })?;
    until(Duration::from_millis(200), || Ok(ready_pairs(&operator)? == 2 * EACH))?;
    let revoke = |number: usize| {
        let signed =
            patiently(|| callers[0].post(&path(number, "sign"), &json!({"claims": {}}))?.ok())?;
        let (name, token) = (format!("own-{number}"), json!({"token": signed["token"]}));
        let reasons = || -> anyhow::Result<Vec<Value>> {
            let verdicts =
                callers.iter().map(|caller| caller.post(&path(number, "verify"), &token)?.ok());
            verdicts.map(|verdict| Ok(verdict?["reason"].clone())).collect()
        };
        ensure!(reasons()?.iter().all(Value::is_null), "the token is not valid to begin with");
        let began = Instant::now();
        let change = json!({"spec": {"revoke": [{"kid": signed["kid"], "reason": "compromised"}]}});
        bench.api.patch(&key_object(&name), &change)?.ok()?;
        let accepted = Instant::now();
        until(PACE, || Ok(reasons()?.iter().all(|reason| reason == "Revoked")))?;
        let kid = signed["kid"].as_str().context("no kid")?;
        until(PACE, || Ok(file(&bench, &name, "revocations.json")?.contains(kid)))?;
        let took = (began.elapsed(), accepted.elapsed());
        thread::sleep(Duration::from_millis(300));
        Ok(took)
    };
    let times = |numbers: Range<usize>| {
        let (sent, accepted) = numbers.map(revoke).collect::<anyhow::Result<_>>()?;
        anyhow::Ok(format!("{}. From the API server's answer: {}", Times(sent), Times(accepted)))
    };
    println!("At rest: {}", times(0..EACH)?);

    operator.process.signal("TERM")?;
    operator.process.wait()?;
    let pairs = setting("PAIRS", 10_000)?;
    Size { pairs, namespaces: pairs.div_ceil(10) }.create_pairs(&bench)?;
    let operator = bench.operator()?;
    until(Duration::from_secs(1), || Ok(ready_pairs(&operator)? > 2 * EACH))?;
    let times = times(EACH..2 * EACH)?;
    let waiting = pairs + 2 * EACH - ready_pairs(&operator)?;
    println!("With {pairs} pairs queued, and still {waiting} at the end: {times}");
    Ok(())
}

/// A rotation of a new key, beside one of a key whose records are those of ten years of hourly ones.
pub(super) fn age() -> anyhow::Result<()> {
    let bench = Bench::new()?;
    let operator = bench.operator()?;
    let spec = json!({"keys": [{"algorithm": "ES256"}]});
    bench.create_pair("default", "old", spec.clone(), json!({}))?;
    until(PACE, || Ok(ready_pairs(&operator)? == 1))?;
    make_old(&bench)?;
    let rotate = |name: &str| {
        let active = || {
            let status = bench.api.get(&key_object(name))?.ok()?["status"].take();
            let versions = status["versions"].as_array().cloned().unwrap_or_default();
            anyhow::Ok(versions.into_iter().find(|version| version["active"] == true))
        };
        let before = patiently(|| active()?.context("it has no active version"))?["id"].take();
        thread::sleep(Duration::from_millis(300));
        let began = Instant::now();
        let change = json!({"metadata": {"annotations": {"keywright.dev/rotate-now": before}}});
        bench.api.patch(&key_object(name), &change)?.ok()?;
        until(PACE, || Ok(active()?.is_some_and(|version| version["id"] != before)))?;
        anyhow::Ok(began.elapsed())
    };
    let (mut old, mut new) = (Times::default(), Times::default());
    bench.create_pair("default", "new", spec, json!({}))?;
    for _ in 0..20 {
        old.0.push(rotate("old")?);
        new.0.push(rotate("new")?);
    }
    println!("A rotation after ten years: {old}. Of a new key: {new}");
    Ok(())
}

/// Gives the only ledger 87,600 expired versions: full archive segments, and half of one to come.
fn make_old(bench: &Bench) -> anyhow::Result<()> {
    const SECRETS: &str = "/api/v1/namespaces/keywright-system/secrets";
    const SEGMENTS: usize = 1368;
    let mut list =
        bench.api.get(&format!("{SECRETS}?labelSelector=keywright.dev/kind%3Dledger"))?.ok()?;
    let secret = list["items"][0].take();
    let text = STANDARD.decode(secret["data"]["ledger.json"].as_str().context("no ledger")?)?;
    let mut stored: Value = serde_json::from_slice(&text)?;
    let ledger = &mut stored["record"];
    let (id, live) = (ledger["header"]["id"].clone(), ledger["versions"].take());
    let numbered = |version: &Value, number: usize| {
        let mut version = version.clone();
        version["key"]["number"] = number.into();
        version["key"]["keyId"] = format!("software:old-es256-v{number}").into();
        version
    };
    let expired = |number: usize| {
        let mut version = numbered(&live[0], number + 1);
        version["key"]["id"] = format!("{number:024x}").into();
        version["state"] = "Expired".into();
        version["material"] = "destroyed".into();
        version["endedAt"] = version["createdAt"].clone();
        version
    };
    in_parallel(SEGMENTS, |segment| {
        let versions: Vec<Value> = (segment * 64..segment * 64 + 64).map(expired).collect();
        let record = json!({"format": 1, "record": {"ledger": id, "versions": versions}});
        let mut labels = secret["metadata"]["labels"].clone();
        labels["keywright.dev/kind"] = "archive".into();
        let archive = json!({
            "metadata": {"name": format!("archive-{segment}"), "labels": labels},
            "type": "keywright.dev/archive",
            "stringData": {"archive.json": record.to_string()},
        });
        bench.api.post(SECRETS, &archive)?.ok().map(drop)
    })?;
    let recent = (SEGMENTS * 64..87_600).map(expired);
    ledger["versions"] =
        recent.chain([numbered(&live[0], 87_601), numbered(&live[1], 87_602)]).collect();
    ledger["numbers"]["es256"] = 87_602.into();
    ledger["segments"] = SEGMENTS.into();
    let name = secret["metadata"]["name"].as_str().context("no name")?;
    let change = json!({"stringData": {"ledger.json": stored.to_string()}});
    bench.api.patch(&format!("{SECRETS}/{name}"), &change)?.ok().map(drop)
}

fn key_object(name: &str) -> String {
    format!("/apis/keywright.dev/v1/namespaces/default/keyobjects/{name}")
}

/// Empty while there is no ConfigMap.
fn file(bench: &Bench, profile: &str, name: &str) -> anyhow::Result<String> {
    let map = bench.api.get(&format!("/api/v1/namespaces/default/configmaps/{profile}-jwks"))?;
    Ok(map.json()["data"][name].as_str().unwrap_or_default().to_owned())
}
