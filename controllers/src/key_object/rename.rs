//! Hands a deleted KeyObject's keys to the one that is renamed from it. One write of the ledger
//! does it, so the keys always have exactly one owner.

use std::sync::Arc;

use keywright_crds::Verdict;
use keywright_keys::{Duration, ObjectRef, Problem, Reason, Timestamp, ledger::Ledger};
use keywright_store::{Error, Kept, Link, Stored};

use super::{ExportedSecret, Pass};

impl Pass<'_> {
    /// Returns why the object has no keys yet, if it waits for another's.
    pub(super) async fn inherit(&self) -> Result<Option<Verdict>, Error> {
        let (world, view) = (&self.context.world, &self.view);
        let Some(source) = world.index().source_of(view).filter(|_| !view.deleting) else {
            return Ok(None);
        };
        let own = world.index().lookup::<Ledger>(
            &view.object,
            &self.namespace.uid,
            view.stamp.as_deref(),
        );
        let left = world.index().lookup::<Ledger>(&source, &self.namespace.uid, None);
        if !own.own.is_empty() || view.stamp.is_some() {
            // A backup from before the rename brings a copy back, which would miss revocations.
            let is_ours = |id: &str| {
                view.stamp.as_deref() == Some(id)
                    || own.own.iter().flat_map(|it| &it.record).any(|it| it.header.answers_to(id))
            };
            for stored in left.own.iter().chain(&left.earlier).filter(|it| is_ours(&it.id)) {
                self.take(stored).await?;
            }
            return Ok(None);
        }
        let seen = world.catalog.key_objects.get(&source);
        let stalled =
            |reason, message: String| Ok(Some(Verdict::Stalled(Problem::new(reason, message))));
        let (name, ours) = (&source.name, &view.object.name);
        if self.is_in_a_cycle() {
            let message = "renamedFrom leads back to this object; remove it from one of them";
            return stalled(Reason::RenameConflict, message.into());
        }
        if let Some(first) =
            world.index().heirs_of(&source).first().filter(|it| it.object != view.object)
        {
            let first = &first.object.name;
            let message =
                format!("{first} is renamed from {name} too, and is older; delete one of them");
            return stalled(Reason::RenameConflict, message);
        }
        if seen.as_ref().is_some_and(|it| !it.deleting) {
            let message = match view.renamed_from() {
                Some(_) => format!("it takes the keys of {name} once that is deleted"),
                None => format!(
                    "{name} was renamed from {ours}, and gives the keys back once it is deleted; for \
                     new keys, remove its renamedFrom"
                ),
            };
            return Ok(Some(Verdict::Reconciling(Problem::new(Reason::AwaitingRename, message))));
        }
        if let Some(problem) = left.fault() {
            return Ok(Some(Verdict::Stalled(problem)));
        }
        let ledgers = || left.own.iter().flat_map(|stored| &stored.record);
        if ledgers().all(Ledger::is_emptied) {
            let message = format!(
                "spec.renamedFrom: no keys are left under the name {name}; restore them, or remove \
                 the field to get new ones"
            );
            return stalled(Reason::RenameSourceNotFound, message);
        }
        if ledgers().any(|ledger| !world.index().keks_in_use(ledger).is_empty()) {
            let message = format!(
                "{name} is a KEK, which seals find by its name; apply it again, and first give its \
                 KeyProvider another KEK"
            );
            return stalled(Reason::KekInUse, message);
        }
        world.cluster_api().confirm(view, &self.namespace).await?;
        world.cluster_api().recheck(&source, seen.as_deref()).await?;
        for stored in &left.own {
            self.take(stored).await?;
        }
        self.context.events.normal(view, "Renamed", &format!("it has taken the keys of {name}"));
        Ok(None)
    }

    /// The ledger goes last, so that after a crash the rest is found again.
    async fn take(&self, stored: &Arc<Stored<Ledger>>) -> Result<(), Error> {
        let (world, heir) = (&self.context.world, &self.view.object);
        let mut ledger = stored.record.clone().map_err(Error::Record)?;
        let neighbours = world.ledgers.linked(Link::Home(&heir.namespace));
        for volume in neighbours.iter().filter(|it| ledger.has_volume(&it.id)) {
            let mut renamed = volume.record.clone().map_err(Error::Record)?;
            renamed.rename(&heir.name);
            world.cluster_api().save(Some(volume), &renamed).await?;
        }
        for stored in world.certificates.linked(Link::owner(&stored.owner)) {
            if let Some(mut certificate) =
                stored.record.clone().ok().filter(|it| it.belongs_to(&ledger))
            {
                certificate.header.owner = heir.clone();
                world.cluster_api().save(Some(&stored), &certificate).await?;
            }
        }
        ledger.rename(&heir.name);
        ledger.renamed_from = self.view.renamed_from().map(|source| source.name.to_string());
        world.cluster_api().save(Some(stored), &ledger).await.map(drop)
    }

    /// Moves a renamed ledger to a Secret of its new name, since a new object may need the old one.
    /// A crash leaves two copies, which the next pass merges.
    pub(super) async fn free_former_name(&self) -> Result<(), Error> {
        let (world, object, uid) = (&self.context.world, &self.view.object, &self.namespace.uid);
        let lookup = world.index().lookup::<Ledger>(object, uid, self.view.stamp.as_deref());
        let [stored] = &lookup.own[..] else { return Ok(()) };
        let is_misnamed = stored.secret.ends_with(uid.as_str())
            && stored.secret != Ledger::secret_name(object, uid)
            && lookup.bound(uid).is_some();
        if let Some(ledger) = stored.record.as_ref().ok().filter(|_| is_misnamed) {
            world.cluster_api().save(None, ledger).await?;
            world.cluster_api().delete(stored).await?;
        }
        Ok(())
    }

    fn is_in_a_cycle(&self) -> bool {
        let next = |object: &ObjectRef| {
            let view = self.context.world.catalog.key_objects.get(object);
            view.filter(|it| it.stamp.is_none())?.renamed_from()
        };
        let chain = std::iter::successors(self.view.renamed_from(), next);
        chain.take(64).any(|object| object == self.view.object)
    }

    /// Until when a deleted object's keys are not destroyed, since an heir may want them.
    pub(super) fn spared_until(&self) -> Option<Timestamp> {
        let (world, grace) = (&self.context.world, self.context.margins.rename_grace());
        let deleted_at = self.view.deleted_at.filter(|_| !self.namespace.terminating)?;
        match world.index().heirs_of(&self.view.object).is_empty() && !self.is_copy_of_renamed() {
            true => Some(deleted_at + grace).filter(|until| *until > world.now()),
            false => Some(world.now() + Duration::seconds(30)),
        }
    }

    /// Whether its ledger is a copy from before a rename, as a restore of etcd brings back.
    fn is_copy_of_renamed(&self) -> bool {
        let (ledgers, object) = (&self.context.world.ledgers, &self.view.object);
        let own = ledgers.linked(Link::owner(object));
        let renamed = ledgers.linked(Link::renamed_from(&object.namespace, &object.name));
        renamed.iter().flat_map(|it| &it.record).any(|later| {
            later.header.owner != *object
                && !later.is_emptied()
                && own.iter().any(|it| later.header.answers_to(&it.id))
        })
    }

    /// Its exported Secrets, and those that its source has left.
    pub(super) fn exported_secrets(&self) -> Vec<Arc<ExportedSecret>> {
        let source = self.view.renamed_from().filter(|source| self.has_left(source));
        let owners = source.iter().chain([&self.view.object]);
        owners.flat_map(|owner| self.context.exported.linked(Link::owner(owner))).collect()
    }

    /// Whether a KeyObject is gone and has left no keys, so that its exported Secret is nobody's.
    pub(super) fn has_left(&self, object: &ObjectRef) -> bool {
        let world = &self.context.world;
        object.namespace == self.view.object.namespace
            && world.catalog.key_objects.get(object).is_none_or(|view| view.deleting)
            && world.ledgers.linked(Link::owner(object)).is_empty()
    }
}
