//! A request's body and its reply. Both count against the caller's share of memory for as long as
//! the signer holds them.

use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Refusal,
    shares::{Lease, Share},
};

/// A body that has not been read yet.
pub(crate) struct Upload<C> {
    /// The length that the client has announced, or 0.
    pub stated_length: usize,
    /// `None` in place of a chunk means that the connection broke.
    pub chunks: C,
}

/// A reply that has been audited. Keep it until its last byte has been sent.
pub(crate) struct Reply {
    text: String,
    _lease: Lease,
}

impl<C: Stream<Item = Option<Bytes>> + Unpin> Upload<C> {
    /// If the length is stated, room is taken before a byte is read.
    pub(super) async fn read(
        mut self,
        limit: usize,
        share: &Share,
    ) -> Result<(Vec<u8>, Lease), Refusal> {
        let reading = async {
            let mut buffer =
                Buffer { bytes: Vec::new(), lease: share.memory.lease(), limit, share };
            buffer.make_room(self.stated_length, self.stated_length).await?;
            while let Some(chunk) = self.chunks.next().await {
                let data = chunk.ok_or_else(|| Refusal::invalid("the body is cut short"))?;
                let length = buffer.bytes.len() + data.len();
                if length > buffer.bytes.capacity() {
                    buffer.make_room(length, length.next_power_of_two()).await?;
                }
                buffer.bytes.extend_from_slice(&data);
            }
            Ok((buffer.bytes, buffer.lease))
        };
        timeout(DEADLINE, reading).await.map_err(|_| Refusal::late_body(DEADLINE))?
    }
}

impl Reply {
    /// It takes over the lease of the request's body.
    pub(super) fn new(mut text: String, mut lease: Lease) -> Self {
        text.shrink_to_fit();
        lease.resize(text.len());
        Self { text, _lease: lease }
    }
}

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

struct Buffer<'a> {
    bytes: Vec<u8>,
    lease: Lease,
    limit: usize,
    share: &'a Share,
}

impl Buffer<'_> {
    /// A large body waits a moment, so that a caller may send several at once.
    async fn make_room(&mut self, needed: usize, wanted: usize) -> Result<(), Refusal> {
        if needed > self.limit {
            return Err(Refusal::too_large("the body", self.limit));
        }
        let (capacity, began) = (wanted.min(self.limit), Instant::now());
        while !self.lease.try_resize(capacity) {
            if capacity <= SMALL_BYTES || began.elapsed() >= PATIENCE {
                return Err(over_share(self.share));
            }
            sleep(PATIENCE / 50).await;
        }
        self.bytes.reserve_exact(capacity - self.bytes.len());
        Ok(())
    }
}

pub(super) fn over_share(share: &Share) -> Refusal {
    Refusal::rate_limited(format!(
        "{} is over its share of the memory for bodies and unread replies, which is at most {} \
         MiB; send fewer large requests at once, and read each reply",
        share.name,
        Lease::MOST_MIB
    ))
}

const SMALL_BYTES: usize = 256 * 1024;
const PATIENCE: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(30);

#[cfg(test)]
mod tests {
    use futures::stream;

    use super::*;
    use crate::{Reason, shares::Shares};

    /// Why a body that never comes is refused, and after how many milliseconds.
    async fn refusal(share: &Share, stated_length: usize) -> (Reason, u128) {
        let upload = Upload { stated_length, chunks: stream::pending::<Option<Bytes>>() };
        let began = Instant::now();
        let refusal = upload.read(1 << 20, share).await.err().unwrap();
        (refusal.reason, began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_has_30_seconds_and_one_over_256_kib_waits_a_second_for_room() {
        let share = Shares::new().of("ci");
        assert_eq!(refusal(&share, 1).await, (Reason::Timeout, 30_000));
        let mut held = share.memory.lease();
        assert!(held.try_resize(32 << 20));
        assert_eq!(refusal(&share, 262_144).await, (Reason::RateLimited, 0));
        assert_eq!(refusal(&share, 262_145).await, (Reason::RateLimited, 1000));
    }
}
