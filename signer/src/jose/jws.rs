//! Writes a JWS (RFC 7515) in its compact form: `header.payload.signature`.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::Algorithm;
use serde::Serialize;

/// The header and the payload. The header has nothing of the caller's but `typ`.
pub(crate) fn signing_input(
    alg: Algorithm,
    kid: &str,
    typ: Option<&str>,
    more: &BTreeMap<String, String>,
    payload: &[u8],
) -> String {
    #[derive(Serialize)]
    struct Header<'a> {
        alg: Algorithm,
        kid: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        typ: Option<&'a str>,
        #[serde(flatten)]
        more: &'a BTreeMap<String, String>,
    }
    let mut jws = String::with_capacity(payload.len() / 3 * 4 + 512);
    URL_SAFE_NO_PAD.encode_string(
        serde_json::to_vec(&Header { alg, kid, typ, more }).unwrap_or_default(),
        &mut jws,
    );
    append(&mut jws, payload);
    jws
}

/// Adds a part to a compact serialization.
pub(crate) fn append(compact: &mut String, part: &[u8]) {
    compact.push('.');
    URL_SAFE_NO_PAD.encode_string(part, compact);
}
