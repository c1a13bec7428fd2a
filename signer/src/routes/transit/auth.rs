//! The routes under `auth/` and `sys/`. There is no store of tokens: a login checks a
//! ServiceAccount's token, and hands that same token back.

use axum::{http::StatusCode, response::Response};
use serde_json::json;
use zeroize::Zeroizing;

use super::{
    fields::Fields,
    reply::{Answer, json_reply},
};
use crate::{
    Refusal,
    service::{Identify, Identity, Session},
};

/// The token in a login's body.
pub(super) fn jwt(body: &[u8]) -> Result<Zeroizing<String>, Refusal> {
    let mut fields = Fields::parse(body)?;
    let jwt = fields.word("jwt")?.ok_or_else(|| Refusal::invalid("jwt is missing"))?;
    // Every client must send one. What the token may do is up to RBAC.
    fields.skip(&["role"]);
    fields.finish().map(|()| Zeroizing::new(jwt.into_owned()))
}

pub(super) async fn login(session: &mut Session<'_>, token: &str) -> Result<Answer, Refusal> {
    let Identity { name, seconds_left, .. } = session.perform(Identify).await?;
    Ok(Answer::auth(&json!({
        "client_token": token,
        "accessor": "",
        "policies": [],
        "token_policies": [],
        "metadata": {"username": name},
        "lease_duration": seconds_left.unwrap_or(0),
        "renewable": false,
        "entity_id": "",
        "token_type": "batch",
        "orphan": true,
    })))
}

pub(super) async fn lookup(session: &mut Session<'_>, token: &str) -> Result<Answer, Refusal> {
    let Identity { name, expires_at, seconds_left, seconds_in_all } =
        session.perform(Identify).await?;
    let ttl = seconds_left.unwrap_or(0);
    Ok(Answer::data(&json!({
        "id": token,
        "accessor": "",
        "display_name": name,
        "meta": {"username": name},
        "policies": [],
        "ttl": ttl,
        // Some clients log in again only once `ttl` is under half of this.
        "creation_ttl": seconds_in_all.unwrap_or(ttl),
        "explicit_max_ttl": 0,
        "expire_time": expires_at,
        "num_uses": 0,
        "renewable": false,
        "entity_id": "",
        "type": "batch",
        "orphan": true,
    })))
}

/// Vault refuses the same for its batch tokens.
pub(super) fn not_ours() -> Refusal {
    Refusal::invalid(
        "this token cannot be renewed or revoked here; log in with a new one, or delete its pod, \
         ServiceAccount or account to end it",
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Page {
    Health,
    Seal,
    Leader,
}

/// A signer that cannot use keys calls itself sealed.
pub(super) fn status(page: Page, query: &str, is_current: bool) -> Response {
    let (sealed, version) = (!is_current, env!("CARGO_PKG_VERSION"));
    let body = match page {
        Page::Health => {
            json!({"initialized": true, "sealed": sealed, "standby": false, "version": version})
        }
        Page::Seal => json!({
            "type": "keywright", "initialized": true, "sealed": sealed, "t": 0, "n": 0,
            "progress": 0, "version": version, "storage_type": "kubernetes",
        }),
        Page::Leader => json!({"ha_enabled": false, "is_self": false, "leader_address": ""}),
    };
    let asked = query.split('&').find_map(|pair| pair.strip_prefix("sealedcode=")?.parse().ok());
    let status = match sealed && page == Page::Health {
        true => asked
            .filter(|it: &StatusCode| !it.is_informational())
            .unwrap_or(StatusCode::SERVICE_UNAVAILABLE),
        false => StatusCode::OK,
    };
    json_reply(status, body.to_string().into())
}

pub(super) const MAX_LOGIN_BYTES: usize = 16 * 1024;
