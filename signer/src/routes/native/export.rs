//! The JSON of `export`.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::Deserialize;
use zeroize::Zeroizing;

use super::fields::{Input, to_json};
use crate::{
    Refusal,
    service::{Export, Session},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoFields {}

pub(super) async fn entries(
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    let body = if input.body.is_empty() { b"{}" } else { input.body };
    let NoFields {} = Input { body, ..input }.json()?;
    let exported = session.perform(Export).await?;
    let encoded =
        exported.entries.iter().map(|(name, it)| (name, URL_SAFE_NO_PAD.encode(it).into()));
    let entries: BTreeMap<&String, Zeroizing<String>> = encoded.collect();
    let reply = to_json(&BTreeMap::from([("entries", entries)]));
    session.hold(reply.len()).map(|()| reply)
}
