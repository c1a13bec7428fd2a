//! What the noisy namespace does.

use std::{process::Command, sync::atomic::Ordering::Relaxed, thread, time::Instant};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::PublicKey;
use serde_json::{Value, json};

use super::{Noisy, Scope};
use crate::{in_parallel, joined, output, patiently};

pub(super) struct Load {
    pub name: &'static str,
    /// Makes the keys that it needs, before any load begins.
    pub prepare: fn(&Noisy<'_>) -> anyhow::Result<()>,
    /// Returns once it is under way.
    pub apply: for<'a> fn(&'a Noisy<'a>, &'a Scope<'a, '_>) -> anyhow::Result<()>,
}

/// Those that the signer ends after 30 seconds come last, so that they overlap with the rest.
pub(super) const LOADS: &[Load] = &[
    Load { name: "labels", prepare: nothing, apply: labelled_objects },
    Load { name: "imports", prepare: costly_key_file, apply: costly_imports },
    Load { name: "generation", prepare: nothing, apply: rsa_generation },
    Load { name: "hsm", prepare: nothing, apply: hsm_generation },
    Load { name: "churn", prepare: nothing, apply: churn },
    Load { name: "standby", prepare: recipient, apply: decrypt_to_a_standby },
    Load { name: "rsa", prepare: rsa_profile, apply: rsa_signing },
    Load { name: "large", prepare: data_key, apply: large_decryptions },
    Load { name: "unfinished", prepare: nothing, apply: unfinished_bodies },
    Load { name: "unread", prepare: data_key, apply: unread_replies },
    Load { name: "stalled", prepare: nothing, apply: stalled_bodies },
];

fn nothing(_: &Noisy<'_>) -> anyhow::Result<()> {
    Ok(())
}

/// 200 ConfigMaps and Secrets of 900 KiB with Keywright's labels.
fn labelled_objects(noisy: &Noisy<'_>, _: &Scope<'_, '_>) -> anyhow::Result<()> {
    in_parallel(200, |number| {
        let (resource, field, kind) =
            [("configmaps", "data", "jwks"), ("secrets", "stringData", "export")][number % 2];
        let metadata =
            json!({"name": format!("big-{number}"), "labels": {"keywright.dev/kind": kind}});
        let object = json!({"metadata": metadata, field: {"jwks.json": "a".repeat(900 * 1024)}});
        noisy.note(noisy.bench.api.post(&format!("/api/v1/namespaces/noisy/{resource}"), &object));
        Ok(())
    })
}

fn costly_key_file(noisy: &Noisy<'_>) -> anyhow::Result<()> {
    let openssl =
        |words: &str, input| output(Command::new("openssl").args(words.split(' ')), input);
    let plain = openssl("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256", "")?;
    let key = openssl("pkcs8 -topk8 -v2 aes-256-cbc -iter 2000000 -passout pass:example", &plain)?;
    let secret = json!({
        "metadata": {"name": "costly", "labels": {"keywright.dev/import": "true"}},
        "stringData": {"key": key, "password": "example"},
    });
    noisy.bench.api.post("/api/v1/namespaces/noisy/secrets", &secret)?.ok().map(drop)
}

/// 16 KeyObjects, each with 16 imports at 2,000,000 PBKDF2 iterations and a revocation.
fn costly_imports(noisy: &Noisy<'_>, _: &Scope<'_, '_>) -> anyhow::Result<()> {
    let source = json!({"name": "costly", "key": "key", "passwordKey": "password"});
    let keys = sixteen(json!({"algorithm": "ES256", "import": {"secretRef": source}}));
    let spec = json!({"keys": keys, "revoke": [{"kid": "any"}]});
    (0..16).for_each(|number| create(noisy, &format!("imports-{number}"), &spec));
    Ok(())
}

/// 10 KeyObjects of 16 RSA-4096 keys.
fn rsa_generation(noisy: &Noisy<'_>, _: &Scope<'_, '_>) -> anyhow::Result<()> {
    let spec = json!({"keys": sixteen(json!({"algorithm": "RS256", "bits": 4096}))});
    (0..10).for_each(|number| create(noisy, &format!("generation-{number}"), &spec));
    Ok(())
}

