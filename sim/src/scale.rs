//! `make scale`: more pairs than a real API server takes in on one machine. The operator and the
//! signer are real processes, and only the API server is the simulation's.

use std::{
    fs,
    net::TcpListener,
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
    thread::sleep,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use keywright_crds::names::DEFAULT_NAMESPACE as SYSTEM;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::api_server::{
    ApiServer, Request, Resource,
    http::{Served, serve},
};

/// Has `program` make so many pairs Ready, ten to a namespace, and says what that has taken.
pub fn measure(program: &Path, pairs: usize) -> String {
    let served = Arc::new(Mutex::new(Served::default()));
    fill(&mut served.lock().server, pairs);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let (runtime, kubeconfig) = (runtime.unwrap(), tempfile::NamedTempFile::new().unwrap());
    let address = runtime.block_on(serve(served.clone()));
    let config = json!({
        "clusters": [{"name": "memory", "cluster": {"server": format!("http://{address}")}}],
        "contexts": [{"name": "memory", "context": {"cluster": "memory"}}],
        "current-context": "memory",
    });
    fs::write(&kubeconfig, config.to_string()).unwrap();
    let start = |role: &str, listeners: &[&str]| {
        let mut command = Command::new(program);
        command.args([role, "--log-level=error", "--kubeconfig"]).arg(kubeconfig.path());
        command.args(listeners.iter().map(|flag| format!("{flag}=127.0.0.1:0")));
        Running::start(command)
    };

    let (began, mut operator) = (Instant::now(), start("operator", &["--webhook-listen"]));
    operator.until(|| served.lock().is_ready());
    let (took, work) = (began.elapsed(), operator.cpu_time());
    let (began, mut signer) = (Instant::now(), start("signer", &["--listen", "--public-listen"]));
    let health = signer.health.clone();
    signer.until(|| is_ready(&health));
    let signer_took = began.elapsed();

    let served = served.lock();
    let stored = |resource| {
        let bytes: usize = served.server.all(resource).map(|(_, it)| it.to_string().len()).sum();
        format!("{resource:?} {}", bytes / pairs)
    };
    let kinds =
        [Resource::KeyObject, Resource::SigningProfile, Resource::Secret, Resource::ConfigMap];
    format!(
        "{pairs} pairs: Ready in {took:.1?}, with {work:.1?} of the operator's CPU, {} MiB and \
         {:.2} writes each. A signer starts in {signer_took:.1?}, with {} MiB. Bytes of JSON for \
         each: {}",
        operator.peak_mib(),
        served.writes as f64 / pairs as f64,
        signer.peak_mib(),
        kinds.map(stored).join(", ")
    )
}

fn fill(server: &mut ApiServer, pairs: usize) {
    let now = Timestamp::now();
    let mut create = |resource: Resource, namespace: &str, name: &str, spec: Value| {
        let object = json!({"metadata": {"name": name}, "spec": spec});
        server.handle(&Request::new("POST", &resource.at(namespace, "").path(), object), now);
    };
    let teams = (0..pairs.div_ceil(10)).map(|number| format!("team-{number}"));
    for name in teams.chain(["kube-system", SYSTEM].map(String::from)) {
        create(Resource::Namespace, "", &name, Value::Null);
    }
    create(Resource::KeyProvider, "", "software", json!({"backend": "software"}));
    for number in 0..pairs {
        let (team, name) = (format!("team-{}", number / 10), format!("key-{number}"));
        create(Resource::KeyObject, &team, &name, json!({"keys": [{"algorithm": "ES256"}]}));
        create(Resource::SigningProfile, &team, &name, json!({"keyObjects": [{"name": name}]}));
    }
    server.compact();
}

fn is_ready(health: &str) -> bool {
    let mut curl = Command::new("curl");
    curl.args(["--noproxy", "*", "-sfm5", &format!("http://{health}/readyz")]);
    curl.stdout(Stdio::null()).status().expect("curl is installed").success()
}

/// It is killed when this is dropped.
struct Running {
    child: Child,
    health: String,
}

impl Running {
    fn start(mut command: Command) -> Self {
        let health = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let child = command.args(["--health-listen", &health]).spawn();
        Self { child: child.expect("the program is built"), health }
    }

    fn until(&mut self, holds: impl Fn() -> bool) {
        let began = Instant::now();
        while !holds() {
            assert_eq!(self.child.try_wait().unwrap(), None, "the process has ended");
            assert!(began.elapsed().as_secs() < 3600, "it has waited for an hour");
            sleep(Duration::from_millis(50).max(began.elapsed() / 100));
        }
    }

    fn about(&self, file: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{file}", self.child.id())).unwrap()
    }

    fn peak_mib(&self) -> u64 {
        let status = self.about("status");
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak.unwrap().trim().parse::<u64>().unwrap() / 1024
    }

    fn cpu_time(&self) -> Duration {
        let stat = self.about("stat");
        let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
        Duration::from_millis(ticks.map(|it| it.parse::<u64>().unwrap() * 10).sum())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
