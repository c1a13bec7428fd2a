//! A profile's public files, for anyone.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State, rejection::PathRejection},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use keywright_keys::{ObjectRef, jwks};
use tokio::time::Instant;

use crate::{Refusal, Signer};

pub(crate) fn router() -> Router<Arc<Signer>> {
    let files = [
        (jwks::JWKS, jwks::JWKS),
        (jwks::REVOCATIONS, jwks::REVOCATIONS),
        (".well-known/openid-configuration", jwks::DISCOVERY),
    ];
    files.into_iter().fold(Router::new(), |router, (path, file)| {
        let handler = async move |State(signer): State<Arc<Signer>>,
                                  path: Result<Path<(String, String)>, PathRejection>,
                                  headers: HeaderMap| {
            let began = Instant::now();
            let object = path
                .map(|Path((namespace, name))| ObjectRef::new(namespace, name))
                .unwrap_or_default();
            let response = serve(&signer, &object, file, &headers).into_response();
            signer.metrics.count(file, response.status(), began.elapsed());
            response
        };
        router.route(&format!("/{{namespace}}/{{profile}}/{path}"), get(handler))
    })
}

fn serve(
    signer: &Signer,
    object: &ObjectRef,
    file: &str,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    // A stale set may lack the key that signs now. A verifier that gets an error keeps its own.
    if !signer.is_current() {
        return Err(Refusal::unavailable(
            "SignerStale",
            "this signer is cut off from the API server",
        ));
    }
    let missing = || Refusal::not_found("nothing is published at this address");
    let profile = signer.keys.profile(object).ok_or_else(missing)?;
    let (etag, body) = profile.file(file).ok_or_else(missing)?;
    let caching = [
        (header::ETAG, etag.to_owned()),
        (header::CACHE_CONTROL, format!("public, max-age={}", profile.max_age)),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*".to_owned()),
    ];
    let mut known = headers
        .get_all(header::IF_NONE_MATCH)
        .iter()
        .flat_map(|value| value.to_str())
        .flat_map(|list| list.split(','));
    Ok(match known.any(|tag| tag.trim() == "*" || tag.trim().trim_start_matches("W/") == etag) {
        true => (StatusCode::NOT_MODIFIED, caching).into_response(),
        false => {
            (caching, [(header::CONTENT_TYPE, "application/json")], body.clone()).into_response()
        }
    })
}
