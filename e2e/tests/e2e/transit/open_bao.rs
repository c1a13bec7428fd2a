//! The same requests to the signer and to a real OpenBao. Each difference is in `docs/transit.md`.

use std::fs;

use super::*;

/// Vault's type of each key, and the algorithm that stands for it here.
const KEYS: [(&str, &str, &str); 9] = [
    ("p256", "ecdsa-p256", "ES256"),
    ("p384", "ecdsa-p384", "ES384"),
    ("p521", "ecdsa-p521", "ES512"),
    ("ed", "ed25519", "EdDSA"),
    ("pss", "rsa-2048", "PS256"),
    ("pkcs", "rsa-2048", "RS256"),
    ("oaep", "rsa-2048", "RSA-OAEP-256"),
    ("aes", "aes256-gcm96", "A256GCM"),
    ("mac", "hmac", "HS256"),
];

/// Ours, and then OpenBao's.
struct Both {
    callers: [Transit; 2],
    differences: Vec<String>,
    _server: Server,
}

impl Both {
    fn start(lab: &Lab) -> Self {
        let (team, server) = (lab.namespace("team"), Server::start("vault").unwrap());
        let token = team.account("app", "resources: ['*'], verbs: ['*']");
        let callers = [Transit::at_signer(lab, &token), Transit::at_vault(&server).0];
        for (name, kind, algorithm) in KEYS {
            let spec = format!("keys: [{{algorithm: {algorithm}}}], rotation: {{standby: false}}");
            team.apply(&key_object(name, &spec));
            let size = if kind == "hmac" { 32 } else { 0 };
            for caller in &callers {
                let size = if caller.namespace.is_empty() { 0 } else { size };
                caller.put(&format!("keys/{name}"), json!({"type": kind, "key_size": size}));
            }
        }
        Self { callers, differences: Vec::new(), _server: server }
    }

    /// Sends each side its own body. Notes if the statuses or the shapes differ, and returns the data.
    fn each(&mut self, method: &str, path: &str, bodies: [Value; 2]) -> [Value; 2] {
        let [ours, theirs] =
            [0, 1].map(|side| self.callers[side].send(method, path, &bodies[side]));
        // Clients read nothing of OpenBao's that is null or empty.
        let (own_shape, their_shape) = (shape(&ours.1), shape(&theirs.1));
        if ours.0 != theirs.0 || !their_shape.iter().all(|part| own_shape.contains(part)) {
            self.differences
                .push(format!("{method} {path} {}\n  {ours:?}\n  {theirs:?}", bodies[0]));
        }
        [ours, theirs]
            .map(|(_, mut reply)| reply.get_mut("data").map(Value::take).unwrap_or_default())
    }

    fn put(&mut self, path: &str, body: Value) -> [Value; 2] {
        self.each("PUT", &format!("transit/{path}"), [body.clone(), body])
    }

    /// Sends each side a field of its own earlier reply, beside these.
    fn follow(&mut self, path: &str, earlier: &[Value; 2], field: &str, body: Value) -> [Value; 2] {
        let bodies = earlier.each_ref().map(|earlier| {
            let mut body = body.clone();
            body[field] = earlier[field].clone();
            body
        });
        self.each("PUT", &format!("transit/{path}"), bodies)
    }
}

impl Drop for Both {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking() || self.differences.is_empty(),
            "{}",
            self.differences.join("\n")
        );
    }
}

/// The path and the type of each value that is not empty.
fn shape(value: &Value) -> Vec<String> {
    let within = |name: &dyn std::fmt::Display, value| {
        shape(value).into_iter().map(|it| format!("{name}.{it}")).collect::<Vec<_>>()
    };
    match value {
        Value::Object(members) => {
            let is_read = |name: &str| !["request_id", "warnings", "mount_type"].contains(&name);
            members
                .iter()
                .filter(|(name, _)| is_read(name))
                .flat_map(|(name, it)| within(name, it))
                .collect()
        }
        Value::Array(list) => {
            list.iter().enumerate().flat_map(|(at, it)| within(&at, it)).collect()
        }
        Value::String(text) if text.starts_with("vault:") => vec![text[..9].into()],
        Value::String(text) if !text.is_empty() => vec!["text".into()],
        Value::Number(_) => vec!["number".into()],
        Value::Bool(_) => vec!["flag".into()],
        _ => Vec::new(),
    }
}

