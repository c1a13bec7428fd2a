//! The election of a leader. A library takes and renews the Lease, and [`Terms`] obeys it.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use keywright_controllers::Terms;
use keywright_crds::names;
use keywright_store::{World, api};
use kube::Config;
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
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
        let terms = Terms::new(self.world.clone(), self.identity.clone());
        let (has_ended, ended) = watch::channel(false);
        let serve = async {
            stop.unless(terms.serve(work)).await;
            has_ended.send_replace(true);
            Ok(())
        };
        tokio::try_join!(serve, self.campaign(&terms, ended)).map(drop)
    }

    /// Gives the Lease up only when the last term has `ended`.
    async fn campaign(
        &self,
        terms: &Terms,
        mut ended: watch::Receiver<bool>,
    ) -> anyhow::Result<()> {
        loop {
            let (mut candidacy, mut campaign) = self.manager().await?.watch().await;
            let drain = async { while candidacy.changed().await.is_ok() {} };
            tokio::select! {
                biased;
                _ = ended.wait_for(|ended| *ended) => {}
                () = drain => anyhow::bail!("the task that renews the Lease has ended"),
                // The library sleeps until the time in a Lease, which a leader with a wrong clock may
                // have put years ahead.
                () = terms.free_abandoned_lease(Duration::from_secs(self.lease_seconds)) => {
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
}
