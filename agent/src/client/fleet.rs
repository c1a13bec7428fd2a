//! Every agent's devices, kept current by asking each agent once a second.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use keywright_crds::{KeyProviderSpec, rules::selects};
use keywright_providers::Error;
use keywright_store::World;
use parking_lot::{Mutex, RwLock};
use tokio::{sync::watch, task::JoinSet, time::sleep};
use tokio_rustls::TlsConnector;

use super::{
    directory::{Directory, Post},
    garbled,
    link::{Dialer, Link},
    records::Records,
    remote_device::{AWAY_AFTER, RemoteDevice},
};
use crate::wire::{Inventory, MAX_DEVICES, Reply, Request, plain};

pub(super) struct Fleet {
    pub records: Records,
    dialer: Dialer,
    directory: Directory,
    remotes: RwLock<Vec<Arc<RemoteDevice>>>,
    /// How each agent's last poll went. `None` during its first.
    polls: Mutex<HashMap<Post, Option<Result<(), String>>>>,
    /// When the agents were first listed.
    listed_at: OnceLock<Instant>,
}

impl Fleet {
    pub(super) fn new(world: &World, connector: TlsConnector) -> Self {
        let (client, namespace) = (world.client.clone(), world.namespace.clone());
        Self {
            records: Records::new(world),
            dialer: Dialer { connector, client, namespace },
            directory: Directory::default(),
            remotes: RwLock::default(),
            polls: Mutex::default(),
            listed_at: OnceLock::new(),
        }
    }

    pub(super) async fn follow(self: Arc<Self>, changed: &watch::Sender<()>) {
        let Dialer { client, namespace, .. } = &self.dialer;
        tokio::join!(self.directory.follow(client, namespace), self.supervise(changed));
    }

    /// The devices that a KeyProvider selects, among those that are `wanted`. No other gets its PIN.
    pub(super) fn remotes(
        &self,
        spec: &KeyProviderSpec,
        wanted: impl Fn(&RemoteDevice) -> bool,
    ) -> Vec<Arc<RemoteDevice>> {
        let is_it = |remote: &&Arc<RemoteDevice>| {
            wanted(remote) && remote.serves(spec) && self.selects(spec, remote.node())
        };
        self.remotes.read().iter().filter(is_it).cloned().collect()
    }

    /// Whether a device that has not been seen has had its time to show.
    pub(super) fn has_waited(&self) -> bool {
        self.listed_at.get().is_some_and(|at| at.elapsed() >= AWAY_AFTER)
    }

