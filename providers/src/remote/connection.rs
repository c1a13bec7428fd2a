//! A service under one set of settings, behind rate limits, deadlines and an outage switch.

use std::{
    num::NonZeroU32,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use backon::{BackoffBuilder, ExponentialBuilder};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use keywright_keys::{Backend, Problem, Reason};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::{Fault, Service, service::Pin};
use crate::{Error, Settings};

pub(super) struct Connection {
    pub settings: Settings,
    pub service: Box<dyn Service>,
    uses: DefaultDirectRateLimiter,
    /// The lock makes those who wait take turns.
    changes: tokio::sync::Mutex<DefaultDirectRateLimiter>,
    /// Where the service last said that it keeps keys.
    place: Mutex<Option<String>>,
    /// While this is set, calls fail with it at once.
    outage: Mutex<Option<Fault>>,
    is_watched: AtomicBool,
}

/// What a call is for, which decides how long it may wait and run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lane {
    /// A workload is waiting.
    Use,
    /// A look at keys, in the background.
    Read,
    /// A key is made, disabled or destroyed.
    Change,
}

impl Connection {
    pub(super) fn new(settings: Settings) -> Result<Arc<Self>, Problem> {
        let (service, uses, changes) = open(&settings)?;
        let limits = settings.spec.limits.clone().unwrap_or_default();
        let count = |count: u32| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        let changes = limits.changes_per_minute.unwrap_or(changes);
        let changes = Quota::per_minute(count(changes)).allow_burst(count(changes / 60 + 1));
        let uses = Quota::per_second(count(limits.uses_per_second.unwrap_or(uses)));
        Ok(Arc::new(Self {
            settings,
            service,
            uses: RateLimiter::direct(uses),
            changes: RateLimiter::direct(changes).into(),
            place: Mutex::default(),
            outage: Mutex::default(),
            is_watched: AtomicBool::new(false),
        }))
    }

    /// Makes a call. One that only uses or reads is tried up to three times.
    pub(super) async fn call<T, F>(
        self: &Arc<Self>,
        lane: Lane,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        self.admit(lane).await?;
        let attempts = async {
            let retries = if lane == Lane::Change { 7 } else { 2 };
            let mut pauses = pauses().with_max_times(retries).build();
            loop {
                match (attempt().await, pauses.next()) {
                    (Err(Fault::Down(_) | Fault::Throttled(_)), Some(pause))
                        if lane != Lane::Change && self.uses.check().is_ok() =>
                    {
                        sleep(pause).await
                    }
                    // A short wait for a new key is not worth another turn in the queue.
                    (Err(Fault::Pending(_)), Some(pause)) => sleep(pause).await,
                    (result, _) => return result,
                }
            }
        };
        let result =
            within(if lane == Lane::Use { USE_DEADLINE } else { DEADLINE }, attempts).await;
        if matches!(result, Err(Fault::Down(_))) && !self.is_watched.swap(true, Ordering::AcqRel) {
            tokio::spawn(watch_outage(Arc::downgrade(self)));
        }
        Ok(result?)
    }

    /// Asks the service where it keeps keys.
    pub(super) async fn place(&self) -> Result<String, Fault> {
        let place = self.service.place().await?;
        *self.place.lock() = Some(place.clone());
        Ok(place)
    }

    /// Checks that the key's place is this one, and asks only if that is in doubt.
    pub(super) async fn expect_place(&self, pin: &Pin) -> Result<(), Fault> {
        let is_known = self.place.lock().as_ref() == Some(&pin.place);
        if is_known { Ok(()) } else { self.confirm_place(pin).await }
    }

    /// The same, by a fresh answer. Nothing counts as lost or destroyed without one.
    pub(super) async fn confirm_place(&self, pin: &Pin) -> Result<(), Fault> {
        let place = self.place().await?;
        if place == pin.place {
            return Ok(());
        }
        let message = format!(
            "the key is in {}, and its KeyProvider now leads to {place}; point it back, and \
             move keys by a second KeyProvider",
            pin.place
        );
        Err(Fault::stall(Reason::WrongAccount, message))
    }

