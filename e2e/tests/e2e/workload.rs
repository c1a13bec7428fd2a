//! A caller of the signer.

use anyhow::ensure;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_e2e::{Http, patiently};
use serde_json::{Value, json};

use crate::lab::text;

#[derive(Clone)]
pub struct Workload {
    pub api: Http,
    pub namespace: String,
    pub token: String,
}

impl Workload {
    /// The status and the body of a POST to a route under the namespace.
    pub fn try_post(&self, route: &str, body: Value) -> (u16, Value) {
        let reply =
            self.api.post(&format!("/v1/namespaces/{}/{route}", self.namespace), &body).unwrap();
        (reply.status, reply.json())
    }

    /// Tries again while the signer has yet to see what was just applied.
    #[track_caller]
    pub fn post(&self, route: &str, body: Value) -> Value {
        let settled = patiently(|| {
            let reply = self.try_post(route, body.clone());
            ensure!(![403, 404, 503].contains(&reply.0), "{reply:?}");
            Ok(reply)
        });
        let (status, reply) = settled.unwrap();
        assert_eq!(status, 200, "{route}: {reply}");
        reply
    }

    /// The status and the reason of a request that must fail.
    pub fn refusal(&self, route: &str, body: Value) -> String {
        let (status, reply) = self.try_post(route, body);
        format!("{status} {}: {}", text(&reply["reason"]), text(&reply["detail"]))
    }

    #[track_caller]
    pub fn sign(&self, profile: &str) -> String {
        text(
            &self.post(
                &format!("signingprofiles/{profile}/sign"),
                json!({"claims": {"sub": "alice"}}),
            )["token"],
        )
    }

    /// `valid`, or the reason why not.
    #[track_caller]
    pub fn verdict(&self, profile: &str, token: &str) -> String {
        let reply =
            self.post(&format!("signingprofiles/{profile}/verify"), json!({"token": token}));
        if reply["valid"] == true { "valid".into() } else { text(&reply["reason"]) }
    }
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The header (0) or the claims (1) of a token.
pub fn part(token: &str, index: usize) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap())
        .unwrap()
}

pub fn kid(token: &str) -> String {
    text(&part(token, 0)["kid"])
}
