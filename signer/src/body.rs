//! Bodies and replies, which count against their caller's share for as long as they are in memory.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Refusal,
    shares::{Lease, Share},
};

/// Room is taken before a byte is read, if the length is stated.
pub(crate) async fn read(
    mut body: Body,
    limit: usize,
    share: &Share,
) -> Result<(Vec<u8>, Lease), Refusal> {
    let stated = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let reading = async {
        let mut buffer = Buffer { bytes: Vec::new(), lease: share.memory.lease(), limit, share };
        buffer.make_room(stated, stated).await?;
        while let Some(frame) = body.frame().await {
            let data = frame
                .map_err(|_| Refusal::invalid("the body is cut short"))?
                .into_data()
                .unwrap_or_default();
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

/// The lease lasts until the last byte has been sent.
pub(crate) fn reply(mut text: String, mut lease: Lease) -> Bytes {
    text.shrink_to_fit();
    lease.resize(text.len());
    Bytes::from_owner(Reply { text, _lease: lease })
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
                return Err(Refusal::rate_limited(format!(
                    "{} is over its share of the memory for bodies and unread replies, which is at \
                     most {} MiB; send fewer large requests at once, and read each reply",
                    self.share.name,
                    Lease::MOST_MIB
                )));
            }
            sleep(PATIENCE / 50).await;
        }
        self.bytes.reserve_exact(capacity - self.bytes.len());
        Ok(())
    }
}

struct Reply {
    text: String,
    _lease: Lease,
}

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

const SMALL_BYTES: usize = 256 * 1024;
const PATIENCE: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(30);
