//! Counts what each key for data is asked to do, and reports that to the operator. A signer can
//! only add reports: it changes no record, and no other signer's report.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use keywright_keys::{
    Duration, Margins,
    ledger::{Ledger, Version},
    tally::{Count, Counts, Report},
};
use keywright_store::{Error, World};
use parking_lot::Mutex;

pub(crate) struct Meter {
    world: Arc<World>,
    counts: Mutex<Counts>,
    /// The latest report, and whether it has been sent.
    latest: tokio::sync::Mutex<Option<(Report, bool)>>,
    is_announced: AtomicBool,
}

impl Meter {
    pub(crate) fn new(world: Arc<World>) -> Self {
        let (counts, latest, is_announced) = Default::default();
        Self { world, counts, latest, is_announced }
    }

    pub(crate) fn encrypts(&self, ledger: &Ledger, version: &Version) {
        self.change(ledger, version, |count| count.encrypted += 1);
    }

    pub(crate) fn is_asked(&self, ledger: &Ledger, version: &Version) {
        let now = self.world.now();
        self.change(ledger, version, |count| count.last_asked = count.last_asked.max(Some(now)));
    }

    fn change(&self, ledger: &Ledger, version: &Version, change: impl FnOnce(&mut Count)) {
        let (mut counts, ledger, id) = (self.counts.lock(), &ledger.header.id, &version.key.id);
        // Only the first use in a minute allocates.
        match counts.get_mut(ledger).and_then(|versions| versions.get_mut(id)) {
            Some(count) => change(count),
            None => {
                change(counts.entry(ledger.clone()).or_default().entry(id.clone()).or_default())
            }
        }
    }

    /// Whether the operator can know that this signer exists, or will never hear from any.
    pub(crate) fn is_announced(&self) -> bool {
        self.is_announced.load(Relaxed)
    }

    pub(crate) async fn report_every(&self, interval: Duration, margins: Margins) {
        let mut first = Report::default();
        (first.signer, first.until) = (self.world.random_id(), self.world.now());
        first.patience = interval + interval + margins.total();
        *self.latest.lock().await = Some((first, false));
        let mut has_warned = false;
        loop {
            match self.send(false).await {
                Ok(()) => self.is_announced.store(true, Relaxed),
                // With an earlier release's roles, no signer is heard, and no count is complete.
                Err(error @ Error::Refused { code: 400..=428, .. }) => {
                    self.is_announced.store(true, Relaxed);
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(%error, "usage cannot be reported; apply this release's roles");
                    }
                }
                Err(error) => tracing::debug!(%error, "usage is reported later"),
            }
            let pause = if self.is_announced() { interval } else { Duration::seconds(1) };
            tokio::time::sleep(pause.into()).await;
        }
    }

    /// Without this, the operator cannot know that nothing was lost.
    pub(crate) async fn report_last(&self) -> Result<(), Error> {
        if self.latest.lock().await.as_ref().is_some_and(|(_, is_sent)| !is_sent) {
            self.send(false).await?;
        }
        self.send(true).await
    }

    /// One whose fate is unknown is sent again as it was.
    async fn send(&self, is_last: bool) -> Result<(), Error> {
        let mut latest = self.latest.lock().await;
        let Some((report, is_sent)) = latest.as_mut().filter(|(it, _)| !it.is_last) else {
            return Ok(());
        };
        if std::mem::take(is_sent) {
            let (now, mut counts) = (self.world.now(), self.counts.lock());
            *report = report.next(&mut counts, now);
            report.is_last = is_last && counts.is_empty();
        }
        self.world.cluster_api().send_report(report).await.map(|()| *is_sent = true)
    }
}
