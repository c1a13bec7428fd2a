//! The one HTTP client, which the vendors' libraries are given too.

use std::{net::IpAddr, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use http::HeaderMap;
use keywright_keys::{Problem, Reason, quoted};
use reqwest::{Client, Method, Request, RequestBuilder, Url, redirect};
use rustls::{
    ClientConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, pem::PemObject},
};
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::Fault;

/// It follows no redirect, so that credentials go only where the settings say.
#[derive(Clone, Debug)]
pub(crate) struct Http {
    /// Obeys `HTTPS_PROXY` and its kin.
    proxied: Client,
    direct: Client,
}

/// A whole reply.
pub(crate) struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Zeroizing<Vec<u8>>,
}

impl Http {
    pub(crate) fn new(ca_bundle: Option<&str>) -> Result<Self, Problem> {
        let tls = ca_bundle.map(trusting).transpose()?;
        let builder = || {
            let builder = Client::builder()
                .user_agent(concat!("keywright/", env!("CARGO_PKG_VERSION")))
                .redirect(redirect::Policy::none())
                .connect_timeout(Duration::from_secs(2));
            match tls.clone() {
                Some(tls) => builder.tls_backend_preconfigured(tls),
                None => builder,
            }
        };
        let unusable = |error: reqwest::Error| {
            let message = format!("TLS cannot be set up ({}); set caBundle", Fault::cause(&error));
            Problem::new(Reason::InvalidSpec, message)
        };
        Ok(Self {
            proxied: builder().build().map_err(unusable)?,
            direct: builder().no_proxy().build().map_err(unusable)?,
        })
    }

    pub(crate) fn request(&self, method: Method, url: &str) -> RequestBuilder {
        self.direct.request(method, url)
    }

    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Reply, Fault> {
        self.execute(built(request)?).await
    }

    /// The same, with no more of the body than `limit`. A longer one is cut short.
    pub(crate) async fn send_up_to(
        &self,
        request: RequestBuilder,
        limit: usize,
    ) -> Result<Reply, Fault> {
        self.execute_up_to(built(request)?, limit).await
    }

    pub(crate) async fn execute(&self, request: Request) -> Result<Reply, Fault> {
        let reply = self.execute_up_to(request, MAX_REPLY + 1).await?;
        match reply.body.len() > MAX_REPLY {
            true => Err(Fault::Down(format!("its reply is over {} MiB", MAX_REPLY >> 20))),
            false => Ok(reply),
        }
    }

    async fn execute_up_to(&self, request: Request, limit: usize) -> Result<Reply, Fault> {
        // A proxy has other loopback and link-local addresses than this pod.
        let is_near = match address(request.url()) {
            Some(IpAddr::V4(address)) => address.is_link_local(),
            Some(IpAddr::V6(address)) => address.is_unique_local(),
            None => false,
        };
        let is_direct = is_near || is_loopback(request.url());
        let client = if is_direct { &self.direct } else { &self.proxied };
        let down = |error: reqwest::Error| {
            let advice = crate::certificate_advice(&error, "caBundle");
            Fault::Down(advice.unwrap_or_else(|| Fault::cause(&error.without_url())))
        };
        let mut response = client.execute(request).await.map_err(down)?;
        // Sized beforehand, because a growing buffer leaves copies of plaintext behind.
        let expected = response.content_length().unwrap_or(4096).min(limit as u64);
        let mut body = Zeroizing::new(Vec::with_capacity(expected as usize));
        while body.len() < limit
            && let Some(chunk) = response.chunk().await.map_err(down)?
        {
            let room = limit - body.len();
            body.extend_from_slice(&chunk[..chunk.len().min(room)]);
        }
        Ok(Reply { status: response.status().as_u16(), headers: response.headers().clone(), body })
    }
}

impl Reply {
    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The parser's own message is dropped, since it may quote a secret.
    pub(crate) fn json<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        serde_json::from_slice(&self.body).map_err(|_| Fault::garbled("JSON"))
    }
}

fn built(request: RequestBuilder) -> Result<Request, Fault> {
    let unsendable = |_| Fault::Refused("a credential or a setting does not fit a header".into());
    request.build().map_err(unsendable)
}

