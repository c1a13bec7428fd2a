//! Keeps a provider's keys sealed under the KEKs that its spec lists.
//!
//! A new seal is stored in the keyring before any ledger uses it, and each ledger moves to it in
//! one write. So after a crash, every ledger is wholly under the old seal or the new one.

mod due;
mod offers;
mod renewal;
mod report;
mod trials;

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, future::ready, stream};
use keywright_crds::{KeyProviderSpec, KeyProviderStatus, SealingRequests, names};
use keywright_keys::{
    Problem, Reason, Wake,
    ledger::State,
    quoted,
    sealing::{Census, KekRevocation, Keyring, Source},
};
use keywright_store::{Error, Link, ProviderView, Stored, World};

pub(super) use self::report::Report;
pub(crate) use self::trials::Trials;
use self::{offers::Offers, report::Findings};
use crate::{Context, patch, queue::Urgency};

impl Context {
    /// Wakes the providers that seal. Any ledger, Secret or KeyObject may concern them.
    pub(crate) fn wake_sealers(&self) {
        for keyring in self.world.keyrings.all().iter().filter(|stored| stored.record.is_ok()) {
            self.providers.push(&keyring.owner, Urgency::Routine);
        }
    }
}

/// Does what is due. `None` for a provider that has never had KEKs.
pub(super) async fn tend(
    context: &Arc<Context>,
    view: &ProviderView,
) -> Result<Option<Report>, Error> {
    let (world, name) = (&*context.world, &view.object.name);
    let Some(spec) = view.spec.as_ref().ok().filter(|spec| spec.backend.keeps_keys_in_ledger())
    else {
        return Ok(None);
    };
    if spec.keks.is_empty() && view.sealing.is_none() && world.index().keyrings_of(name).is_empty()
    {
        return Ok(None);
    }
    let requests = view.sealing.as_deref().cloned().unwrap_or_default();
    // Each write of a ledger wakes this, so a burst of them is counted once.
    tokio::time::sleep(PAUSE).await;
    let tended = Tending { context, world, view, spec, requests }.run().await;
    match tended {
        Ok(report) => Ok(Some(report)),
        Err(Error::Conflict) => Err(Error::Conflict),
        Err(error) => Ok(Some(Report::of_failure(view, error))),
    }
}

struct Tending<'a> {
    context: &'a Arc<Context>,
    world: &'a World,
    view: &'a ProviderView,
    spec: &'a KeyProviderSpec,
    requests: SealingRequests,
}

