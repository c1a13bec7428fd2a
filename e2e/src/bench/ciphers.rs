//! Encrypting and decrypting 1 KiB, and making data keys. Both servers get the same requests.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::{Bench, open_bao::OpenBao, wrk::Load};
use crate::{Http, patiently};

pub(super) fn beside_open_bao() -> anyhow::Result<()> {
    let bench = Bench::new()?;
    let (_operator, signer, bao) = (bench.operator()?, bench.signer("signer")?, OpenBao::start()?);
    bench.create("default", "KeyObject", KEY, json!({"keys": [{"algorithm": "A256GCM"}]}))?;
    bao.create_key("aes256-gcm96")?;
    let ours = loads(&signer.api, &signer.url, &bench.caller("load")?)?;
    let theirs = loads(&bao.admin, &bao.url, &bao.token)?;
    for ((what, ours), theirs) in ["Encrypt", "Decrypt", "Data key"].iter().zip(ours).zip(theirs) {
        let [ours, theirs] = Load::compare([&ours, &theirs], 32)?;
        let ratio = ours.per_second / theirs.per_second;
        println!("{what}: {ours}. OpenBao: {theirs}. Rate {ratio:.1} times");
    }
    Ok(())
}

fn loads(api: &Http, url: &str, token: &str) -> anyhow::Result<[Load; 3]> {
    let (api, path) = (api.with_token(token), |verb| format!("/v1/transit/{verb}/{KEY}"));
    let encrypt = json!({"plaintext": STANDARD.encode([b'a'; 1024])});
    let encrypted = patiently(|| api.post(&path("encrypt"), &encrypt)?.ok())?;
    let decrypt = json!({"ciphertext": encrypted["data"]["ciphertext"]});
    let load = |(verb, body): (_, Value)| Load {
        url: url.to_owned() + &path(verb),
        token: token.to_owned(),
        body,
    };
    Ok([("encrypt", encrypt), ("decrypt", decrypt), ("datakey/plaintext", json!({}))].map(load))
}

const KEY: &str = "kw-aes256-gcm96";