/// Reads a URL from the settings.
pub(crate) fn url(text: &str, field: &str) -> Result<Url, Problem> {
    Url::parse(text).ok().filter(Url::has_host).ok_or_else(|| {
        let message =
            format!("{} is not a URL; write https://host or https://host:port", quoted(text));
        Problem::new(Reason::InvalidSpec, message).at(field)
    })
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    url.host_str() == Some("localhost") || address(url).is_some_and(|address| address.is_loopback())
}

fn address(url: &Url) -> Option<IpAddr> {
    url.host_str()?.trim_matches(['[', ']']).parse().ok()
}

fn trusting(bundle: &str) -> Result<ClientConfig, Problem> {
    let pem = STANDARD.decode(bundle.split_whitespace().collect::<String>());
    let certificates = CertificateDer::pem_slice_iter(pem.as_deref().unwrap_or(bundle.as_bytes()));
    let config = || {
        let verifier = crate::bundle_verifier(certificates.collect::<Result<_, _>>().ok()?).ok()?;
        let builder = ClientConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().ok()?.dangerous();
        Some(builder.with_custom_certificate_verifier(verifier).with_no_client_auth())
    };
    config().ok_or_else(|| {
        Problem::new(Reason::InvalidSpec, "caBundle holds no certificate; give PEM or its base64")
    })
}

const MAX_REPLY: usize = 8 << 20;

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader, Write},
        net::TcpListener,
        path::Path,
        process::{Command, Stdio},
        thread,
    };

    use super::*;

    /// The length of a reply that does not state it, as it is read.
    async fn fetch(length: usize) -> Result<usize, Fault> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty).unwrap();
            stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n").unwrap();
            stream.write_all(&vec![b' '; length]).unwrap();
        });
        let http = Http::new(None).unwrap();
        http.send(http.request(Method::GET, &url)).await.map(|reply| reply.body.len())
    }

    #[tokio::test]
    async fn a_reply_is_read_only_up_to_its_limit() {
        assert_eq!(fetch(MAX_REPLY).await.unwrap(), MAX_REPLY);
        let fault = fetch(MAX_REPLY + 1).await.unwrap_err();
        assert!(
            matches!(&fault, Fault::Down(why) if why == "its reply is over 8 MiB"),
            "{fault:?}"
        );
    }

    /// Asks `openssl s_server` under the first certificate, trusting the second.
    async fn ask_openssl(served: &str, trusted: &str, folder: &Path) -> Result<u16, String> {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let arguments =
            format!("s_server -www -naccept 1 -accept 127.0.0.1:{port} -key key -cert {served}");
        let mut command = Command::new("openssl");
        let mut server = command
            .args(arguments.split(' '))
            .current_dir(folder)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(server.stdout.take().unwrap()).lines().map_while(Result::ok);
        lines.find(|line| line.starts_with("ACCEPT")).unwrap();
        let http =
            Http::new(Some(&std::fs::read_to_string(folder.join(trusted)).unwrap())).unwrap();
        let reply =
            http.send(http.request(Method::GET, &format!("https://127.0.0.1:{port}/"))).await;
        server.kill().and_then(|()| server.wait()).unwrap();
        reply.map(|reply| reply.status).map_err(|fault| crate::Error::from(fault).to_string())
    }

    #[tokio::test]
    async fn a_self_signed_certificate_is_trusted_if_it_is_in_the_bundle_in_date_and_for_the_host()
    {
        let folder = tempfile::tempdir().unwrap();
        let script = "openssl ecparam -genkey -name prime256v1 -out key
            new='openssl req -x509 -key key -subj /CN=127.0.0.1'
            $new -out nameless
            $new -out good -addext subjectAltName=IP:127.0.0.1
            faketime 2020-01-01 $new -out ended -addext subjectAltName=IP:127.0.0.1";
        assert!(
            Command::new("sh")
                .args(["-ec", script])
                .current_dir(&folder)
                .status()
                .unwrap()
                .success()
        );
        assert_eq!(ask_openssl("good", "good", folder.path()).await, Ok(200));
        for (served, trusted, words) in [
            ("good", "nameless", "in caBundle"),
            ("nameless", "nameless", "subjectAltName"),
            ("ended", "ended", "has expired"),
        ] {
            let refusal = ask_openssl(served, trusted, folder.path()).await.unwrap_err();
            assert!(refusal.contains(words), "{refusal}");
        }
    }
}