#[test]
fn keys_ciphers_and_errors_have_openbaos_statuses_and_shapes() {
    let lab = Lab::with_signer(&[]);
    let mut both = Both::start(&lab);
    for (name, ..) in KEYS {
        let [ours, theirs] = both.each("GET", &format!("transit/keys/{name}"), Default::default());
        for field in ["/type", "/latest_version", "/name", "/keys/1/name"] {
            assert_eq!(ours.pointer(field), theirs.pointer(field), "{name} {field}");
        }
        let length = |it: &Value| text(&it["keys"]["1"]["public_key"]).len();
        assert_eq!(length(&ours), length(&theirs), "{name}");
    }
    for (method, path) in [("LIST", "transit/keys"), ("GET", "transit/keys?list=true")] {
        let [ours, theirs] = both.each(method, path, Default::default());
        assert_eq!(ours, theirs);
    }
    for (method, path) in [
        ("GET", "transit/keys/absent"),
        ("GET", "transit/nothing"),
        ("GET", "transit/encrypt/aes"),
        ("PUT", "auth/token/renew-self"),
        ("PUT", "auth/token/revoke-self"),
    ] {
        both.each(method, path, Default::default());
    }

    let secret = base64("secret?>");
    for (key, aad) in [("aes", ""), ("aes", "cm93"), ("oaep", "")] {
        let with_aad = json!({"associated_data": aad});
        let mut body = json!({"plaintext": secret, "key_version": "0", "context": ""});
        body["associated_data"] = aad.into();
        let sealed = both.put(&format!("encrypt/{key}"), body);
        assert_eq!(text(&sealed[0]["ciphertext"]).matches(':').count(), 2);
        let opened = both.follow(&format!("decrypt/{key}"), &sealed, "ciphertext", with_aad);
        assert_eq!(opened.map(|it| text(&it["plaintext"])), [&*secret; 2]);
        both.follow(&format!("rewrap/{key}"), &sealed, "ciphertext", json!({}));
    }
    let sealed = both.put("encrypt/aes", json!({"plaintext": "", "associated_data": "cm93"}));
    both.follow("decrypt/aes", &sealed, "ciphertext", json!({"associated_data": "Y29s"}));
    both.follow("decrypt/aes", &sealed, "ciphertext", json!({}));
    for (bits, length) in [(json!(128), 24), (json!("256"), 44), (json!(512), 88)] {
        let made = both.put("datakey/plaintext/aes", json!({"bits": bits}));
        assert_eq!(made.each_ref().map(|it| text(&it["plaintext"]).len()), [length; 2]);
        both.follow("decrypt/aes", &made, "ciphertext", json!({}));
    }
    assert!(
        both.put("datakey/wrapped/aes", Value::Null).iter().all(|it| it["plaintext"].is_null())
    );

    let (good, bad) = (json!({"plaintext": secret, "reference": "a"}), json!({"plaintext": "?"}));
    let sealed = both.put("encrypt/aes", json!({"batch_input": [good, good]}));
    let batches = sealed.map(|it| {
        json!({"batch_input": [{"ciphertext": it["batch_results"][0]["ciphertext"]}, {"ciphertext": "vault:v1:AAAA"}]})
    });
    both.each("PUT", "transit/decrypt/aes", batches.clone());
    both.each("PUT", "transit/rewrap/aes", batches);
    for (path, body) in [
        ("encrypt/aes", json!({"batch_input": [good, bad]})),
        ("encrypt/aes", json!({"batch_input": [good, bad], "partial_failure_response_code": 207})),
        ("encrypt/aes", json!({"batch_input": [bad], "partial_failure_response_code": 207})),
        ("encrypt/aes", json!({"batch_input": []})),
        ("encrypt/aes", bad.clone()),
        ("encrypt/aes", json!({})),
        ("encrypt/aes", json!({"plaintext": "", "key_version": 2})),
        ("encrypt/aes", json!({"plaintext": "", "key_version": "many"})),
        ("encrypt/p256", json!({"plaintext": ""})),
        ("decrypt/aes", json!({"ciphertext": "AAAA"})),
        ("decrypt/aes", json!({"ciphertext": "vault:v7:AAAA"})),
        ("decrypt/absent", json!({"ciphertext": "vault:v1:AAAA"})),
        ("datakey/plaintext/aes", json!({"bits": 100})),
        ("datakey/plaintext/aes", json!({"key_version": 1})),
        ("keys/aes", json!({"type": "ed25519"})),
    ] {
        both.put(path, body);
    }
    both.callers.iter_mut().for_each(|caller| caller.token = "wrong".into());
    both.put("encrypt/aes", good);
    both.each("GET", "auth/token/lookup-self", Default::default());
}

