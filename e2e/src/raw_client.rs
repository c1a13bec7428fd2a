//! A client of the signer that can stop at any byte of a request or a reply.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use http::{HeaderMap, HeaderName};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::{Reply, Signer};

/// One TLS connection, with one token.
#[non_exhaustive]
pub struct Raw {
    stream: BufReader<StreamOwned<ClientConnection, TcpStream>>,
    token: String,
}

impl Signer {
    /// A new connection.
    pub fn raw(&self, token: &str) -> anyhow::Result<Raw> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_file_iter(&self.ca)?.flatten());
        let config = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let socket = TcpStream::connect(self.url.trim_start_matches("https://"))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        let tls = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into()?)?;
        Ok(Raw { stream: BufReader::new(StreamOwned::new(tls, socket)), token: token.into() })
    }
}

impl Raw {
    /// Sends the head of a POST whose body is said to have `length` bytes. Each of `headers` ends
    /// its line.
    pub fn begin(&mut self, path: &str, length: usize, headers: &str) -> anyhow::Result<()> {
        let head = format!(
            "POST {path} HTTP/1.1\r\nauthorization: Bearer {}\r\ncontent-length: {length}\r\n\
             {headers}\r\n",
            self.token
        );
        self.send(head.as_bytes())
    }

    /// Sends some of a body.
    pub fn send(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.stream.get_mut().write_all(bytes)?;
        Ok(self.stream.get_mut().flush()?)
    }

    /// Reads the head of a reply, and its body only if it is a short one.
    pub fn reply(&mut self) -> anyhow::Result<Reply> {
        let mut lines = (&mut self.stream).lines();
        let first = lines.next().context("the connection was closed")??;
        let status = first.split(' ').nth(1).context("no status")?.parse()?;
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = lines.next().context("no end of head")??.split_once(": ") {
            headers.insert(name.parse::<HeaderName>()?, value.parse()?);
        }
        let length = headers.get("content-length").map_or(Ok("0"), |it| it.to_str())?.parse()?;
        let mut text = String::new();
        if length <= SHORT_BYTES {
            (&mut self.stream).take(length).read_to_string(&mut text)?;
            ensure!(text.len() as u64 == length, "the reply is cut short");
        }
        Ok(Reply { status, headers, text })
    }

    /// Sends a whole POST, and only then reads.
    pub fn post(&mut self, path: &str, body: &str) -> anyhow::Result<Reply> {
        self.begin(path, body.len(), "")?;
        self.send(body.as_bytes())?;
        self.reply()
    }
}

const SHORT_BYTES: u64 = 1024 * 1024;
const DEADLINE: Duration = Duration::from_secs(60);
