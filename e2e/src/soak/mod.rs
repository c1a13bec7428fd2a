//! `make soak`: keys rotate and clients work while everything around them fails in turn.
//! `docs/reliability.md` has the method.

mod availability;
mod clients;
mod faults;
mod footprint;
mod meddling;
mod records;
mod rings;
mod secrets;
mod stage;
mod tally;
mod verifier;

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, ensure};
use rand::{SeedableRng, rngs::StdRng};

pub use self::tally::Tally;
use self::{clients::Clients, records::Records, stage::Stage};
use crate::{joined, setting};

/// What to run.
#[derive(Clone, Copy)]
pub struct Plan {
    /// How long faults keep coming. Each kind comes at least once.
    pub length: Duration,
    /// How many KeyObjects rotate.
    pub key_objects: usize,
    /// Decides the faults and their order.
    pub seed: u64,
    /// The signers' staleness, in seconds.
    pub staleness: u64,
}

// What Keywright is told, in seconds.
const CLOCK_SKEW: u64 = 2;
const PUBLISH_AHEAD: u64 = 6;
const LEASE: u64 = 6;

/// Runs what `MINUTES`, `KEYS`, `SEED` and `STALENESS` ask for, and prints what happened.
pub fn run() -> anyhow::Result<()> {
    let plan = Plan {
        length: Duration::from_secs(setting("MINUTES", 10)? as u64 * 60),
        key_objects: setting("KEYS", 200)?,
        seed: setting("SEED", 1)? as u64,
        staleness: setting("STALENESS", 30)? as u64,
    };
    let tally = plan.run()?;
    println!("{tally}");
    ensure!(tally.breaches().is_empty(), "a promise was broken");
    Ok(())
}

impl Plan {
    /// Fails only if the run cannot be made. What Keywright did wrong is in the tally.
    pub fn run(self) -> anyhow::Result<Tally> {
        let folder = tempfile::tempdir()?;
        let tally = Tally::default();
        let result = Stage::start(folder.path(), self.staleness)
            .and_then(|stage| self.perform(stage, &tally));
        if result.is_err() || !tally.breaches().is_empty() {
            eprintln!("The logs are kept in {}", folder.keep().display());
        }
        result.with_context(|| format!("the run ended early, with this tally:\n{tally}"))?;
        Ok(tally)
    }

    fn perform(self, mut stage: Stage, tally: &Tally) -> anyhow::Result<()> {
        let rings = rings::create(&stage, self.key_objects)?;
        let clients = Clients::new(&stage, &rings, tally)?;
        let mut records = Records::new(stage.cluster.api.clone());
        let is_over = AtomicBool::new(false);
        let repeat = |pause: Duration, work: &mut dyn FnMut()| {
            while !is_over.load(Relaxed) {
                work();
                thread::sleep(pause);
            }
        };
        thread::scope(|scope| {
            let mut threads = vec![
                scope.spawn(|| repeat(Duration::from_secs(5), &mut || drop(records.look(tally)))),
                scope.spawn(|| repeat(Duration::from_millis(500), &mut || clients.check_revoked())),
                scope.spawn(|| {
                    clients.availability.measure_until(&is_over, StdRng::seed_from_u64(self.seed))
                }),
            ];
            threads.extend((1..=CLIENTS).map(|number| {
                let (mut random, clients, repeat) =
                    (StdRng::seed_from_u64(self.seed ^ (number << 32)), &clients, &repeat);
                scope.spawn(move || repeat(clients::PACE, &mut || clients.step(&mut random)))
            }));
            let result = faults::inflict(&mut stage, &clients, self, tally);
            is_over.store(true, Relaxed);
            threads.into_iter().for_each(joined);
            result
        })?;

        rings::suspend(&stage.cluster, &rings)?;
        clients.finish();
        rings::compare_store(&stage, &rings)?;
        records.settle_accounts(&stage, tally)?;
        secrets::search(&stage, &records, tally)
    }
}

const CLIENTS: u64 = 4;
