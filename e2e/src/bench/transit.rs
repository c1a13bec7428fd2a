//! Bare ES256 signatures through the transit API, beside whole JWTs and OpenBao.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::{Bench, open_bao::OpenBao, signing, wrk::Load};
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
    let [jwt, _] = signing::loads(&bench, &signer, "default", "api")?;
    let transit = ours("/v1/transit/sign/api", json!({"input": input}))?;
    let [jwt, transit] = Load::compare([&jwt, &transit], 32)?;
    let share = transit.per_second / jwt.per_second * 100.0;
    println!("One signature: {transit}. A JWT: {jwt}. Rate {share:.0}%");

    let batch = json!({"batch_input": vec![json!({"input": input}); BATCH]});
    let bao = OpenBao::start()?;
    let [theirs, _] = bao.loads("ecdsa-p256")?;
    let loads = [ours("/v1/transit/sign/api", batch.clone())?, Load { body: batch, ..theirs }];
    let [ours, theirs] =
        Load::compare(loads.each_ref(), 32)?.map(|rate| rate.per_second * BATCH as f64);
    println!(
        "Signatures a second in batches of {BATCH}: {ours:.0}. OpenBao: {theirs:.0}. Rate {:.1} times",
        ours / theirs
    );
    Ok(())
}

const BATCH: usize = 50;
