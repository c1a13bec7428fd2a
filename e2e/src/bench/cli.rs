//! What the CLI takes.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::ensure;

use super::{
    Bench,
    reconciling::{Size, cold_start},
};
use crate::{Process, output, setting};

pub(super) fn inventory() -> anyhow::Result<()> {
    let (bench, pairs) = (Bench::new()?, setting("PAIRS", 10_000)?);
    let size = Size { pairs, namespaces: pairs.div_ceil(10) };
    let _running = cold_start(&bench, size)?;
    for format in ["table", "json", "csv", "cyclonedx"] {
        let began = Instant::now();
        let text = output(bench.keywright()?.args(["inventory", "-A", "-o", format]), "")?;
        ensure!(text.lines().count() > 2 * pairs, "the inventory lacks versions");
        println!("{size}, as {format}: {:.1?}", began.elapsed());
    }
    Ok(())
}

/// `keywright token --watch`, as it runs beside a program.
pub(super) fn sidecar() -> anyhow::Result<()> {
    let (bench, mount) = (Bench::new()?, tempfile::tempdir()?);
    let _running = cold_start(&bench, Size { pairs: 1, namespaces: 1 })?;
    let (signer, folder) = (bench.signer("signer")?, mount.path());
    fs::copy(&signer.ca, folder.join("ca.crt"))?;
    fs::write(folder.join("url"), &signer.url)?;
    fs::write(folder.join("token"), bench.caller("load")?)?;
    let mut command = bench.keywright()?;
    command.args(["token", "key-0", "-n", "team-0", "--to=jwt", "--mount=.", "--watch"]);
    command.args(["--check-every=1s"]).env_clear().current_dir(folder);
    let sidecar = Process::start(&mut command, folder, "sidecar")?;
    thread::sleep(Duration::from_secs(30));
    ensure!(folder.join("jwt").exists(), "it has written no token: {}", sidecar.log());
    println!("Peak memory {:.1} MiB, CPU {:.0?}", sidecar.peak_mib()?, sidecar.cpu_time()?);
    Ok(())
}
