//! Keeps the devices that hold a key and its [`Placement`] in step.

use std::sync::Arc;

use keywright_keys::{
    Backend, Reason,
    ledger::{Blueprint, Loss},
    lifecycle::Reach,
};
use keywright_providers::{Creation, Error};

use super::{
    address::Address, garbled, placement::Placement, remote_device::RemoteDevice, session::Session,
};
use crate::wire::{Job, Reply, Step};

impl Session {
    /// Picks the device for a new key, and records it. Two operators pick the same.
    pub(super) async fn place(
        &self,
        remotes: &[Arc<RemoteDevice>],
        request: Creation<'_>,
    ) -> Result<Option<Arc<RemoteDevice>>, Error> {
        let pairs: Vec<_> = remotes.iter().map(|remote| (remote.node(), remote.id())).collect();
        let pick = |placement: &mut Placement| {
            let best = placement.rank(&pairs, request).first().map(|index| remotes[*index].clone());
            placement.asked.extend(best.iter().map(|remote| remote.id().to_owned()));
            best
        };
        match self.leaves_no_trace() {
            true => Ok(pick(&mut Placement::default())),
            false => self.enter(request.key, pick).await,
        }
    }

    pub(super) async fn enter<T>(
        &self,
        key: &Blueprint,
        change: impl Fn(&mut Placement) -> T,
    ) -> Result<T, Error> {
        self.fleet.records.change(&Placement::name(key), |placement| Ok(change(placement))).await
    }

    /// Removes a key from every device that may have it. One that is away keeps this from ending.
    pub(super) async fn clear(&self, key: &Blueprint, made: Option<&Address>) -> Result<(), Error> {
        if self.leaves_no_trace() {
            return Ok(());
        }
        let Placement { asked, mut copies } = self.placement(key).await?;
        copies.extend(made.iter().flat_map(|address| address.devices.clone()));
        let mut result = Ok(());
        for device in asked.union(&copies).filter(|device| !self.is_lost(device)) {
            result = result.and(match made.filter(|_| copies.contains(device)) {
                Some(address) => self.destroy_on(device, key, address).await,
                None => self.abandon_on(device, key).await,
            });
        }
        result?;
        self.fleet.records.remove(&Placement::name(key)).await
    }

    /// Removes what other devices have made for a blueprint than the one that the ledger took.
    pub(super) async fn clear_twins(&self, key: &Blueprint, kept: &Address) -> Result<(), Error> {
        if self.leaves_no_trace() || kept.adopted {
            return Ok(());
        }
        let asked = self.placement(key).await?.asked;
        for device in asked.iter().filter(|it| !kept.devices.contains(it) && !self.is_lost(it)) {
            self.abandon_on(device, key).await?;
            self.enter(key, |placement| placement.asked.remove(device)).await?;
        }
        Ok(())
    }

    /// Restores a key on each card that lacks it, and says whether any card has it. It fails if
    /// none has, and one may yet take it.
    pub(super) async fn spread(&self, key: &Blueprint, address: &Address) -> Result<bool, Error> {
        let (placement, mut is_held) = (self.placement(key).await?, Ok(false));
        for remote in self.answering().await? {
            let is_home = address.leads_to(&remote, &self.settings.spec);
            // A twin has the key's name, and must go first.
            if placement.asked.contains(remote.id()) && !is_home {
                continue;
            }
            if !is_home && !placement.copies.contains(remote.id()) {
                self.enter(key, |placement| placement.copies.insert(remote.id().into())).await?;
            }
            let restored = match self.ask(&remote, address.job(key, Step::Inspect)).await {
                Ok(Reply::Loss(None)) => Ok(Reply::Restored(true)),
                _ => self.ask(&remote, address.job(key, Step::Restore)).await,
            };
            match restored {
                Ok(Reply::Restored(true)) => {
                    remote.state.lock().copies.insert(address.handle.digest());
                    is_held = Ok(true);
                }
                Ok(_) => _ = remote.state.lock().copies.remove(&address.handle.digest()),
                Err(error) => {
                    tracing::warn!(%key, card = remote.id(), %error, "no copy was made");
                    is_held =
                        is_held.and_then(|is_held| if is_held { Ok(true) } else { Err(error) });
                }
            }
        }
        is_held
    }

    /// A key is lost only if each device that may have it says so, or is itself lost.
    pub(super) async fn loss(&self, key: &Blueprint, at: &Address) -> Result<Option<Loss>, Error> {
        let mut devices = match self.backend() {
            Backend::SmartCardHsm => self.placement(key).await?.copies,
            _ => Default::default(),
        };
        devices.extend(at.devices.clone());
        let mut verdict = Ok(Some(Loss::Deleted));
        for device in devices.iter().filter(|device| !self.is_lost(device)) {
            let is_it = |remote: &RemoteDevice| {
                remote.id() == device
                    && (at.node.is_none() || at.leads_to(remote, &self.settings.spec))
            };
            verdict = match self.ask_any(is_it, device, at.job(key, Step::Inspect)).await {
                Ok(Reply::Loss(None)) => return Ok(None),
                Ok(Reply::Loss(loss)) => match self.finder(device, key, at).await {
                    Ok(Some(_)) => return Ok(None),
                    none => verdict.and(none).and(Ok(loss)),
                },
                Ok(_) => Err(garbled()),
                // It was offered a copy, and has none.
                Err(Error::Stall(problem))
                    if problem.reason == Reason::WrongAccount && !at.devices.contains(device) =>
                {
                    verdict
                }
                Err(error) => Err(error),
            };
        }
        verdict
    }

    async fn destroy_on(&self, device: &str, key: &Blueprint, at: &Address) -> Result<(), Error> {
        let job = at.job(key, Step::Destroy);
        match self.finder(device, key, at).await? {
            Some(remote) => self.ask(&remote, job).await.map(drop),
            None => self.ask_device(device, job).await.map(drop),
        }
    }

    async fn abandon_on(&self, device: &str, key: &Blueprint) -> Result<(), Error> {
        let (agents, job) = (self.sharers(device), Job::Abandon(key.clone()));
        for remote in &agents {
            self.ask(remote, job.clone()).await?;
        }
        if agents.is_empty() { self.ask_device(device, job).await.map(drop) } else { Ok(()) }
    }

    /// Of several agents that reach one token, one that finds a key. Each must answer before none does.
    async fn finder(
        &self,
        device: &str,
        key: &Blueprint,
        at: &Address,
    ) -> Result<Option<Arc<RemoteDevice>>, Error> {
        let mut verdict = Ok(None);
        for remote in self.sharers(device) {
            match self.ask(&remote, at.job(key, Step::Inspect)).await {
                Ok(Reply::Loss(None)) => return Ok(Some(remote)),
                Ok(_) => {}
                Err(error) => verdict = Err(error),
            }
        }
        verdict
    }

    /// The agents that reach a token, if there are several. Their modules may disagree about it.
    fn sharers(&self, device: &str) -> Vec<Arc<RemoteDevice>> {
        let agents = self.remotes(|it| it.id() == device && it.reach() != Some(Reach::Away));
        if self.backend() == Backend::Pkcs11 && agents.len() > 1 { agents } else { Vec::new() }
    }

    async fn placement(&self, key: &Blueprint) -> Result<Placement, Error> {
        self.fleet.records.read(&Placement::name(key)).await
    }

    /// A TPM keeps nothing of a key: the blob in the ledger is all there is.
    fn leaves_no_trace(&self) -> bool {
        self.backend() == Backend::Tpm2
    }

    fn is_lost(&self, device: &String) -> bool {
        self.settings.spec.lost_devices.contains(device)
    }
}
