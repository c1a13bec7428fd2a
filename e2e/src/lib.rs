//! A real control plane on loopback, with Keywright's processes beside it. `make up` and the
//! end-to-end tests both use it.

pub mod bench;

mod backends;
mod control_plane;
mod http_client;
mod keywright;
mod process;

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

pub use backends::backends_in;
pub use control_plane::Cluster;
pub use http_client::{Http, Reply};
pub use keywright::{Operator, Ports, Signer, binary};
pub use process::{Process, free_port, output};

/// The root of the checkout.
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("")
}

/// Tries until `attempt` succeeds. The deadline only ends a wait that would never end.
pub fn patiently<T>(mut attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(40)),
            result => return result,
        }
    }
}
