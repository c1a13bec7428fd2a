//! `make up`, `make down`, `make bench`, `make outage` and `make soak`.

use std::{
    fs,
    path::Path,
    process::{Command, ExitCode},
};

use anyhow::{Context, bail, ensure};
use keywright_e2e::{Cluster, backends_in, output, patiently, repository};

fn main() -> ExitCode {
    let folder = repository().join(".dev");
    let result = match std::env::args().nth(1).as_deref() {
        Some("up") => down(&folder).and_then(|()| up(&folder)),
        Some("bench") => keywright_e2e::bench::run(&std::env::args().skip(2).collect::<Vec<_>>()),
        Some("time-hsm") => keywright_e2e::bench::time_hsm(),
        Some("outage") => keywright_e2e::bench::outage(),
        Some("soak") => keywright_e2e::soak::run(),
        Some("down") => down(&folder),
        Some("down-after-input") => down_after_input(),
        _ => Err(anyhow::anyhow!("usage: keywright-dev up|down|bench|outage|soak")),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("keywright-dev: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn up(folder: &Path) -> anyhow::Result<()> {
    let backends = backends_in(&std::env::var("BACKENDS").unwrap_or_default())?;
    fs::create_dir_all(folder)?;
    println!("Starting etcd, the API server and the controller manager");
    let cluster = Cluster::start(folder, &[])?;
    println!("Installing Keywright, and starting its operator and its signer");
    let ports = cluster.install()?;
    let operator = cluster.start_operator("operator", ports, &[])?;
    // A release build is started to be measured.
    let signer = cluster.start_signer(
        "signer",
        ports.signer,
        if cfg!(debug_assertions) { &[] } else { &["--rate-limit=0"] },
    )?;
    cluster.wait_for_operator()?;

    // They outlive this program too.
    std::mem::forget(cluster.start_backends(&backends)?);
    cluster.start_devices(&backends)?;

    cluster.write_shell_env(folder, &signer)?;
    // They are to outlive this program.
    std::mem::forget((cluster, operator, signer));
    println!(
        "The cluster and Keywright are running, with logs in .dev/. Use them with: . .dev/env"
    );
    Ok(())
}

/// Clears away a control plane of the tests, once they have closed this program's input.
fn down_after_input() -> anyhow::Result<()> {
    let folder = std::env::args_os().nth(2).context("down-after-input takes a folder")?;
    std::io::read_to_string(std::io::stdin())?;
    down(Path::new(&folder))
}

/// Ends what `up` started, last first, and removes its files.
fn down(folder: &Path) -> anyhow::Result<()> {
    let pids = fs::read_to_string(folder.join("pids")).unwrap_or_default();
    for (pid, name) in pids.lines().rev().filter_map(|line| line.split_once(' ')) {
        // After a reboot the number may be someone else's. Each of ours names the folder.
        let is_running = || {
            let arguments = fs::read(format!("/proc/{pid}/cmdline"))
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
            let arguments = arguments.or_else(|_| {
                output(Command::new("ps").args(["-ww", "-o", "args=", "-p", pid]), "")
            });
            arguments.is_ok_and(|arguments| arguments.contains(&*folder.to_string_lossy()))
        };
        if is_running() {
            output(Command::new("sh").args(["-c", r#"kill -s KILL "$0""#, pid]), "")?;
            patiently(|| {
                ensure!(!is_running(), "{name} (process {pid}) does not end");
                Ok(())
            })?;
        }
    }
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            bail!("cannot remove {}: {error}", folder.display())
        }
        _ => Ok(()),
    }
}
