//! A verifier that shares no code with Keywright, and reads a ConfigMap or a store as seldom as it may.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use serde_json::Value;

use super::PUBLISH_AHEAD;
use crate::Http;

pub(super) struct Verifier {
    api: Http,
    path: String,
    /// With when the reading began.
    cached: Mutex<Option<(Instant, Arc<Value>)>>,
}

impl Verifier {
    pub(super) fn new(api: Http, path: String) -> Self {
        Self { api, path, cached: None.into() }
    }

    /// By its cache, which is as old as `publishAhead` allows. An error is no verdict.
    pub(super) fn accepts(&self, token: &str) -> anyhow::Result<bool> {
        let cached = self.cached.lock().clone();
        match cached.filter(|(at, _)| at.elapsed() < Duration::from_secs(PUBLISH_AHEAD)) {
            Some((_, set)) => Ok(verifies(&set, token).is_some()),
            None => self.accepts_afresh(token),
        }
    }

    /// By the set as it is now.
    pub(super) fn accepts_afresh(&self, token: &str) -> anyhow::Result<bool> {
        Ok(verifies(&*self.read()?, token).is_some())
    }

    pub(super) fn kids(&self) -> anyhow::Result<Vec<String>> {
        let set = self.read()?;
        let keys = set["keys"].as_array().into_iter().flatten();
        Ok(keys.filter_map(|key| key["kid"].as_str().map(str::to_owned)).collect())
    }

    fn read(&self) -> anyhow::Result<Arc<Value>> {
        let began = Instant::now();
        let read = self.api.get(&self.path)?.ok()?;
        let set: Arc<Value> = match read["keys"].is_array() {
            true => read.into(),
            false => serde_json::from_str(read["data"]["jwks.json"].as_str().context("no set")?)?,
        };
        let mut cached = self.cached.lock();
        if cached.as_ref().is_none_or(|(other, _)| *other < began) {
            *cached = Some((began, set.clone()));
        }
        Ok(set)
    }
}

fn verifies(set: &Value, token: &str) -> Option<()> {
    let decode = |text: &str| URL_SAFE_NO_PAD.decode(text).ok();
    let (signed, signature) = token.rsplit_once('.')?;
    let header: Value = serde_json::from_slice(&decode(signed.split_once('.')?.0)?).ok()?;
    let key = set["keys"].as_array()?.iter().find(|key| key["kid"] == header["kid"])?;
    let point = [vec![4], decode(key["x"].as_str()?)?, decode(key["y"].as_str()?)?].concat();
    UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
        .verify(signed.as_bytes(), &decode(signature)?)
        .ok()
}