/// 30 RS256 KeyObjects on the HSM.
fn hsm_generation(noisy: &Noisy<'_>, _: &Scope<'_, '_>) -> anyhow::Result<()> {
    let spec = json!({"providerRef": {"name": "pkcs11"}, "keys": [{"algorithm": "RS256"}]});
    (0..30).for_each(|number| create(noisy, &format!("hsm-{number}"), &spec));
    Ok(())
}

/// Makes a KeyObject of 16 keys, and deletes it once it has its ledger, over and over.
fn churn<'a>(noisy: &'a Noisy<'a>, scope: &'a Scope<'a, '_>) -> anyhow::Result<()> {
    let spec = json!({"keys": sixteen(json!({"algorithm": "ES256"}))});
    scope.spawn(move || {
        let goes_on = || !noisy.is_over.load(Relaxed);
        for name in (0..).map(|number| format!("churn-{number}")).take_while(|_| goes_on()) {
            let (api, path) = (&noisy.bench.api, format!("{KEY_OBJECTS}/{name}"));
            create(noisy, &name, &spec);
            while goes_on() && api.get(&path).is_ok_and(|it| it.json()["status"].is_null()) {
                thread::sleep(std::time::Duration::from_millis(20));
            }
            noisy.note(api.send("DELETE", &path, &[], Vec::new()));
        }
    });
    Ok(())
}

fn recipient(noisy: &Noisy<'_>) -> anyhow::Result<()> {
    create(noisy, "inbox", &json!({"keys": [{"algorithm": "RSA-OAEP-256"}]}));
    standby_ciphertext(noisy).map(drop)
}

/// Decrypts what was encrypted to a standby's published key, on 32 connections.
fn decrypt_to_a_standby<'a>(noisy: &'a Noisy<'a>, scope: &'a Scope<'a, '_>) -> anyhow::Result<()> {
    let body = json!({"ciphertext": standby_ciphertext(noisy)?}).to_string();
    noisy.flood(scope, 32, "/v1/namespaces/noisy/keyobjects/inbox/decrypt", &body);
    Ok(())
}

fn standby_ciphertext(noisy: &Noisy<'_>) -> anyhow::Result<String> {
    const STANDBY: &str = "/v1/namespaces/noisy/keyobjects/software:inbox-rsa-oaep-256-v2";
    let jwk = patiently(|| noisy.signer.api.with_token(&noisy.tokens[0]).get(STANDBY)?.ok())?;
    let number = |name: &str| URL_SAFE_NO_PAD.decode(jwk[name].as_str().unwrap_or_default());
    let key = PublicKey::from_rsa(&number("n")?, &number("e")?).context("no RSA key")?;
    let header = json!({"alg": "RSA-OAEP-256", "enc": "A256GCM", "kid": jwk["kid"]}).to_string();
    let (header, content_key) = (URL_SAFE_NO_PAD.encode(header), [7; 32]);
    let cipher =
        aws_lc_rs::aead::RandomizedNonceKey::new(&aws_lc_rs::aead::AES_256_GCM, &content_key)?;
    let (iv, tag) =
        cipher.seal_in_place_separate_tag(aws_lc_rs::aead::Aad::from(&header), &mut [])?;
    let wrapped = keywright_providers::wrap_key(&key, &content_key)?;
    let parts: [&[u8]; 4] = [&wrapped, iv.as_ref(), b"", tag.as_ref()];
    Ok(format!("{header}.{}", parts.map(|part| URL_SAFE_NO_PAD.encode(part)).join(".")))
}

fn rsa_profile(noisy: &Noisy<'_>) -> anyhow::Result<()> {
    let spec =
        json!({"keys": [{"algorithm": "RS256", "bits": 4096}], "rotation": {"standby": false}});
    noisy.bench.create_pair("noisy", "rsa", spec, json!({}))?;
    await_success(noisy, SIGN, CLAIMS)
}

/// Signs with RSA-4096 on 256 connections.
fn rsa_signing<'a>(noisy: &'a Noisy<'a>, scope: &'a Scope<'a, '_>) -> anyhow::Result<()> {
    noisy.flood(scope, 256, SIGN, CLAIMS);
    Ok(())
}

