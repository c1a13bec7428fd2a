//! What ten times the objects cost.

use std::{thread, time::Duration};

use serde_json::json;

use super::{
    Bench,
    reconciling::{Size, cold_start, ready_pairs},
    signing, until,
    wrk::Load,
};
use crate::{Operator, in_parallel, setting};

pub(super) fn run() -> anyhow::Result<()> {
    let pairs = setting("PAIRS", 10_000)?;
    for spread in [true, false] {
        let [small, large] = [pairs.div_ceil(10), pairs]
            .map(|pairs| Size { pairs, namespaces: if spread { pairs.div_ceil(10) } else { 1 } });
        let (base, _) = cold_start(&Bench::new()?, small)?;
        println!("{small}: {base}");
        let bench = Bench::new()?;
        let (grown, mut operator) = cold_start(&bench, large)?;
        println!("{large}: {grown}. {:.1} times as long", grown.took.div_duration_f64(base.took));
        operator.process.signal("TERM")?;
        operator.process.wait()?;
        restart(&bench, large)?;
        if spread {
            signing_among_many(&bench, large)?;
        }
    }
    Ok(())
}

fn restart(bench: &Bench, size: Size) -> anyhow::Result<()> {
    let writes = bench.count_writes()?;
    let operator = bench.operator()?;
    until(size.pace(), || has_visited(&operator, size))?;
    thread::sleep(Duration::from_secs(5));
    let before = operator.process.cpu_time()?;
    thread::sleep(IDLE);
    println!(
        "  a restart: {} writes, peak memory {:.0} MiB. Idle: {:.2}% of a core",
        bench.count_writes()? - writes,
        operator.process.peak_mib()?,
        (operator.process.cpu_time()? - before).div_duration_f64(IDLE) * 100.0
    );
    Ok(())
}

fn has_visited(operator: &Operator, size: Size) -> anyhow::Result<bool> {
    let passes = |kind| {
        operator
            .metric_so_far(&format!(r#"keywright_reconciles_total{{kind="{kind}",result="ok"}}"#))
    };
    Ok(passes("KeyObject")?.unwrap_or(0.0).min(passes("SigningProfile")?.unwrap_or(0.0)) as usize
        >= size.pairs)
}

fn signing_among_many(many: &Bench, size: Size) -> anyhow::Result<()> {
    let one = Bench::new()?;
    cold_start(&one, Size { pairs: 1, namespaces: 1 })?;
    let signers = [many.signer("signer")?, one.signer("signer")?];
    let [among_many, _] = signing::loads(many, &signers[0], "team-0", "key-0")?;
    let [alone, _] = signing::loads(&one, &signers[1], "team-0", "key-0")?;
    let [among_many, alone] = Load::compare([&among_many, &alone], 32)?;
    println!(
        "  signing with {} profiles loaded: {among_many}, {:.0} MiB. With one: {alone}",
        size.pairs,
        signers[0].process.peak_mib()?
    );
    Ok(())
}

/// Secrets and ConfigMaps that are nothing to Keywright.
pub(super) fn bystanders() -> anyhow::Result<()> {
    let (bench, size) = (Bench::new()?, Size { pairs: 10, namespaces: 1 });
    size.create_pairs(&bench)?;
    let (operator, signer) = (bench.operator()?, bench.signer("signer")?);
    until(size.pace(), || Ok(ready_pairs(&operator)? == size.pairs))?;
    let peaks = || anyhow::Ok([operator.process.peak_mib()?, signer.process.peak_mib()?]);
    let before = peaks()?;
    in_parallel(2000, |number| {
        let (resource, field) = [("secrets", "stringData"), ("configmaps", "data")][number % 2];
        let object = json!({"metadata": {"name": format!("other-{number}")}, field: {"a": "a".repeat(50_000)}});
        bench.api.post(&format!("/api/v1/namespaces/team-0/{resource}"), &object)?.ok().map(drop)
    })?;
    println!(
        "Operator and signer, in MiB: {before:.1?}; after 100 MB of others' objects: {:.1?}",
        peaks()?
    );
    Ok(())
}

const IDLE: Duration = Duration::from_secs(30);
