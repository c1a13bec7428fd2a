//! `make bench`: the figures of `docs/performance.md`. Each has a cluster of its own.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde_json::json;

use crate::Cluster;

/// Measures and prints. `PAIRS` and `NAMESPACES` set the size of the second figure.
pub fn run() -> anyhow::Result<()> {
    let setting = |name: &str, default: usize| {
        std::env::var(name)
            .map_or(Ok(default), |text| text.parse())
            .with_context(|| format!("{name} must be a number"))
    };
    let (pairs, namespaces) = (setting("PAIRS", 1000)?.max(1), setting("NAMESPACES", 1)?.max(1));
    in_new_cluster(time_to_jwks)?;
    in_new_cluster(|cluster| cold_start(cluster, pairs, namespaces))
}

fn in_new_cluster(measure: impl FnOnce(&Cluster) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    measure(&Cluster::start(folder.path(), &[])?)
}

/// From just before the KeyObject is sent until its profile's ConfigMap can be read.
fn time_to_jwks(cluster: &Cluster) -> anyhow::Result<()> {
    let _operator = cluster.start_operator("operator", cluster.install()?, &[])?;
    cluster.wait_for_operator()?;
    thread::sleep(Duration::from_secs(5));
    let mut times = Vec::new();
    for number in 0..100 {
        let began = Instant::now();
        apply_pair(cluster, "default", number)?;
        while cluster
            .api
            .get(&format!("/api/v1/namespaces/default/configmaps/key-{number}-jwks"))?
            .status
            != 200
        {
            ensure!(began.elapsed() < Duration::from_secs(30), "no JWKS was published");
            thread::sleep(Duration::from_millis(2));
        }
        times.push(began.elapsed());
        thread::sleep(Duration::from_millis(200));
    }
    times.sort();
    println!(
        "Apply to JWKS, 100 pairs in turn: median {:.0?}, p95 {:.0?}, slowest {:.0?}",
        times[50], times[94], times[99]
    );
    Ok(())
}

/// The objects are applied first. Then the operator starts, and makes them all ready.
fn cold_start(cluster: &Cluster, pairs: usize, namespaces: usize) -> anyhow::Result<()> {
    let ports = cluster.install()?;
    for number in 0..pairs {
        let namespace = format!("team-{}", number % namespaces);
        if number < namespaces {
            cluster
                .api
                .post("/api/v1/namespaces", &json!({"metadata": {"name": namespace}}))?
                .ok()?;
        }
        apply_pair(cluster, &namespace, number)?;
    }
    let began = Instant::now();
    let operator = cluster.start_operator("operator", ports, &[])?;
    let ready = ["KeyObject", "SigningProfile"]
        .map(|kind| format!("keywright_objects{{kind=\"{kind}\",state=\"ready\"}} {pairs}\n"));
    while !operator
        .health
        .get("/metrics")
        .is_ok_and(|metrics| ready.iter().all(|line| metrics.text.contains(line)))
    {
        ensure!(began.elapsed() < Duration::from_secs(1800), "the objects did not become ready");
        thread::sleep(Duration::from_millis(pairs as u64 / 4));
    }
    let took = began.elapsed();
    thread::sleep(Duration::from_secs(3));
    let status = fs::read_to_string(format!("/proc/{}/status", operator.process.id()))?;
    let peak: f64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok())
        .context("no VmHWM")?;
    let writes = cluster.writes()?.len() as f64 / pairs as f64;
    println!(
        "{pairs} pairs in {namespaces} namespaces: ready in {took:.1?}, peak memory {:.0} MiB, \
         {writes:.1} writes each",
        peak / 1024.0
    );
    Ok(())
}

fn apply_pair(cluster: &Cluster, namespace: &str, number: usize) -> anyhow::Result<()> {
    let name = format!("key-{number}");
    for (kind, spec) in [
        ("KeyObject", json!({"keys": [{"algorithm": "ES256"}]})),
        ("SigningProfile", json!({"keyObjects": [{"name": name}]})),
    ] {
        let object = json!({"apiVersion": "keywright.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        cluster
            .api
            .post(
                &format!("/apis/keywright.dev/v1/namespaces/{namespace}/{}s", kind.to_lowercase()),
                &object,
            )?
            .ok()?;
    }
    Ok(())
}
