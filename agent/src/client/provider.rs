//! A KeyProvider whose keys are on devices.

use std::{collections::VecDeque, sync::Arc};

use async_trait::async_trait;
use keywright_crds::DeviceStatus;
use keywright_keys::{
    Backend, KeySpec, Problem, PublicKey, Reason,
    ledger::{Blueprint, Handle, Loss, Made},
    lifecycle::Reach,
};
use keywright_providers::{Creation, Error, Key, Provider, SettingsSource, check_key};
use tokio::sync::Mutex;

use super::{
    address::Address, fleet::Fleet, garbled, key::DeviceKey, remote_device::RemoteDevice,
    session::Session,
};
use crate::wire::{Job, Reply};

#[derive(Clone)]
pub(super) struct Devices {
    fleet: Arc<Fleet>,
    source: Arc<SettingsSource>,
    /// The ids of the latest keys to be destroyed on cards. The lock and the list keep a check
    /// that began earlier from restoring one.
    destroyed: Arc<Mutex<VecDeque<String>>>,
}

impl Devices {
    pub(super) fn new(fleet: Arc<Fleet>, source: SettingsSource) -> Self {
        Self { fleet, source: Arc::new(source), destroyed: Arc::default() }
    }

    pub(super) fn session(&self) -> Result<Session, Error> {
        Ok(Session { fleet: self.fleet.clone(), settings: (self.source)().map_err(Error::Stall)? })
    }

    /// Has a device make or take in a key, and sees that it works there.
    async fn put(
        &self,
        remote: &Arc<RemoteDevice>,
        key: &Blueprint,
        job: Job,
    ) -> Result<Address, Error> {
        let Reply::Made(made) = self.session()?.ask(remote, job).await? else {
            return Err(garbled());
        };
        made.public_key.iter().try_for_each(PublicKey::check_strength).map_err(Error::Stall)?;
        let address = Address::new(remote, made);
        DeviceKey::new(self.clone(), key, address.clone())?.prove().await?;
        Ok(address)
    }
}

#[async_trait]
impl Provider for Devices {
    async fn probe(&self) -> Result<(), Error> {
        let session = self.session()?;
        if let Some(pin) = session.settings.spec.pin() {
            session.settings.credential(&pin.key).map_err(Error::Stall)?;
        }
        let (remotes, mut results) = (session.answering().await?, Vec::new());
        for remote in &remotes {
            let wants_pin = remote.state.lock().report.wants_pin;
            results.push(if wants_pin { session.log_in(remote).await } else { Ok(()) });
        }
        session.settle_attempts(&remotes).await?;
        results.into_iter().reduce(|first, next| first.clone().or(next).or(first)).unwrap_or(Ok(()))
    }

    async fn create(&self, request: Creation<'_>) -> Result<Made, Error> {
        let (session, key) = (self.session()?, request.key);
        let mut remotes = able(&session, key.spec).await?;
        let mut refusal = None;
        while let Some(remote) = session.place(&remotes, request).await? {
            match self.put(&remote, key, Job::Create(key.clone())).await {
                Ok(address) => return Ok(address.made()),
                // A device that is full or locked leaves the key to the next.
                Err(Error::Stall(problem)) => refusal.get_or_insert(problem),
                Err(error) => return Err(error),
            };
            remotes.retain(|other| !Arc::ptr_eq(other, &remote));
        }
        Err(refusal.map_or_else(garbled, Error::Stall))
    }

    async fn import(&self, key: &Blueprint, material: &Made) -> Result<Made, Error> {
        let session = self.session()?;
        let mut all: Option<Address> = None;
        for remote in distinct(able(&session, key.spec).await?) {
            session.enter(key, |placement| placement.asked.insert(remote.id().into())).await?;
            let here = self.put(&remote, key, Job::Import(key.clone(), material.clone())).await?;
            match &mut all {
                _ if here.public_key != material.public_key => return Err(garbled()),
                Some(all) if all.handle != here.handle => return Err(garbled()),
                Some(all) => all.devices.extend(here.devices),
                None => all = Some(here),
            }
        }
        all.map(|address| address.made()).ok_or_else(garbled)
    }

