//! One client's socket: it fails once it has lost its seat or leaves a reply unread, and it closes
//! so that the last reply arrives.

use std::{
    future::{Ready, poll_fn, ready},
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{Extension, middleware::AddExtension};
use axum_server::accept::Accept;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep, timeout},
};
use tower::Layer;

use crate::room::{Room, Seat, Ticket};

/// Seats each new connection.
#[derive(Clone)]
pub(crate) struct Usher(pub Arc<Room>);

pub(crate) struct Connection {
    /// Until it is shut down.
    socket: Option<Socket>,
    /// The bytes read since the last were written.
    unanswered: usize,
    /// Runs from when a reply first has to wait for its reader.
    reply_deadline: Option<Pin<Box<Sleep>>>,
}

struct Socket {
    stream: TcpStream,
    ticket: Ticket,
}

impl<S> Accept<TcpStream, S> for Usher {
    type Stream = Connection;
    type Service = AddExtension<S, Seat>;
    type Future = Ready<io::Result<(Connection, Self::Service)>>;

    fn accept(&self, stream: TcpStream, service: S) -> Self::Future {
        // Else the kernel takes megabytes of an unread reply, and counts them as the pod's memory.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
        ready(stream.set_nodelay(true).map(|()| {
            let ticket = self.0.enter();
            let service = Extension(ticket.seat()).layer(service);
            let socket = Some(Socket { stream, ticket });
            (Connection { socket, unanswered: 0, reply_deadline: None }, service)
        }))
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { socket, unanswered, .. } = self.get_mut();
        let (socket, before) =
            (socket.as_mut().ok_or(ErrorKind::NotConnected)?, buffer.remaining());
        ready!(socket.stream(context)?.poll_read(context, buffer))?;
        *unanswered = unanswered.saturating_add(before - buffer.remaining());
        if *unanswered > NARROW_BYTES {
            socket.ticket.widen();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { socket, unanswered, reply_deadline } = self.get_mut();
        let socket = socket.as_mut().ok_or(ErrorKind::NotConnected)?;
        let written = socket.stream(context)?.poll_write_vectored(context, slices);
        if written.is_ready() {
            *unanswered = 0;
            socket.ticket.note_activity();
            return written;
        }
        socket.ticket.widen();
        let deadline = reply_deadline.get_or_insert_with(|| Box::pin(sleep(REPLY_DEADLINE)));
        deadline.as_mut().poll(context).map(|()| Err(ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// The layers above call this only once they have written all that they have.
    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.reply_deadline = None;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(socket) = &mut self.socket {
            ready!(socket.stream(context)?.poll_shutdown(context))?;
        }
        // On a task of its own, so that the buffers of HTTP and TLS are freed now.
        if let Some(socket) = self.socket.take() {
            tokio::spawn(timeout(LINGER, socket.linger()));
        }
        Poll::Ready(Ok(()))
    }
}

impl Socket {
    fn stream(&mut self, context: &Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        match self.ticket.is_lost(context) {
            true => Err(ErrorKind::ConnectionAborted.into()),
            false => Ok(Pin::new(&mut self.stream)),
        }
    }

    /// Discards what the client is still sending. To close on unread bytes would reset the
    /// connection, and a client that reads only after it has sent its body would miss the refusal.
    async fn linger(mut self) {
        self.ticket.narrow();
        let mut discard = |context: &mut Context<'_>| {
            let mut bytes = [0; 16 * 1024];
            let mut buffer = ReadBuf::new(&mut bytes);
            ready!(self.stream(context)?.poll_read(context, &mut buffer))?;
            Poll::Ready(io::Result::Ok(buffer.filled().len()))
        };
        while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, poll_fn(&mut discard)).await {}
    }
}

/// A request of this size leaves a connection's buffers small.
const NARROW_BYTES: usize = 8000;
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 64 * 1024;
const REPLY_DEADLINE: Duration = Duration::from_secs(30);
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        time::Instant,
    };

    use super::*;

    /// It has 64 wide seats.
    fn room() -> Arc<Room> {
        Room::new(crate::Listener::CONNECTIONS, 32)
    }

    /// The client's end, and ours.
    async fn connect(room: &Arc<Room>) -> (TcpStream, Connection) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        let (connection, _) = Usher(room.clone()).accept(stream, ()).await.unwrap();
        (client, connection)
    }

    #[tokio::test]
    async fn a_request_over_8000_bytes_takes_a_wide_seat() {
        let room = room();
        let wide: Vec<Ticket> = (0..64).map(|_| room.enter()).collect();
        wide.iter().for_each(Ticket::widen);
        let (mut client, mut connection) = connect(&room).await;
        for (length, is_taken) in [(8000, false), (1, true)] {
            let mut bytes = vec![0_u8; length];
            client.write_all(&bytes).await.unwrap();
            connection.read_exact(&mut bytes).await.unwrap();
            assert_eq!(wide[0].is_lost(&Context::from_waker(Waker::noop())), is_taken);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_waits_30_seconds_for_its_reader() {
        let (_client, mut connection) = connect(&room()).await;
        let (reply, began) = (vec![0_u8; 64 << 20], Instant::now());
        let error = connection.write_all(&reply).await.unwrap_err();
        assert_eq!((error.kind(), began.elapsed().as_secs()), (ErrorKind::TimedOut, 30));
    }

    #[tokio::test(start_paused = true)]
    async fn a_closed_connection_keeps_its_seat_for_5_seconds_of_silence() {
        let room = room();
        let (_client, mut connection) = connect(&room).await;
        connection.shutdown().await.unwrap();
        for (millis, tickets) in [(4990, 1), (20, 0)] {
            sleep(Duration::from_millis(millis)).await;
            assert_eq!(Arc::strong_count(&room) - 1, tickets);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_closed_connection_that_keeps_sending_loses_its_seat_after_30_seconds() {
        let room = room();
        let (mut client, mut connection) = connect(&room).await;
        client.set_nodelay(true).unwrap();
        connection.shutdown().await.unwrap();
        for _ in 0..30 {
            client.write_all(b"x").await.unwrap();
            sleep(Duration::from_millis(999)).await;
        }
        assert_eq!(Arc::strong_count(&room) - 1, 1);
        sleep(Duration::from_millis(40)).await;
        assert_eq!(Arc::strong_count(&room) - 1, 0);
    }
}