/// 2,000 connections, each with a body of 255 KiB that lacks its last byte.
fn unfinished_bodies(noisy: &Noisy<'_>, _: &Scope<'_, '_>) -> anyhow::Result<()> {
    let (body, began) = (vec![b' '; 255 * 1024], Instant::now());
    // The signer ends each after 30 seconds, so to go on for longer would hold no more.
    let open = |first: usize| {
        let mut numbers = (first..2000).step_by(50).take_while(|_| began.elapsed().as_secs() < 30);
        numbers.try_for_each(|number| hold(noisy, number, body.len(), &body[1..]))
    };
    thread::scope(|scope| {
        let openers: Vec<_> = (0..50).map(|first| scope.spawn(move || open(first))).collect();
        openers.into_iter().try_for_each(joined)
    })
}

fn data_key(noisy: &Noisy<'_>) -> anyhow::Result<()> {
    create(noisy, "data", &json!({"keys": [{"algorithm": "A256GCM"}]}));
    await_success(noisy, ENCRYPT, r#"{"plaintext": ""}"#)
}

/// Decrypts 10 MiB over and over, on 8 connections. No request takes more memory.
fn large_decryptions<'a>(noisy: &'a Noisy<'a>, scope: &'a Scope<'a, '_>) -> anyhow::Result<()> {
    let api = noisy.signer.api.with_token(&noisy.tokens[0]);
    let sealed = patiently(|| api.post(ENCRYPT, &json!({"plaintext": largest()}))?.ok())?;
    let body = json!({"ciphertext": sealed["ciphertext"]}).to_string().into_bytes();
    for (api, body) in vec![(api, body); 8] {
        scope.spawn(move || {
            while !noisy.is_over.load(Relaxed) {
                noisy.note(api.send("POST", DECRYPT, &[], body.clone()));
            }
        });
    }
    Ok(())
}

/// 10 MiB in base64url.
fn largest() -> String {
    "A".repeat(13_981_012)
}

/// 50 encryptions of 10 MiB, of whose replies only the head is read.
fn unread_replies<'a>(noisy: &'a Noisy<'a>, scope: &'a Scope<'a, '_>) -> anyhow::Result<()> {
    let body = std::sync::Arc::new(format!(r#"{{"plaintext":"{}"}}"#, largest()));
    for number in 0..50 {
        let (mut raw, body) = (noisy.connect(number)?, body.clone());
        scope.spawn(move || {
            noisy.note(raw.post(ENCRYPT, &body));
            noisy.held.lock().push(raw);
        });
    }
    Ok(())
}

/// Five ServiceAccounts that state 14 MB, and stall after 300 KB.
fn stalled_bodies(noisy: &Noisy<'_>, _: &Scope<'_, '_>) -> anyhow::Result<()> {
    (0..5).try_for_each(|number| hold(noisy, number, 14_000_000, &vec![b' '; 300_000]))
}

fn hold(noisy: &Noisy<'_>, number: usize, stated: usize, sent: &[u8]) -> anyhow::Result<()> {
    let mut raw = noisy.connect(number)?;
    match raw.begin(ENCRYPT, stated, "").and_then(|()| raw.send(sent)) {
        Ok(()) => noisy.held.lock().push(raw),
        Err(error) => _ = noisy.note(Err(error)),
    }
    Ok(())
}

fn await_success(noisy: &Noisy<'_>, path: &str, body: &str) -> anyhow::Result<()> {
    patiently(|| {
        let reply = noisy.connect(0)?.post(path, body)?;
        ensure!(reply.status == 200, "{path}: {}", reply.text);
        Ok(())
    })
}

fn create(noisy: &Noisy<'_>, name: &str, spec: &Value) {
    let object = json!({"apiVersion": "keywright.dev/v1", "kind": "KeyObject", "metadata": {"name": name}, "spec": spec});
    noisy.note(noisy.bench.api.post(KEY_OBJECTS, &object));
}

fn sixteen(mut key: Value) -> Vec<Value> {
    let named = |number| {
        key["name"] = format!("k{number}").into();
        key.clone()
    };
    (0..16).map(named).collect()
}

const KEY_OBJECTS: &str = "/apis/keywright.dev/v1/namespaces/noisy/keyobjects";
const ENCRYPT: &str = "/v1/namespaces/noisy/keyobjects/data/encrypt";
const DECRYPT: &str = "/v1/namespaces/noisy/keyobjects/data/decrypt";
const SIGN: &str = "/v1/namespaces/noisy/signingprofiles/rsa/sign";
const CLAIMS: &str = r#"{"claims": {}}"#;