    async fn admit(&self, lane: Lane) -> Result<(), Error> {
        let check = || self.outage.lock().clone().map_or(Ok(()), Err);
        check()?;
        match lane {
            Lane::Change => self.changes.lock().await.until_ready().await,
            Lane::Use | Lane::Read => {
                timeout(LONGEST_QUEUE, self.uses.until_ready()).await.map_err(|_| {
                    let message = "the KeyProvider's limits.usesPerSecond is reached; try again";
                    Error::Retry(message.into())
                })?
            }
        }
        Ok(check()?)
    }
}

/// One failed call proves no outage, since its input may be at fault. So the service is probed,
/// and probed again until it answers. No workload has to wait to find that out.
async fn watch_outage(connection: Weak<Connection>) {
    for pause in pauses().without_max_times().build() {
        let Some(connection) = connection.upgrade() else { return };
        // A login that is slower than any workload would wait must still get through.
        let deadline =
            if connection.outage.lock().is_some() { PROBE_DEADLINE } else { USE_DEADLINE };
        let fault = within(deadline, connection.place()).await.err();
        let outage = fault.filter(|fault| matches!(fault, Fault::Down(_)));
        let is_over = outage.is_none();
        let earlier = std::mem::replace(&mut *connection.outage.lock(), outage.clone());
        let backend = connection.settings.spec.backend;
        match (earlier, outage) {
            (None, Some(fault)) => tracing::warn!(%backend, "{}", Error::from(fault)),
            (Some(_), None) => tracing::info!(%backend, "the backend answers again"),
            _ => {}
        }
        if is_over {
            return connection.is_watched.store(false, Ordering::Release);
        }
        drop(connection);
        sleep(pause).await;
    }
}

async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    let late = |_| Fault::Down(format!("no answer in {}s", deadline.as_secs()));
    timeout(deadline, call).await.map_err(late)?
}

fn pauses() -> ExponentialBuilder {
    let (first, longest) = (Duration::from_millis(25), Duration::from_secs(2));
    ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest).with_jitter()
}

/// The service, with its default uses a second and changes a minute.
fn open(settings: &Settings) -> Result<(Box<dyn Service>, u32, u32), Problem> {
    let backend = settings.spec.backend;
    let missing = || {
        let message = format!("the {backend} backend needs its settings; add the block");
        Problem::new(Reason::InvalidSpec, message).at(format!("spec.{backend}"))
    };
    Ok(match backend {
        #[cfg(feature = "vault")]
        Backend::Vault => {
            let block = settings.spec.vault.as_ref().ok_or_else(missing)?;
            (Box::new(crate::vault::Transit::new(block, settings)?), 1000, 600)
        }
        #[cfg(feature = "awskms")]
        Backend::AwsKms => {
            let block = settings.spec.awskms.as_ref().ok_or_else(missing)?;
            (Box::new(crate::awskms::AwsKms::new(block, settings)?), 100, 120)
        }
        #[cfg(feature = "gcpkms")]
        Backend::GcpKms => {
            let block = settings.spec.gcpkms.as_ref().ok_or_else(missing)?;
            let uses = if block.hsm { 20 } else { 250 };
            (Box::new(crate::gcpkms::CloudKms::new(block, settings)?), uses, 40)
        }
        #[cfg(feature = "azurekv")]
        Backend::AzureKv => {
            let block = settings.spec.azurekv.as_ref().ok_or_else(missing)?;
            let (uses, changes) = if block.hsm { (50, 45) } else { (100, 90) };
            (Box::new(crate::azurekv::KeyVault::new(block, settings)?), uses, changes)
        }
        _ => return Err(missing()),
    })
}

const USE_DEADLINE: Duration = Duration::from_secs(3);
const PROBE_DEADLINE: Duration = Duration::from_secs(10);
/// Long enough for a busy server to make a 4096-bit key.
const DEADLINE: Duration = Duration::from_secs(60);
const LONGEST_QUEUE: Duration = Duration::from_millis(500);

#[cfg(test)]
#[cfg(feature = "default")]
mod tests {
    use std::{cell::Cell, future::pending, net::TcpListener};

