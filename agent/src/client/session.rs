//! Calls to devices under one KeyProvider's settings as they are now.

use std::sync::Arc;

use keywright_keys::{Backend, ledger::Handle, lifecycle::Reach};
use keywright_providers::{Error, Settings};

use super::{address::Address, fleet::Fleet, remote_device::RemoteDevice};
use crate::wire::{Failure, Job, Reply, Request, Work};

#[derive(Clone)]
pub(super) struct Session {
    pub fleet: Arc<Fleet>,
    pub settings: Settings,
}

impl Session {
    pub(super) fn backend(&self) -> Backend {
        self.settings.spec.backend
    }

    /// The provider's devices that are `wanted`, those that are sure to answer first.
    pub(super) fn remotes(&self, wanted: impl Fn(&RemoteDevice) -> bool) -> Vec<Arc<RemoteDevice>> {
        let mut remotes = self.fleet.remotes(&self.settings.spec, wanted);
        remotes.sort_by_cached_key(|remote| match remote.reach() {
            Some(Reach::Present) => 0,
            None => 1,
            Some(Reach::Away) => 2,
        });
        remotes
    }

    /// Those that have not been silent for long, once every agent has had its say.
    pub(super) async fn answering(&self) -> Result<Vec<Arc<RemoteDevice>>, Error> {
        self.fleet.met().await;
        let (silent, answering): (Vec<_>, Vec<_>) =
            self.remotes(|_| true).into_iter().partition(|remote| remote.outage().is_some());
        match silent.first().and_then(|remote| remote.outage()) {
            _ if !answering.is_empty() => Ok(answering),
            Some(why) => Err(Error::Retry(why)),
            None => Err(self.fleet.lacks(&self.settings.spec, "such a device")),
        }
    }

    /// Has one device do a job, after a login if it wants one.
    pub(super) async fn ask(&self, remote: &Arc<RemoteDevice>, job: Job) -> Result<Reply, Error> {
        let mut request = self.request(remote, job)?;
        if let Request::Work(work) = &mut request
            && work.job.is_the_operators()
        {
            work.proof = remote.link.proof().await;
        }
        // A driver that has read its device anew asks for the PIN a second time.
        for _ in 0..2 {
            match remote.call(&request).await {
                Err(Failure::LoggedOut) => self.log_in(remote).await?,
                other => return Ok(other?),
            }
        }
        Ok(remote.call(&request).await?)
    }

    /// The same, through any agent that reaches the device.
    pub(super) async fn ask_device(&self, id: &str, job: Job) -> Result<Reply, Error> {
        self.ask_any(|remote| remote.id() == id, id, job).await
    }

    /// The same, of any device that has the key.
    pub(super) async fn ask_holder(&self, address: &Address, job: Job) -> Result<Reply, Error> {
        let may_have_copy = self.backend() == Backend::SmartCardHsm && !address.adopted;
        self.ask_any(
            |remote| may_have_copy || address.leads_to(remote, &self.settings.spec),
            address.home(),
            job,
        )
        .await
    }

    /// Tries each that is `wanted`. The device `home` goes first, and its error is the one told.
    pub(super) async fn ask_any(
        &self,
        wanted: impl Fn(&RemoteDevice) -> bool,
        home: &str,
        job: Job,
    ) -> Result<Reply, Error> {
        let mut remotes = self.remotes(&wanted);
        if remotes.is_empty() && !self.fleet.has_waited() {
            self.fleet.met().await;
            remotes = self.remotes(&wanted);
        }
        remotes.sort_by_cached_key(|remote| {
            (remote.reach() != Some(Reach::Present), remote.id() != home)
        });
        let mut errors = Vec::new();
        for remote in remotes {
            match self.ask(&remote, job.clone()).await {
                Err(error) if !matches!(error, Error::Rejected(_)) => {
                    errors.push((remote.id() != home, error))
                }
                result => return result,
            }
        }
        let telling = errors.into_iter().min_by_key(|(is_elsewhere, _)| *is_elsewhere);
        Err(telling.map_or_else(|| self.fleet.lacks(&self.settings.spec, home), |(_, error)| error))
    }

    pub(super) fn request(&self, remote: &RemoteDevice, job: Job) -> Result<Request, Error> {
        let (settings, spec) = (&self.settings, self.settings.spec.clone());
        let owner_password =
            spec.tpm2.as_ref().and_then(|it| it.owner_password_secret_ref.as_ref());
        let entry = match &spec.yubikey {
            Some(yubikey) if job.is_change() => {
                Some(yubikey.management_key.as_deref().unwrap_or("managementKey"))
            }
            _ => owner_password.map(|reference| reference.key.as_str()),
        };
        let secret = entry.map(|entry| settings.credential(entry)).transpose();
        let management_secret = secret.map_err(Error::Stall)?.map(|it| Handle::new(it.into()));
        let device = remote.id().to_owned();
        Ok(Request::Work(Box::new(Work { device, spec, management_secret, job, proof: None })))
    }
}
