//! Keeps keys out of core dumps, out of other processes' reach, and out of swap, and sees that
//! freed memory is given back.

use std::{env, os::unix::process::CommandExt, process::Command};

use clap::{Args, ValueEnum};
use rustix::process::{Resource, Rlimit, setrlimit};

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Process")]
pub(crate) struct Options {
    /// Whether memory is kept out of swap, which takes CAP_IPC_LOCK or no limit on locked memory
    #[arg(
        long,
        global = true,
        env = "KEYWRIGHT_LOCK_MEMORY",
        default_value = "auto",
        value_name = "WHEN",
        hide_short_help = true
    )]
    lock_memory: When,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum When {
    /// If the machine has swap, and it is allowed
    Auto,
    /// Fail if it is not allowed
    Always,
    Never,
}

/// Comes before any key is read. What the platform does not allow is done without.
pub(crate) fn protect(options: &Options) -> anyhow::Result<()> {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    // The limit does not hold for a core that is piped to a program. This also refuses ptrace.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
    match options.lock_memory {
        When::Always => anyhow::ensure!(
            lock(),
            "--lock-memory=always: memory cannot be locked; grant CAP_IPC_LOCK, or lift the limit \
             with ulimit -l unlimited"
        ),
        // Locked pages are not handed back as readily, so without swap nothing is locked.
        When::Auto if has_swap() => _ = lock(),
        When::Auto | When::Never => {}
    }
    Ok(())
}

/// Starts this program anew, with glibc told to give large blocks back as they are freed, and to
/// keep only so many heaps.
///
/// Left alone, it keeps large blocks for each thread, and a few bodies of 10 MiB stay as hundreds
/// of MiB. It also opens up to eight heaps for each core, and in time each grows as large as the caches.
/// Only `unsafe` code could say so later than the start.
pub(crate) fn restart_with_thrifty_allocator(heaps: usize) {
    const THRESHOLD: &str = "MALLOC_MMAP_THRESHOLD_";
    // glibc removes its own variable from a program with file capabilities.
    const DONE: &str = "KEYWRIGHT_ALLOCATOR_IS_SET";
    let is_set = [THRESHOLD, DONE].iter().any(|name| env::var_os(name).is_some());
    if let (true, Ok(program)) = (cfg!(target_env = "gnu") && !is_set, env::current_exe()) {
        let mut command = Command::new(program);
        command.env("MALLOC_ARENA_MAX", heaps.to_string());
        // It returns only if it fails, and the process is then no worse off.
        let _ = command.args(env::args_os().skip(1)).env(THRESHOLD, "131072").env(DONE, "1").exec();
    }
}

fn has_swap() -> bool {
    std::fs::read_to_string("/proc/swaps").map_or(true, |table| table.lines().count() > 1)
}

/// Locks each page as it is first used, so resident memory does not grow. Under a limit, that would
/// make a later allocation fail. So a finite limit is set to 0 for the call, which then succeeds
/// only for a process that no limit applies to.
#[cfg(target_os = "linux")]
fn lock() -> bool {
    use rustix::mm::{MlockAllFlags as Flags, mlockall};

    let limit = rustix::process::getrlimit(Resource::Memlock);
    let trial = Rlimit { current: limit.maximum.map(|_| 0), maximum: limit.maximum };
    let is_locked = setrlimit(Resource::Memlock, trial).is_ok()
        && mlockall(Flags::CURRENT | Flags::FUTURE | Flags::ONFAULT).is_ok();
    if limit.maximum.is_some() {
        let _ = setrlimit(Resource::Memlock, limit);
    }
    is_locked
}

#[cfg(not(target_os = "linux"))]
fn lock() -> bool {
    false
}
