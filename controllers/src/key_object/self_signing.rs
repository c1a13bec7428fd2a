//! Has a version sign its own certificate or its request. That is done in the background, so that a
//! slow backend delays no pass.

use std::{collections::HashMap, sync::Arc};

use keywright_keyfile::certificate::Draft;
use keywright_keys::{
    ObjectRef, Problem,
    certificate::Wanted,
    ledger::{Ledger, Version},
};
use keywright_providers::Error;
use keywright_store::World;
use parking_lot::Mutex;

use super::{Pass, key_fetch::KeyFetch};

/// What is being signed for each KeyObject.
#[derive(Default)]
pub(super) struct SelfSignings(Mutex<HashMap<ObjectRef, Vec<Running>>>);

type Running = (Job, KeyFetch<String>);

#[derive(Clone, PartialEq)]
pub(super) struct Job {
    pub version: String,
    pub wanted: Wanted,
    /// If not, it is a certificate.
    pub is_request: bool,
}

impl SelfSignings {
    /// Ends the others.
    pub(super) fn keep_only(&self, owner: &ObjectRef, jobs: &[Job]) {
        let mut all = self.0.lock();
        let mut running = all.remove(owner).unwrap_or_default();
        running.retain(|(job, _)| jobs.contains(job));
        all.extend((!running.is_empty()).then(|| (owner.clone(), running)));
    }
}

impl Pass<'_> {
    /// The PEM, or why it is not there yet. The first call starts the work.
    pub(super) fn self_signed(
        &self,
        job: &Job,
        ledger: &Ledger,
        version: &Version,
    ) -> Result<String, Problem> {
        let mut all = self.context.rings.self_signings.0.lock();
        let running = all.entry(self.view.object.clone()).or_default();
        if let Some((_, fetch)) = running.iter().find(|(known, _)| known == job) {
            return fetch.result();
        }
        let what = if job.is_request { "certificate request" } else { "certificate" };
        let doing = format!("{} is signing its {what}", version.key);
        let task = Arc::new((job.clone(), ledger.clone(), version.clone()));
        let fetch = KeyFetch::start(self.context, self.view.object.clone(), doing, move |world| {
            let task = task.clone();
            async move { Some(sign(&world, &task.0, &task.1, &task.2).await) }
        });
        let result = fetch.result();
        running.push((job.clone(), fetch));
        result
    }
}

async fn sign(
    world: &World,
    job: &Job,
    ledger: &Ledger,
    version: &Version,
) -> Result<String, Error> {
    let draft = if job.is_request { Draft::request } else { Draft::certificate };
    let draft = draft(version, &job.wanted).map_err(Error::Stall)?;
    let key = world.custody().open_key(ledger, version).await.map_err(Error::Stall)?;
    let signature = key.sign(draft.to_sign()).await?;
    draft.finish(&signature).map_err(Error::Stall)
}
