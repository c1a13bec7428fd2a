//! Keywright's own API, which `openapi.json` describes. This file finds the operation that a path
//! stands for. The files beside it hold each operation's JSON.

mod ciphers;
mod export;
mod fields;
mod raw;
mod tokens;
mod versions;

use std::sync::Arc;

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, Request, State, rejection::PathRejection},
    response::{IntoResponse, Response},
    routing::{self, MethodRouter},
};
use tokio::time::Instant;

use self::fields::Input;
use super::{
    bearer_token, private_reply,
    problem::{API, ProblemReply},
    upload,
};
use crate::{
    Refusal, Signer,
    service::{Asked, Credential, Operation, Scheme, Session},
};

pub(super) fn router() -> Router<Arc<Signer>> {
    Router::new()
        .route("/v1/namespaces/{namespace}/{resource}/{name}/{verb}", routing::post(post))
        .route("/v1/namespaces/{namespace}/keyobjects/{name}", get(Operation::PublicKey))
        .route("/v1/namespaces/{namespace}/keyobjects/{name}/versions", get(Operation::Versions))
        .route("/v1/namespaces/{namespace}/keyobjects/{name}/ledger", get(Operation::Ledger))
        .route("/v1/namespaces/{namespace}/keyobjects/{name}/usage", get(Operation::Usage))
        .route("/v1/random", routing::get(random))
}

async fn post(
    State(signer): State<Arc<Signer>>,
    path: Result<Path<(String, String, String, String)>, PathRejection>,
    request: Request,
) -> Response {
    let Ok(Path((namespace, resource, name, verb))) = path else {
        return ProblemReply::no_route().into_response();
    };
    let is_asked = |it: &Operation| it.name().split_once('/') == Some((&resource, &verb));
    match POSTED.into_iter().find(is_asked) {
        Some(operation) => {
            serve(&signer, Asked::new(operation, Some(&namespace), &name), request).await
        }
        None => ProblemReply::no_route().into_response(),
    }
}

fn get(operation: Operation) -> MethodRouter<Arc<Signer>> {
    type Names = Result<Path<(String, String)>, PathRejection>;
    routing::get(async move |State(signer): State<Arc<Signer>>, path: Names, request: Request| {
        match path {
            Ok(Path((namespace, name))) => {
                serve(&signer, Asked::new(operation, Some(&namespace), &name), request).await
            }
            Err(_) => ProblemReply::no_route().into_response(),
        }
    })
}

/// A body is ignored.
async fn random(State(signer): State<Arc<Signer>>, request: Request) -> Response {
    let (head, _unread) = request.into_parts();
    let request = Request::from_parts(head, Body::empty());
    serve(&signer, Asked::new(Operation::Random, None, ""), request).await
}

async fn serve(signer: &Signer, asked: Asked<'_>, request: Request) -> Response {
    let (began, (head, body), operation) = (Instant::now(), request.into_parts(), asked.operation);
    let (token, seat) = (bearer_token(&head.headers), head.extensions.get());
    let query = head.uri.query().unwrap_or_default();
    let reply = async {
        let credential = Credential { token, seat, takes_urls: false };
        let permit = signer.service.admit(API, credential, asked).await?;
        permit
            .run(upload(body), async |session, body| {
                translate(operation, session, Input { query, body }).await
            })
            .await
    };
    let response = private_reply(reply.await.map(Bytes::from_owner));
    signer.metrics.count(operation.name(), response.status(), began.elapsed());
    response
}

/// The large futures are boxed, so that a request to sign does not have to carry their size.
async fn translate(
    operation: Operation,
    session: &mut Session<'_>,
    input: Input<'_>,
) -> Result<String, Refusal> {
    match operation {
        Operation::SignToken => tokens::sign(session, input).await,
        Operation::SignPayload => tokens::sign_payload(session, input).await,
        Operation::VerifyToken => Box::pin(tokens::verify(session, input)).await,
        Operation::Encrypt => ciphers::encrypt(session, input).await,
        Operation::Decrypt => Box::pin(ciphers::decrypt(session, input)).await,
        Operation::Rewrap => Box::pin(ciphers::rewrap(session, input)).await,
        Operation::DataKey => Box::pin(ciphers::data_key(session, input)).await,
        Operation::Unwrap => Box::pin(ciphers::unwrap(session, input)).await,
        Operation::Sign => raw::sign(session, input, Scheme::Signature).await,
        Operation::Mac => raw::sign(session, input, Scheme::Mac).await,
        Operation::Verify => Box::pin(raw::verify(session, input, Scheme::Signature)).await,
        Operation::VerifyMac => Box::pin(raw::verify(session, input, Scheme::Mac)).await,
        Operation::Attest => Box::pin(raw::attest(session, input)).await,
        Operation::Export => Box::pin(export::entries(session, input)).await,
        Operation::PublicKey => raw::public_key(session, input).await,
        Operation::Versions => Box::pin(versions::list(session, input)).await,
        Operation::Ledger => Box::pin(versions::ledger(session)).await,
        Operation::Usage => Box::pin(versions::usage(session)).await,
        Operation::Random => raw::random(session, input).await,
        Operation::List | Operation::Identify | Operation::IssueToken => {
            Err(Refusal::invalid("another API has this route"))
        }
    }
}

/// The path of each is `…/<resource>/<name>/<verb>`, where its name is `<resource>/<verb>`.
const POSTED: [Operation; 14] = [
    Operation::SignToken,
    Operation::SignPayload,
    Operation::VerifyToken,
    Operation::Encrypt,
    Operation::Decrypt,
    Operation::Rewrap,
    Operation::DataKey,
    Operation::Unwrap,
    Operation::Sign,
    Operation::Verify,
    Operation::Mac,
    Operation::VerifyMac,
    Operation::Attest,
    Operation::Export,
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_openapi_document_has_every_posted_route_and_no_other() {
        let document: serde_json::Value = serde_json::from_str(crate::OPENAPI).unwrap();
        let posted = document["paths"]
            .as_object()
            .unwrap()
            .iter()
            .filter(|(path, item)| item["post"].is_object() && !path.starts_with("/v1/login/"));
        let mut documented: Vec<String> = posted
            .map(|(path, _)| path.replace("/v1/namespaces/{namespace}/", "").replace("/{name}", ""))
            .collect();
        let mut served =
            [&POSTED.map(Operation::name)[..], &[Operation::IssueToken.name()]].concat();
        documented.sort();
        served.sort();
        assert_eq!(documented, served);
    }
}
