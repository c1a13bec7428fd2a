//! Cloud KMS's REST API, with one stated source of credentials and never a default chain.

use std::sync::Arc;

use google_cloud_auth::{
    credentials::{
        CacheableResource, Credentials, external_account, mds,
        service_account::{self, AccessSpecifier},
        subject_token::{self, SubjectToken, SubjectTokenProvider},
    },
    errors::SubjectTokenProviderError,
};
use http::{Extensions, HeaderMap, Method};
use keywright_crds::{GcpAuth, GcpKmsSettings};
use keywright_keys::{Problem, Reason};
use parking_lot::Mutex;
use serde_json::Value;

use crate::{
    Settings,
    remote::{Carried, Fault, Http, Reply, identity, no_auth, url},
    settings::Secret,
};

pub(super) struct Client {
    http: Http,
    endpoint: String,
    login: Login,
}

impl Client {
    pub(super) fn new(block: &GcpKmsSettings, settings: &Settings) -> Result<Self, Problem> {
        let endpoint = block.endpoint.as_deref().unwrap_or("https://cloudkms.googleapis.com");
        Ok(Self {
            http: Http::new(block.ca_bundle.as_deref())?,
            endpoint: url(endpoint, "spec.gcpkms.endpoint")?.as_str().trim_end_matches('/').into(),
            login: Login::new(&block.auth, &Secret::of(settings), SCOPE),
        })
    }

    /// Calls a path under `/v1/`.
    pub(super) async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, Fault> {
        let request = self.http.request(method, &format!("{}/v1/{path}", self.endpoint));
        let mut request = request.headers(self.login.headers().await?);
        if let Some(body) = body {
            request = request.json(body);
        }
        let reply = self.http.send(request).await?;
        self.login.note(&reply);
        if reply.is_success() { reply.json() } else { Err(fault(&reply)) }
    }
}

/// The way to a token, for KMS and Cloud Storage alike.
pub(crate) struct Login {
    auth: GcpAuth,
    secret: Secret,
    scope: &'static str,
    /// It renews its token by itself.
    login: Mutex<Option<Credentials>>,
}

impl Login {
    pub(crate) fn new(auth: &GcpAuth, secret: &Secret, scope: &'static str) -> Self {
        Self { auth: auth.clone(), secret: secret.clone(), scope, login: Mutex::default() }
    }

    /// Forgets a token that the service has refused.
    pub(crate) fn note(&self, reply: &Reply) {
        if reply.status == 401 {
            *self.login.lock() = None;
        }
    }

    pub(crate) async fn headers(&self) -> Result<HeaderMap, Fault> {
        let login = match &mut *self.login.lock() {
            Some(login) => login.clone(),
            empty => empty.insert(self.log_in()?).clone(),
        };
        let error = match login.headers(Extensions::new()).await {
            Ok(CacheableResource::New { data, .. }) => return Ok(data),
            Ok(CacheableResource::NotModified) => return Err(Fault::garbled("token")),
            Err(error) => error,
        };
        // The library keeps a refusal for good, though a permission may be granted later.
        *self.login.lock() = None;
        Err(match Fault::beneath(&error) {
            Fault::Down(words) if !error.is_transient() => Fault::Denied(words),
            fault => fault,
        })
    }

    fn log_in(&self) -> Result<Credentials, Problem> {
        // The library's message is dropped, since it may quote the key.
        let unusable = || {
            let message =
                "auth is not a service account's JSON key or a workload identity; correct it";
            Problem::new(Reason::CredentialsNotFound, message)
        };
        let built = if let Some(key) = &self.auth.key_secret_ref {
            let key =
                serde_json::from_str(self.secret.credential(&key.key)?).map_err(|_| unusable())?;
            // Only this kind is read: other credential files can name programs to run.
            service_account::Builder::new(key)
                .with_access_specifier(AccessSpecifier::from_scopes([self.scope]))
                .build()
        } else if let Some(federation) = &self.auth.federation {
            let token_file = Arc::new(TokenFile(federation.token_file.clone()));
            external_account::ProgrammaticBuilder::new(token_file)
                .with_audience(&federation.audience)
                .with_subject_token_type("urn:ietf:params:oauth:token-type:jwt")
                .with_token_url(federation.token_url.as_deref().unwrap_or(TOKEN_URL))
                .with_scopes([self.scope])
                .build()
        } else {
            self.auth.gke.as_ref().ok_or_else(no_auth)?;
            mds::Builder::default().build()
        };
        built.map_err(|_| unusable())
    }
}

#[derive(Debug)]
struct TokenFile(String);

impl SubjectTokenProvider for TokenFile {
    type Error = Carried;

    async fn subject_token(&self) -> Result<SubjectToken, Carried> {
        let token = identity::token(&self.0).map_err(|problem| Carried(problem.into()))?;
        Ok(subject_token::Builder::new(&*token).build())
    }
}

impl SubjectTokenProviderError for Carried {
    fn is_transient(&self) -> bool {
        false
    }
}

fn fault(reply: &Reply) -> Fault {
    let error = &reply.json::<Value>().unwrap_or_default()["error"];
    let Some(status) = error["status"].as_str() else {
        return Fault::of_status(reply.status, "the reply is not Google's");
    };
    let words = format!("{status}: {}", error["message"].as_str().unwrap_or_default());
    match status {
        "NOT_FOUND" => Fault::NotFound(words),
        "FAILED_PRECONDITION" => Fault::Refused(words),
        // The request was damaged on the way, and another try may get through.
        "INVALID_ARGUMENT" if words.contains("crc32c") => Fault::Down(words),
        _ => Fault::of_status(reply.status, &words),
    }
}

const SCOPE: &str = "https://www.googleapis.com/auth/cloudkms";
const TOKEN_URL: &str = "https://sts.googleapis.com/v1/token";