#[test]
fn signatures_have_openbaos_forms_and_openssl_verifies_them() {
    let lab = Lab::with_signer(&[]);
    let mut both = Both::start(&lab);
    let (input, other) = (base64("message"), base64("other"));
    fs::write(lab.folder.path().join("message"), "message").unwrap();
    let digest = |bits| lab.shell(&format!("openssl dgst -sha{bits} -binary message | base64 -w0"));
    let pss = "-sigopt rsa_padding_mode:pss";
    for (route, fields, check) in [
        ("p256", json!({}), "-sha256"),
        ("p256/sha2-512", json!({}), "-sha512"),
        (
            "p256/sha2-256",
            json!({"input": digest(256), "prehashed": "true", "signature_algorithm": "pkcs1v15", "key_version": "0"}),
            "-sha256",
        ),
        ("p384", json!({"prehashed": "false"}), "-sha256"),
        ("p384", json!({"hash_algorithm": "sha2-384", "key_version": 1}), "-sha384"),
        (
            "p521",
            json!({"input": digest(384), "prehashed": true, "hash_algorithm": "sha2-384"}),
            "-sha384",
        ),
        ("pss", json!({}), &format!("-sha256 {pss}")),
        (
            "pss",
            json!({"salt_length": "hash"}),
            &format!("-sha256 {pss} -sigopt rsa_pss_saltlen:32"),
        ),
        ("pkcs", json!({"signature_algorithm": "pkcs1v15"}), "-sha256"),
        ("p256", json!({"marshaling_algorithm": "jws"}), ""),
        ("ed", json!({"marshaling_algorithm": "jws"}), ""),
        ("ed", json!({"prehashed": true}), ""),
    ] {
        let mut body = json!({"input": input});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let signed = both.put(&format!("sign/{route}"), body.clone());
        body.as_object_mut().unwrap().remove("key_version");
        let verdicts = both.follow(&format!("verify/{route}"), &signed, "signature", body.clone());
        assert_eq!(verdicts.map(|it| it["valid"].clone()), [true; 2], "{route} {body}");
        body["input"] =
            if body["input"] == input { other.clone() } else { digest(256).to_lowercase() }.into();
        let verdicts = both.follow(&format!("verify/{route}"), &signed, "signature", body);
        assert_eq!(verdicts.map(|it| it["valid"].clone()), [false; 2], "{route}");

        let signatures = signed.map(|it| text(&it["signature"])[9..].to_owned());
        if check.is_empty() {
            assert_eq!(signatures[0].len(), signatures[1].len(), "{route} {fields}");
            continue;
        }
        let name = route.split('/').next().unwrap();
        let key = both.callers[0].send("GET", &format!("transit/keys/{name}"), &Value::Null).1;
        fs::write(lab.folder.path().join("key"), text(&key["data"]["keys"]["1"]["public_key"]))
            .unwrap();
        fs::write(lab.folder.path().join("signature"), STANDARD.decode(&signatures[0]).unwrap())
            .unwrap();
        lab.shell(&format!("openssl dgst {check} -verify key -signature signature message"));
    }
    let mac = both.put("hmac/mac/sha2-256", json!({"input": input}));
    assert_eq!(
        both.follow("verify/mac", &mac, "hmac", json!({"input": input}))
            .map(|it| it["valid"].clone()),
        [true; 2]
    );

    let batch = json!({"batch_input": [{"input": input, "reference": "a"}, {"input": "?"}, {}]});
    for (route, field) in [("sign/p256", "signature"), ("hmac/mac", "hmac")] {
        let bodies = both.put(route, batch.clone()).map(|it| {
            let proof = &it["batch_results"][0][field];
            json!({"batch_input": [{"input": input, field: proof}, {"input": other, field: proof}]})
        });
        let path = format!("transit/verify/{}", route.split('/').nth(1).unwrap());
        for verdicts in both.each("PUT", &path, bodies) {
            assert_eq!(
                [0, 1].map(|at| verdicts["batch_results"][at]["valid"] == true),
                [true, false]
            );
        }
    }
    for (path, body) in [
        ("sign/absent", json!({"input": input})),
        ("sign/aes", json!({"input": input})),
        ("sign/p256", json!({"input": "?"})),
        ("sign/p256/md5", json!({"input": input})),
        ("sign/p256", json!({"input": input, "marshaling_algorithm": "xml"})),
        ("sign/pss", json!({"input": input, "salt_length": "long"})),
        ("verify/p256", json!({"input": input})),
        ("verify/aes", json!({"input": input, "signature": "vault:v1:AAAA"})),
        ("verify/p256", json!({"input": input, "signature": "AAAA"})),
    ] {
        both.put(path, body);
    }
}

