//! Reads and writes what [`keywright_keys::tally`] counts. Reports and the coverage are Leases: they
//! are written even while nothing happens, and no backup should have them.

use std::sync::Arc;

use k8s_openapi::api::coordination::v1::Lease;
use keywright_crds::rules;
use keywright_keys::{
    Header, ObjectRef, Reason, Record,
    ledger::Ledger,
    tally::{Coverage, Report, Tally, Uses},
};
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, ListParams, PostParams},
};

use crate::{
    Cache, Cached, ClusterApi, Error, Index, Kept, Stored, Watch, World, api, own_metadata,
};

/// The caches, which only the operator [follows](World::follow_tallies).
#[derive(Default)]
#[non_exhaustive]
pub struct Tallies {
    /// One for each ledger that has encrypted or decrypted.
    pub records: Cache<Stored<Tally>>,
    /// Those that have not been added yet.
    pub reports: Cache<SentReport>,
}

impl Tallies {
    /// Waits until both have every change that was made before this call.
    pub async fn catch_up(&self) {
        let now = tokio::time::Instant::now();
        tokio::join!(self.records.catch_up(now), self.reports.catch_up(now));
    }
}

/// A signer's report, as the API server has it.
#[non_exhaustive]
pub struct SentReport {
    /// Its Lease.
    pub lease: ObjectRef,
    /// `None` if it cannot be read.
    pub report: Option<Report>,
}

impl Cached for SentReport {
    type Raw = Lease;

    fn read(raw: Lease, _: Option<&Self>) -> Self {
        Self { lease: crate::cache::name_of(&raw.metadata), report: noted(&raw) }
    }
}

impl Kept for Tally {
    const KIND: &'static str = "tally";
    const UNREADABLE: Reason = Reason::LedgerUnreadable;

    fn empty(header: Header) -> Self {
        Self::new(header)
    }

    fn absorb(&mut self, _: &Self) {}

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.tallies.records
    }

    fn new_secret_name(&self) -> String {
        Self::secret_name(&keywright_keys::Owned::header(self).id)
    }
}

impl World {
    /// Keeps the tallies and the reports current, for as long as it is polled.
    pub async fn follow_tallies(self: Arc<Self>) {
        let (api, Tallies { records, reports }) = (self.cluster_api(), &self.tallies);
        tokio::join!(
            records.follow("tallies", api.secrets(), Watch::of_records(Tally::KIND)),
            reports.follow("usage reports", api.leases(), Watch::of_kinds(REPORT)),
        );
    }
}

impl Index<'_> {
    /// The tally of the ledger with this id.
    pub fn tally_of(self, ledger_id: &str) -> Option<Arc<Stored<Tally>>> {
        let place = ObjectRef::new(&self.world.namespace, Tally::secret_name(ledger_id));
        self.world.tallies.records.get(&place)
    }

    /// The use of a ledger's versions.
    pub fn uses(self, ledger: &Ledger, coverage: &Coverage) -> Uses {
        let stored: Vec<_> = ledger.header.ids().filter_map(|id| self.tally_of(id)).collect();
        Uses::new(coverage, stored.iter().map(|it| it.record.as_ref().ok()))
    }
}

impl ClusterApi<'_> {
    fn leases(self) -> Api<Lease> {
        Api::namespaced(self.world.client.clone(), &self.world.namespace)
    }

    fn lease(self, name: &str, kind: &str, record: &impl Record) -> Lease {
        let metadata = own_metadata(&ObjectRef::new(&self.world.namespace, name), kind, None);
        let mut lease = Lease { metadata, spec: None };
        let text = String::from_utf8_lossy(&record.encode()).into_owned();
        lease.annotations_mut().insert(ANNOTATION.into(), text);
        lease
    }

    /// Sending one twice does no harm.
    pub async fn send_report(self, report: &Report) -> Result<(), Error> {
        let lease = self.lease(&report.name(), REPORT, report);
        match api::call(self.leases().create(&PostParams::default(), &lease)).await {
            Ok(_) | Err(Error::Conflict) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Once it has been added.
    pub async fn delete_report(self, sent: &SentReport) -> Result<(), Error> {
        api::find(self.leases().delete(&sent.lease.name, &DeleteParams::default())).await?;
        self.world.tallies.reports.forget(&sent.lease, |_| true);
        Ok(())
    }

    /// The coverage, and its resource version. One that cannot be read covers nothing.
    pub async fn coverage(self) -> Result<(Coverage, Option<String>), Error> {
        let found = api::find(self.leases().get(COVERAGE)).await?;
        let coverage = found.as_ref().and_then(noted).unwrap_or_default();
        Ok((coverage, found.and_then(|lease| lease.metadata.resource_version)))
    }

    /// Stores it over the one with this resource version, or as the first.
    pub async fn save_coverage(self, new: &Coverage, over: Option<String>) -> Result<(), Error> {
        let (mut lease, params) = (self.lease(COVERAGE, "usage", new), PostParams::default());
        lease.metadata.resource_version = over;
        match lease.metadata.resource_version {
            Some(_) => api::call(self.leases().replace(COVERAGE, &params, &lease)).await.map(drop),
            None => api::call(self.leases().create(&params, &lease)).await.map(drop),
        }
    }

    /// As [`Index::uses`], by direct reads.
    pub async fn uses(self, ledger: &Ledger) -> Result<Uses, Error> {
        let ((coverage, _), mut stored) = (self.coverage().await?, Vec::new());
        for id in ledger.header.ids().filter(|id| !Ledger::is_volume_id(id)) {
            let named = format!("metadata.name={}", Tally::secret_name(id));
            let found =
                api::call(self.secrets().list(&ListParams::default().fields(&named))).await?;
            stored.extend(found.into_iter().map(|secret| Stored::<Tally>::read(secret, None)));
        }
        Ok(Uses::new(&coverage, stored.iter().map(|it| it.record.as_ref().ok())))
    }

    pub(crate) async fn delete_tallies(self, ledger: &Ledger) -> Result<(), Error> {
        let has_counts = ledger.versions.iter().any(|it| it.algorithm().guards_data());
        for id in ledger.header.ids().filter(|id| has_counts && !Ledger::is_volume_id(id)) {
            let name = Tally::secret_name(id);
            api::find(self.secrets().delete(&name, &DeleteParams::default())).await?;
        }
        Ok(())
    }
}

fn noted<R: Record>(lease: &Lease) -> Option<R> {
    R::decode(rules::annotation(&lease.metadata, ANNOTATION)?.as_bytes()).ok()
}

const REPORT: &str = "usage-report";
const COVERAGE: &str = "keywright-usage";
const ANNOTATION: &str = "keywright.dev/usage";
