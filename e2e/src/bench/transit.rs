//! Bare ES256 signatures through the transit API, the native route and OpenBao.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::{Bench, open_bao::OpenBao, wrk::Load};
use crate::patiently;

pub(super) fn beside_native_and_open_bao() -> anyhow::Result<()> {
    let bench = Bench::new()?;
    let (_operator, signer) = (bench.operator()?, bench.signer("signer")?);
    bench.create_pair("default", "api", json!({"keys": [{"algorithm": "ES256"}]}), json!({}))?;
    let (token, input) = (bench.caller("load")?, STANDARD.encode([b'a'; 250]));
    let ours = |path: &str, body: Value| {
        patiently(|| signer.api.with_token(&token).post(path, &body)?.ok())?;
        anyhow::Ok(Load { url: signer.url.clone() + path, token: token.clone(), body })
    };
    let native = ours("/v1/namespaces/default/keyobjects/api/sign", json!({"data": input}))?;
    let transit = ours("/v1/transit/sign/api", json!({"input": input}))?;
    let [native, transit] = Load::compare([&native, &transit], 32)?;
    let share = transit.per_second / native.per_second * 100.0;
    println!("One signature: transit {transit}; native {native}. Rate {share:.0}%");

    let batch = json!({"batch_input": vec![json!({"input": input}); BATCH]});
    let (bao, unaudited) = (OpenBao::start(true)?, OpenBao::start(false)?);
    let theirs = |bao: &OpenBao| {
        let [sign, _] = bao.loads("ecdsa-p256")?;
        anyhow::Ok(Load { body: batch.clone(), ..sign })
    };
    let loads = [ours("/v1/transit/sign/api", batch.clone())?, theirs(&bao)?, theirs(&unaudited)?];
    let [ours, theirs, unaudited] =
        Load::compare(loads.each_ref(), 32)?.map(|rate| rate.per_second * BATCH as f64);
    println!(
        "Signatures a second in batches of {BATCH}: {ours:.0}. OpenBao: {theirs:.0}; with no \
         audit: {unaudited:.0}. Rate {:.1} times, or {:.1}",
        ours / theirs,
        ours / unaudited
    );
    Ok(())
}

const BATCH: usize = 50;
