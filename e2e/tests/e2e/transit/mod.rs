//! Vault's transit API. The tests that are ignored here are `make test-clients`.

mod access;
mod dex;
mod doors;
mod open_bao;
mod programs;
mod proxy;

use std::{path::PathBuf, process::Command, sync::LazyLock};

use anyhow::ensure;
use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_e2e::{Http, output, patiently, repository};
use keywright_test_backends::Server;
use serde_json::{Value, json};

pub use self::proxy::start_proxy;
use crate::lab::*;

/// The folder with cosign, sops, tofu and dex.
static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = repository().join("e2e/clients/tools.sh");
    output(Command::new("bash").arg(script), "").unwrap().trim().into()
});

/// A caller that spells its requests as Vault's own client does: PUT, and no content type.
#[derive(Clone)]
pub struct Transit {
    api: Http,
    pub token: String,
    pub namespace: String,
}

impl Transit {
    pub fn at_signer(lab: &Lab, token: &str) -> Self {
        Self { api: lab.signer().api.clone(), token: token.into(), namespace: String::new() }
    }

    /// With every right in the server's namespace. Also returns its address.
    pub fn at_vault(server: &Server) -> (Self, String) {
        let all =
            r#"path "*" { capabilities = ["create", "read", "update", "delete", "list", "sudo"] }"#;
        server.ask("admin", json!(["PUT", "sys/policies/acl/all", {"policy": all}])).unwrap();
        let token = json!({"policies": ["all"], "type": "batch"});
        let login = server.ask("admin", json!(["POST", "auth/token/create", token])).unwrap();
        let settings = &server.access.account.spec["vault"];
        let token = text(&login["auth"]["client_token"]);
        let address = text(&server.ask("own_address", json!([])).unwrap());
        let api = Http::new(&address, None).unwrap();
        (Self { api, token, namespace: text(&settings["namespace"]) }, address)
    }

    /// `path` follows `/v1/`. A null `body` is left out.
    pub fn send(&self, method: &str, path: &str, body: &Value) -> (u16, Value) {
        let headers = [("x-vault-token", &*self.token), ("x-vault-namespace", &self.namespace)];
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        let reply = self.api.send(method, &format!("/v1/{path}"), &headers, body).unwrap();
        (reply.status, reply.json())
    }

    /// The `data` of a request under the mount, once the signer has seen what was just applied.
    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Value {
        let reply = patiently(|| {
            let (status, mut reply) = self.send("PUT", &format!("transit/{path}"), &body);
            ensure!(status < 300, "{path}: {status} {reply}");
            Ok(reply["data"].take())
        });
        reply.unwrap()
    }

    /// The status and the first error.
    pub fn refusal(&self, path: &str, body: Value) -> String {
        let (status, reply) = self.send("PUT", &format!("transit/{path}"), &body);
        format!("{status} {}", text(&reply["errors"][0]))
    }
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// Runs a script in the lab's folder, with what `keywright env` prints for a ServiceAccount.
pub fn with_env(space: &Space<'_>, account: &str, script: &str) -> anyhow::Result<String> {
    let variables = space.keywright(&["env", "--service-account", account], "")?;
    let mut shell = Command::new("bash");
    shell.args(["-euo", "pipefail", "-c", &(variables + script)]).current_dir(&space.lab.folder);
    shell.env("HOME", space.lab.folder.path()).env("BAO", keywright_test_backends::bao()?);
    output(&mut shell, "")
}
