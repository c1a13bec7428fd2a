//! Runs the operator and the signer that ship on simulated time, and checks the promises.
//!
//! ```text
//! people, faults --> API server in memory <--network--> 2 operators, 2 signers <-- workloads
//!                            |                  |                                     |
//!                            |            stand-in backend                            |
//!                            +------------------+-----------> checks <----------------+
//! ```
//!
//! Everything follows from the seed, so a run can be replayed. See `docs/simulation.md`.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

pub mod api_server;
pub mod scale;

mod backend;
mod bucket;
mod cluster;
#[cfg(test)]
mod conformance;
mod faults;
mod manifests;
mod network;
mod oracle;
mod panics;
mod peers;
mod people;
mod process;
mod sabotage;
#[cfg(test)]
mod scripted;
mod time;
mod workloads;

use std::{collections::BTreeMap, fmt::Arguments, sync::Arc};

use keywright_keys::{Duration, Margins, ledger::Made};
use parking_lot::Mutex;
use serde_json::Value;

use self::{
    api_server::{ApiServer, Place},
    backend::Backend,
    cluster::Leader,
    faults::{Fault, Trap},
    manifests::Manifests,
    network::Network,
    oracle::Oracle,
    peers::Membership,
    process::{Process, Who},
    time::{MINUTE, Millis, SECOND, show},
    workloads::Workloads,
};
pub use self::{oracle::Promise, sabotage::Sabotage};

/// How a run has gone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The first promise that was broken, and how. The run ends there.
    pub broken: Option<(Promise, String)>,
    /// What happened, a line each.
    pub trace: Vec<String>,
    /// How often each thing of interest happened.
    pub counts: BTreeMap<&'static str, u64>,
}

/// Runs one seed: ten minutes of edits and faults, and then as long as it takes to converge.
pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Report {
    let mut sim = Sim::new(seed, sabotage);
    let (is_sealed, mut manifests) = (sim.rng.u8(..3) == 0, sim.first_manifests());
    sim.install(is_sealed);
    // Of ten seeds, one has a store, and one has a store with one or two peers.
    if let Some(clusters) = [(4, 1), (9, 2), (14, 1), (19, 3)].iter().find(|it| it.0 == seed % 20) {
        sim.federate(clusters.1);
        // Under `KeyID`, each cluster would give the same kids to its own keys.
        (manifests.profiles[0].has_store, manifests.profiles[0].kid) = (true, "ProfileHash");
    }
    sim.manifests.rings.iter_mut().for_each(|ring| ring.is_deleted = true);
    sim.manifests.profiles.iter_mut().for_each(|profile| profile.is_deleted = true);
    sim.commit("first commits", manifests);
    // Each seed has only some kinds of fault, so that those come often enough to overlap.
    let kinds: Vec<u8> = (0..faults::KINDS).filter(|_| sim.rng.u8(..3) == 0).collect();
    let longest_pause = sim.pick(&[30, 60, 120]) * SECOND;
    while sim.now < 10 * MINUTE && sim.report.broken.is_none() {
        match (sim.rng.u8(..10), sim.rng.choice(&kinds)) {
            _ if sim.membership.is_some() && sim.rng.bool() => sim.disturb_issuer(),
            (0..4, Some(kind)) => sim.some_fault(*kind),
            (4, _) => sim.meddle(),
            _ => sim.edit(),
        }
        let pause = sim.some_time(longest_pause);
        sim.run_for(pause);
    }
    sim.trap = None;
    sim.tidy_manifests();
    sim.converge();
    sim.report
}

struct Sim {
    report: Report,
    sabotage: Option<Sabotage>,
    rng: fastrand::Rng,
    now: Millis,
    /// Whether something is under way, so that the next step must be short.
    is_busy: bool,
    margins: Margins,
    has_bookmarks: bool,
    processes: BTreeMap<Who, Process>,
    server: ApiServer,
    network: Network,
    backend: Arc<Mutex<Backend>>,
    leader: Option<Leader>,
    workloads: Workloads,
    manifests: Manifests,
    /// The keys that people have brought.
    imports: Vec<Made>,
    /// The ledgers and histories as they once were.
    backup: Vec<(Place, Value)>,
    /// When each fault ends.
    faults: BTreeMap<Fault, Millis>,
    trap: Option<Trap>,
    oracle: Oracle,
    /// `None` if it has no store.
    membership: Option<Membership>,
    peers: Vec<Sim>,
}

impl Sim {
    fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        // The jitter of retries comes from this thread's generator.
        fastrand::seed(seed);
        panics::watch();
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut backend = Backend::new(rng.fork());
        backend.keeps_everything = sabotage == Some(Sabotage::NothingDestroyed);
        Self {
            report: Report::default(),
            sabotage,
            now: 0,
            is_busy: true,
            margins: Margins {
                clock_skew: Duration::seconds(5),
                // A signer proves its view in one way below a minute, and in another above.
                signer_staleness: Duration::seconds(if rng.bool() { 45 } else { 75 }),
                mount_lag: Duration::seconds(30),
            },
            has_bookmarks: rng.bool(),
            rng,
            processes: BTreeMap::new(),
            server: ApiServer::default(),
            network: Network::new(),
            backend: Arc::new(backend.into()),
            leader: None,
            workloads: Workloads::new(),
            manifests: Manifests::plain(),
            imports: Vec::new(),
            backup: Vec::new(),
            faults: BTreeMap::new(),
            trap: None,
            oracle: Oracle::default(),
            membership: None,
            peers: Vec::new(),
        }
    }

    fn run_for(&mut self, length: Millis) {
        let end = self.now + length;
        self.is_busy = true;
        while self.now < end && self.report.broken.is_none() {
            let step = if self.is_busy { self.rng.u64(1..5) } else { 250 };
            self.step(end.min(self.now + step));
        }
    }

    /// Lets each process run on its own, and then delivers what they have sent.
    fn step(&mut self, until: Millis) {
        let from = std::mem::replace(&mut self.now, until);
        let mut order: Vec<_> = self.processes.iter_mut().collect();
        self.rng.shuffle(&mut order);
        order.retain(|(who, _)| !self.faults.contains_key(&Fault::Frozen(**who)));
        order.into_iter().for_each(|(_, process)| process.run(from, until));
        panics::take().into_iter().for_each(|message| self.note_panic(message));
        self.take_answers();

        let is_due = |period: Millis| from == 0 || from / period != until / period;
        if is_due(SECOND) {
            self.end_faults();
            self.start_replicas();
            self.elect();
            self.check_all_sets();
            self.check_issuer();
        }
        if is_due(10 * SECOND) {
            self.sync();
        }
        if is_due(5 * SECOND) {
            self.use_signers();
        }
        self.is_busy = self.deliver() || is_due(5 * SECOND);
        self.step_peers(until);
    }

    /// Up to `longest`, and often much less, so that things happen inside the shortest windows too.
    fn some_time(&mut self, longest: Millis) -> Millis {
        let longest = self.pick(&[50, 2 * SECOND, longest / 4, longest, longest]);
        self.rng.u64(1..=longest)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn count(&mut self, what: &'static str) {
        *self.report.counts.entry(what).or_default() += 1;
    }

    fn note(&mut self, what: Arguments<'_>) {
        if self.report.broken.is_some() {
            return;
        }
        let line = format!("{} {what}", show(self.now));
        tracing::error!(target: "trace", "{line}");
        self.report.trace.push(line);
    }
}
