use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use axum::Router;
use axum_server::{
    Handle, Server,
    accept::NoDelayAcceptor,
    tls_rustls::{RustlsAcceptor, RustlsConfig},
};
use hyper_util::rt::TokioTimer;
use rustls::ServerConfig;

/// A bound port. It is bound before anything else starts, so that a clash is the first error.
pub struct Listener(TcpListener);

impl Listener {
    /// `flag` is how the user picks another address.
    pub fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<Self> {
        let socket = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}; give {flag} another address"))?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Where it listens, with port 0 resolved.
    pub fn address(&self) -> anyhow::Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }

    /// Serves until `stop`, and then lets the requests in flight finish.
    pub async fn serve(
        self,
        router: Router,
        tls: Option<ServerConfig>,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let handle = Handle::new();
        let mut server: Server<SocketAddr> =
            axum_server::from_tcp(self.0)?.handle(handle.clone()).http1_only();
        server
            .http_builder()
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .max_buf_size(MAX_HEAD_BYTES);
        let server = server.first_request_timeout(PATIENCE);
        let service = router.into_make_service();
        let serving = async {
            match tls {
                Some(tls) => {
                    let acceptor = RustlsAcceptor::new(RustlsConfig::from_config(Arc::new(tls)))
                        .handshake_timeout(PATIENCE);
                    server.acceptor(acceptor.acceptor(NoDelayAcceptor)).serve(service).await
                }
                None => server.acceptor(NoDelayAcceptor).serve(service).await,
            }
        };
        let stopping = async {
            stop.await;
            handle.graceful_shutdown(Some(PATIENCE));
            std::future::pending().await
        };
        tokio::select! {
            served = serving => Ok(served?),
            never = stopping => never,
        }
    }
}

const PATIENCE: Duration = Duration::from_secs(10);
/// Longer than Go's clients keep an idle connection, so that they are the ones to close it.
const IDLE: Duration = Duration::from_secs(120);
const MAX_HEAD_BYTES: usize = 64 * 1024;
