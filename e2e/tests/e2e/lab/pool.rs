//! Control planes with Keywright installed, each lent to one test at a time.

use std::{
    ops::{Deref, DerefMut},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    thread::{self, ThreadId},
};

use keywright_e2e::{Cluster, Ports, Snapshot};
use parking_lot::Mutex;

/// A control plane that goes back to the pool when this is dropped.
pub struct Loan(Option<Plane>);

struct Plane {
    cluster: Cluster,
    ports: Ports,
    /// `None` if it is for one test only.
    installed: Option<Snapshot>,
    /// A test that takes a second control plane must not get its first again.
    users: Vec<ThreadId>,
    _janitor: Janitor,
}

impl Loan {
    /// One that holds nothing but the installation. `folder` takes the test's files and logs.
    pub fn take(folder: &Path) -> Self {
        let user = thread::current().id();
        let idle = || {
            let mut idle = IDLE.lock();
            let place = idle.iter().position(|plane| !plane.users.contains(&user))?;
            Some(idle.swap_remove(place))
        };
        let mut plane = idle().unwrap_or_else(|| {
            let _turn = STARTING.lock();
            idle().unwrap_or_else(|| {
                let mut plane = Plane::start(&[]);
                plane.installed = Some(plane.cluster.snapshot().unwrap());
                plane
            })
        });
        plane.users.push(user);
        Self::lend(plane, folder)
    }

    /// A new one, which no other test gets afterwards.
    pub fn own(folder: &Path, api_server_flags: &[&str]) -> Self {
        let _turn = STARTING.lock();
        Self::lend(Plane::start(api_server_flags), folder)
    }

    pub fn ports(&self) -> Ports {
        self.0.as_ref().unwrap().ports
    }

    fn lend(mut plane: Plane, folder: &Path) -> Self {
        plane.cluster.begin_in(folder).unwrap();
        Self(Some(plane))
    }
}

impl Deref for Loan {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.0.as_ref().unwrap().cluster
    }
}

impl DerefMut for Loan {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.0.as_mut().unwrap().cluster
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Some(mut plane) = self.0.take().filter(|_| !thread::panicking()) else { return };
        let is_up = plane.cluster.api.get("/readyz").is_ok_and(|reply| reply.status == 200);
        if is_up && plane.installed.as_mut().is_some_and(|it| plane.cluster.roll_back(it).is_ok()) {
            IDLE.lock().push(plane);
        }
    }
}

impl Plane {
    fn start(api_server_flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap().keep();
        let _janitor = Janitor::watch(&folder);
        let cluster = Cluster::start(&folder, api_server_flags).unwrap();
        let ports = cluster.install().unwrap();
        Self { cluster, ports, installed: None, users: Vec::new(), _janitor }
    }
}

/// A process that ends a control plane and removes its folder once its input closes. Nothing in a
/// static is dropped when the tests end, but their pipes are closed, even if they are killed.
struct Janitor(Child);

impl Janitor {
    fn watch(folder: &Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keywright-dev"));
        command.arg("down-after-input").arg(folder).process_group(0);
        Self(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.0.wait();
    }
}

static IDLE: Mutex<Vec<Plane>> = Mutex::new(Vec::new());
/// One starts at a time, so that the tests under way still get a core.
static STARTING: Mutex<()> = Mutex::new(());