impl Tending<'_> {
    async fn run(&self) -> Result<Report, Error> {
        let (world, name) = (self.world, &self.view.object.name);
        let is_sealing = !self.spec.keks.is_empty();
        let mut stored = world.cluster_api().open_keyring(name).await?;
        let mut keyring = stored.record.clone().map_err(Error::Record)?;
        // A KEK's revocation goes on while the time is in doubt, but its schedule does not run ahead.
        let now = self
            .context
            .clock
            .doubt()
            .map_or_else(|| self.context.world.now(), |doubt| doubt.earliest);
        let (census, mut wake) = (self.census(), Wake::new(now));
        if !is_sealing && self.requests.unseal {
            keyring.current = None;
        }
        keyring.observe(&census, is_sealing, wake.now);
        let mut warnings = self.revoke(&mut keyring, &census);
        warnings.extend(
            world.index().keyrings_of(name).iter().filter_map(|it| it.record.clone().err()),
        );
        // A revocation is stored and shown before any backend is waited for.
        stored = self.save(&stored, &keyring).await?;
        self.show_revocations(&keyring, &census).await;

        let mut offers = Offers::gather(world, name, self.spec, &keyring, &mut wake).await;
        if let Some((seal, key)) = offers.renew(world, &keyring).await {
            keyring.current = Some(Arc::new(seal));
            stored = self.save(&stored, &keyring).await?;
            world.data_keys.learn(key);
        }
        let mut locked = Vec::new();
        let unused = keyring.current.iter().filter(|seal| !census.seals.contains_key(&seal.id));
        for seal in unused.chain(census.seals.values().map(|(seal, _)| seal)) {
            let failure = world.data_keys.reopen(seal).await.err();
            locked.extend(failure.map(|problem| (seal.id.clone(), problem)));
        }
        let is_urgent = census.count(|seal| keyring.is_compromised(seal)) > 0;
        let failure = self.sweep(if is_urgent { AT_ONCE } else { IN_THE_BACKGROUND }).await;

        let failures = self.context.trials.hold(self.context, &keyring, &offers, &mut wake).await;
        offers.withdraw(&keyring, &failures);

        let census = self.census();
        keyring.observe(&census, is_sealing, self.context.world.now());
        self.save(&stored, &keyring).await?;
        world.data_keys.forget_unused();
        warnings.extend(failure.clone().map(Problem::from));
        let findings =
            Findings { keyring: &keyring, census: &census, offers: &offers, locked, failures };
        let mut report = findings.report(self.requests.unseal, warnings);
        due::add_dates(&mut report.status, world, self.spec, &keyring);
        report.next.wake_at = wake.next();
        report.next.retry |= failure.is_some();
        Ok(report)
    }

    /// The ledgers of deleted objects count too.
    fn census(&self) -> Census {
        let ledgers = self.world.ledgers.all();
        Census::of(&self.view.object.name, ledgers.iter().flat_map(|stored| &stored.record))
    }

    /// Records the KEKs that the annotation or their own KeyObject revokes, and returns warnings.
    fn revoke(&self, keyring: &mut Keyring, census: &Census) -> Vec<Problem> {
        let revoked_at_home = keyring.keks.iter().filter(|record| {
            let Source::KeyObject(object) = &record.kek.source else { return false };
            let stored = self.world.ledgers.linked(Link::owner(object));
            let ledgers = stored.iter().flat_map(|stored| &stored.record);
            ledgers.filter_map(|it| it.version(&record.kek.id)).any(|it| it.state == State::Revoked)
        });
        let implied: Vec<KekRevocation> = revoked_at_home
            .map(|record| KekRevocation { id: record.kek.id.clone(), ..KekRevocation::default() })
            .collect();
        let mut warnings: Vec<Problem> = self.requests.fault.iter().cloned().collect();
        for request in self.requests.revoke.iter().chain(&implied) {
            if !keyring.revoke(request, census, self.context.world.now()) {
                let message = format!(
                    "{} names {}, which is no KEK; use an id from status.keks",
                    names::REVOKE_KEKS,
                    quoted(&request.id)
                );
                warnings.push(Problem::new(Reason::KeyNotFound, message));
            }
        }
        warnings
    }

    /// A status that cannot be written holds up no re-seal.
    async fn show_revocations(&self, keyring: &Keyring, census: &Census) {
        let (view, before) = (self.view, &self.view.status);
        let Some((sealing, verdict)) = report::revocations(&before.sealing, keyring, census) else {
            return;
        };
        let health = match verdict {
            Some(verdict) => {
                before.health.next(view.generation, &verdict, &[], self.context.world.now())
            }
            None => before.health.clone(),
        };
        let status = KeyProviderStatus { sealing, health, ..before.clone() };
        if patch::status(self.context, &self.world.catalog.providers, view, &status).await.is_ok() {
            self.context.events.troubles(view, &before.health, &status.health);
        }
    }

    /// Moves some ledgers to the current seal, and returns a failure. The writes wake the next run.
    async fn sweep(&self, pace: Pace) -> Option<Error> {
        let (world, name) = (self.world, &self.view.object.name);
        let due = world.ledgers.all().into_iter().filter_map(|stored| {
            let before = stored.record.as_ref().ok()?;
            before.held_by(name).next()?;
            let mut ledger = before.clone();
            world.custody().reseal(&mut ledger, before).ok()?;
            (ledger != *before).then_some((stored, ledger))
        });
        let (mut written, mut failure) = (0, None);
        let mut due = due.peekable();
        // Failures do not count, so a few ledgers that cannot be written hold up no other.
        while written < pace.batch && due.peek().is_some() {
            let writes: Vec<_> = (due.by_ref().take(pace.batch))
                .map(|(stored, ledger)| async move {
                    world.cluster_api().save(Some(&stored), &ledger).await
                })
                .collect();
            let results = stream::iter(writes).buffer_unordered(pace.writers);
            results
                .for_each(|result| {
                    match result {
                        Ok(_) => written += 1,
                        Err(Error::Conflict) => {}
                        Err(error) => failure = Some(error),
                    }
                    ready(())
                })
                .await;
        }
        failure
    }

    /// Stores the keyring, and tells of what is new in it.
    async fn save(
        &self,
        stored: &Arc<Stored<Keyring>>,
        keyring: &Keyring,
    ) -> Result<Arc<Stored<Keyring>>, Error> {
        let saved = self.world.cluster_api().save(Some(stored), keyring).await?;
        let (events, Ok(before)) = (&self.context.events, &stored.record) else { return Ok(saved) };
        for incident in keyring.incidents.iter().filter(|it| !before.has_revoked(&it.kek)) {
            let note =
                format!("the KEK {} is revoked; it sealed {} keys", incident.kek, incident.keys);
            events.warning(self.view, "EmergencyRotation", &note);
        }
        if let Some(seal) = keyring.current.as_ref().filter(|_| keyring.current != before.current) {
            let keks: Vec<String> =
                seal.keks().map(|it| format!("{} ({})", it.name, it.id)).collect();
            events.normal(
                self.view,
                "Sealed",
                &format!("keys are sealed under {}", keks.join(", ")),
            );
        }
        Ok(saved)
    }
}

/// How many ledgers one run writes, and how many of them at a time.
struct Pace {
    batch: usize,
    writers: usize,
}

const IN_THE_BACKGROUND: Pace = Pace { batch: 32, writers: 2 };
const AT_ONCE: Pace = Pace { batch: 512, writers: 16 };
const PAUSE: Duration = Duration::from_millis(200);
