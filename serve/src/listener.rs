use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener},
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use axum::{
    Router, ServiceExt,
    extract::Request,
    http::{HeaderValue, header},
    response::Response,
};
use axum_server::{
    Handle, Server,
    tls_rustls::{RustlsAcceptor, RustlsConfig},
};
use hyper_util::rt::TokioTimer;
use rustix::io::Errno;
use rustls::ServerConfig;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::time::{Instant, sleep};
use tower::util::MapResponse;

use crate::{connection::Usher, room::Room};

/// A bound port. It is bound before anything else starts, so that a clash is the first error.
pub struct Listener(TcpListener, NonZeroUsize);

impl Listener {
    /// Past this many connections, the party that has the most loses its idlest.
    pub const CONNECTIONS: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

    /// The same, for probes and metrics.
    pub const PROBES: NonZeroUsize = NonZeroUsize::new(512).unwrap();

    /// `flag` is how the user picks another address. `[::]` is every address of both IP families.
    pub fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<Self> {
        let socket = listen(address)
            .with_context(|| format!("cannot listen on {address}; give {flag} another address"))?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket, Self::CONNECTIONS))
    }

    /// The same, with room for another number of connections.
    pub fn with_room_for(self, connections: NonZeroUsize) -> Self {
        Self(self.0, connections)
    }

    /// Where it listens, with port 0 resolved.
    pub fn address(&self) -> anyhow::Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }

    /// The socket, for a server that does not speak HTTP.
    pub fn into_socket(self) -> anyhow::Result<tokio::net::TcpListener> {
        Ok(tokio::net::TcpListener::from_std(self.0)?)
    }

    /// Serves until `stop`, and then lets the requests in flight finish.
    ///
    /// To close a connection that seems idle could fail a request that is on its way. So for a
    /// moment it goes on serving, and each reply tells its client to connect anew.
    pub async fn serve(
        self,
        router: Router,
        tls: Option<ServerConfig>,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        // No route without TLS takes a body, so few such connections need large buffers.
        let one_wide_in = if tls.is_some() { 4 } else { 32 };
        let room = Room::new(self.1, one_wide_in);
        let (handle, usher) = (Handle::new(), Usher(room.clone()));
        let mut server: Server<SocketAddr> =
            axum_server::from_tcp(self.0)?.handle(handle.clone()).http1_only();
        server
            .http_builder()
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .max_buf_size(MAX_HEAD_BYTES);
        let server = server.first_request_timeout(PATIENCE);
        let is_stopping = Arc::new(AtomicBool::new(false));
        let sends_away = is_stopping.clone();
        let service = MapResponse::new(router, move |mut reply: Response| {
            if sends_away.load(Relaxed) {
                reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            reply
        });
        let service =
            ServiceExt::<Request>::into_make_service_with_connect_info::<SocketAddr>(service);
        let serving = async {
            match tls {
                Some(tls) => {
                    let acceptor = RustlsAcceptor::new(RustlsConfig::from_config(Arc::new(tls)))
                        .handshake_timeout(PATIENCE);
                    server.acceptor(acceptor.acceptor(usher)).serve(service).await
                }
                None => server.acceptor(usher).serve(service).await,
            }
        };
        let stopping = async {
            stop.await;
            is_stopping.store(true, Relaxed);
            let end = Instant::now() + FAREWELL;
            while !room.is_empty() && Instant::now() < end {
                sleep(FAREWELL / 40).await;
            }
            handle.graceful_shutdown(Some(PATIENCE));
            std::future::pending().await
        };
        tokio::select! {
            served = serving => Ok(served?),
            never = stopping => never,
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    if address.ip() != Ipv6Addr::UNSPECIFIED {
        // With the usual backlog, one client's burst makes another's first packet wait for seconds.
        let listener = TcpListener::bind(address)?;
        return SockRef::from(&listener).listen(BACKLOG).map(|()| listener);
    }
    let socket = match Socket::new(Domain::IPV6, Type::STREAM, None) {
        // The kernel has no IPv6.
        Err(error) if Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            return TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()));
        }
        socket => socket?,
    };
    // Left alone, this follows the node's net.ipv6.bindv6only.
    socket.set_only_v6(false)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

const BACKLOG: i32 = 1024;
const FAREWELL: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);
/// Longer than Go's clients keep an idle connection, so that they are the ones to close it.
const IDLE: Duration = Duration::from_secs(120);
const MAX_HEAD_BYTES: usize = 64 * 1024;