    /// Waits a short while for each agent's first answer, so that a choice is among them all.
    pub(super) async fn met(&self) {
        let began = Instant::now();
        let is_met =
            || self.listed_at.get().is_some() && self.polls.lock().values().all(Option::is_some);
        while !is_met() && began.elapsed() < POLL_DEADLINE {
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// The error for when no agent offers `what`, with the likeliest cause.
    pub(super) fn lacks(&self, spec: &KeyProviderSpec, what: &str) -> Error {
        let polls = self.polls.lock();
        let selected = polls.iter().filter(|(post, _)| self.selects(spec, &post.node));
        let selected: BTreeMap<_, _> = selected.map(|(post, poll)| (&post.node, poll)).collect();
        let why = match selected.values().find_map(|poll| poll.as_ref()?.as_ref().err()) {
            Some(fault) => fault,
            None if polls.is_empty() => "no agent runs; set agent.enabled in the chart",
            None if selected.is_empty() => "spec.nodeSelector selects no node that has an agent",
            None => "compare the KeyProvider with the devices in the agents' logs",
        };
        Error::Retry(format!("no agent offers {what}: {why}"))
    }

    fn selects(&self, spec: &KeyProviderSpec, node: &str) -> bool {
        let selector = spec.node_selector.as_ref();
        self.directory.node(node, |labels| selector.is_none_or(|it| selects(it, labels)))
            == Some(true)
    }

    async fn supervise(self: &Arc<Self>, changed: &watch::Sender<()>) {
        self.directory.synced().await;
        // A set ends its task when it is dropped.
        let (mut tasks, mut told) = (HashMap::<Post, JoinSet<()>>::new(), None);
        loop {
            let posts = self.directory.posts();
            for post in posts.iter().filter(|post| !tasks.contains_key(post)).collect::<Vec<_>>() {
                self.polls.lock().insert(post.clone(), None);
                let link = Arc::new(Link::new(post.clone(), self.dialer.clone()));
                tasks.entry(post.clone()).or_default().spawn(self.clone().poll(link));
            }
            if tasks.len() > posts.len() {
                tasks.retain(|post, _| posts.contains(post));
                self.polls.lock().retain(|post, _| tasks.contains_key(post));
            }
            // A poll ends only by a panic, which has to reach whoever runs this.
            let mut ended = tasks.values_mut().filter_map(JoinSet::try_join_next);
            if let Some(panic) = ended.find_map(|poll| poll.err()?.try_into_panic().ok()) {
                std::panic::resume_unwind(panic);
            }
            self.listed_at.get_or_init(Instant::now);
            self.remotes.write().retain(|remote| {
                if !tasks.contains_key(&remote.link.post) {
                    remote.note(Err("its agent's pod is gone"), Instant::now());
                }
                self.directory.node(remote.node(), |_| ()).is_some()
            });
            let remotes = self.remotes.read().clone();
            let view = remotes.iter().map(|remote| {
                (
                    remote.status(),
                    remote.reach(),
                    remote.state.lock().report.opened_by,
                    self.directory.node(remote.node(), Clone::clone),
                )
            });
            let view = Some((self.has_waited(), view.collect::<Vec<_>>()));
            if told != view {
                told = view;
                changed.send_replace(());
            }
            sleep(TICK).await;
        }
    }

    async fn poll(self: Arc<Self>, link: Arc<Link>) {
        loop {
            let asked_at = Instant::now();
            let found = match link.call(&Request::Inventory, POLL_DEADLINE).await {
                Ok(Reply::Inventory(inventory)) => Ok(inventory),
                Ok(_) => Err(garbled().to_string()),
                Err(failure) => Err(Error::from(failure).to_string()),
            };
            self.take_in(&link, &found, asked_at);
            let poll = found.and_then(|inventory| match inventory.fault {
                Some(fault) => Err(format!("on {}, {}", link.post.node, plain(&fault))),
                None => Ok(()),
            });
            let earlier = self.polls.lock().get_mut(&link.post).map(|it| it.replace(poll.clone()));
            if let (Err(why), Some(None | Some(Ok(())))) = (poll, earlier) {
                tracing::warn!("{why}");
            }
            sleep(POLL_EVERY).await;
        }
    }

    fn take_in(&self, link: &Arc<Link>, found: &Result<Inventory, String>, asked_at: Instant) {
        let is_here = |remote: &RemoteDevice| remote.node() == link.post.node;
        let mut here: Vec<_> =
            self.remotes.read().iter().filter(|it| is_here(it)).cloned().collect();
        let reports = found.iter().flat_map(|inventory| &inventory.devices).take(MAX_DEVICES);
        for report in reports.filter(|report| is_fit_id(&report.identity.id)) {
            let is_it =
                |remote: &Arc<RemoteDevice>| is_here(remote) && remote.id() == report.identity.id;
            // A node's next pod takes a device over once the last one has fallen silent.
            let is_taken =
                here.iter().find(|remote| is_it(remote)).map(|remote| {
                    match Arc::ptr_eq(&remote.link, link) {
                        true => remote.identity == report.identity,
                        false => remote.state.lock().silence.is_none(),
                    }
                });
            if !is_taken.unwrap_or(here.len() >= MAX_DEVICES) {
                let remote = Arc::new(RemoteDevice::new(link.clone(), report.clone()));
                for remotes in [&mut here, &mut *self.remotes.write()] {
                    remotes.retain(|remote| !is_it(remote));
                    remotes.push(remote.clone());
                }
            }
        }
        for remote in here.iter().filter(|remote| Arc::ptr_eq(&remote.link, link)) {
            let report = found.as_ref().map_err(String::as_str).and_then(|inventory| {
                let report = inventory.devices.iter().find(|it| it.identity.id == remote.id());
                report.ok_or("its agent does not find it")
            });
            remote.note(report, asked_at);
        }
    }
}

/// An id goes into ledgers, statuses and messages as it is.
fn is_fit_id(id: &str) -> bool {
    (1..=256).contains(&id.len()) && !id.contains(char::is_control)
}

const TICK: Duration = Duration::from_millis(250);
const POLL_EVERY: Duration = Duration::from_secs(1);
const POLL_DEADLINE: Duration = Duration::from_secs(4);

#[cfg(test)]
mod tests {
    use std::{convert::Infallible, future::pending, net::TcpListener};

    use keywright_keys::ledger::Handle;
    use keywright_providers::{Key, Provider, Settings};
    use kube::{Client, client::Body};
    use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs::default_provider};
    use serde_json::{from_value, json};

    use super::*;
    use crate::client::{address::Address, key::DeviceKey, provider::Devices};

    /// A provider of so many TPMs, numbered from 0, whose agent is at this port.
    async fn tpms(count: usize, agent: &TcpListener) -> Devices {
        let api_server = tower::service_fn(async |request: http::Request<Body>| {
            if request.uri().query().is_some_and(|query| query.contains("watch=")) {
                pending::<()>().await;
            }
            let metadata = json!({"name": "one", "uid": "a", "resourceVersion": "1"});
            let reply = json!({"metadata": metadata, "items": [{"metadata": metadata}]});
            Ok::<_, Infallible>(http::Response::new(Body::from(reply.to_string().into_bytes())))
        });
        let world = World::new(Client::new(api_server, "default"), "default").await.unwrap();
        let tls = ClientConfig::builder_with_provider(default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().unwrap();
        let tls = tls.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let fleet = Arc::new(Fleet::new(&world, Arc::new(tls).into()));
        tokio::select! {
            () = fleet.directory.follow(&world.client, "default") => {}
            () = fleet.directory.synced() => {}
        }
        let address = agent.local_addr().unwrap();
        let post = Post { pod_uid: "a".into(), node: "one".into(), address };
        let link = Arc::new(Link::new(post, fleet.dialer.clone()));
        fleet.remotes.write().extend((0..count).map(|id| {
            let identity = json!({"backend": "tpm2", "id": id.to_string(), "model": "", "algorithms": []});
            let report = json!({"identity": identity, "health": {"Ok": {"details": {}}}, "wants_pin": false});
            Arc::new(RemoteDevice::new(link.clone(), from_value(report).unwrap()))
        }));
        let settings =
            Settings { spec: from_value(json!({"backend": "tpm2"})).unwrap(), secret: None };
        Devices::new(fleet, Box::new(move || Ok(settings.clone())))
    }

    #[tokio::test(start_paused = true)]
    async fn a_providers_status_shows_256_devices() {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        for count in [256, 257] {
            assert_eq!(tpms(count, &silent).await.devices().len(), 256);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_to_a_device_has_5_seconds_and_30_to_attest() {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let key = json!({"backend": "tpm2", "id": "a", "keyId": "tpm2:a-v1", "name": "a",
            "number": 1, "provider": "tpm2", "spec": {"algorithm": "HS256", "bytes": 32}});
        let (devices, handle) = (vec!["0".into()], Handle::new(vec![7]));
        let address = Address { devices, node: None, adopted: false, handle, public_key: None };
        let key =
            DeviceKey::new(tpms(1, &silent).await, &from_value(key).unwrap(), address).unwrap();
        let start = tokio::time::Instant::now();
        assert!(matches!(key.sign(b"a").await, Err(Error::Retry(_))));
        assert_eq!(start.elapsed().as_millis(), 5000);
        let start = tokio::time::Instant::now();
        assert!(matches!(key.attest(b"a").await, Err(Error::Retry(_))));
        assert_eq!(start.elapsed().as_millis(), 30_000);
    }
}
