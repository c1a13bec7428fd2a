//! A real control plane on loopback, with Keywright's processes beside it. `make up` and the
//! end-to-end tests both use it.

pub mod bench;
pub mod soak;

mod agents;
mod backends;
mod clocks;
mod control_plane;
mod http_client;
mod keywright;
mod objects;
mod process;
mod raw_client;
mod relay;
mod rollback;
mod shell_env;

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

pub use agents::{Agent, CARD_SERIAL, DEVICES, TOKEN_LABEL, device_account};
pub use backends::backends_in;
pub use control_plane::{Cluster, SecondServer};
pub use http_client::{Http, Reply};
pub use keywright::{Operator, Ports, Signer, binary};
pub use process::{Process, free_port, output};
pub use raw_client::Raw;
pub use rollback::Snapshot;

/// The root of the checkout.
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("")
}

/// Tries until `attempt` succeeds. The deadline only ends a wait that would never end.
pub fn patiently<T>(mut attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            // Asking often would take the cores from what is being waited for.
            Err(_) if began.elapsed() < Duration::from_secs(90) => std::thread::sleep(
                (began.elapsed() / 4).clamp(Duration::from_millis(25), Duration::from_millis(300)),
            ),
            result => return result,
        }
    }
}

/// A number from the environment.
pub fn setting(name: &str, default: usize) -> anyhow::Result<usize> {
    let given = std::env::var(name).map_or(Some(default), |text| text.parse().ok());
    given.filter(|number| *number > 0).ok_or_else(|| anyhow::anyhow!("{name} must be 1 or more"))
}

/// Does `work` for each number below `count`, on a few threads.
fn in_parallel(
    count: usize,
    work: impl Fn(usize) -> anyhow::Result<()> + Sync,
) -> anyhow::Result<()> {
    const THREADS: usize = 4;
    let work = &work;
    std::thread::scope(|scope| {
        let share = |first| scope.spawn(move || (first..count).step_by(THREADS).try_for_each(work));
        let threads: Vec<_> = (0..THREADS).map(share).collect();
        threads.into_iter().try_for_each(joined)
    })
}

fn joined<T>(thread: std::thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
