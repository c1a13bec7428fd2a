//! Terms as leader. Whoever renews the Lease cannot tell when it has lost the API server, so a term
//! lasts only as long as the Lease that was last seen.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use k8s_openapi::api::coordination::v1::Lease;
use keywright_crds::names;
use keywright_keys::{ObjectRef, Timestamp};
use keywright_store::{Cache, Cached, Error, Watch, World, api};
use kube::{
    Api,
    api::{Patch, PatchParams},
};
use serde_json::json;
use tokio::{sync::watch, time::Instant};

/// One replica's view of the operator's Lease. It takes no part in the election.
pub struct Terms {
    world: Arc<World>,
    leases: Cache<SeenLease>,
    term: watch::Receiver<Term>,
}

/// This replica's present or last term.
#[derive(Clone, Copy, Default)]
struct Term {
    /// A Lease that is held again after a break begins a new term, however soon it is seen.
    number: u64,
    ends_at: Option<Instant>,
}

impl Term {
    fn remaining(self) -> Option<Duration> {
        self.ends_at?.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
    }

    fn extend_to(&mut self, ends_at: Option<Instant>) {
        self.number += u64::from(self.remaining().is_none());
        self.ends_at = ends_at;
    }
}

impl Terms {
    /// For the replica that holds the Lease as `identity`.
    pub fn new(world: Arc<World>, identity: String) -> Self {
        let (sender, term) = watch::channel(Term::default());
        let (leases, host) = (Cache::<SeenLease>::default(), world.host().clone());
        leases.listen(move |_, new| {
            let ours = new.filter(|lease| lease.by == identity);
            sender.send_modify(|term| term.extend_to(ours.and_then(|it| it.term(host.now()))));
        });
        Self { world, leases, term }
    }

    /// Runs `work` during each term, for as long as it is polled.
    pub async fn serve<F: Future<Output = ()>>(&self, work: impl Fn() -> F) {
        let follow =
            self.leases.follow("the Lease", leases(&self.world), Watch::of_name(names::LEASE));
        tokio::join!(follow, serve_terms(self.term.clone(), work));
    }

    /// Waits until nobody has renewed the Lease for twice its length, and frees it. It looks at
    /// the Lease once in each `period`.
    pub async fn free_abandoned_lease(&self, period: Duration) {
        let place = ObjectRef::new(&self.world.namespace, names::LEASE);
        loop {
            tokio::time::sleep(period).await;
            let seen = self.leases.get(&place).filter(|it| it.seen_at.elapsed() > 2 * it.length);
            let Some(seen) = seen else { continue };
            let free = Patch::Merge(json!({
                "metadata": {"resourceVersion": seen.resource_version},
                "spec": {"holderIdentity": null, "renewTime": null, "acquireTime": null},
            }));
            let (leases, params) = (leases(&self.world), PatchParams::default());
            if api::call(leases.patch(names::LEASE, &params, &free)).await.is_ok() {
                return tracing::warn!(holder = seen.by, "the Lease was abandoned, and is freed");
            }
        }
    }
}

/// Fails with a conflict if a direct read shows that another replica holds the Lease. One whose
/// clock is ahead takes it before this replica's term has ended.
pub(crate) async fn check_lease(world: &World, identity: &str) -> Result<(), Error> {
    let lease = api::find(leases(world).get(names::LEASE)).await?;
    let holder = lease.and_then(|lease| lease.spec?.holder_identity);
    match holder.is_some_and(|holder| !holder.is_empty() && holder != identity) {
        true => Err(Error::Conflict),
        false => Ok(()),
    }
}

fn leases(world: &World) -> Api<Lease> {
    Api::namespaced(world.client.clone(), &world.namespace)
}

async fn serve_terms<F: Future<Output = ()>>(
    mut term: watch::Receiver<Term>,
    work: impl Fn() -> F,
) {
    while let Ok(number) = term.wait_for(|it| it.remaining().is_some()).await.map(|it| it.number) {
        tracing::info!("leading");
        let remaining = |term: Term| term.remaining().filter(|_| term.number == number);
        // After a pause of the process, a watch event may arrive before the timer below has fired.
        let latest = term.clone();
        let has_ended = poll_fn(|_| match remaining(*latest.borrow()) {
            Some(_) => Poll::Pending,
            None => Poll::Ready(()),
        });
        let ends = async {
            loop {
                let Some(left) = remaining(*term.borrow_and_update()) else { return };
                let _ = tokio::time::timeout(left, term.changed()).await;
            }
        };
        tokio::select! {
            biased;
            () = has_ended => {}
            () = ends => {}
            () = work() => return,
        }
        tracing::warn!("no longer leading");
    }
}

struct SeenLease {
    by: String,
    length: Duration,
    seen_at: Instant,
    renewed_at: Option<Timestamp>,
    resource_version: Option<String>,
}

impl SeenLease {
    /// When the holder's term ends: by the Lease's own time, and never later than its length.
    fn term(&self, now: Timestamp) -> Option<Instant> {
        let renewed = self.renewed_at?;
        let age = Duration::try_from(now.duration_since(renewed)).unwrap_or_default();
        Some(self.seen_at + self.length.checked_sub(age)?)
    }
}

impl Cached for SeenLease {
    type Raw = Lease;

    fn read(lease: Lease, _: Option<&Self>) -> Self {
        let spec = lease.spec.unwrap_or_default();
        let seconds = spec.lease_duration_seconds.and_then(|seconds| seconds.try_into().ok());
        Self {
            by: spec.holder_identity.unwrap_or_default(),
            length: Duration::from_secs(seconds.unwrap_or(0)),
            seen_at: Instant::now(),
            renewed_at: spec.renew_time.map(|time| time.0),
            resource_version: lease.metadata.resource_version,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_lease_that_is_held_again_after_a_break_begins_a_new_term() {
        let mut term = Term::default();
        let mut numbers = Vec::new();
        for pause in [0, 5, 20] {
            tokio::time::advance(Duration::from_secs(pause)).await;
            term.extend_to(Some(Instant::now() + Duration::from_secs(15)));
            numbers.push(term.number);
        }
        assert_eq!(numbers, [1, 1, 2]);
    }
}
