//! One device, as one agent offers it.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use keywright_crds::{DeviceStatus, KeyProviderSpec};
use keywright_devices::Identity;
use keywright_keys::{Algorithm, Backend, Problem, lifecycle::Reach, shortened};
use parking_lot::Mutex;

use super::link::Link;
use crate::wire::{Failure, Reply, Report, Request, plain};

pub(super) struct RemoteDevice {
    pub link: Arc<Link>,
    pub identity: Identity,
    pub state: Mutex<State>,
    /// Those of this process who find it locked take turns.
    pub login: tokio::sync::Mutex<()>,
}

pub(super) struct State {
    pub report: Report,
    /// Since when neither it nor its agent has answered, and why.
    pub silence: Option<(Instant, String)>,
    /// Why the PIN with this mark did not open it, and when that was found.
    pub refusal: Option<(String, Problem, Instant)>,
    /// The digests of the handles whose keys this process has restored or found on it.
    pub copies: BTreeSet<String>,
}

impl RemoteDevice {
    pub(super) fn new(link: Arc<Link>, report: Report) -> Self {
        let identity = report.identity.clone();
        let state =
            Mutex::new(State { report, silence: None, refusal: None, copies: BTreeSet::new() });
        Self { link, identity, state, login: Default::default() }
    }

    pub(super) fn id(&self) -> &str {
        &self.identity.id
    }

    pub(super) fn node(&self) -> &str {
        &self.link.post.node
    }

    /// Takes in the result of a poll that began at `asked_at`.
    pub(super) fn note(&self, found: Result<&Report, &str>, asked_at: Instant) {
        let mut state = self.state.lock();
        if let Some(report) = found.ok().filter(|report| report.health.is_ok()) {
            state.refusal.take_if(|_| !report.wants_pin);
            state.report = report.clone();
        }
        let why = found.and_then(|report| report.health.as_ref().map_err(String::as_str)).err();
        let since = state.silence.as_ref().map_or(asked_at, |(since, _)| *since);
        state.silence = why.map(|why| (since, plain(why)));
    }

    /// Whether a KeyProvider's settings name this device.
    pub(super) fn serves(&self, spec: &KeyProviderSpec) -> bool {
        let Identity { backend, id, serial, module, label, .. } = &self.identity;
        let is_among = |serials: &[String]| serial.as_ref().is_some_and(|it| serials.contains(it));
        *backend == spec.backend
            && !spec.lost_devices.contains(id)
            && match backend {
                Backend::Pkcs11 => spec.pkcs11.as_ref().is_some_and(|wanted| {
                    module.as_ref() == Some(&wanted.module)
                        && label.as_ref() == Some(&wanted.token_label)
                }),
                Backend::SmartCardHsm => spec.smartcardhsm.iter().any(|it| is_among(&it.serials)),
                Backend::YubiKey => spec.yubikey.iter().any(|it| is_among(&it.serials)),
                _ => true,
            }
    }

    /// Makes a request that may be repeated, and gives up as soon as the device is away.
    pub(super) async fn call(&self, request: &Request) -> Result<Reply, Failure> {
        let outage = async {
            loop {
                match self.outage() {
                    Some(why) => return why,
                    None => tokio::time::sleep(Duration::from_millis(500)).await,
                }
            }
        };
        tokio::select! {
            biased;
            why = outage => Err(Failure::Retry(format!("{}: {why}", self.id()))),
            reply = self.link.call(request, DEADLINE) => reply,
        }
    }

    /// Why it is not worth a call.
    pub(super) fn outage(&self) -> Option<String> {
        let silence = self.state.lock().silence.clone();
        silence.filter(|(since, _)| since.elapsed() >= AWAY_AFTER).map(|(_, why)| why)
    }

    pub(super) fn reach(&self) -> Option<Reach> {
        let state = self.state.lock();
        match &state.silence {
            Some((since, _)) => (since.elapsed() >= AWAY_AFTER).then_some(Reach::Away),
            None if state.report.wants_pin => state.refusal.as_ref().map(|_| Reach::Away),
            None => Some(Reach::Present),
        }
    }

    /// A short silence does not show, so that it costs no write.
    pub(super) fn status(&self) -> DeviceStatus {
        let outage = self.outage();
        let State { report, refusal, .. } = &*self.state.lock();
        let refusal = refusal.as_ref().map(|(_, problem, _)| problem.message.clone());
        let locked = report.wants_pin.then(|| "it waits for its PIN".to_owned());
        let message = outage.or(refusal).or(locked);
        let details = report.health.iter().flat_map(|health| &health.details).take(MAX_DETAILS);
        let brief = |text: &str| shortened(&plain(text), 100);
        DeviceStatus {
            id: self.id().to_owned(),
            node: self.node().to_owned(),
            model: brief(&self.identity.model),
            ready: message.is_none(),
            message,
            algorithms: (Algorithm::ALL.iter())
                .filter(|algorithm| self.identity.algorithms.contains(algorithm))
                .map(ToString::to_string)
                .collect(),
            details: details.map(|(name, value)| (brief(name), brief(value))).collect(),
        }
    }
}

/// Long enough for a container to restart, and short enough to hand over within 15 s.
pub(super) const AWAY_AFTER: Duration = Duration::from_secs(5);
/// A key that takes a card longer is found by the next request for it.
const DEADLINE: Duration = Duration::from_secs(60);
const MAX_DETAILS: usize = 8;
