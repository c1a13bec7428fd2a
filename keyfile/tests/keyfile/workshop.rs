//! A folder in which the real tools make keys, and what the tests share.

use std::{fs, process::Command};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keyfile::{Imported, Request};
use keywright_keys::{Algorithm, Problem, Reason};
use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Workshop(TempDir);

impl Workshop {
    /// Starts with a new key in the file `key`. `options` are those of `openssl genpkey`.
    pub fn new(options: &str) -> Self {
        let workshop = Self(TempDir::new().unwrap());
        workshop.run(&format!("openssl genpkey {options} -out key"));
        workshop
    }

    /// What a shell script prints. `$PW` is the password.
    pub fn run(&self, script: &str) -> Vec<u8> {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(&self.0).env("PW", PASSWORD);
        let output = shell.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{script} (needs openssl and openssh-client): {errors}");
        output.stdout
    }

    pub fn text(&self, script: &str) -> String {
        String::from_utf8(self.run(script)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    pub fn spki(&self) -> Vec<u8> {
        self.run("openssl pkey -in key -pubout -outform DER")
    }

    /// The private JWK, from the numbers that OpenSSL prints.
    pub fn jwk(&self) -> Value {
        let dump = self.text("openssl pkey -in key -text -noout");
        let number = |name: &str| -> Vec<u8> {
            let lines = dump.lines().skip_while(|line| *line != format!("{name}:")).skip(1);
            let pairs = lines.take_while(|line| line.starts_with(' '));
            let pairs = pairs.flat_map(|line| line.trim().split_terminator(':'));
            pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect()
        };
        let member = |name| b64(&number(name));
        if dump.contains("modulus:") {
            return json!({
                "kty": "RSA", "n": b64(&number("modulus")[1..]), "e": "AQAB",
                "d": member("privateExponent"), "p": member("prime1"), "q": member("prime2"),
                "dp": member("exponent1"), "dq": member("exponent2"), "qi": member("coefficient"),
            });
        }
        if dump.contains("ED25519") {
            return json!({"kty": "OKP", "crv": "Ed25519", "x": member("pub"), "d": member("priv")});
        }
        let point = number("pub");
        let (x, y) = point[1..].split_at(point.len() / 2);
        let curve = dump.split_whitespace().last();
        json!({"kty": "EC", "crv": curve, "x": b64(x), "y": b64(y), "d": member("priv")})
    }
}

pub fn read(bytes: impl AsRef<[u8]>, algorithm: Algorithm) -> Result<Imported, Problem> {
    let request = Request { algorithm, password: Some(PASSWORD.as_bytes()), kid: None };
    keywright_keyfile::read(bytes.as_ref(), request)
}

#[track_caller]
pub fn handle(result: Result<Imported, Problem>) -> Vec<u8> {
    result.unwrap().private.unwrap().expose().to_vec()
}

#[track_caller]
pub fn assert_refused(result: Result<Imported, Problem>, reason: Reason, words: &str) {
    let problem = result.expect_err(words);
    assert!(problem.reason == reason && problem.message.contains(words), "{words}: {problem}");
}

/// A JWK with some members changed. `null` removes one.
pub fn edited(jwk: &Value, changes: Value) -> Value {
    let mut members = jwk.as_object().unwrap().clone();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    members.into()
}

pub fn b64(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub const PASSWORD: &str = "correct hörse";
pub const P256: &str = "-algorithm EC -pkeyopt ec_paramgen_curve:P-256";
pub const RSA: &str = "-algorithm RSA -pkeyopt rsa_keygen_bits:2048";
pub const ED25519: &str = "-algorithm ED25519";
