//! Makes sure that a challenge gives only one token, even across replicas.
//!
//! The used challenges are listed in one Lease, which is changed by compare-and-swap. It is read
//! only after a right password, so a stranger cannot cause calls to the API server.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::api::coordination::v1::Lease;
use keywright_crds::names;
use keywright_keys::{Duration, FormatError, ObjectRef, Record, Timestamp};
use keywright_store::{Error, World, api, own_metadata};
use kube::{Api, ResourceExt, api::PostParams};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::{Reason, Refusal};

pub(super) struct Used {
    world: Arc<World>,
    leases: Api<Lease>,
    lease: ObjectRef,
    clock_skew: Duration,
    /// One write at a time, so that a replica does not collide with itself.
    turn: Mutex<()>,
}

/// Each challenge's nonce, and the second from which it may be forgotten.
#[derive(Default, Serialize, Deserialize)]
struct Notes(BTreeMap<String, i64>);

impl Record for Notes {
    const FORMAT: u32 = 1;
}

impl Used {
    pub(super) fn new(world: Arc<World>, clock_skew: Duration) -> Self {
        Self {
            leases: Api::namespaced(world.client.clone(), &world.namespace),
            lease: ObjectRef::new(&world.namespace, names::LOGINS),
            world,
            clock_skew,
            turn: Mutex::new(()),
        }
    }

    /// Whether this is the challenge's first use.
    pub(super) async fn claim(&self, nonce: &str, expires_at: Timestamp) -> Result<bool, Refusal> {
        // Until then, a replica with a slow clock may still be on its way here with it.
        let until = (expires_at + self.clock_skew).as_second() + api::DEADLINE.as_secs() as i64 + 1;
        let claiming = async {
            let _turn = self.turn.lock().await;
            let mut pauses = api::backoff(std::time::Duration::from_millis(200));
            loop {
                match self.try_claim(nonce, until).await.transpose() {
                    Some(outcome) => return outcome,
                    None => tokio::time::sleep(pauses.next().unwrap_or_default()).await,
                }
            }
        };
        let late = |_| unavailable(Error::Unreachable("no reply in time".into()));
        tokio::time::timeout(api::DEADLINE, claiming).await.map_err(late)?
    }

    /// `None` if another replica wrote first.
    async fn try_claim(&self, nonce: &str, until: i64) -> Result<Option<bool>, Refusal> {
        let found = api::find(self.leases.get(names::LOGINS)).await.map_err(unavailable)?;
        let is_new = found.is_none();
        let mut lease = found.unwrap_or_else(|| Lease {
            metadata: own_metadata(&self.lease, "logins", None),
            ..Lease::default()
        });
        let stored = lease.annotations().get(ANNOTATION).map(|text| Notes::decode(text.as_bytes()));
        let Notes(mut notes) = stored
            .transpose()
            .map_err(|error| {
                let detail = match error {
                    FormatError::Newer { .. } => format!("the Lease {}: {error}", self.lease),
                    _ => format!("the Lease {} is damaged; delete it", self.lease),
                };
                Refusal::new(Reason::AuthUnavailable, detail)
            })?
            .unwrap_or_default();
        if notes.contains_key(nonce) {
            return Ok(Some(false));
        }
        let now = self.world.now().as_second();
        notes.retain(|_, until| now < *until);
        if notes.len() >= CAPACITY {
            return Err(Refusal::rate_limited("too many logins at once; try again in a minute"));
        }
        notes.insert(nonce.to_owned(), until);
        let text = String::from_utf8_lossy(&Notes(notes).encode()).into_owned();
        lease.annotations_mut().insert(ANNOTATION.into(), text);
        // A PUT also creates a Lease, and unlike a POST it can be granted for one name.
        match api::call(self.leases.replace(names::LOGINS, &PostParams::default(), &lease)).await {
            Ok(_) => Ok(Some(true)),
            Err(Error::Conflict) => Ok(None),
            Err(Error::Refused { code: 422, .. }) if is_new => Ok(None),
            Err(error) => Err(unavailable(error)),
        }
    }
}

fn unavailable(error: Error) -> Refusal {
    tracing::warn!(%error, lease = names::LOGINS, "a login could not be noted");
    Refusal::new(
        Reason::AuthUnavailable,
        "the login cannot be noted at the API server; start again",
    )
}

const ANNOTATION: &str = "keywright.dev/used-challenges";
/// About 190 KiB, of the 256 KiB that annotations may take.
const CAPACITY: usize = 5000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_opens_and_a_newer_one_is_refused() {
        let stored = br#"{"format":1,"record":{"nonce":77}}"#;
        assert_eq!(*Notes::decode(stored).unwrap().encode(), stored);
        assert!(Notes::decode(br#"{"format":2,"record":{}}"#).is_err());
    }
}
