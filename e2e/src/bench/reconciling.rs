//! Objects are applied. Then the controller starts, and makes them all ready.

use std::{
    collections::BTreeMap,
    fmt, thread,
    time::{Duration, Instant},
};

use serde_json::json;

use super::{Bench, cert_manager, until};
use crate::{Operator, Process, in_parallel, setting};

/// How many pairs, over how many namespaces.
#[derive(Clone, Copy)]
pub(super) struct Size {
    pub pairs: usize,
    pub namespaces: usize,
}

pub(super) struct ColdStart {
    pub took: Duration,
    peak_mib: f64,
    code_mib: f64,
    writes_each: f64,
    /// The controller's processor time, and the API server's.
    work: [Duration; 2],
}

/// The moment at which a controller starts.
pub(super) struct Start {
    at: Instant,
    api_server_time: Duration,
}

pub(super) fn beside_cert_manager() -> anyhow::Result<()> {
    let size = Size::from_environment()?;
    let (ours, _) = cold_start(&Bench::new()?, size)?;
    println!("{size}: {ours}");
    match cert_manager::cold_start(size)? {
        Some(theirs) => println!(
            "cert-manager: {theirs}. Keywright takes {:.2} of its time",
            ours.took.div_duration_f64(theirs.took)
        ),
        None => println!("To run cert-manager too, set CERT_MANAGER and CERT_MANAGER_CRDS."),
    }
    Ok(())
}

/// The same pairs, applied while the operator runs.
pub(super) fn arrivals() -> anyhow::Result<()> {
    let (bench, size) = (Bench::new()?, Size::from_environment()?);
    let operator = bench.operator()?;
    bench.wait_for_operator()?;
    let start = Start::now(&bench)?;
    size.create_pairs(&bench)?;
    until(size.pace(), || Ok(ready_pairs(&operator)? == size.pairs))?;
    println!("{size}: {}", ColdStart::since(start, &bench, &operator.process, size)?);
    let mut counts: BTreeMap<String, usize> = BTreeMap::new();
    for write in bench.writes()? {
        let (about, code) = (&write["objectRef"], &write["responseStatus"]["code"]);
        let words = [&write["verb"], &about["resource"], &about["subresource"]];
        let words: Vec<&str> = words.iter().filter_map(|word| word.as_str()).collect();
        *counts.entry(format!("{} ({code})", words.join(" "))).or_default() += 1;
    }
    counts.iter().for_each(|(what, count)| println!("{count:>8} {what}"));
    Ok(())
}

pub(super) fn cold_start(bench: &Bench, size: Size) -> anyhow::Result<(ColdStart, Operator)> {
    size.create_pairs(bench)?;
    let start = Start::now(bench)?;
    let operator = bench.operator()?;
    until(size.pace(), || Ok(ready_pairs(&operator)? == size.pairs))?;
    Ok((ColdStart::since(start, bench, &operator.process, size)?, operator))
}

pub(super) fn ready_pairs(operator: &Operator) -> anyhow::Result<usize> {
    let ready = |kind| {
        operator.metric_so_far(&format!(r#"keywright_objects{{kind="{kind}",state="ready"}}"#))
    };
    Ok(ready("KeyObject")?.unwrap_or(0.0).min(ready("SigningProfile")?.unwrap_or(0.0)) as usize)
}

impl Size {
    fn from_environment() -> anyhow::Result<Self> {
        Ok(Self { pairs: setting("PAIRS", 1000)?, namespaces: setting("NAMESPACES", 1)? })
    }

    pub(super) fn create_pairs(self, bench: &Bench) -> anyhow::Result<()> {
        self.create_namespaces(bench)?;
        in_parallel(self.pairs, |number| {
            let spec = json!({"keys": [{"algorithm": "ES256"}]});
            bench.create_pair(&self.namespace_of(number), &format!("key-{number}"), spec, json!({}))
        })
    }

    pub(super) fn create_namespaces(self, bench: &Bench) -> anyhow::Result<()> {
        in_parallel(self.namespaces, |number| bench.create_namespace(&self.namespace_of(number)))
    }

    pub(super) fn namespace_of(self, number: usize) -> String {
        format!("team-{}", number % self.namespaces)
    }

    /// Each look at the metrics visits every object.
    pub(super) fn pace(self) -> Duration {
        Duration::from_millis(self.pairs as u64 / 3)
    }
}

impl Start {
    pub(super) fn now(bench: &Bench) -> anyhow::Result<Self> {
        Ok(Self { at: Instant::now(), api_server_time: bench.api_server_time()? })
    }
}

impl ColdStart {
    pub(super) fn since(
        start: Start,
        bench: &Bench,
        controller: &Process,
        size: Size,
    ) -> anyhow::Result<Self> {
        let took = start.at.elapsed();
        let work = [controller.cpu_time()?, bench.api_server_time()? - start.api_server_time];
        // Events trail behind.
        thread::sleep(Duration::from_secs(3));
        let writes_each = bench.count_writes()? as f64 / size.pairs as f64;
        let (peak_mib, code_mib) = (controller.peak_mib()?, controller.code_mib()?);
        Ok(Self { took, peak_mib, code_mib, writes_each, work })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} pairs in {} namespaces", self.pairs, self.namespaces)
    }
}

impl fmt::Display for ColdStart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { took, peak_mib, code_mib, writes_each, work: [own, api_server] } = self;
        write!(
            f,
            "ready in {took:.1?}, peak memory {peak_mib:.1} MiB with {code_mib:.1} of code, \
             {writes_each:.2} writes each, CPU {own:.1?} and {api_server:.1?} in the API server"
        )
    }
}
