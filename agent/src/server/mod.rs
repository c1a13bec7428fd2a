//! The agent: it admits callers, and hands their work to each device's thread.

mod job;
mod queue;
mod rack;
mod worker;

use std::{
    fs,
    io::ErrorKind,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::Context;
use keywright_devices::Driver;
use keywright_serve::Listener;
use keywright_store::api;
use rustls::{ServerConfig, server::ResolvesServerCert};
use tokio::{
    io::AsyncReadExt,
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

use self::rack::Rack;
use crate::{
    proof::Expected,
    tls,
    wire::{self, Failure, Reply, Request, Work},
};

/// Offers a node's devices.
pub struct Agent {
    rack: Arc<Rack>,
    certificate: Arc<dyn ResolvesServerCert>,
    ca_file: PathBuf,
    token_file: PathBuf,
    audience: String,
    cluster_keys_file: OnceLock<PathBuf>,
}

impl Agent {
    /// Begins to look for devices. The two files are read anew at each use, as the kubelet renews them.
    pub fn start(
        drivers: Vec<Box<dyn Driver>>,
        ca_file: PathBuf,
        token_file: PathBuf,
    ) -> anyhow::Result<Arc<Self>> {
        let (rack, (certificate, audience)) = (Rack::start(drivers)?, tls::own_certificate()?);
        let cluster_keys_file = OnceLock::new();
        let agent = Self { rack, certificate, ca_file, token_file, audience, cluster_keys_file };
        agent.tls()?;
        agent.token()?;
        Ok(Arc::new(agent))
    }

    /// Lets only the operator make, adopt and destroy keys. `cluster_keys_file` has the API server's
    /// JWKS, and need not be there yet.
    pub fn know_operator_by(&self, cluster_keys_file: PathBuf) {
        self.cluster_keys_file.get_or_init(|| cluster_keys_file);
    }

    /// A node without a device is ready too, so that it holds up no rollout.
    pub fn readiness(&self) -> Result<(), &'static str> {
        self.rack.has_looked().then_some(()).ok_or("still looking for devices")
    }

    /// Serves until `stop`, and fails if a driver dies first.
    pub async fn serve(
        self: Arc<Self>,
        listener: Listener,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let (socket, strangers) =
            (listener.into_socket()?, Arc::new(Semaphore::new(MAX_STRANGERS)));
        let accepting = async {
            loop {
                let Ok((stream, peer)) = socket.accept().await else {
                    sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let Ok(turn) = strangers.clone().try_acquire_owned() else { continue };
                let agent = self.clone();
                tokio::spawn(async move {
                    if let Err(error) = agent.converse(stream, turn).await {
                        tracing::warn!(%peer, "a caller was refused: {error:#}");
                    }
                });
            }
        };
        tokio::select! {
            () = stop => Ok(()),
            () = self.rack.loses_a_driver() => {
                anyhow::bail!("a driver has stopped looking for devices; this is a bug, so please report it")
            }
            never = accepting => never,
        }
    }

    async fn converse(&self, stream: TcpStream, turn: OwnedSemaphorePermit) -> anyhow::Result<()> {
        stream.set_nodelay(true)?;
        let handshake = TlsAcceptor::from(Arc::new(self.tls()?)).accept(stream);
        let mut stream = timeout(PATIENCE, handshake).await??;
        drop(turn);
        while let Ok(received) = timeout(IDLE, wire::receive(&mut stream)).await {
            let reply = match received {
                Ok(request) => tokio::select! {
                    reply = self.answer(request) => reply,
                    // The caller has given up, so its work leaves the queue.
                    _ = stream.read_u8() => break,
                },
                // Hanging up would tell a caller of a later release nothing.
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    Err(Failure::NotTried(error.to_string()))
                }
                Err(_) => break,
            };
            let Ok(Ok(())) = timeout(PATIENCE, wire::send(&mut stream, &reply)).await else {
                break;
            };
        }
        Ok(())
    }

    async fn answer(&self, request: Request) -> Result<Reply, Failure> {
        match request {
            Request::Introduce => {
                self.token().map(Reply::Token).map_err(|error| Failure::Retry(format!("{error:#}")))
            }
            Request::Inventory => {
                while !self.rack.has_looked() {
                    sleep(Duration::from_millis(20)).await;
                }
                Ok(Reply::Inventory(self.rack.inventory()))
            }
            Request::Work(work) => {
                self.admit(&work).map_err(|why| Failure::NotTried(why.into()))?;
                self.rack.worker(&work.device)?.run(work).await
            }
        }
    }

    fn admit(&self, work: &Work) -> Result<(), &'static str> {
        let Some(file) = self.cluster_keys_file.get().filter(|_| work.job.is_the_operators())
        else {
            return Ok(());
        };
        let keys = fs::read(file).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let keys = &keys.ok_or(
            "the agent waits for the ConfigMap keywright-cluster-keys, which takes a kubelet up to 2 minutes",
        )?;
        let own_token = self.token().unwrap_or_default();
        let expected = Expected {
            keys,
            own_token: own_token.trim(),
            audience: &self.audience,
            now: api::now(),
        };
        let token = work.proof.as_ref().and_then(|proof| str::from_utf8(proof.expose()).ok());
        if token.is_some_and(|token| expected.is_met_by(token)) {
            return Ok(());
        }
        tracing::warn!(
            device = work.device,
            "a caller that is not the operator asked for a change"
        );
        Err(
            "only the operator may make, adopt or destroy a key, and this caller has no token of it; run keywright doctor",
        )
    }

    fn tls(&self) -> anyhow::Result<ServerConfig> {
        let config = || tls::server(self.certificate.clone(), &fs::read(&self.ca_file)?);
        config().with_context(|| format!("--ca-file {} is unusable", self.ca_file.display()))
    }

    fn token(&self) -> anyhow::Result<Zeroizing<String>> {
        let text = fs::read_to_string(&self.token_file).map(Zeroizing::new);
        text.with_context(|| format!("--token-file {} is unusable", self.token_file.display()))
    }
}

/// Connections that have yet to show a certificate.
const MAX_STRANGERS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_secs(120);

#[cfg(test)]
mod tests {
    use std::{future::pending, io::Read, net::TcpStream};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_256_connections_may_show_no_certificate_for_5_seconds_each() {
        let (file, key) = (tempfile::NamedTempFile::new().unwrap(), rcgen::KeyPair::generate());
        let ca = rcgen::CertificateParams::default().self_signed(&key.unwrap()).unwrap();
        fs::write(&file, ca.pem()).unwrap();
        // Nobody gets as far as the token, so any text will do.
        let agent = Agent::start(Vec::new(), file.path().into(), file.path().into()).unwrap();
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), "--listen").unwrap();
        let connect = |_| TcpStream::connect(listener.address().unwrap()).unwrap();
        let strangers: Vec<_> = (0..257).map(connect).collect();
        tokio::spawn(agent.serve(listener, pending()));
        // A read that blocks holds up the agent and its clock too.
        let is_closed = |mut stream: &TcpStream, waits: bool| {
            stream.set_nonblocking(!waits).unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
            matches!(stream.read(&mut [0]), Ok(0))
        };
        sleep(Duration::from_millis(1)).await;
        sleep(Duration::from_millis(4998)).await;
        assert!(is_closed(&strangers[256], true));
        assert!(!strangers[..256].iter().any(|it| is_closed(it, false)));
        sleep(Duration::from_millis(3)).await;
        assert!(strangers.iter().all(|it| is_closed(it, true)));
    }
}
