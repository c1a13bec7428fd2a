//! What one namespace can do to another. Each load has a cluster and processes of its own.

mod loads;
mod quiet;

use std::{
    collections::BTreeMap,
    env,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, Scope},
    time::Duration,
};

use anyhow::ensure;
use keywright_test_backends::softhsm::SoftHsm;
use parking_lot::Mutex;

use self::{
    loads::{LOADS, Load},
    quiet::Quiet,
};
use super::Bench;
use crate::{Raw, Reply, Signer, TOKEN_LABEL, device_account};

/// Applies each load that `LOADS` names, or each there is and then all at once.
pub(super) fn run() -> anyhow::Result<()> {
    let each = LOADS.iter().map(|load| (load.name, std::slice::from_ref(load)));
    let runs: Vec<_> =
        [("none", &[][..])].into_iter().chain(each).chain([("all", LOADS)]).collect();
    let names: Vec<&str> = runs.iter().map(|(name, _)| *name).collect();
    let wanted = env::var("LOADS").unwrap_or_else(|_| names.join(" "));
    for name in wanted.split_whitespace() {
        ensure!(names.contains(&name), "LOADS has {name:?}; use some of {}", names.join(" "));
    }
    for (name, loads) in runs {
        if wanted.split_whitespace().any(|wanted| wanted == name) {
            println!("{name}:");
            measure(loads, name == "hsm")?;
        }
    }
    Ok(())
}

/// With `shares_hsm`, the quiet namespace signs on the noisy one's device.
fn measure(loads: &[Load], shares_hsm: bool) -> anyhow::Result<()> {
    let bench = Bench::new()?;
    let (operator, signer) = (bench.operator()?, bench.signer("signer")?);
    bench.wait_for_operator()?;
    let hsm = SoftHsm::create(&bench.folder.join("hsm"), &[TOKEN_LABEL])?;
    let agent = bench.agent("one")?.with_hsm(&hsm)?.started()?;
    bench.apply_provider("pkcs11", &device_account("pkcs11"))?;
    let quiet = Quiet::new(&bench, &signer, if shares_hsm { "pkcs11" } else { "software" })?;
    let noisy = Noisy::new(&bench, &signer)?;
    loads.iter().try_for_each(|load| (load.prepare)(&noisy))?;

    let findings = thread::scope(|scope| {
        let findings = quiet.watch(|| {
            loads.iter().try_for_each(|load| (load.apply)(&noisy, scope))?;
            thread::sleep(Duration::from_secs(1));
            Ok(())
        });
        noisy.is_over.store(true, Relaxed);
        findings
    })?;
    println!("{findings}");
    println!(
        "  peak memory: operator {:.0} MiB, signer {:.0} MiB, agent {:.0} MiB",
        operator.process.peak_mib()?,
        signer.process.peak_mib()?,
        agent.process.as_ref().map_or(Ok(0.0), |agent| agent.peak_mib())?
    );
    let (outcomes, held) = (noisy.outcomes.lock(), noisy.held.lock().len());
    println!("  the noisy namespace got {outcomes:?}, and left {held} connections hanging");
    Ok(())
}

/// The namespace `noisy`.
struct Noisy<'a> {
    bench: &'a Bench,
    signer: &'a Signer,
    /// Of five ServiceAccounts.
    tokens: Vec<String>,
    /// Connections that stay open to the end.
    held: Mutex<Vec<Raw>>,
    /// How often each status came.
    outcomes: Mutex<BTreeMap<String, usize>>,
    is_over: AtomicBool,
}

impl<'a> Noisy<'a> {
    fn new(bench: &'a Bench, signer: &'a Signer) -> anyhow::Result<Self> {
        bench.create_namespace("noisy")?;
        let tokens = (0..5).map(|number| bench.caller_in("noisy", &format!("noisy-{number}")));
        Ok(Self {
            bench,
            signer,
            tokens: tokens.collect::<anyhow::Result<_>>()?,
            held: Mutex::default(),
            outcomes: Mutex::default(),
            is_over: false.into(),
        })
    }

    fn connect(&self, number: usize) -> anyhow::Result<Raw> {
        self.signer.raw(&self.tokens[number % self.tokens.len()])
    }

    /// A refusal is a result, and no failure of the measurement.
    fn note(&self, reply: anyhow::Result<Reply>) -> bool {
        let outcome = reply.as_ref().map_or("no reply".into(), |reply| reply.status.to_string());
        *self.outcomes.lock().entry(outcome).or_default() += 1;
        reply.is_ok()
    }

    /// Posts over and over on so many connections.
    fn flood(&'a self, scope: &'a Scope<'a, '_>, connections: usize, path: &'a str, body: &str) {
        for number in 0..connections {
            let body = body.to_owned();
            scope.spawn(move || {
                while let (false, Ok(mut raw)) = (self.is_over.load(Relaxed), self.connect(number))
                {
                    let mut is_open = true;
                    while is_open && !self.is_over.load(Relaxed) {
                        is_open = self.note(raw.post(path, &body));
                    }
                }
            });
        }
    }
}
