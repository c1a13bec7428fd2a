//! Vault's transit API, for programs that speak nothing else. `docs/transit.md` lists what differs.
//!
//! This file takes a request through the service. [`path`] finds its route, and the other files
//! hold each route's JSON.

mod auth;
mod batch;
mod fields;
mod items;
mod keys;
mod path;
mod reply;

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use keywright_keys::quoted;
use tokio::time::Instant;

use self::{
    fields::Fields,
    path::{Name, Route, Target},
    reply::Answer,
};
use super::{bearer_token, problem::ProblemReply, read_small, upload};
use crate::{
    Refusal, Signer,
    service::{Asked, Credential, Operation, Session},
};

pub(super) async fn serve(State(signer): State<Arc<Signer>>, request: Request) -> Response {
    let (began, (head, body)) = (Instant::now(), request.into_parts());
    let Some(target) = Target::parse(&head.method, &head.uri) else {
        return ProblemReply::no_route().into_response();
    };
    let (route, response) = match target {
        Target::Status(page) => (
            "transit/status",
            auth::status(page, head.uri.query().unwrap_or_default(), signer.is_current()),
        ),
        Target::Unsupported(status, advice) => {
            ("transit/unsupported", reply::error(status, Some(&advice)))
        }
        Target::Served { route, namespace, name } => {
            let namespace = namespace.or_else(|| namespace_header(&head.headers));
            let mut asked = Asked::new(route.operation(), namespace, name.object);
            asked.or_else = matches!(route, Route::Verify(_)).then_some(Operation::VerifyMac);
            (asked.operation.name(), call(&signer, route, asked, name, &head, body).await)
        }
    };
    signer.metrics.count(route, response.status(), began.elapsed());
    response
}

async fn call(
    signer: &Signer,
    route: Route<'_>,
    asked: Asked<'_>,
    name: Name<'_>,
    head: &Parts,
    body: Body,
) -> Response {
    let (service, api) = (&signer.service, reply::api(route));
    let mut status = StatusCode::OK;
    let reply = async {
        let turn_away = |refusal| service.turn_away(api, asked.operation.name(), refusal);
        let (jwt, body) = match route {
            Route::Login => {
                let body = read_small(body, auth::MAX_LOGIN_BYTES).await.map_err(turn_away)?;
                (Some(auth::jwt(&body).map_err(turn_away)?), Body::empty())
            }
            _ => (None, body),
        };
        let token = jwt.as_ref().map(|jwt| jwt.trim()).or_else(|| token_header(&head.headers));
        let credential = Credential { token, seat: head.extensions.get(), takes_urls: true };
        let permit = service.admit(api, credential, asked).await?;
        permit
            .run(upload(body), async |session, body| {
                check_head(head)?;
                let fields = Fields::parse(body)?;
                let answer = translate(route, name, token, session, fields).await?;
                status = answer.status;
                Ok(answer.text)
            })
            .await
    };
    match reply.await {
        Ok(reply) => reply::success(status, reply),
        Err(refusal) => reply::refusal(route, &refusal),
    }
}

/// The large futures are boxed, so that a request to sign does not have to carry their size.
async fn translate(
    route: Route<'_>,
    name: Name<'_>,
    token: Option<&str>,
    session: &mut Session<'_>,
    fields: Fields<'_>,
) -> Result<Answer, Refusal> {
    let token = token.unwrap_or_default();
    match route {
        Route::Login => auth::login(session, token).await,
        Route::LookupSelf => auth::lookup(session, token).await,
        Route::RenewSelf | Route::RevokeSelf => Err(auth::not_ours()),
        Route::List => keys::list(session).await,
        Route::Read => Box::pin(keys::read(session, name)).await,
        Route::Create => Box::pin(keys::create(session, name, fields)).await,
        Route::DataKey { shows_key } => {
            Box::pin(items::data_key(session, name.key, fields, shows_key)).await
        }
        _ => batch::one_or_many(route, name.key, session, fields).await,
    }
}

/// Refuses what Vault would honour outside the body.
fn check_head(head: &Parts) -> Result<(), Refusal> {
    if head.headers.get("x-vault-wrap-ttl").is_some_and(|ttl| !ttl.is_empty()) {
        return Err(Refusal::invalid("X-Vault-Wrap-TTL is not supported; unset VAULT_WRAP_TTL"));
    }
    let mut pairs = head.uri.query().unwrap_or_default().split('&');
    let is_harmless = |pair: &&str| pair.is_empty() || pair.starts_with("list=");
    match pairs.find(|pair| !is_harmless(pair) && !head.uri.path().starts_with("/v1/auth/")) {
        Some(pair) => Err(Refusal::invalid(format!("the query {} is not supported", quoted(pair)))),
        None => Ok(()),
    }
}

fn token_header(headers: &HeaderMap) -> Option<&str> {
    header(headers, "x-vault-token").or_else(|| bearer_token(headers))
}

fn namespace_header(headers: &HeaderMap) -> Option<&str> {
    // One that is not ASCII must be refused as a name, and not be taken for none.
    let name = headers.get("x-vault-namespace")?.to_str().unwrap_or("?");
    Some(name.trim().trim_matches('/')).filter(|name| !name.is_empty())
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    Some(headers.get(name)?.to_str().ok()?.trim()).filter(|value| !value.is_empty())
}

/// Whether a body is a request that some route would take. It is for the fuzzer.
pub(crate) fn accepts(body: &[u8]) -> bool {
    let routes =
        [Route::Sign(None), Route::Verify(None), Route::Encrypt, Route::Decrypt, Route::Rewrap];
    routes.map(|route| batch::accepts(route, body)).contains(&true)
}
