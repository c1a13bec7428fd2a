//! The private parsers, for `fuzz/`. Each says whether it took its input, and panics on a fault.

use keywright_providers::Error;

use crate::wire::{Failure, Reply, Request, receive};

/// As a request, and as a reply, whose words must be fit for a terminal.
pub async fn message(frame: &[u8]) -> bool {
    let reply = receive::<Result<Reply, Failure>>(&mut &*frame).await;
    let is_reply = reply.is_ok();
    if let Ok(Err(failure)) = reply {
        assert!(!Error::from(failure).to_string().contains(char::is_control));
    }
    is_reply || receive::<Request>(&mut &*frame).await.is_ok()
}
