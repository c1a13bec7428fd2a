//! An operator or a signer: the code that ships, on a runtime whose clock moves only when it is told.
//!
//! To crash a process is to drop its runtime. To freeze it is to leave it alone for a while.

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::Router;
use jiff::{SignedDuration, Timestamp};
use keywright_controllers::{Metrics, Terms};
use keywright_crds::{JwksStoreSpec, names};
use keywright_keys::{Margins, Problem};
use keywright_providers::{Provider, SecretData, SettingsSource, bucket::Bucket};
use keywright_signer::{Accounts, Signer};
use keywright_store::{Host, Task, World};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::{
    runtime::{Builder, Runtime},
    sync::watch,
    time::{Instant, sleep, sleep_until},
};
use zeroize::Zeroizing;

use crate::{
    backend::{Backend, Remote, Seeded},
    bucket::RemoteBucket,
    network::Link,
    time::{Millis, timestamp},
};

/// A replica. It keeps its number when it is restarted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Who {
    Operator(usize),
    Signer(usize),
}

pub(crate) struct Process {
    /// The name under which it holds the Lease.
    pub identity: String,
    pub machine: Arc<Machine>,
    /// How far it has run.
    ran_until: Millis,
    runtime: Runtime,
}

/// What a process shares with the simulation.
pub(crate) struct Machine {
    /// How far its wall clock is ahead, in milliseconds.
    pub skew: AtomicI64,
    pub world: OnceLock<std::sync::Weak<World>>,
    started: (Millis, Instant),
    rng: Mutex<fastrand::Rng>,
    link: Link,
    backend: Arc<Mutex<Backend>>,
    /// A signer's routes. They are taken out at its end, since they hold this machine.
    router: Mutex<Option<Router>>,
}

impl Process {
    pub(crate) fn start(
        link: Link,
        backend: Arc<Mutex<Backend>>,
        rng: fastrand::Rng,
        margins: Margins,
        now: Millis,
    ) -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let (runtime, who) = (runtime.unwrap(), link.0);
        let machine = Arc::new(Machine {
            skew: AtomicI64::new(0),
            world: OnceLock::new(),
            started: (now, runtime.block_on(async { Instant::now() })),
            rng: rng.into(),
            link,
            backend,
            router: None.into(),
        });
        let identity = format!("{who}-{now}");
        match who {
            Who::Operator(_) => runtime.spawn(operator(machine.clone(), margins, identity.clone())),
            Who::Signer(_) => runtime.spawn(signer(machine.clone(), margins)),
        };
        Self { identity, machine, ran_until: now, runtime }
    }

    /// Runs it from one moment to another. Whatever time it has missed before passes at a stroke.
    pub(crate) fn run(&mut self, from: Millis, until: Millis) {
        let missed = Duration::from_millis(from.saturating_sub(self.ran_until));
        let (started_at, started) = self.machine.started;
        let _named = tracing::warn_span!("", "{}", self.machine.link.0).entered();
        self.runtime.block_on(async {
            if !missed.is_zero() {
                tokio::time::advance(missed).await;
            }
            sleep_until(started + Duration::from_millis(until - started_at)).await;
        });
        self.ran_until = until;
    }

    /// Starts a task with a signer's routes, if it has come so far as to have them.
    pub(crate) fn with_router<F>(&self, task: impl FnOnce(Router) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if let Some(router) = self.machine.router.lock().clone() {
            self.runtime.spawn(task(router));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _inside = self.runtime.enter();
        self.machine.router.lock().take();
    }
}

impl Machine {
    /// What its wall clock shows at a moment of true time.
    pub(crate) fn clock(&self, now: Millis) -> Timestamp {
        timestamp(now) + SignedDuration::from_millis(self.skew.load(Relaxed))
    }

    async fn connect(self: &Arc<Self>) -> Arc<World> {
        let client = self.link.client();
        let world = loop {
            match World::with_host(client.clone(), names::DEFAULT_NAMESPACE, self.clone()).await {
                Ok(world) => break world,
                Err(_) => sleep(Duration::from_secs(1)).await,
            }
        };
        let devices: Arc<dyn Provider> = Arc::new(Remote(self.link.clone(), self.backend.clone()));
        world.backends.reach_devices_by(Box::new(move |_| devices.clone()));
        self.world.get_or_init(|| Arc::downgrade(&world));
        world
    }
}

impl Host for Machine {
    fn now(&self) -> Timestamp {
        self.clock(self.started.0 + self.started.1.elapsed().as_millis() as Millis)
    }

    fn random_bytes(&self, count: usize) -> Zeroizing<Vec<u8>> {
        let mut bytes = Zeroizing::new(vec![0; count]);
        self.rng.lock().fill(&mut bytes);
        bytes
    }

    fn start_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::spawn(async { work() });
    }

    fn connect(
        &self,
        backend: keywright_keys::Backend,
        _: SettingsSource,
    ) -> Result<Arc<dyn Provider>, Problem> {
        Ok(match backend.keeps_keys_in_ledger() {
            true => Arc::new(Seeded(self.backend.clone())),
            false => Arc::new(Remote(self.link.clone(), self.backend.clone())),
        })
    }

    fn connect_bucket(
        &self,
        _: &JwksStoreSpec,
        _: Option<Arc<SecretData>>,
    ) -> Result<Arc<dyn Bucket>, Problem> {
        Ok(Arc::new(RemoteBucket(self.link.clone())))
    }
}

/// `keywright operator`, without its listeners, its certificate authority and its part in the election.
async fn operator(machine: Arc<Machine>, margins: Margins, identity: String) {
    let world = Machine::connect(&machine).await;
    spawn_all(world.operator_tasks());
    let (_no_authority, signer_files) = watch::channel(Default::default());
    let settings = keywright_controllers::Settings {
        margins,
        instance: identity.clone(),
        uses_secrets: true,
        signer_files,
        metrics: Metrics::register(&mut Registry::default(), world.clone(), margins),
    };
    let work = || keywright_controllers::run(world.clone(), settings.clone());
    Terms::new(world.clone(), identity).serve(work).await;
}

/// `keywright signer`, without its listeners and its accounts.
async fn signer(machine: Arc<Machine>, margins: Margins) {
    let world = Machine::connect(&machine).await;
    let auth_cache = Duration::from_secs(120);
    let settings = keywright_signer::Settings { margins, rate_limit: None, auth_cache };
    let no_authority = watch::channel(None).1;
    let accounts = Accounts::new(world.clone(), no_authority, margins, margins.total());
    let signer = Signer::new(world, accounts, settings, &mut Registry::default());
    *machine.router.lock() = Some(signer.router());
    spawn_all(signer.tasks(keywright_keys::Duration::seconds(20)));
}

fn spawn_all(tasks: Vec<Task>) {
    for task in tasks {
        tokio::spawn(task.work);
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator(number) => write!(f, "operator-{number}"),
            Self::Signer(number) => write!(f, "signer-{number}"),
        }
    }
}
