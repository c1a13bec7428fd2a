//! The signer's rate, with authentication, RBAC and audit on.

use std::{iter::zip, path::Path};

use anyhow::Context;
use keywright_test_backends::softhsm::SoftHsm;
use serde_json::json;

use super::{
    Bench,
    open_bao::OpenBao,
    soft_hsm,
    wrk::{Load, Rate},
};
use crate::{Signer, TOKEN_LABEL, device_account, patiently};

pub(super) fn beside_open_bao() -> anyhow::Result<()> {
    let mut bench = Bench::new()?;
    let (_operator, signer, bao) = (bench.operator()?, bench.signer("signer")?, OpenBao::start()?);
    let release = std::env::var_os("KEYWRIGHT_RELEASE").context("run this with: make bench")?;
    bench.cluster.program = Some(Path::new(&release).join("keywright"));
    let released = bench.signer("released")?;
    for (algorithm, kind) in [("ES256", "ecdsa-p256"), ("EdDSA", "ed25519"), ("RS256", "rsa-2048")]
    {
        let (name, spec) = (algorithm.to_lowercase(), json!({"keys": [{"algorithm": algorithm}]}));
        bench.create_pair("default", &name, spec, json!({}))?;
        let (ours, theirs) = (loads(&bench, &signer, "default", &name)?, bao.loads(kind)?);
        if algorithm == "ES256" {
            let [former, _] = loads(&bench, &released, "default", &name)?;
            let [ours, former] = Load::compare([&ours[0], &former], 32)?;
            let ratio = ours.per_second / former.per_second;
            println!("ES256 sign: {ours}. The last release: {former}. Rate {ratio:.2} times");
        }
        for ((verb, ours), theirs) in ["sign", "verify"].iter().zip(ours).zip(theirs) {
            let [ours, theirs] = Load::runs([&ours, &theirs], 32)?;
            let p99s: Vec<f64> = zip(&ours, &theirs).map(|(a, b)| b.p99_ms / a.p99_ms).collect();
            let (ours, theirs) = (Rate::median(&ours), Rate::median(&theirs));
            println!(
                "{algorithm} {verb}: {ours}. OpenBao: {theirs}. Rate {:.1} times; its p99 is \
                 {p99s:.1?} times ours",
                ours.per_second / theirs.per_second
            );
        }
    }
    let (ours, theirs) = (signer.process.peak_mib()?, bao.process.peak_mib()?);
    println!("Peak memory: {ours:.0} MiB. OpenBao: {theirs:.0} MiB");
    Ok(())
}

/// One request at a time, through Keywright and straight to the backend.
pub(super) fn over_a_backend() -> anyhow::Result<()> {
    let bench = Bench::new()?;
    let (_operator, signer) = (bench.operator()?, bench.signer("signer")?);
    over_vault(&bench, &signer)?;
    over_the_agent(&bench, &signer)
}

fn over_vault(bench: &Bench, signer: &Signer) -> anyhow::Result<()> {
    let bao = OpenBao::start()?;
    bench.apply_provider("vault", &bao.account())?;
    let spec = json!({"providerRef": {"name": "vault"}, "keys": [{"algorithm": "ES256"}]});
    bench.create_pair("default", "vault", spec, json!({}))?;
    let ([through, _], [direct, _]) =
        (loads(bench, signer, "default", "vault")?, bao.loads("ecdsa-p256")?);
    let [through, direct] = Load::compare([&through, &direct], 1)?.map(|rate| rate.median_ms);
    println!("Vault: median {through:.2} ms through Keywright, {direct:.2} ms without");
    Ok(())
}

fn over_the_agent(bench: &Bench, signer: &Signer) -> anyhow::Result<()> {
    let hsm = SoftHsm::create(&bench.folder.join("hsm"), &[TOKEN_LABEL])?;
    let _agent = bench.agent("one")?.with_hsm(&hsm)?.started()?;
    bench.apply_provider("pkcs11", &device_account("pkcs11"))?;
    let spec = json!({"providerRef": {"name": "pkcs11"}, "keys": [{"algorithm": "ES256"}]});
    bench.create_pair("default", "hsm", spec, json!({}))?;
    let [through, _] = loads(bench, signer, "default", "hsm")?;
    let [through] = Load::compare([&through], 1)?.map(|rate| rate.median_ms);
    let direct = soft_hsm::median_ms(&hsm)?;
    println!("SoftHSM2: median {through:.2} ms through signer and agent, {direct:.2} ms without");
    Ok(())
}

/// Signing with a profile, and verifying one of its tokens.
pub(super) fn loads(
    bench: &Bench,
    signer: &Signer,
    namespace: &str,
    profile: &str,
) -> anyhow::Result<[Load; 2]> {
    let token = bench.caller("load")?;
    let path = |verb: &str| format!("/v1/namespaces/{namespace}/signingprofiles/{profile}/{verb}");
    let claims = json!({"claims": {"sub": "alice", "scope": "orders:read"}});
    let signed = patiently(|| signer.api.with_token(&token).post(&path("sign"), &claims)?.ok())?;
    let verify = json!({"token": signed["token"]});
    let verdict = signer.api.with_token(&token).post(&path("verify"), &verify)?.ok()?;
    anyhow::ensure!(verdict["valid"] == true, "a new token is not valid: {verdict}");
    Ok([("sign", claims), ("verify", verify)].map(|(verb, body)| Load {
        url: signer.url.clone() + &path(verb),
        token: token.clone(),
        body,
    }))
}