#[test]
fn what_openbao_would_honour_and_the_signer_cannot_is_refused_by_name() {
    let lab = Lab::with_signer(&[]);
    let both = Both::start(&lab);
    let ours = &both.callers[0];
    for (route, name, value) in [
        ("encrypt/aes", "context", json!("aGk=")),
        ("encrypt/aes", "nonce", json!("AAAAAAAAAAAAAAAA")),
        ("encrypt/aes", "convergent_encryption", json!(true)),
        ("datakey/plaintext/aes", "context", json!("aGk=")),
        ("sign/ed", "context", json!("aGk=")),
        ("sign/p256", "hash_algorithm", json!("sha3-256")),
        ("sign/pkcs", "signature_algorithm", json!("pss")),
        ("sign/pkcs", "hash_algorithm", json!("sha2-512")),
        ("sign/pss", "signature_algorithm", json!("pkcs1v15")),
        ("sign/pss", "salt_length", json!(20)),
        ("hmac/mac", "algorithm", json!("sha2-512")),
        ("verify/mac", "algorithm", json!("sha2-512")),
        ("keys/aes", "exportable", json!(true)),
    ] {
        let mut body = match route.split('/').next().unwrap() {
            "encrypt" => json!({"plaintext": ""}),
            "sign" | "hmac" => json!({"input": ""}),
            "verify" => json!({"input": "", "hmac": "vault:v1:AAAA"}),
            _ => json!({}),
        };
        body[name] = value;
        let refusal = ours.refusal(route, body);
        assert!(refusal.starts_with("400 ") && refusal.contains(name), "{route} {name}: {refusal}");
    }
    assert_has(
        ours.send("GET", "transit/keys?list=true&limit=1", &Value::Null).1.to_string(),
        "limit=1",
    );
    let headers = [("x-vault-token", &*ours.token), ("x-vault-wrap-ttl", "60")];
    assert_has(
        ours.api.send("GET", "/v1/transit/keys/aes", &headers, Vec::new()).unwrap().text,
        "Wrap-TTL",
    );

    // What it says to apply for a missing key does make that key.
    let advice = ours.refusal("keys/new", json!({"type": "ecdsa-p384"}));
    lab.namespace("team").apply(&advice[advice.find('{').unwrap()..]);
    ours.put("keys/new", json!({"type": "ecdsa-p384"}));
}
