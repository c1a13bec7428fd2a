//! The signer's peer: OpenBao's transit engine, over TLS and under a policy.
//!
//! It is at its fastest: its storage is in memory, and it writes no audit log.

use std::{fs, process::Command};

use anyhow::Context;
use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_test_backends::{Account, bao};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::wrk::Load;
use crate::{Http, Process, free_port, repository};

pub(super) struct OpenBao {
    pub process: Process,
    pub admin: Http,
    pub url: String,
    ca: String,
    pub token: String,
    _folder: TempDir,
}

impl OpenBao {
    pub(super) fn start() -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let home = folder.path();
        let mut command = Command::new(bao()?);
        let (address, root) =
            (format!("127.0.0.1:{}", free_port()), keywright_providers::random_id());
        // It takes the next port too.
        free_port();
        command.env_clear().env("HOME", home).env("BAO_DEV_ROOT_TOKEN_ID", &root).current_dir(home);
        command.args([
            "server",
            "-dev-tls",
            "-dev-no-store-token",
            "-dev-listen-address",
            &address,
        ]);
        command.arg("-dev-tls-cert-dir").arg(home);
        let mut process = Process::start(&mut command, home, "bao")?;
        let url = format!("https://{address}");
        let connect = || -> anyhow::Result<(Http, String)> {
            let ca = fs::read_to_string(home.join("vault-ca.pem"))?;
            Ok((Http::trusting(&url, &ca)?.with_token(&root), ca))
        };
        let mount = json!({"type": "transit"});
        process
            .wait_until(|| connect()?.0.post("/v1/sys/mounts/transit", &mount)?.ok().map(drop))?;
        let (admin, ca) = connect()?;
        let policy =
            fs::read_to_string(repository().join("docs/backends/policies/vault-operator.hcl"))?;
        let more = ["verify", "datakey/plaintext"].map(|verb| {
            format!("path \"transit/{verb}/kw-*\" {{ capabilities = [\"update\"] }}\n")
        });
        let policy = policy + &more.concat();
        admin.post("/v1/sys/policies/acl/signing", &json!({"policy": policy}))?.ok()?;
        // The default policy and a stored token would cost it most of its speed.
        let token = json!({"policies": ["signing"], "no_default_policy": true, "type": "batch"});
        let login = admin.post("/v1/auth/token/create", &token)?.ok()?;
        let token = login["auth"]["client_token"].as_str().context("no token")?.to_owned();
        Ok(Self { process, admin, url, ca, token, _folder: folder })
    }

    /// Its name is `kw-` and the type.
    pub(super) fn create_key(&self, kind: &str) -> anyhow::Result<()> {
        let path = format!("/v1/transit/keys/kw-{kind}");
        self.admin.post(&path, &json!({"type": kind}))?.ok().map(drop)
    }

    /// Signing a token's worth of bytes with a new key of this type, and verifying them.
    pub(super) fn loads(&self, kind: &str) -> anyhow::Result<[Load; 2]> {
        self.create_key(kind)?;
        let mut body =
            json!({"input": STANDARD.encode([b'a'; 250]), "signature_algorithm": "pkcs1v15"});
        let load = |verb: &str, body: &Value| Load {
            url: format!("{}/v1/transit/{verb}/kw-{kind}", self.url),
            token: self.token.clone(),
            body: body.clone(),
        };
        let signing = load("sign", &body);
        let signed = self.admin.post(&format!("/v1/transit/sign/kw-{kind}"), &body)?.ok()?;
        body["signature"] = signed["data"]["signature"].clone();
        Ok([signing, load("verify", &body)])
    }

    /// As a backend of Keywright.
    pub(super) fn account(&self) -> Account {
        let auth = json!({"tokenSecretRef": {"name": "vault-credentials", "key": "token"}});
        Account {
            spec: json!({
                "backend": "vault",
                "vault": {"address": self.url, "caBundle": self.ca, "auth": auth},
                "limits": {"usesPerSecond": 100_000},
            }),
            secret: [("token".into(), self.token.clone())].into(),
            environment: [].into(),
        }
    }
}
