//! A client for Keywright's signer. It needs no access to the Kubernetes API.
//!
//! A [`Client`] gives a [`Profile`], for tokens, and a [`Key`], for data and bare signatures.

mod error;
#[cfg(feature = "https")]
mod https;
mod key;
mod profile;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

pub use self::{
    error::{Error, Kind, Refusal},
    key::{DataKey, Encrypted, Key, Signature, State, Version, Versions},
    profile::{AccessToken, Profile, Token, TokenSource, Verdict},
};

/// Where the example pod mounts `url`, `ca.crt` and `token`.
pub const MOUNT: &str = "/var/run/keywright";

/// A signer, and who calls it. A clone shares the connections.
#[derive(Clone)]
pub struct Client {
    transport: Arc<dyn Transport>,
    credential: Arc<Credential>,
    retries: u32,
}

/// Who calls.
#[non_exhaustive]
pub enum Credential {
    /// A projected ServiceAccount token. The file is read for each request, as the kubelet renews it.
    File(PathBuf),
    /// A token that does not change.
    Token(Zeroizing<String>),
    /// Nobody, which is enough for the public files and a login.
    None,
}

/// Carries one request to the signer. Its URI has only the path and the query.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Any status is a reply. It should refuse a body over [`MAX_REPLY_BYTES`].
    async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Error>;
}

/// No reply of the signer is larger.
pub const MAX_REPLY_BYTES: usize = 32 << 20;

