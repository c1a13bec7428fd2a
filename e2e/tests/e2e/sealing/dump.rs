//! What a snapshot of etcd gives away.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};

use super::*;

#[test]
fn a_snapshot_of_etcd_has_no_sealed_key_in_any_encoding_and_every_plain_one() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let _kms = start_kms(&lab, "A256GCM");
    let app = cold_signer(&mut lab);
    let (team, software) = (lab.namespace("team"), Software(&lab));
    let algorithms =
        ["ES256", "EdDSA", "RS256", "ML-DSA-44", "HS256", "A256GCM", "RSA-OAEP-256", "oct"];
    let keys = algorithms.map(|algorithm| format!("{{algorithm: {algorithm}}}")).join(", ");

    // As from Git: the ring comes before its KEK can be used, and waits.
    software.set_keks(&["{name: kms, keyObject: {namespace: keywright-system, name: late}}"]);
    software.await_condition("Reconciling", "KekUnavailable");
    team.apply(&key_object("api", &format!("keys: [{keys}], {QUICK}")));
    team.offer("old", &[("key", b"an imported secret of 32 bytes..")]);
    team.apply(&key_object("old", "keys: [{algorithm: HS256, import: {secretRef: {name: old}}}]"));
    for name in ["api", "old"] {
        team.await_condition(KEY_OBJECTS, name, "Reconciling", "KekUnavailable");
    }
    assert_eq!(handles(&lab), [""; 0]);
    software.set_keks(&[KMS]);
    team.apply(&profile("api", "keyObjects: [{name: api}]"));
    eventually_eq!(software.keks(), ["kms Active 18"]);
    assert_eq!(team.keywright(&["kek", "list"], "").unwrap().lines().count(), 2);

    let token = app.sign("api");
    assert_eq!(app.verdict("api", &token), "valid");
    for key in ["a256gcm", "rsa-oaep-256"] {
        let sealed = app.post("keyobjects/api/encrypt", json!({"plaintext": "aGk", "key": key}));
        let opened =
            app.post("keyobjects/api/decrypt", json!({"ciphertext": sealed["ciphertext"]}));
        assert_eq!(opened["plaintext"], "aGk");
    }
    let secret = aws_lc_rs::hmac::Key::new(
        aws_lc_rs::hmac::HMAC_SHA256,
        b"an imported secret of 32 bytes..",
    );
    assert_eq!(mac(&app, "old", "hs256"), base64url(aws_lc_rs::hmac::sign(&secret, b"hello")));
    let sealed = snapshot(&lab);
    // No revision of any ledger was plain, not even of the key that its Secret gives away.
    let count = |part: &[u8]| sealed.windows(part.len()).filter(|window| *window == part).count();
    assert!(count(br#""live":"sealed:"#) >= 18);
    // The KEK's own handles are JSON.
    assert_eq!(count(br#""live":""#), count(br#""live":"sealed:"#) + count(br#""live":"eyJ"#));

    // Taking the KEKs away unseals nothing, until a person says so.
    software.set_keks(&[]);
    assert_has(software.await_condition("Stalled", "KeksRemoved"), "keywright.dev/unseal=true");
    team.apply(&key_object("waits", ES256));
    team.await_condition(KEY_OBJECTS, "waits", "Stalled", "KeksRemoved");
    assert!(!seals(&lab).contains("plain"));
    lab.kubectl(&["annotate", "keyprovider", "software", "keywright.dev/unseal=true"]);
    eventually_eq!(software.keks(), ["kms Retired 0"]);
    team.await_ready(KEY_OBJECTS, "waits");
    let ledger = team.ledgers("api").remove(0);
    let secrets: Vec<Vec<u8>> = items(&ledger["versions"]).iter().map(secret_part).collect();
    assert_eq!(secrets.len(), 16);
    assert_eq!(found(&sealed, &secrets), 0);
    assert_eq!(found(&snapshot(&lab), &secrets), 16);

    // Sealing late leaves the old revisions, until etcd is compacted and defragmented.
    software.set_keks(&[KMS]);
    eventually_eq!(software.keks(), ["kms Active 20"]);
    assert_eq!(software.status()["unsealed"], 0);
    assert_eq!(found(&snapshot(&lab), &secrets), 16);
    let etcd = |path: &str, body: Value| lab.cluster.etcd.post(path, &body).unwrap().ok().unwrap();
    let revision = etcd("/v3/maintenance/status", json!({}))["header"]["revision"].take();
    etcd("/v3/kv/compaction", json!({"revision": revision, "physical": true}));
    etcd("/v3/maintenance/defragment", json!({}));
    assert_eq!(found(&snapshot(&lab), &secrets), 0);
    assert_eq!(app.verdict("api", &token), "valid");

    // An export is plain by its nature: PEM, raw bytes and JWKs.
    team.patch(KEY_OBJECTS, "api", json!({"spec": {"export": {"secretName": "api-key"}}}));
    eventually!(!team.get("secrets", "api-key").is_null());
    assert_eq!(found(&snapshot(&lab), &secrets), 12);
    assert!(!seals(&lab).contains("plain"));
}

/// The bytes that `etcdctl snapshot save` writes.
fn snapshot(lab: &Lab) -> Vec<u8> {
    let reply = lab.cluster.etcd.post("/v3/maintenance/snapshot", &json!({})).unwrap();
    let messages = reply.text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let bytes: Vec<Vec<u8>> =
        messages.map(|it| STANDARD.decode(text(&it["result"]["blob"])).unwrap()).collect();
    bytes.concat()
}

/// 32 bytes of a plain version that are nowhere in its public key.
fn secret_part(version: &Value) -> Vec<u8> {
    let handle = STANDARD.decode(text(&version["material"]["live"])).unwrap();
    let start = match version["key"]["spec"]["algorithm"].as_str().unwrap() {
        "ES256" => 36,
        "EdDSA" => 16,
        _ => handle.len() - 32,
    };
    handle[start..start + 32].to_vec()
}

/// How many of the secrets are in a dump: raw, in hexadecimal, as decimals, or in base64 of either
/// alphabet, at any offset, across line breaks, and with any of these in base64 once more.
fn found(dump: &[u8], secrets: &[Vec<u8>]) -> usize {
    let in_base64 = |bytes: &Vec<u8>| -> Vec<Vec<u8>> {
        let whole = (0..3).map(|skip| &bytes[skip..][..(bytes.len() - skip) / 3 * 3]);
        let both =
            whole.flat_map(|part| [STANDARD_NO_PAD, URL_SAFE_NO_PAD].map(|it| it.encode(part)));
        both.map(String::into_bytes).collect()
    };
    let mut by_start = vec![Vec::new(); 1 << 16];
    for (index, secret) in secrets.iter().enumerate() {
        let (hex, decimals) =
            (keywright_keys::hex(secret), format!("{secret:?}").replace(['[', ']'], ""));
        let texts = [hex.to_uppercase(), hex, decimals.replace(' ', ""), decimals];
        let mut forms = [in_base64(secret), texts.map(String::into_bytes).to_vec()].concat();
        forms.extend(forms.clone().iter().flat_map(in_base64));
        for form in forms.into_iter().chain([secret.clone()]) {
            by_start[usize::from(u16::from_be_bytes([form[0], form[1]]))].push((index, form));
        }
    }
    let unbroken: Vec<u8> = dump.iter().copied().filter(|byte| *byte != b'\n').collect();
    let mut seen = std::collections::BTreeSet::new();
    for dump in [dump, &unbroken] {
        for at in 0..dump.len() - 1 {
            for (index, form) in &by_start[usize::from(dump[at]) << 8 | usize::from(dump[at + 1])] {
                seen.extend(dump[at..].starts_with(form).then_some(*index));
            }
        }
    }
    seen.len()
}
