//! The two routes through which an account logs in.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Request, State},
    http::request::Parts,
    response::Response,
    routing::post,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use tokio::time::Instant;

use super::{bearer_token, private_reply, problem::API, read_small};
use crate::{Refusal, Signer, accounts::LoginAnswer, service::Service};

pub(super) fn router() -> Router<Arc<Signer>> {
    Router::new().route("/v1/login/start", post(start)).route("/v1/login/finish", post(finish))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Start {
    message: String,
}

async fn start(State(signer): State<Arc<Signer>>, request: Request) -> Response {
    let (began, (head, body)) = (Instant::now(), request.into_parts());
    let message = read(body).await.map(|Start { message }| message);
    let result = signer.service.start_login(API, peer(&head), message).await;
    let response = private_reply(
        result.map(|it| json!({"message": it.message, "challenge": it.challenge}).to_string()),
    );
    signer.metrics.count(Service::START_LOGIN, response.status(), began.elapsed());
    response
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Finish {
    challenge: String,
    message: String,
}

async fn finish(State(signer): State<Arc<Signer>>, request: Request) -> Response {
    let (began, (head, body)) = (Instant::now(), request.into_parts());
    let earlier_token = bearer_token(&head.headers);
    let answer = (read(body).await).map(|Finish { challenge, message }| LoginAnswer {
        challenge,
        message,
        earlier_token,
    });
    let result = signer.service.finish_login(API, peer(&head), answer).await;
    let response = private_reply(result.map(|it| {
        let expires_at = it.expires_at.strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
        json!({"message": it.message, "token": it.token, "expiresAt": expires_at}).to_string()
    }));
    signer.metrics.count(Service::FINISH_LOGIN, response.status(), began.elapsed());
    response
}

fn peer(head: &Parts) -> Option<SocketAddr> {
    head.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.0)
}

async fn read<T: DeserializeOwned>(body: Body) -> Result<T, Refusal> {
    serde_json::from_slice(&read_small(body, MAX_BODY_BYTES).await?).map_err(Refusal::unfit_body)
}

const MAX_BODY_BYTES: usize = 4096;
