//! `make bench`: the figures of `docs/performance.md`. Each part has a cluster of its own.

mod cert_manager;
mod ciphers;
mod cli;
mod growth;
mod latency;
mod neighbours;
mod open_bao;
mod outage;
mod reconciling;
mod sharing;
mod signing;
mod soft_hsm;
mod transit;
mod wrk;

use std::{
    fmt,
    ops::Deref,
    time::{Duration, Instant},
};

use anyhow::ensure;
use tempfile::TempDir;

pub use self::{outage::run as outage, soft_hsm::time_hsm};
use crate::{Cluster, Operator, Ports, Signer, free_port};

type Part = (&'static str, fn() -> anyhow::Result<()>);

const PARTS: [Part; 15] = [
    ("signing", signing::beside_open_bao),
    ("transit", transit::beside_native_and_open_bao),
    ("ciphers", ciphers::beside_open_bao),
    ("overhead", signing::over_a_backend),
    ("reconciling", reconciling::beside_cert_manager),
    ("arrivals", reconciling::arrivals),
    ("sharing", sharing::run),
    ("growth", growth::run),
    ("bystanders", growth::bystanders),
    ("inventory", cli::inventory),
    ("sidecar", cli::sidecar),
    ("publishing", latency::publishing),
    ("revoking", latency::revoking),
    ("age", latency::age),
    ("neighbours", neighbours::run),
];

/// Measures and prints the parts with these names, or all.
pub fn run(wanted: &[String]) -> anyhow::Result<()> {
    let names = PARTS.map(|(name, _)| name);
    for name in wanted {
        ensure!(names.contains(&&**name), "PARTS has {name:?}; use some of {}", names.join(" "));
    }
    for (name, measure) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("== {name}");
            measure()?;
        }
    }
    Ok(())
}

/// A cluster that has Keywright's definitions.
struct Bench {
    cluster: Cluster,
    ports: Ports,
    _folder: TempDir,
}

impl Bench {
    fn new() -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let cluster = Cluster::start(folder.path(), &["--audit-log-maxsize=100000"])?;
        Ok(Self { ports: cluster.install()?, cluster, _folder: folder })
    }

    fn operator(&self) -> anyhow::Result<Operator> {
        self.start_operator("operator", self.ports, &["--lease-duration=15s", STALENESS])
    }

    fn signer(&self, name: &str) -> anyhow::Result<Signer> {
        self.start_signer(name, free_port(), &["--rate-limit=0", STALENESS])
    }
}

impl Deref for Bench {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

/// The default, in place of the tests' few seconds.
const STALENESS: &str = "--signer-staleness=5m";

/// Asks at this pace until the answer is yes.
fn until(pace: Duration, mut holds: impl FnMut() -> anyhow::Result<bool>) -> anyhow::Result<()> {
    let began = Instant::now();
    while !holds()? {
        ensure!(began.elapsed() < Duration::from_secs(1800), "it has waited for half an hour");
        std::thread::sleep(pace);
    }
    Ok(())
}

/// How long something took, each time.
#[derive(Default)]
struct Times(Vec<Duration>);

impl Times {
    fn percentile(&self, percent: usize) -> Duration {
        let mut times = self.0.clone();
        times.sort();
        let rank = (times.len() * percent).div_ceil(100);
        times.get(rank.saturating_sub(1)).copied().unwrap_or_default()
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, p99, slowest] = [50, 99, 100].map(|percent| self.percentile(percent));
        write!(f, "median {median:.0?}, p99 {p99:.0?}, slowest {slowest:.0?} of {}", self.0.len())
    }
}
