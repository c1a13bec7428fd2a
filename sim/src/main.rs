//! `make simulate`: runs seeds on every core, and exits with 1 if one of them breaks a promise.

use std::{
    collections::BTreeMap, num::NonZeroUsize, ops::Range, path::PathBuf, process::ExitCode, thread,
};

use clap::Parser;
use keywright_sim::{Report, Sabotage, scale};
use parking_lot::Mutex;

// With the system's allocator, a fifth of a run is spent in it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs Keywright's operator and signer on simulated time, and checks the promises.
#[derive(Parser)]
struct Options {
    /// A seed, such as 7, whose trace is printed; or a range, such as 0..200
    #[arg(value_parser = seeds, default_value = "0..200")]
    seeds: Range<u64>,
    /// In place of seeds: measure this keywright with the API server in memory
    #[arg(long, value_name = "PROGRAM")]
    scale: Option<PathBuf>,
    /// How many pairs to measure with
    #[arg(long, requires = "scale", num_args = 1.., default_values = ["1000", "10000", "100000"])]
    pairs: Vec<NonZeroUsize>,
    /// Print the log lines of the operators and the signers among those of the trace
    #[arg(long, value_name = "FILTER", num_args = 0..=1, default_missing_value = "info,keywright_audit=off")]
    logs: Option<String>,
    /// Break a promise on purpose, to see which seeds catch it
    #[arg(long)]
    sabotage: Option<Sabotage>,
}

fn main() -> ExitCode {
    let Options { seeds, scale, pairs, logs, sabotage } = Options::parse();
    if let Some(program) = scale {
        pairs.iter().for_each(|it| println!("{}", scale::measure(&program, it.get())));
        return ExitCode::SUCCESS;
    }
    if let Some(filter) = &logs {
        let format = tracing_subscriber::fmt().without_time().with_target(false).with_level(false);
        format.with_ansi(false).with_env_filter(filter).init();
    }
    let (is_single, total) = (seeds.end - seeds.start == 1, seeds.end - seeds.start);
    let (seeds, results) = (Mutex::new(seeds), Mutex::new(Results::default()));
    let next = || seeds.lock().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    let report = keywright_sim::run(seed, sabotage);
                    results.lock().add(seed, report, is_single, logs.is_some());
                }
            });
        }
    });
    let Results { counts, mut failed, .. } = results.into_inner();
    counts.iter().for_each(|(what, count)| println!("{count:>10} {what}"));
    if failed.is_empty() {
        println!("All {total} seeds keep the promises.");
        return ExitCode::SUCCESS;
    }
    failed.sort();
    println!("Of {total} seeds, these break a promise: {failed:?}");
    println!("For a whole trace: make simulate SEEDS={}", failed[0]);
    ExitCode::FAILURE
}

#[derive(Default)]
struct Results {
    counts: BTreeMap<&'static str, u64>,
    done: u64,
    failed: Vec<u64>,
}

impl Results {
    fn add(&mut self, seed: u64, report: Report, is_single: bool, is_logged: bool) {
        let is_first_failure = report.broken.is_some() && self.failed.is_empty();
        if (is_single || is_first_failure) && !is_logged {
            report.trace.iter().for_each(|line| println!("{line}"));
        }
        if let Some((promise, how)) = report.broken {
            println!("Seed {seed} breaks {promise:?}: {how}");
            self.failed.push(seed);
        }
        self.done += 1;
        if self.done.is_multiple_of(500) {
            eprintln!("{} seeds are done, and {} have failed", self.done, self.failed.len());
        }
        for (what, count) in report.counts {
            *self.counts.entry(what).or_default() += count;
        }
    }
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let range = match text.split_once("..") {
        Some((start, end)) => start.parse().ok().zip(end.parse().ok()),
        None => text.parse().ok().and_then(|seed: u64| Some((seed, seed.checked_add(1)?))),
    };
    let range = range.map(|(start, end)| start..end).filter(|range| !range.is_empty());
    range.ok_or("give a seed or a range that has one, such as 7 or 0..200")
}
