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

use super::problem::ProblemReply;
use crate::Signer;

pub(super) fn router() -> Router<Arc<Signer>> {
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
    name: &str,
    headers: &HeaderMap,
) -> Result<Response, ProblemReply> {
    let file = signer.service.public_file(object, name)?;
    let etag = format!("\"{}\"", file.digest);
    let mut known = headers
        .get_all(header::IF_NONE_MATCH)
        .iter()
        .flat_map(|value| value.to_str())
        .flat_map(|list| list.split(','));
    let is_known =
        known.any(|tag| tag.trim() == "*" || tag.trim().trim_start_matches("W/") == etag);
    let caching = [
        (header::ETAG, etag),
        (header::CACHE_CONTROL, format!("public, max-age={}", file.max_age)),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*".to_owned()),
    ];
    Ok(match is_known {
        true => (StatusCode::NOT_MODIFIED, caching).into_response(),
        false => {
            (caching, [(header::CONTENT_TYPE, "application/json")], file.contents).into_response()
        }
    })
}
