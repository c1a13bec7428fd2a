//! What every request with credentials goes through. A caller without permission learns nothing,
//! and no byte of its body is read.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    body::{Body, HttpBody},
    extract::{Path, Request, State, rejection::PathRejection},
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use http_body_util::BodyExt;
use keywright_keys::{KeyId, ObjectRef, quoted};
use tokio::sync::SemaphorePermit;

use crate::{
    AUDIT_TARGET, Refusal, Signer,
    access::Caller,
    routes::{self, Answer, Call, Route},
};

pub(crate) async fn post(
    State(signer): State<Arc<Signer>>,
    path: Result<Path<(String, String, String, String)>, PathRejection>,
    request: Request,
) -> Response {
    let Ok(Path((namespace, resource, name, verb))) = path else {
        return Refusal::no_route().into_response();
    };
    match Route::parse(&resource, &verb) {
        Some(route) => signer.serve(route, ObjectRef::new(namespace, name), request).await,
        None => Refusal::no_route().into_response(),
    }
}

pub(crate) async fn public_key(
    State(signer): State<Arc<Signer>>,
    path: Result<Path<(String, String)>, PathRejection>,
    request: Request,
) -> Response {
    let Ok(Path((namespace, name))) = path else { return Refusal::no_route().into_response() };
    signer.serve(Route::PublicKey, ObjectRef::new(namespace, name), request).await
}

pub(crate) async fn random(State(signer): State<Arc<Signer>>, request: Request) -> Response {
    signer.serve(Route::Random, ObjectRef::default(), request).await
}

/// What is known of a request so far, for its audit line.
#[derive(Default)]
struct Trail {
    caller: Option<Arc<Caller>>,
    object: Option<ObjectRef>,
}

impl Signer {
    async fn serve(&self, route: Route, asked: ObjectRef, request: Request) -> Response {
        let began = Instant::now();
        let (head, body) = request.into_parts();
        let mut trail = Trail::default();
        let result = self.answer(route, asked, &head.headers, &head.uri, body, &mut trail).await;
        let (status, kid, outcome) = match &result {
            Ok(answer) => (StatusCode::OK, answer.kid.as_deref(), answer.outcome),
            Err(refusal) => (refusal.status, None, refusal.reason.as_str()),
        };
        let (caller, object) = (
            trail.caller.as_ref().map(|caller| caller.name.as_str()),
            trail.object.as_ref().map(tracing::field::display),
        );
        tracing::info!(target: AUDIT_TARGET, caller, route = route.name(), object, kid, outcome, status = status.as_u16(), "audit");
        self.metrics.count(route.name(), status, began.elapsed());
        match result {
            Ok(answer) => (
                [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")],
                answer.body,
            )
                .into_response(),
            Err(refusal) => refusal.into_response(),
        }
    }

    async fn answer(
        &self,
        route: Route,
        asked: ObjectRef,
        headers: &HeaderMap,
        uri: &Uri,
        body: Body,
        trail: &mut Trail,
    ) -> Result<Answer, Refusal> {
        let caller = trail.caller.insert(self.access.authenticate(headers).await?).clone();
        caller.spend()?;
        let query = uri.query().unwrap_or_default();
        if route == Route::Random {
            return routes::random(query);
        }
        let key_id = check_names(route, &asked)?;
        let (object, version) = key_id
            .as_ref()
            .and_then(|key_id| self.keys.resolve(&asked.namespace, key_id))
            .unwrap_or_else(|| (asked.clone(), None));
        let object = &*trail.object.insert(object);
        if !self.access.allows(&caller, route, object).await? {
            let (verb, resource, subresource) = route.permission();
            let resource = subresource
                .map_or(resource.to_owned(), |subresource| format!("{resource}/{subresource}"));
            let detail = format!(
                "{} may not {verb} {resource} on {} in {}; grant that with a RoleBinding",
                caller.name, asked.name, asked.namespace
            );
            return Err(Refusal::new(StatusCode::FORBIDDEN, "Forbidden", detail));
        }
        let (body, _room) = self.read(body, route.body_limit(), &caller).await?;
        if !self.is_current() {
            return Err(Refusal::unavailable(
                "SignerStale",
                "this signer is cut off from the API server, and may have missed a revocation",
            ));
        }
        routes::answer(
            route,
            Call {
                signer: self,
                caller: &caller,
                object,
                version: version.as_deref(),
                query,
                body: &body,
            },
        )
        .await
    }

    /// A large body waits for its caller's last one, and then for room.
    async fn read<'a>(
        &'a self,
        mut body: Body,
        limit: usize,
        caller: &'a Caller,
    ) -> Result<(Vec<u8>, Vec<SemaphorePermit<'a>>), Refusal> {
        let hint = body.size_hint();
        if hint.lower() > limit as u64 {
            return Err(Refusal::too_large("the body", limit));
        }
        let reading = async {
            let (mut bytes, mut room) = (Vec::new(), Vec::new());
            while let Some(frame) = body.frame().await {
                let data = frame
                    .map_err(|_| Refusal::invalid("the body is cut short"))?
                    .into_data()
                    .unwrap_or_default();
                let length = bytes.len() + data.len();
                if length > limit {
                    return Err(Refusal::too_large("the body", limit));
                }
                if length > SMALL_BODY_BYTES && room.is_empty() {
                    let expected = hint.exact().map_or(limit, |exact| exact as usize);
                    room.extend(caller.allowance.large_body.acquire().await);
                    room.extend(self.memory.acquire_many((expected / 1024) as u32).await);
                    bytes.reserve_exact(expected - bytes.len());
                }
                bytes.extend_from_slice(&data);
            }
            Ok((bytes, room))
        };
        let late = |_| Refusal::late_body(BODY_DEADLINE);
        tokio::time::timeout(BODY_DEADLINE, reading).await.map_err(late)?
    }
}

/// Only names that Kubernetes could have go on to the API server and the log.
fn check_names(route: Route, asked: &ObjectRef) -> Result<Option<KeyId>, Refusal> {
    let check = |name: &str| {
        let is_allowed = |byte: u8| {
            byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-' || byte == b'.'
        };
        match name.len() <= 253 && name.bytes().all(is_allowed) {
            true => Ok(None),
            false => Err(Refusal::invalid(format!("{} is not a Kubernetes name", quoted(name)))),
        }
    };
    check(&asked.namespace)?;
    match route.permission().1 == "keyobjects" && asked.name.contains(':') {
        true => Ok(Some(asked.name.parse()?)),
        false => check(&asked.name),
    }
}

/// Large bodies wait their turn beyond this. Each needs about four times its size while it is served.
pub(crate) const BODY_BUDGET_KIB: usize = 56 * 1024;
const SMALL_BODY_BYTES: usize = 256 * 1024;
const BODY_DEADLINE: Duration = Duration::from_secs(30);
