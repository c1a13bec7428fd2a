//! What every request with credentials goes through. A caller without permission learns nothing,
//! and no byte of its body is read.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Path, Request, State, rejection::PathRejection},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use keywright_keys::{KeyId, ObjectRef, quoted};
use keywright_serve::Seat;
use tokio::time::Instant;

use crate::{
    AUDIT_TARGET, Refusal, Signer,
    access::Caller,
    body,
    routes::{self, Answer, Call, Route},
    shares::Lease,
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
        let result = self.answer(route, asked, &head, body, &mut trail).await;
        let line = |result: &Result<(Answer, Lease), Refusal>| {
            let (status, kid, outcome) = match result {
                Ok((answer, _)) => (StatusCode::OK, answer.kid.as_deref(), answer.outcome),
                Err(refusal) => (refusal.status, None, refusal.reason.as_str()),
            };
            let (caller, object) = (
                trail.caller.as_ref().map(|caller| caller.name.as_str()),
                trail.object.as_ref().map(tracing::field::display),
            );
            tracing::info!(target: AUDIT_TARGET, caller, route = route.name(), object, kid, outcome, status = status.as_u16(), "audit");
        };
        let headers =
            [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
        let response = (self.audited(result, line).await)
            .map(|(answer, lease)| (headers, body::reply(answer.body, lease)))
            .into_response();
        self.metrics.count(route.name(), response.status(), began.elapsed());
        response
    }

    async fn answer(
        &self,
        route: Route,
        asked: ObjectRef,
        head: &Parts,
        body: Body,
        trail: &mut Trail,
    ) -> Result<(Answer, Lease), Refusal> {
        let caller = trail.caller.insert(self.access.authenticate(&head.headers).await?).clone();
        let share = caller.share();
        head.extensions.get::<Seat>().into_iter().for_each(|seat| seat.claim_for(share.number));
        caller.spend()?;
        let query = head.uri.query().unwrap_or_default();
        if route == Route::Random {
            let (_, lease) = body::read(Body::empty(), 0, share).await?;
            return Ok((share.processor.run(false, async { routes::random(query) }).await?, lease));
        }
        let resolved = match check_names(route, &asked)? {
            Some(key_id) => {
                let search = async { self.keys.resolve(&asked.namespace, &key_id) };
                share.processor.run(false, search).await
            }
            None => None,
        };
        let (object, version) = resolved.unwrap_or_else(|| (asked.clone(), None));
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
        let (body, lease) = body::read(body, route.body_limit(), share).await?;
        let is_large = body.len() > LIGHT_BODY_BYTES;
        let _space = if is_large { Some(share.workspace.turn(body.len()).await) } else { None };
        let version = version.as_deref();
        let call = Call { signer: self, caller: &caller, object, version, query, body: &body };
        // Both the view and the keys are looked at after the wait for a turn.
        let work = async {
            match self.is_current() {
                true => routes::answer(route, call).await,
                false => Err(Refusal::unavailable(
                    "SignerStale",
                    "this signer is cut off from the API server and may have missed a revocation, or their clocks are far apart",
                )),
            }
        };
        Ok((share.processor.run(is_large, work).await?, lease))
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

/// Work on a larger body always takes turns.
const LIGHT_BODY_BYTES: usize = 32 * 1024;
