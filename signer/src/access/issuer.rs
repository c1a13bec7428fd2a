//! Checks a token's signature against the keys that the cluster signs ServiceAccount tokens with.
//!
//! This only keeps forged tokens from flooding the API server. A token that passes still needs a
//! TokenReview.

use std::time::Duration;

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use keywright_keys::token::Jws;
use kube::{Client, api::GetParams, core::Request};
use parking_lot::RwLock;
use serde::Deserialize;
use tokio::time::Instant;

use crate::jose::decode;

pub(super) struct Issuer {
    client: Client,
    set: RwLock<Set>,
    fetched_at: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Cluster,
    /// It names a key of the cluster, which did not sign it.
    Forged,
    Unknown,
}

#[derive(Default, Deserialize)]
struct Set {
    keys: Vec<Key>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Key {
    kid: String,
    alg: String,
    n: String,
    e: String,
    x: String,
    y: String,
}

impl Issuer {
    pub(super) fn new(client: Client) -> Self {
        Self { client, set: RwLock::default(), fetched_at: None.into() }
    }

    pub(super) async fn origin(&self, token: &Jws<'_>) -> Origin {
        let known = self.set.read().origin(token);
        if known == Origin::Cluster || !self.refresh(Instant::now()).await {
            return known;
        }
        self.set.read().origin(token)
    }

    /// Whether the keys have been read since `asked_at`.
    async fn refresh(&self, asked_at: Instant) -> bool {
        let mut fetched_at = self.fetched_at.lock().await;
        if fetched_at.is_none_or(|at| at.elapsed() > PAUSE) {
            if let Ok(request) = Request::new("/openid/v1").get("jwks", &GetParams::default())
                && let Ok(Ok(set)) =
                    tokio::time::timeout(super::DEADLINE, self.client.request(request)).await
            {
                *self.set.write() = set;
            }
            *fetched_at = Some(Instant::now());
        }
        *fetched_at >= Some(asked_at)
    }
}

impl Set {
    fn origin(&self, token: &Jws<'_>) -> Origin {
        let key = self.keys.iter().find(|key| token.header.kid.as_ref() == Some(&key.kid));
        match key.and_then(|key| key.has_signed(token)) {
            Some(true) => Origin::Cluster,
            Some(false) => Origin::Forged,
            None => Origin::Unknown,
        }
    }
}

impl Key {
    /// `None` for a kind of key that Kubernetes does not have today.
    fn has_signed(&self, token: &Jws<'_>) -> Option<bool> {
        let (message, signed) = (token.signed.as_bytes(), &token.signature);
        let curve = match self.alg.as_str() {
            "RS256" => {
                let key = RsaPublicKeyComponents { n: decode(&self.n)?, e: decode(&self.e)? };
                let scheme = &signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY;
                return Some(key.verify(scheme, message, signed).is_ok());
            }
            "ES256" => &signature::ECDSA_P256_SHA256_FIXED,
            "ES384" => &signature::ECDSA_P384_SHA384_FIXED,
            "ES512" => &signature::ECDSA_P521_SHA512_FIXED,
            _ => return None,
        };
        let point = [vec![4], decode(&self.x)?, decode(&self.y)?].concat();
        Some(UnparsedPublicKey::new(curve, point).verify(message, signed).is_ok())
    }
}

/// Between two readings of the keys, which any stranger can ask for.
const PAUSE: Duration = Duration::from_secs(10);
