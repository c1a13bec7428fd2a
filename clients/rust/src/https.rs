//! The usual way to the signer: HTTPS, trusting the CA that Keywright publishes.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use async_trait::async_trait;
use http::{Request, Response};
use reqwest::{Certificate, Client, redirect::Policy};
use tokio::sync::Mutex;

use crate::{Error, MAX_REPLY_BYTES, Transport, read};

pub(crate) struct Https {
    url: String,
    ca_file: PathBuf,
    /// The file's last contents, and a client that trusts them.
    trusted: Mutex<(String, Client)>,
}

impl Https {
    pub(crate) fn new(url: &str, ca_file: &Path) -> Result<Self, Error> {
        if !url.starts_with("https://") {
            return Err(Error::Setup(format!("the signer's URL {url:?} must start with https://")));
        }
        let pem = read(ca_file)?.to_string();
        let client = trusting(&pem, ca_file)?;
        let url = url.trim_end_matches('/').into();
        Ok(Self { url, ca_file: ca_file.into(), trusted: Mutex::new((pem, client)) })
    }

    /// The CA can be replaced while a program runs.
    async fn client(&self) -> Result<Client, Error> {
        let (pem, mut trusted) = (read(&self.ca_file)?, self.trusted.lock().await);
        if *pem != trusted.0 {
            *trusted = (pem.to_string(), trusting(&pem, &self.ca_file)?);
        }
        Ok(trusted.1.clone())
    }
}

#[async_trait]
impl Transport for Https {
    async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Error> {
        let (head, body) = request.into_parts();
        let request =
            self.client().await?.request(head.method, format!("{}{}", self.url, head.uri));
        let mut reply = request.headers(head.headers).body(body).send().await.map_err(down)?;
        let mut response = Response::new(Vec::new());
        (*response.status_mut(), *response.headers_mut()) =
            (reply.status(), reply.headers().clone());
        // Sized beforehand, because a growing buffer leaves copies of plaintext behind.
        let expected = reply.content_length().unwrap_or(0).min(MAX_REPLY_BYTES as u64);
        response.body_mut().reserve_exact(expected as usize);
        while let Some(chunk) = reply.chunk().await.map_err(down)? {
            if response.body().len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(Error::Garbled);
            }
            response.body_mut().extend_from_slice(&chunk);
        }
        Ok(response)
    }
}

fn trusting(pem: &str, file: &Path) -> Result<Client, Error> {
    let unfit = || Error::Setup(format!("{} is not a PEM certificate", file.display()));
    let roots = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|it| !it.is_empty());
    // A redirect would take the token elsewhere.
    let builder = Client::builder().redirect(Policy::none()).connect_timeout(CONNECT_DEADLINE);
    builder.tls_certs_only(roots.ok_or_else(unfit)?).build().map_err(|_| unfit())
}

fn down(error: reqwest::Error) -> Error {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
    Error::Unreachable(causes.last().map(ToString::to_string).unwrap_or_default())
}

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
