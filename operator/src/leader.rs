//! Terms as leader. The library takes and renews the Lease. It cannot tell when it has lost the
//! API server, so a term lasts only as long as the Lease that we last saw.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use k8s_openapi::api::coordination::v1::Lease;
use keywright_crds::names;
use keywright_keys::{ObjectRef, Timestamp};
use keywright_store::{Cache, Cached, Watch, World, api};
use kube::{
    Api, Config,
    api::{Patch, PatchParams},
};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use serde_json::json;
use tokio::sync::watch;

use crate::process::Stop;

pub(crate) struct Election {
    pub config: Config,
    pub world: Arc<World>,
    pub identity: String,
    pub lease_seconds: u64,
}

impl Election {
    /// Runs `work` during each term, until `stop`. Then it gives the Lease up.
    pub(crate) async fn run<F: Future<Output = ()>>(
        self,
        stop: Stop,
        work: impl Fn() -> F,
    ) -> anyhow::Result<()> {
        let (sender, term) = watch::channel(None);
        let leases = Cache::<Held>::default();
        let identity = self.identity.clone();
        leases.listen(move |_, new| {
            sender.send_replace(new.filter(|held| held.by == identity).and_then(Held::term));
        });
        let follow = leases.follow("the Lease", self.leases(), Watch::of_name(names::LEASE));
        let (has_ended, ended) = watch::channel(false);
        let terms = async {
            stop.unless(async { tokio::join!(follow, serve_terms(term, work)) }).await;
            has_ended.send_replace(true);
            Ok(())
        };
        tokio::try_join!(terms, self.campaign(&leases, ended)).map(drop)
    }

    /// Gives the Lease up only when the last term has `ended`.
    async fn campaign(
        &self,
        leases: &Cache<Held>,
        mut ended: watch::Receiver<bool>,
    ) -> anyhow::Result<()> {
        loop {
            let (mut candidacy, mut campaign) = self.manager().await?.watch().await;
            let drain = async { while candidacy.changed().await.is_ok() {} };
            tokio::select! {
                biased;
                _ = ended.wait_for(|ended| *ended) => {}
                () = drain => anyhow::bail!("the task that renews the Lease has ended"),
                () = self.abandoned(leases) => {
                    campaign.abort();
                    continue;
                }
            }
            drop(candidacy);
            if tokio::time::timeout(Duration::from_secs(3), &mut campaign).await.is_err() {
                tracing::warn!("the Lease could not be given up, and will lapse");
            }
            return Ok(());
        }
    }

    async fn manager(&self) -> anyhow::Result<LeaseManager> {
        let mut config = self.config.clone();
        config.read_timeout = Some(Duration::from_secs(self.lease_seconds));
        let builder = LeaseManagerBuilder::new(keywright_cli::connect(config)?, names::LEASE)
            .with_namespace(&self.world.namespace)
            .with_identity(&self.identity)
            .with_duration(self.lease_seconds)
            .with_grace(self.lease_seconds * 2 / 3);
        let manager = tokio::time::timeout(api::DEADLINE, builder.build()).await?;
        manager.with_context(|| {
            format!(
                "cannot use the Lease in {}; run with --install, or check RBAC",
                self.world.namespace
            )
        })
    }

    /// Waits until nobody has renewed the Lease for twice its length, and frees it. The library
    /// sleeps until the time in a Lease, which a leader with a wrong clock may have put years ahead.
    async fn abandoned(&self, leases: &Cache<Held>) {
        let place = ObjectRef::new(&self.world.namespace, names::LEASE);
        loop {
            tokio::time::sleep(Duration::from_secs(self.lease_seconds)).await;
            let held = leases.get(&place).filter(|held| held.seen_at.elapsed() > 2 * held.length);
            let Some(held) = held else { continue };
            let free = Patch::Merge(json!({
                "metadata": {"resourceVersion": held.resource_version},
                "spec": {"holderIdentity": null, "renewTime": null, "acquireTime": null},
            }));
            let (leases, params) = (self.leases(), PatchParams::default());
            if api::call(leases.patch(names::LEASE, &params, &free)).await.is_ok() {
                return tracing::warn!(holder = held.by, "the Lease was abandoned, and is freed");
            }
        }
    }

    fn leases(&self) -> Api<Lease> {
        Api::namespaced(self.world.client.clone(), &self.world.namespace)
    }
}

async fn serve_terms<F: Future<Output = ()>>(
    mut term: watch::Receiver<Option<Instant>>,
    work: impl Fn() -> F,
) {
    while term.wait_for(|until| remaining(*until).is_some()).await.is_ok() {
        tracing::info!("leading");
        let ends = async {
            loop {
                let Some(left) = remaining(*term.borrow_and_update()) else { return };
                let _ = tokio::time::timeout(left, term.changed()).await;
            }
        };
        tokio::select! {
            biased;
            () = ends => tracing::warn!("no longer leading"),
            () = work() => return,
        }
    }
}

fn remaining(until: Option<Instant>) -> Option<Duration> {
    until?.checked_duration_since(Instant::now())
}

struct Held {
    by: String,
    length: Duration,
    seen_at: Instant,
    renewed_at: Option<Timestamp>,
    resource_version: Option<String>,
}

impl Held {
    /// When the holder's term ends: by the Lease's own time, and never later than its length.
    fn term(&self) -> Option<Instant> {
        let renewed = self.renewed_at?;
        let age = Duration::try_from(Timestamp::now().duration_since(renewed)).unwrap_or_default();
        Some(self.seen_at + self.length.checked_sub(age)?)
    }
}

impl Cached for Held {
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
