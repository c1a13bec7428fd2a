//! A bound on connections that slow clients cannot use up: a newcomer always gets in, and takes the
//! seat of the connection that has gone longest without an answer.

use std::{
    collections::HashMap,
    future::{Ready, ready},
    io::{self, IoSlice},
    num::NonZeroUsize,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use axum_server::accept::Accept;
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

#[derive(Clone)]
pub(crate) struct Room(Arc<Seats>);

struct Seats {
    capacity: usize,
    /// Counts the connections, and is the clock by which they age.
    arrivals: AtomicU64,
    taken: Mutex<HashMap<u64, Arc<Seat>>>,
}

struct Seat {
    answered_at: AtomicU64,
    is_lost: AtomicBool,
    waker: AtomicWaker,
}

/// A connection that fails once it has lost its seat.
pub(crate) struct Seated {
    stream: TcpStream,
    number: u64,
    seat: Arc<Seat>,
    seats: Arc<Seats>,
}

impl Room {
    pub(crate) fn new(capacity: NonZeroUsize) -> Self {
        Self(Arc::new(Seats {
            capacity: capacity.get(),
            arrivals: 0.into(),
            taken: Mutex::default(),
        }))
    }

    fn seat(&self, stream: TcpStream) -> io::Result<Seated> {
        stream.set_nodelay(true)?;
        let number = self.0.arrivals.fetch_add(1, Relaxed) + 1;
        let seat = Arc::new(Seat {
            answered_at: number.into(),
            is_lost: false.into(),
            waker: AtomicWaker::new(),
        });
        let mut taken = self.0.taken.lock();
        if taken.len() >= self.0.capacity {
            let ages = taken.iter().map(|(number, seat)| (seat.answered_at.load(Relaxed), *number));
            if let Some(oldest) = ages.min().and_then(|(_, number)| taken.remove(&number)) {
                oldest.is_lost.store(true, Relaxed);
                oldest.waker.wake();
            }
        }
        taken.insert(number, seat.clone());
        Ok(Seated { stream, number, seat, seats: self.0.clone() })
    }
}

impl<S> Accept<TcpStream, S> for Room {
    type Stream = Seated;
    type Service = S;
    type Future = Ready<io::Result<(Seated, S)>>;

    fn accept(&self, stream: TcpStream, service: S) -> Self::Future {
        ready(self.seat(stream).map(|seated| (seated, service)))
    }
}

impl Seated {
    fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        work: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.seat.waker.register(context.waker());
        match self.seat.is_lost.load(Relaxed) {
            true => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
            false => work(Pin::new(&mut self.stream), context),
        }
    }
}

impl AsyncRead for Seated {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(context, |stream, context| stream.poll_read(context, buffer))
    }
}

impl AsyncWrite for Seated {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written =
            self.poll(context, |stream, context| stream.poll_write_vectored(context, slices));
        if written.is_ready() {
            self.seat.answered_at.store(self.seats.arrivals.load(Relaxed), Relaxed);
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Drop for Seated {
    fn drop(&mut self) {
        self.seats.taken.lock().remove(&self.number);
    }
}
