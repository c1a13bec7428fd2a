//! Calls to devices under one KeyProvider's settings as they are now.

use std::sync::Arc;

use keywright_keys::{Backend, ledger::Handle, lifecycle::Reach};
use keywright_providers::{Error, Settings};

use super::{address::Address, fleet::Fleet, spot::Spot};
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
    pub(super) fn spots(&self, wanted: impl Fn(&Spot) -> bool) -> Vec<Arc<Spot>> {
        let mut spots = self.fleet.spots(&self.settings.spec, wanted);
        spots.sort_by_cached_key(|spot| match spot.reach() {
            Some(Reach::Present) => 0,
            None => 1,
            Some(Reach::Away) => 2,
        });
        spots
    }

    /// Those that have not been silent for long, once every agent has had its say.
    pub(super) async fn answering(&self) -> Result<Vec<Arc<Spot>>, Error> {
        self.fleet.met().await;
        let (silent, answering): (Vec<_>, Vec<_>) =
            self.spots(|_| true).into_iter().partition(|spot| spot.outage().is_some());
        match silent.first().and_then(|spot| spot.outage()) {
            _ if !answering.is_empty() => Ok(answering),
            Some(why) => Err(Error::Retry(why)),
            None => Err(self.fleet.lacks(&self.settings.spec, "such a device")),
        }
    }

    /// Has one device do a job, after a login if it wants one.
    pub(super) async fn ask(&self, spot: &Arc<Spot>, job: Job) -> Result<Reply, Error> {
        let request = self.request(spot, job)?;
        // A driver that has read its device anew asks for the PIN a second time.
        for _ in 0..2 {
            match spot.call(&request).await {
                Err(Failure::LoggedOut) => self.log_in(spot).await?,
                other => return Ok(other?),
            }
        }
        Ok(spot.call(&request).await?)
    }

    /// The same, through any agent that reaches the device.
    pub(super) async fn ask_device(&self, id: &str, job: Job) -> Result<Reply, Error> {
        self.ask_any(|spot| spot.id() == id, id, job).await
    }

    /// The same, of any device that has the key.
    pub(super) async fn ask_holder(&self, address: &Address, job: Job) -> Result<Reply, Error> {
        let may_have_copy = self.backend() == Backend::SmartCardHsm && !address.adopted;
        self.ask_any(
            |spot| may_have_copy || address.leads_to(spot, &self.settings.spec),
            address.home(),
            job,
        )
        .await
    }

    /// Tries each that is `wanted`. The device `home` goes first, and its error is the one told.
    pub(super) async fn ask_any(
        &self,
        wanted: impl Fn(&Spot) -> bool,
        home: &str,
        job: Job,
    ) -> Result<Reply, Error> {
        let mut spots = self.spots(&wanted);
        if spots.is_empty() && !self.fleet.has_waited() {
            self.fleet.met().await;
            spots = self.spots(&wanted);
        }
        spots.sort_by_cached_key(|spot| (spot.reach() != Some(Reach::Present), spot.id() != home));
        let mut errors = Vec::new();
        for spot in spots {
            match self.ask(&spot, job.clone()).await {
                Err(error) if !matches!(error, Error::Rejected(_)) => {
                    errors.push((spot.id() != home, error))
                }
                result => return result,
            }
        }
        let telling = errors.into_iter().min_by_key(|(is_elsewhere, _)| *is_elsewhere);
        Err(telling.map_or_else(|| self.fleet.lacks(&self.settings.spec, home), |(_, error)| error))
    }

    pub(super) fn request(&self, spot: &Spot, job: Job) -> Result<Request, Error> {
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
        let device = spot.id().to_owned();
        Ok(Request::Work(Box::new(Work { device, spec, management_secret, job })))
    }
}
