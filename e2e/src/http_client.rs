use std::{sync::OnceLock, time::Duration};

use http::{HeaderMap, Request};
use http_body_util::BodyExt;
use kube::{Client, Config, client::Body};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::Value;
use tokio::runtime::Runtime;

/// A blocking client for one server.
#[derive(Clone)]
pub struct Http {
    client: Client,
    token: Option<String>,
    deadline: Duration,
}

/// A whole response.
#[derive(Debug)]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub text: String,
}

impl Http {
    /// `ca` is the DER of the only certificate to trust.
    pub fn new(url: &str, ca: Option<Vec<u8>>) -> anyhow::Result<Self> {
        Self::with_roots(url, ca.into_iter().collect())
    }

    fn with_roots(url: &str, roots: Vec<Vec<u8>>) -> anyhow::Result<Self> {
        let mut config = Config::new(url.parse()?);
        config.root_cert = Some(roots);
        config.default_retry = false;
        let _inside = runtime()?.enter();
        Ok(Self {
            client: Client::try_from(config)?,
            token: None,
            deadline: Duration::from_secs(60),
        })
    }

    /// `ca` is the PEM of the only certificates to trust.
    pub fn trusting(url: &str, ca: &str) -> anyhow::Result<Self> {
        let roots = CertificateDer::pem_slice_iter(ca.as_bytes()).map(|der| Ok(der?.to_vec()));
        Self::with_roots(url, roots.collect::<anyhow::Result<_>>()?)
    }

    /// The same, with another deadline for each request.
    pub fn with_deadline(&self, deadline: Duration) -> Self {
        Self { deadline, ..self.clone() }
    }

    /// The same, with a bearer token.
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self.clone() }
    }

    /// Sends one request. Any status is a reply.
    pub fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> anyhow::Result<Reply> {
        let mut request = Request::builder().method(method).uri(path);
        let authorization = self.token.as_ref().map(|token| format!("Bearer {token}"));
        for (name, value) in headers
            .iter()
            .copied()
            .chain(authorization.as_deref().map(|value| ("authorization", value)))
        {
            request = request.header(name, value);
        }
        let exchange = async {
            let (head, body) =
                self.client.send(request.body(Body::from(body))?).await?.into_parts();
            let text = String::from_utf8_lossy(&body.collect().await?.to_bytes()).into_owned();
            Ok(Reply { status: head.status.as_u16(), headers: head.headers, text })
        };
        runtime()?.block_on(async { tokio::time::timeout(self.deadline, exchange).await })?
    }

    /// A GET.
    pub fn get(&self, path: &str) -> anyhow::Result<Reply> {
        self.send("GET", path, &[], Vec::new())
    }

    /// A merge patch.
    pub fn patch(&self, path: &str, body: &Value) -> anyhow::Result<Reply> {
        let content_type = ("content-type", "application/merge-patch+json");
        self.send("PATCH", path, &[content_type], body.to_string().into_bytes())
    }

    /// A POST of JSON.
    pub fn post(&self, path: &str, body: &Value) -> anyhow::Result<Reply> {
        self.send(
            "POST",
            path,
            &[("content-type", "application/json")],
            body.to_string().into_bytes(),
        )
    }
}

impl Reply {
    /// The body as JSON, or null.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    /// The body as JSON, if the status is a success.
    pub fn ok(self) -> anyhow::Result<Value> {
        anyhow::ensure!((200..300).contains(&self.status), "{}: {}", self.status, self.text);
        Ok(self.json())
    }
}

fn runtime() -> anyhow::Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    RUNTIME.get_or_init(Runtime::new).as_ref().map_err(|error| anyhow::anyhow!("{error}"))
}
