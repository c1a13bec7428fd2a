//! Opens a device with its PIN. This is the only place where a PIN leaves a caller.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use keywright_crds::names::PIN_ATTEMPTS;
use keywright_keys::{Backend, Problem, Reason, hex, ledger::Handle};
use keywright_providers::Error;
use keywright_store::{api, mac};

use super::{
    attempts::{self, Attempt, Attempts},
    garbled,
    remote_device::RemoteDevice,
    session::Session,
};
use crate::wire::{Failure, Job, Reply, pin_digest};

impl Session {
    /// It runs as a task, so that a caller who gives up leaves no attempt without its outcome.
    pub(super) async fn log_in(&self, remote: &Arc<RemoteDevice>) -> Result<(), Error> {
        let (pin, mark) = self.pin(remote)?;
        let (session, remote, asked_at) = (self.clone(), remote.clone(), Instant::now());
        let task = tokio::spawn(async move {
            let late = |_| Error::Retry("the device is being opened".into());
            let _turn = tokio::time::timeout(PATIENCE, remote.login.lock()).await.map_err(late)?;
            let refusal = remote.state.lock().refusal.clone();
            if let Some((_, problem, _)) =
                refusal.filter(|(tried, _, at)| *tried == mark && at.elapsed() < REMEMBERED)
            {
                return Err(Error::Stall(problem));
            }
            let result = loop {
                match session.attempt(&remote, &pin, &mark).await {
                    Err(Error::Wait { after, .. }) if asked_at.elapsed() < PATIENCE => {
                        tokio::time::sleep(after).await
                    }
                    Err(Error::Wait { why, .. }) => break Err(Error::Retry(why)),
                    result => break result,
                }
            };
            let mut state = remote.state.lock();
            match &result {
                Ok(()) => (state.refusal, state.report.wants_pin) = (None, false),
                Err(Error::Stall(why)) => state.refusal = Some((mark, why.clone(), Instant::now())),
                Err(_) => {}
            }
            result
        });
        task.await.map_err(|error| Error::Retry(error.to_string()))?
    }

    /// Whether a device is open by another PIN than the provider has now. Trying that one would end
    /// the login, and stop all signing if it were wrong.
    pub(super) fn has_untried_pin(&self, remote: &RemoteDevice) -> bool {
        let Ok((pin, _)) = self.pin(remote) else { return false };
        let report = &remote.state.lock().report;
        let is_another = |known: &String| *known != pin_digest(remote.id(), pin.expose());
        !report.wants_pin && report.opened_with.as_ref().is_some_and(is_another)
    }

    /// Clears the attempts that these devices were opened by, if their callers have not.
    pub(super) async fn settle_attempts(&self, remotes: &[Arc<RemoteDevice>]) -> Result<(), Error> {
        let opened =
            remotes.iter().filter_map(|it| Some((it.id(), it.state.lock().report.opened_by?)));
        let opened: Vec<_> = opened.collect();
        let settle = |record: &mut Attempts| {
            opened.iter().for_each(|(device, at)| record.settle(device, *at));
            Ok(())
        };
        match opened.is_empty() {
            true => Ok(()),
            false => self.fleet.records.change(PIN_ATTEMPTS, settle).await,
        }
    }

    async fn attempt(&self, remote: &RemoteDevice, pin: &Handle, mark: &str) -> Result<(), Error> {
        let (link, records) = (&remote.link, &self.fleet.records);
        let tries = match link.call(&self.request(remote, Job::LoginState)?, PATIENCE).await? {
            Reply::Done => return Ok(()),
            Reply::WantsPin { tries } => tries,
            _ => return Err(garbled()),
        };
        let (device, at) = (remote.id().to_owned(), api::now());
        // All that can fail without the device's part comes before the record.
        let login = self.request(remote, Job::Login { pin: pin.clone(), tries, attempt: at })?;
        let stream = link.within(PATIENCE, link.connect()).await?;

        let secret = self.settings.spec.secret().unwrap_or_default();

        let attempt = Attempt { device, mark: mark.into(), at, tries, refused: false };
        let counts_exactly = remote.identity.backend == Backend::YubiKey;
        let begin = |record: &mut Attempts| record.begin(&attempt, counts_exactly, secret);
        let earlier = records.change(PIN_ATTEMPTS, begin).await?;

        let (left, result) =
            match link.within(LOGIN_DEADLINE, link.exchange(stream, &login)).await? {
                Ok(_) => (None, Ok(())),
                Err(Failure::NotTried(why)) => (earlier, Err(Failure::Retry(why).into())),
                Err(Failure::WrongPin) => {
                    let refused = Attempt { refused: true, ..attempt };
                    (Some(refused), Err(attempts::refused(remote.id(), secret)))
                }
                Err(unknown) => return Err(unknown.into()),
            };
        let end = |record: &mut Attempts| Ok(record.replace(mark, left.clone()));
        if let Err(error) = records.change(PIN_ATTEMPTS, end).await {
            tracing::warn!(device = remote.id(), %error, "a login's outcome could not be recorded");
        }
        result
    }

    /// The PIN, and what tells an attempt with it on this device from any other.
    fn pin(&self, remote: &RemoteDevice) -> Result<(Handle, String), Error> {
        let entry = self.settings.spec.pin().ok_or_else(garbled)?;
        let pin = self.settings.credential(&entry.key).map_err(Error::Stall)?.as_bytes();
        if remote.identity.backend == Backend::YubiKey && !(6..=8).contains(&pin.len()) {
            let message = "a PIV PIN has 6 to 8 bytes, so this one was not sent; correct the \
                           Secret of spec.yubikey.pinSecretRef";
            return Err(Error::Stall(Problem::new(Reason::PinWithheld, message)));
        }
        let retry = self.settings.credential(RETRY).unwrap_or_default();
        let mark = mac(pin, format!("{:?}", (remote.id(), retry)).as_bytes());
        Ok((Handle::new(pin.to_vec()), hex(&*mark)))
    }
}

/// The entry of a PIN's Secret by which an administrator allows one more try.
const RETRY: &str = "retry";
const PATIENCE: Duration = Duration::from_secs(5);
const LOGIN_DEADLINE: Duration = Duration::from_secs(15);
/// So that workloads' calls to a locked device do not each become a call to the API server.
const REMEMBERED: Duration = Duration::from_secs(2);
