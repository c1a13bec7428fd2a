//! The connections to one agent.

use std::{
    io,
    time::{Duration, Instant},
};

use k8s_openapi::api::{
    authentication::v1::{TokenRequest, TokenRequestSpec, TokenReview, TokenReviewSpec},
    core::v1::ServiceAccount,
};
use keywright_crds::names;
use keywright_keys::ledger::Handle;
use keywright_store::api;
use kube::{Api, Client, api::PostParams};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::directory::Post;
use crate::{
    proof, tls,
    wire::{self, Failure, Reply, Request},
};

/// What it takes to reach any agent and to know it.
#[derive(Clone)]
pub(super) struct Dialer {
    pub connector: TlsConnector,
    pub client: Client,
    pub namespace: String,
}

pub(super) struct Link {
    pub post: Post,
    dialer: Dialer,
    /// The certificate that the pod's token has vouched for.
    known: tokio::sync::Mutex<Option<CertificateDer<'static>>>,
    idle: Mutex<Vec<Stream>>,
    /// The operator's last token, with its audience and when it was made.
    proof: Mutex<Option<(Handle, String, Instant)>>,
}

pub(super) type Stream = TlsStream<TcpStream>;

impl Link {
    pub(super) fn new(post: Post, dialer: Dialer) -> Self {
        Self { post, dialer, known: None.into(), idle: Mutex::default(), proof: None.into() }
    }

    /// Makes a request that may be repeated, since an idle connection may have been closed.
    pub(super) async fn call(&self, request: &Request, limit: Duration) -> Result<Reply, Failure> {
        let attempts = async {
            let idle = self.idle.lock().pop();
            if let Some(stream) = idle {
                match self.exchange(stream, request).await {
                    Ok(reply) => return Ok(reply),
                    Err(_) => self.idle.lock().clear(),
                }
            }
            self.exchange(self.connect().await?, request).await
        };
        self.within(limit, attempts).await?
    }

    /// A new connection, to an agent that has shown that it is this pod's.
    pub(super) async fn connect(&self) -> io::Result<Stream> {
        let socket = TcpStream::connect(self.post.address).await?;
        socket.set_nodelay(true)?;
        let handshake = self.dialer.connector.connect(self.post.address.ip().into(), socket);
        let mut stream = handshake.await.map_err(tls::explain)?;
        let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
        let shown = shown.ok_or_else(|| io::Error::other("it has no certificate"))?;
        let mut known = self.known.lock().await;
        if known.as_ref() != Some(&shown) {
            // An agent gives its token only to our callers, so no other agent can come by it.
            wire::send(&mut stream, &Request::Introduce).await?;
            match wire::receive::<Result<Reply, Failure>>(&mut stream).await? {
                Ok(Reply::Token(token)) => self.review(token.trim()).await?,
                _ => return Err(io::Error::other("it shows no token")),
            }
            *known = Some(shown);
        }
        Ok(stream)
    }

    /// What shows this agent that the caller is the operator. An agent of an earlier chart asks for
    /// none, so a failure is left for the agent to judge.
    pub(super) async fn proof(&self) -> Option<Handle> {
        let audience = proof::audience(self.known.lock().await.as_ref()?);
        let last = self.proof.lock().clone();
        if let Some((token, ..)) =
            last.filter(|(_, its, at)| *its == audience && at.elapsed() < PROOF_REUSE)
        {
            return Some(token);
        }
        let spec = TokenRequestSpec {
            audiences: vec![audience.clone()],
            expiration_seconds: Some(600),
            ..Default::default()
        };
        let (request, params) =
            (TokenRequest { spec, ..Default::default() }, PostParams::default());
        let accounts =
            Api::<ServiceAccount>::namespaced(self.dialer.client.clone(), &self.dialer.namespace);
        let reply =
            api::call(accounts.create_token_request(names::OPERATOR, &params, &request)).await;
        let reply =
            reply.inspect_err(|error| tracing::warn!(%error, "there is no token to show an agent"));
        let token = Handle::new(reply.ok()?.status?.token.into_bytes());
        *self.proof.lock() = Some((token.clone(), audience, Instant::now()));
        Some(token)
    }

    /// Sends a request exactly once.
    pub(super) async fn exchange(
        &self,
        mut stream: Stream,
        request: &Request,
    ) -> io::Result<Result<Reply, Failure>> {
        wire::send(&mut stream, request).await?;
        let reply = wire::receive(&mut stream).await?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push(stream);
        }
        Ok(reply)
    }

    pub(super) async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = io::Result<T>>,
    ) -> Result<T, Failure> {
        let late = |_| Err(io::Error::other(format!("no answer in {}s", limit.as_secs())));
        timeout(limit, work).await.unwrap_or_else(late).map_err(|error| {
            Failure::Retry(format!("the agent on {} cannot be used: {error}", self.post.node))
        })
    }

    async fn review(&self, token: &str) -> io::Result<()> {
        let audiences = Some(vec![names::AGENT.to_owned()]);
        let spec = TokenReviewSpec { token: token.to_owned().into(), audiences: audiences.clone() };
        let (reviews, review) = (
            Api::<TokenReview>::all(self.dialer.client.clone()),
            TokenReview { spec, ..TokenReview::default() },
        );
        let review = api::call(reviews.create(&PostParams::default(), &review)).await;
        let status = review.map_err(io::Error::other)?.status.unwrap_or_default();
        let account = format!("system:serviceaccount:{}:{}", self.dialer.namespace, names::AGENT);
        let user = status.user.unwrap_or_default();
        let pods = user.extra.as_ref().and_then(|extra| extra.get(POD_UID));
        let is_this_pod = status.authenticated == Some(true)
            && status.audiences == audiences
            && user.username == Some(account)
            && pods.is_some_and(|uids| *uids == [self.post.pod_uid.as_str()]);
        is_this_pod.then_some(()).ok_or_else(|| io::Error::other("its token is not its pod's"))
    }
}

const PROOF_REUSE: Duration = Duration::from_secs(120);
const MAX_IDLE: usize = 32;
const POD_UID: &str = "authentication.kubernetes.io/pod-uid";