impl Client {
    /// From a folder with the files `url`, `ca.crt` and `token`, such as [`MOUNT`].
    #[cfg(feature = "https")]
    pub fn from_mount(folder: impl AsRef<Path>) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let credential = Credential::File(folder.join("token"));
        Self::new(read(&folder.join("url"))?.trim(), folder.join("ca.crt"), credential)
    }

    /// It trusts only the certificates in `ca_file`, and follows changes to that file.
    #[cfg(feature = "https")]
    pub fn new(
        url: &str,
        ca_file: impl AsRef<Path>,
        credential: Credential,
    ) -> Result<Self, Error> {
        Ok(Self::over(https::Https::new(url, ca_file.as_ref())?, credential))
    }

    /// With another way to the signer, such as a tunnel.
    pub fn over(transport: impl Transport + 'static, credential: Credential) -> Self {
        Self { transport: Arc::new(transport), credential: Arc::new(credential), retries: 4 }
    }

    /// Sets how often a request is repeated after a [temporary](Error::is_temporary) failure. The
    /// default is 4.
    pub fn with_retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// A SigningProfile.
    pub fn profile(&self, namespace: &str, name: &str) -> Profile {
        Profile::new(Object::new(self, namespace, "signingprofiles", name))
    }

    /// A KeyObject, by its name, its Key ID or the Key ID of one version.
    pub fn key(&self, namespace: &str, name: &str) -> Key {
        Key::new(Object::new(self, namespace, "keyobjects", name))
    }

    /// Calls any route, and returns the text of the reply. A `body` makes it a POST of JSON.
    ///
    /// Only a login changes anything in the signer, so every other request is safe to repeat.
    pub async fn call(&self, path: &str, body: Option<&[u8]>) -> Result<Zeroizing<String>, Error> {
        self.send(path, body.map(|body| ("application/json", body))).await
    }

    async fn send(&self, path: &str, body: Option<Typed<'_>>) -> Result<Zeroizing<String>, Error> {
        let retries = if path.starts_with("/v1/login/") { 0 } else { self.retries };
        let mut pause = FIRST_PAUSE;
        for _ in 0..retries {
            let wait = match self.attempt(path, body).await {
                Err(Error::Refused(it)) if it.is_temporary() => it.retry_after.unwrap_or(pause),
                Err(error) if error.is_temporary() => pause,
                result => return result,
            };
            tokio::time::sleep(wait.min(LONGEST_PAUSE)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        self.attempt(path, body).await
    }

    async fn attempt(
        &self,
        path: &str,
        body: Option<Typed<'_>>,
    ) -> Result<Zeroizing<String>, Error> {
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let mut request = Request::builder().method(method).uri(path);
        if let Some((media_type, _)) = body {
            request = request.header(header::CONTENT_TYPE, media_type);
        }
        if let Some(bearer) = self.credential.header()? {
            request = request.header(header::AUTHORIZATION, bearer);
        }
        let request = request.body(body.unwrap_or_default().1.to_vec());
        let request =
            request.map_err(|error| Error::Setup(format!("the path is unfit: {error}")))?;
        let late = |_| Error::Unreachable("it did not answer in a minute".into());
        let reply = tokio::time::timeout(DEADLINE, self.transport.send(request)).await;
        let (head, body) = reply.map_err(late)??.into_parts();
        let body = Zeroizing::new(body);
        let text = Zeroizing::new(String::from_utf8_lossy(&body).into_owned());
        match head.status {
            StatusCode::OK => Ok(text),
            _ => Err(Error::Refused(Refusal::read(&head, &text))),
        }
    }
}

/// A body, after its media type.
type Typed<'a> = (&'static str, &'a [u8]);

impl Credential {
    fn header(&self) -> Result<Option<HeaderValue>, Error> {
        let bearer = |token: &str| Zeroizing::new(format!("Bearer {}", token.trim()));
        let bearer = match self {
            Self::File(path) => bearer(&read(path)?),
            Self::Token(token) => bearer(token),
            Self::None => return Ok(None),
        };
        let unfit = |_| Error::Setup("the token has characters that no token has".into());
        let mut value = HeaderValue::from_str(&bearer).map_err(unfit)?;
        value.set_sensitive(true);
        Ok(Some(value))
    }
}

/// A KeyObject or a profile at a signer.
#[derive(Clone)]
struct Object {
    client: Client,
    /// Its path, up to its name.
    folder: String,
    name: String,
}

impl Object {
    fn new(client: &Client, namespace: &str, resource: &str, name: &str) -> Self {
        let folder = format!("/v1/namespaces/{}/{resource}", escaped(namespace));
        Self { client: client.clone(), folder, name: name.into() }
    }

    async fn post<T: DeserializeOwned>(
        &self,
        verb: &str,
        body: &impl Serialize,
    ) -> Result<T, Error> {
        let unfit = |error| Error::Setup(format!("the request is not JSON: {error}"));
        let body = Zeroizing::new(serde_json::to_vec(body).map_err(unfit)?);
        self.call(verb, Some(&body)).await
    }

    async fn call<T: DeserializeOwned>(&self, rest: &str, body: Option<&[u8]>) -> Result<T, Error> {
        self.send(rest, body.map(|body| ("application/json", body))).await
    }

    async fn send<T: DeserializeOwned>(
        &self,
        rest: &str,
        body: Option<Typed<'_>>,
    ) -> Result<T, Error> {
        let path = format!("{}/{}/{rest}", self.folder, escaped(&self.name));
        serde_json::from_str(&self.client.send(&path, body).await?).map_err(|_| Error::Garbled)
    }
}

/// A name stays one segment of a path, or one value of a query.
fn escaped(name: &str) -> String {
    const UNSAFE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b':');
    match name {
        // No encoding keeps a URL's parser from following these, and no object has such a name.
        "." | ".." => "-".into(),
        _ => utf8_percent_encode(name, UNSAFE).to_string(),
    }
}

fn read(path: &Path) -> Result<Zeroizing<String>, Error> {
    let unreadable = |error| Error::Setup(format!("cannot read {}: {error}", path.display()));
    std::fs::read_to_string(path).map(Zeroizing::new).map_err(unreadable)
}

const DEADLINE: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    /// Answers each request with the status in its path.
    struct Echo(Arc<AtomicU32>);

    #[async_trait]
    impl Transport for Echo {
        async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Error> {
            self.0.fetch_add(1, Relaxed);
            let status = request.uri().path().rsplit('/').next().unwrap();
            Ok(Response::builder().status(status).body(Vec::new()).unwrap())
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_what_may_pass_is_repeated_and_never_a_login() {
        for (path, calls) in [("/503", 5), ("/429", 5), ("/403", 1), ("/v1/login/503", 1)] {
            let count = Arc::<AtomicU32>::default();
            let client = Client::over(Echo(count.clone()), Credential::None);
            assert!(client.call(path, None).await.is_err());
            assert_eq!(count.load(Relaxed), calls, "{path}");
        }
    }
}