    async fn adopt(&self, spec: KeySpec, backend_key: &str) -> Result<Made, Error> {
        let session = self.session()?;
        let (mut all, mut errors): (Option<Address>, Vec<Error>) = (None, Vec::new());
        for remote in distinct(able(&session, spec).await?) {
            let here = match session.ask(&remote, Job::Adopt(spec, backend_key.into())).await {
                Ok(Reply::Made(made)) => Address { adopted: true, ..Address::new(&remote, made) },
                other => {
                    errors.push(other.err().unwrap_or_else(garbled));
                    continue;
                }
            };
            let first = all.get_or_insert_with(|| Address { devices: Vec::new(), ..here.clone() });
            // Only a public key shows that two devices have the same key under one name.
            let is_the_same = here.public_key.is_some()
                && (&first.handle, &first.public_key) == (&here.handle, &here.public_key);
            if first.devices.is_empty() || is_the_same {
                first.devices.extend(here.devices);
            }
        }
        let is_absent = |error: &Error| {
            matches!(error, Error::Stall(Problem { reason: Reason::ImportNotFound, .. }))
        };
        let error = || errors.into_iter().min_by_key(is_absent).unwrap_or_else(garbled);
        all.map(|address| address.made()).ok_or_else(error)
    }

    async fn abandon(&self, key: &Blueprint) -> Result<(), Error> {
        self.session()?.clear(key, None).await
    }

    async fn open(
        &self,
        key: &Blueprint,
        handle: &Handle,
        _: Option<&PublicKey>,
    ) -> Result<Arc<dyn Key>, Error> {
        Ok(Arc::new(DeviceKey::new(self.clone(), key, Address::read(handle)?)?))
    }

    // No device has such a state. The ledger keeps the key out of use.
    async fn disable(&self, _: &Blueprint, _: &Handle) -> Result<(), Error> {
        Ok(())
    }

    async fn destroy(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        let address = Address::read(handle)?;
        if address.adopted {
            return Ok(());
        }
        if key.backend == Backend::SmartCardHsm {
            let mut destroyed = self.destroyed.lock().await;
            destroyed.truncate(REMEMBERED_KEYS);
            destroyed.push_front(key.id.clone());
        }
        let session = self.session()?;
        for remote in session.remotes(|remote| remote.identity.backend == Backend::SmartCardHsm) {
            remote.state.lock().copies.remove(&address.handle.digest());
        }
        session.clear(key, Some(&address)).await
    }

    async fn inspect(&self, key: &Blueprint, handle: &Handle) -> Result<Option<Loss>, Error> {
        let (session, address) = (self.session()?, Address::read(handle)?);
        if key.backend == Backend::SmartCardHsm && !address.adopted {
            let destroyed = self.destroyed.lock().await;
            if !destroyed.contains(&key.id) && session.spread(key, &address).await? {
                return Ok(None);
            }
        }
        session.loss(key, &address).await
    }

    async fn tidy(&self, key: &Blueprint, handle: &Handle) -> Result<(), Error> {
        self.session()?.clear_twins(key, &Address::read(handle)?).await
    }

    fn reach(&self, handle: &Handle) -> Option<Reach> {
        let (session, address) = (self.session().ok()?, Address::read(handle).ok()?);
        let digest = address.handle.digest();
        let has_it = |it: &RemoteDevice| {
            address.leads_to(it, &session.settings.spec) || it.state.lock().copies.contains(&digest)
        };
        match session.remotes(has_it).first() {
            Some(best) => best.reach(),
            None => self.fleet.has_waited().then_some(Reach::Away),
        }
    }

    fn devices(&self) -> Vec<DeviceStatus> {
        let Ok(session) = self.session() else { return Vec::new() };
        let status = |remote: &Arc<RemoteDevice>| {
            let mut status = remote.status();
            status
                .details
                .extend(session.has_untried_pin(remote).then(|| ("pin".into(), "untried".into())));
            status
        };
        let mut devices: Vec<DeviceStatus> = session.remotes(|_| true).iter().map(status).collect();
        devices.sort_by(|a, b| (a.ready, &a.node, &a.id).cmp(&(b.ready, &b.node, &b.id)));
        devices.truncate(MAX_LISTED);
        devices
    }
}

/// The answering devices that have a key's algorithm.
async fn able(session: &Session, spec: KeySpec) -> Result<Vec<Arc<RemoteDevice>>, Error> {
    check_key(&session.settings.spec, spec).map_err(Error::Stall)?;
    let (able, others): (Vec<_>, Vec<_>) = (session.answering().await?.into_iter())
        .partition(|remote| remote.identity.algorithms.contains(&spec.algorithm));
    match others.first().filter(|_| able.is_empty()) {
        Some(other) => Err(Error::lacks(spec.algorithm, &other.identity.algorithms)),
        None => Ok(able),
    }
}

/// The best way to each device, in order of id.
fn distinct(mut remotes: Vec<Arc<RemoteDevice>>) -> Vec<Arc<RemoteDevice>> {
    remotes.sort_by(|a, b| a.id().cmp(b.id()));
    remotes.dedup_by(|later, best| later.id() == best.id());
    remotes
}

const REMEMBERED_KEYS: usize = 1024;
const MAX_LISTED: usize = 256;
