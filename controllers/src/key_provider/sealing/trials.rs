//! Checks regularly that each KEK that is a KeyObject still opens the current seal. This process
//! has the data key in memory, but one that starts now would need a KEK.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use keywright_keys::{
    Duration, ObjectRef, Problem, Reason, Timestamp, Wake,
    sealing::{Candidate, Keyring, Seal, Source, Wrap},
};
use keywright_store::{Link, ProviderView, World};
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};

use super::offers::Offers;
use crate::{Context, queue::Urgency};

/// The last trial of each KEK, by provider and then by the KEK's id.
#[derive(Default)]
pub(crate) struct Trials(Mutex<HashMap<String, HashMap<String, Trial>>>);

/// Why each KEK that has failed did so, by its id.
pub(super) type Failures = BTreeMap<String, Problem>;

struct Trial {
    premise: Premise,
    began_at: Timestamp,
    /// Until this one has ended, it is that of the one before.
    outcome: watch::Sender<Option<Result<(), Problem>>>,
    task: tokio::task::JoinHandle<()>,
}

/// When one of these changes, what was found no longer counts.
#[derive(PartialEq)]
struct Premise {
    seal: String,
    /// The resource version of the KEK's own provider, whose status tells of an outage.
    home: Option<String>,
    /// Whoever takes a passphrase away relies on the other KEKs from then on.
    at_hand: usize,
}

impl Trials {
    /// They run in the background, so a KMS that hangs holds up a run only once, and briefly.
    pub(super) async fn hold(
        &self,
        context: &Arc<Context>,
        keyring: &Keyring,
        offers: &Offers,
        wake: &mut Wake,
    ) -> Failures {
        let mut outcomes = Vec::new();
        if let Some(seal) = &keyring.current {
            let candidates = offers.candidates();
            let at_hand =
                candidates.iter().filter(|it| matches!(it.1, Candidate::AtHand(_))).count();
            let mut all = self.0.lock();
            let trials = all.entry(seal.provider.clone()).or_default();
            let mut earlier = std::mem::take(trials);
            for wrap in seal.wraps.iter().filter(|wrap| !keyring.has_revoked(&wrap.kek.id)) {
                let Source::KeyObject(object) = &wrap.kek.source else { continue };
                let home = home(&context.world, object, &wrap.kek.id);
                let every = home.as_ref().and_then(|it| it.spec.as_ref().ok()?.check_every().ok());
                let every = every.unwrap_or(WITHOUT_A_HOME);
                let home = home.map(|view| view.resource_version.clone());
                let premise = Premise { seal: seal.id.clone(), home, at_hand };
                let trial = match earlier.remove(&wrap.kek.id).filter(|it| it.premise == premise) {
                    Some(trial) if !trial.is_due(every, wake.now) => trial,
                    last => Trial::begin(context, seal, wrap, premise, last, wake.now),
                };
                // One that outlasts its period is looked at again too.
                if wake.reached(trial.began_at + every) {
                    wake.reached(wake.now + every);
                }
                outcomes.push((wrap.kek.id.clone(), trial.outcome.subscribe()));
                trials.insert(wrap.kek.id.clone(), trial);
            }
        }
        let waits = outcomes.into_iter().map(|(id, mut outcome)| async move {
            let _ = timeout(PAUSE.into(), outcome.wait_for(Option::is_some)).await;
            let outcome = outcome.borrow().clone();
            let silent = || Err(Problem::new(Reason::KekUnavailable, "it has not answered yet"));
            Some((id, outcome.unwrap_or_else(silent).err()?))
        });
        futures::future::join_all(waits).await.into_iter().flatten().collect()
    }

    pub(crate) fn stop(&self, provider: &str) {
        self.0.lock().remove(provider);
    }
}

impl Trial {
    fn begin(
        context: &Arc<Context>,
        seal: &Arc<Seal>,
        wrap: &Wrap,
        premise: Premise,
        last: Option<Self>,
        now: Timestamp,
    ) -> Self {
        let outcome = watch::Sender::new(last.and_then(|last| last.outcome.borrow().clone()));
        let (world, context) = (context.world.clone(), Arc::downgrade(context));
        let (seal, wrap, sender) = (seal.clone(), wrap.clone(), outcome.clone());
        let task = tokio::spawn(async move {
            let found = Some(world.custody().try_kek(&seal, &wrap).await);
            let is_news = sender.send_replace(found.clone()) != found;
            if let Some(context) = context.upgrade().filter(|_| is_news) {
                context.providers.push(&ObjectRef::cluster(&seal.provider), Urgency::Routine);
            }
        });
        Self { premise, began_at: now, outcome, task }
    }

    fn is_due(&self, every: Duration, now: Timestamp) -> bool {
        let works = matches!(*self.outcome.borrow(), Some(Ok(())));
        self.task.is_finished() && now >= self.began_at + if works { every } else { PAUSE }
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The provider that holds a KEK.
fn home(world: &World, object: &ObjectRef, id: &str) -> Option<Arc<ProviderView>> {
    let stored = world.ledgers.linked(Link::owner(object));
    let version = stored.iter().flat_map(|stored| &stored.record).find_map(|it| it.version(id))?;
    world.catalog.providers.get(&ObjectRef::cluster(&version.key.provider))
}

/// How long a run waits for a first outcome, and the least time before a failure is tried again.
const PAUSE: Duration = Duration::seconds(3);
const WITHOUT_A_HOME: Duration = Duration::seconds(120);
