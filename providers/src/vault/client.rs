//! Vault's HTTP API, and the login that all calls share.

use std::time::Duration;

use http::{HeaderValue, Method};
use keywright_crds::{VaultKubernetesAuth, VaultSettings};
use keywright_keys::Problem;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{sync::Mutex, time::Instant};
use zeroize::Zeroizing;

use crate::{
    Settings,
    remote::{Fault, Http, Reply, identity, no_auth, url},
};

pub(super) struct Client {
    http: Http,
    address: String,
    namespace: Option<String>,
    login: Login,
    session: Mutex<Option<Session>>,
}

enum Login {
    Token(Zeroizing<String>),
    Kubernetes(VaultKubernetesAuth),
}

#[derive(Clone)]
struct Session {
    token: Zeroizing<String>,
    begun_at: Instant,
    renew_at: Instant,
}

impl Client {
    pub(super) fn new(block: &VaultSettings, settings: &Settings) -> Result<Self, Problem> {
        let login = match (&block.auth.token_secret_ref, &block.auth.kubernetes) {
            (Some(token), _) => Login::Token(settings.credential(&token.key)?.to_owned().into()),
            (_, Some(kubernetes)) => Login::Kubernetes(kubernetes.clone()),
            _ => return Err(no_auth()),
        };
        Ok(Self {
            http: Http::new(block.ca_bundle.as_deref())?,
            address: url(&block.address, "spec.vault.address")?
                .as_str()
                .trim_end_matches('/')
                .into(),
            namespace: block.namespace.clone(),
            login,
            session: Mutex::default(),
        })
    }

    /// Calls a path under `/v1/`, and logs in anew if the token has been revoked.
    pub(super) async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<&(impl Serialize + Sync)>,
    ) -> Result<Reply, Fault> {
        let session = self.session(None).await?;
        match self.send(method.clone(), path, Some(&session.token), body).await {
            Err(Fault::Denied(_)) if self.may_replace(&session) => {
                let session = self.session(Some(session.begun_at)).await?;
                self.send(method, path, Some(&session.token), body).await
            }
            result => result,
        }
    }

    /// A missing permission must not turn into a flood of logins.
    fn may_replace(&self, session: &Session) -> bool {
        matches!(self.login, Login::Kubernetes(_))
            && session.begun_at.elapsed() > Duration::from_secs(5)
    }

    /// The present session, unless it is due for renewal or is the one begun at `refused`.
    async fn session(&self, refused: Option<Instant>) -> Result<Session, Fault> {
        let mut current = self.session.lock().await;
        let now = Instant::now();
        let is_good =
            |session: &&Session| now < session.renew_at && Some(session.begun_at) != refused;
        if let Some(session) = current.as_ref().filter(is_good) {
            return Ok(session.clone());
        }
        let Lease { client_token, lease_duration } = self.lease().await?;
        let life =
            if lease_duration == 0 { LONGEST_LEASE } else { lease_duration.min(LONGEST_LEASE) };
        let renew_at = now + Duration::from_secs(life) / 2;
        Ok(current.insert(Session { token: client_token, begun_at: now, renew_at }).clone())
    }

    async fn lease(&self) -> Result<Lease, Fault> {
        match &self.login {
            Login::Token(token) => {
                let path = "auth/token/renew-self";
                let lease_duration = match self.send(Method::POST, path, Some(token), NO_BODY).await
                {
                    Ok(reply) => reply.json::<LoginReply>()?.auth.lease_duration,
                    // Not every token can be renewed. One that is dead fails at its next use.
                    Err(Fault::Invalid(_) | Fault::Denied(_)) => 600,
                    Err(fault) => return Err(fault),
                };
                Ok(Lease { client_token: token.clone(), lease_duration })
            }
            Login::Kubernetes(auth) => {
                let jwt = identity::token(auth.token_file.as_deref().unwrap_or(POD_TOKEN))?;
                let mount = auth.mount.as_deref().unwrap_or("kubernetes").trim_matches('/');
                let body = json!({"role": auth.role, "jwt": *jwt});
                match self
                    .send(Method::POST, &format!("auth/{mount}/login"), None, Some(&body))
                    .await
                {
                    Err(Fault::Invalid(words) | Fault::NotFound(words)) => {
                        Err(Fault::Denied(words))
                    }
                    reply => Ok(reply?.json::<LoginReply>()?.auth),
                }
            }
        }
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        token: Option<&str>,
        body: Option<&(impl Serialize + Sync)>,
    ) -> Result<Reply, Fault> {
        // With no body there is no Content-Length, and Google's load balancer refuses such a POST.
        let needs_body = method == Method::POST;
        let mut request = self.http.request(method, &format!("{}/v1/{path}", self.address));
        // Vault Agent and Vault Proxy can be set to ask for this.
        request = request.header("X-Vault-Request", "true");
        if let Some(token) = token {
            let mut token = HeaderValue::from_str(token)
                .map_err(|_| Fault::Denied("the token has characters that no token has".into()))?;
            token.set_sensitive(true);
            request = request.header("X-Vault-Token", token);
        }
        if let Some(namespace) = &self.namespace {
            request = request.header("X-Vault-Namespace", namespace);
        }
        if let Some(body) = body {
            request = request.json(body);
        } else if needs_body {
            request = request.json(&json!({}));
        }
        let reply = self.http.send(request).await?;
        if reply.is_success() { Ok(reply) } else { Err(fault(&reply)) }
    }
}

/// Transit answers 400 or 500 for much that is neither, so its words decide.
fn fault(reply: &Reply) -> Fault {
    let Ok(Errors { errors }) = reply.json() else {
        return Fault::of_status(reply.status, "the reply is not Vault's");
    };
    let words = errors.join("; ");
    let says = |phrase| words.contains(phrase);
    match reply.status {
        404 if errors.is_empty() => Fault::NotFound("no such key".into()),
        400 if says("key not found") => Fault::NotFound(words),
        400 | 500 if says("soft-deleted") || says("version") => Fault::Refused(words),
        500 if says("decryption error") => Fault::Invalid(words),
        status => Fault::of_status(status, &words),
    }
}

#[derive(Deserialize)]
struct Errors {
    errors: Vec<String>,
}

#[derive(Deserialize)]
struct LoginReply {
    auth: Lease,
}

#[derive(Deserialize)]
struct Lease {
    client_token: Zeroizing<String>,
    /// In seconds. Zero means no end.
    lease_duration: u64,
}

pub(super) const NO_BODY: Option<&()> = None;
const LONGEST_LEASE: u64 = 24 * 3600;
const POD_TOKEN: &str = "/var/run/secrets/kubernetes.io/serviceaccount/token";