    use serde_json::json;
    use tokio::time::Instant;

    use super::*;
    use crate::remote::silent;

    /// Each backend takes the fields that it knows.
    fn settings(backend: &str, hsm: bool, url: &str) -> Settings {
        let entry = json!({"name": "test", "key": "token"});
        let spec = json!({"backend": backend, backend: {
            "address": url, "endpoint": url, "stsEndpoint": url, "vaultURL": url, "authorityHost": url,
            "region": "here", "keyRing": "projects/a/locations/b/keyRings/c", "hsm": hsm,
            "auth": {
                "tokenSecretRef": entry, "secretRef": entry, "keySecretRef": entry,
                "clientSecret": {"tenantID": "a", "clientID": "b", "secretRef": entry},
            },
        }});
        let secret = ["token", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
            .map(|name| (name.into(), b"test".to_vec().into()));
        Settings {
            spec: serde_json::from_value(spec).unwrap(),
            secret: Some(Arc::new(secret.into())),
        }
    }

    /// A port that nothing is meant to call, and its URL.
    fn unused() -> (TcpListener, String) {
        let port = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("https://{}", port.local_addr().unwrap());
        (port, url)
    }

    fn vault(url: &str) -> Arc<Connection> {
        Connection::new(settings("vault", false, url)).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_workloads_call_has_3_seconds_and_the_operators_60() {
        let (_port, url) = unused();
        for (lane, millis) in [(Lane::Use, 3000), (Lane::Read, 60_000), (Lane::Change, 60_000)] {
            let start = Instant::now();
            let result = vault(&url).call(lane, pending::<Result<(), Fault>>).await;
            assert!(matches!(result, Err(Error::Retry(why)) if why.contains("no answer")));
            assert_eq!(start.elapsed().as_millis(), millis);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_workloads_call_has_three_tries() {
        let ((_port, url), tries) = (unused(), Cell::new(0));
        let attempt = || async {
            tries.set(tries.get() + 1);
            Err::<(), _>(Fault::Down("it is away".into()))
        };
        assert!(vault(&url).call(Lane::Use, attempt).await.is_err());
        assert_eq!(tries.get(), 3);
    }

    #[tokio::test(start_paused = true)]
    async fn a_probe_in_an_outage_has_10_seconds() {
        let connection = vault(&silent::server().await);
        *connection.outage.lock() = Some(Fault::Down("it is away".into()));
        tokio::spawn(watch_outage(Arc::downgrade(&connection)));
        for (millis, words) in [(9999, "it is away"), (2, "no answer in 10s")] {
            sleep(Duration::from_millis(millis)).await;
            let error = connection.admit(Lane::Use).await.unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_use_waits_half_a_second_for_its_turn() {
        let (_port, url) = unused();
        let mut connection = Arc::into_inner(vault(&url)).unwrap();
        // The limiter goes by the real clock, so its next turn must be far off.
        connection.uses = RateLimiter::direct(Quota::per_hour(NonZeroU32::MIN));
        let start = Instant::now();
        connection.admit(Lane::Use).await.unwrap();
        let error = connection.admit(Lane::Use).await.unwrap_err();
        assert!(matches!(error, Error::Retry(why) if why.contains("usesPerSecond")));
        assert_eq!(start.elapsed().as_millis(), 500);
    }

    #[tokio::test]
    async fn each_backend_has_its_default_rates() {
        let (_port, url) = unused();
        for (backend, hsm, uses, changes) in [
            ("vault", false, 1000, 600),
            ("awskms", false, 100, 120),
            ("gcpkms", false, 250, 40),
            ("gcpkms", true, 20, 40),
            ("azurekv", false, 100, 90),
            ("azurekv", true, 50, 45),
        ] {
            let settings = settings(backend, hsm, &url);
            assert_eq!(open(&settings).unwrap().2, changes, "{backend} {hsm}");
            let connection = Connection::new(settings).unwrap();
            let fits = |count: u32| connection.uses.check_n(count.try_into().unwrap()).is_ok();
            assert_eq!([uses, uses + 1].map(fits), [true, false], "{backend} {hsm}");
        }
    }
}
