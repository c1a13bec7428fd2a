//! Terms as leader. The library takes and renews the Lease. It cannot tell when it has lost the
//! API server, so a term lasts only as long as the Lease that we last saw.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use k8s_openapi::api::coordination::v1::Lease;
use keywright_crds::names;
use keywright_keys::Timestamp;
use keywright_store::{Cache, Cached, Watch, World, api};
use kube::{Api, Config};
use kube_lease_manager::LeaseManagerBuilder;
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
        let mut config = self.config;
        config.read_timeout = Some(Duration::from_secs(self.lease_seconds));
        let builder = LeaseManagerBuilder::new(keywright_cli::connect(config)?, names::LEASE)
            .with_namespace(&self.world.namespace)
            .with_identity(&self.identity)
            .with_duration(self.lease_seconds)
            .with_grace(self.lease_seconds * 2 / 3);
        let manager = tokio::time::timeout(api::DEADLINE, builder.build()).await?;
        let manager = manager.with_context(|| {
            format!(
                "cannot use the Lease in {}; run with --install, or check RBAC",
                self.world.namespace
            )
        })?;
        let (mut candidacy, campaign) = manager.watch().await;

        let (sender, term) = watch::channel(None);
        let leases = Cache::<Held>::default();
        let identity = self.identity.clone();
        leases.listen(move |_, new| {
            sender.send_replace(new.filter(|held| held.by == identity).and_then(|held| held.until));
        });
        let config = Watch::of_name(names::LEASE);
        let follow = leases.follow(
            "the Lease",
            Api::namespaced(self.world.client.clone(), &self.world.namespace),
            config,
        );
        let drain = async { while candidacy.changed().await.is_ok() {} };
        stop.unless(async { tokio::join!(follow, drain, serve_terms(term, work)) }).await;

        drop(candidacy);
        if tokio::time::timeout(Duration::from_secs(3), campaign).await.is_err() {
            tracing::warn!("the Lease could not be given up, and will lapse");
        }
        Ok(())
    }
}

async fn serve_terms<F: Future<Output = ()>>(
    mut term: watch::Receiver<Option<Timestamp>>,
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

fn remaining(until: Option<Timestamp>) -> Option<Duration> {
    Duration::try_from(until?.duration_since(Timestamp::now())).ok()
}

struct Held {
    by: String,
    until: Option<Timestamp>,
}

impl Cached for Held {
    type Raw = Lease;

    fn read(lease: Lease, _: Option<&Self>) -> Self {
        let spec = lease.spec.unwrap_or_default();
        let length = keywright_keys::Duration::seconds(
            spec.lease_duration_seconds.and_then(|seconds| seconds.try_into().ok()).unwrap_or(0),
        );
        Self {
            by: spec.holder_identity.unwrap_or_default(),
            until: spec.renew_time.map(|renewed| renewed.0 + length),
        }
    }
}
