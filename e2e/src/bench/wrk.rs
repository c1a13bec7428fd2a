//! Load from another process.

use std::{fmt, fs, process::Command};

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::output;

/// One request, sent over and over.
pub(super) struct Load {
    pub url: String,
    pub token: String,
    pub body: Value,
}

#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub per_second: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
}

impl Load {
    /// The median of each one's [runs](Self::runs).
    pub(super) fn compare<const N: usize>(
        loads: [&Self; N],
        connections: u32,
    ) -> anyhow::Result<[Rate; N]> {
        Ok(Self::runs(loads, connections)?.map(|runs| Rate::median(&runs)))
    }

    /// Runs each in turn, three times over, so that a slow minute hits all alike.
    pub(super) fn runs<const N: usize>(
        loads: [&Self; N],
        connections: u32,
    ) -> anyhow::Result<[Vec<Rate>; N]> {
        let mut runs = [const { Vec::new() }; N];
        for round in 0..4 {
            for (load, runs) in loads.iter().zip(&mut runs) {
                match round {
                    0 => drop(load.run(connections, 1)?),
                    _ => runs.push(load.run(connections, 5)?),
                }
            }
        }
        Ok(runs)
    }

    fn run(&self, connections: u32, seconds: u32) -> anyhow::Result<Rate> {
        let script = tempfile::NamedTempFile::new()?;
        let request = format!(
            "wrk.method = 'POST'\nwrk.body = [==[{}]==]\nwrk.headers.Authorization = 'Bearer {}'\n",
            self.body, self.token
        );
        fs::write(&script, request + REPORT)?;
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), "-s"]);
        let printed = output(wrk.arg(script.path()).arg(&self.url), "")?;
        let [requests, microseconds, failures, median, p99]: [f64; 5] =
            serde_json::from_str(printed.lines().last().context("wrk printed nothing")?)?;
        ensure!(requests > 0.0 && failures == 0.0, "{} failed:\n{printed}", self.url);
        Ok(Rate {
            per_second: requests / microseconds * 1e6,
            median_ms: median / 1e3,
            p99_ms: p99 / 1e3,
        })
    }
}

impl Rate {
    pub(super) fn median(runs: &[Self]) -> Self {
        let median = |of: fn(&Self) -> f64| {
            let mut values: Vec<f64> = runs.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        Self {
            per_second: median(|rate| rate.per_second),
            median_ms: median(|rate| rate.median_ms),
            p99_ms: median(|rate| rate.p99_ms),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}/s, p99 {:.1} ms", self.per_second, self.p99_ms)
    }
}

const REPORT: &str = "
function done(all, latency)
  local e = all.errors
  print(string.format('[%d,%d,%d,%d,%d]', all.requests, all.duration,
    e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(50), latency:percentile(99)))
end";
