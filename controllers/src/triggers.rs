//! Listens to the caches, and queues a pass for each object that a change concerns.

use std::sync::Arc;

use keywright_crds::names;
use keywright_keys::{
    ObjectRef, RevokeRequest, jwks::UNION_CONFIG_MAP, ledger::Ledger, profile::History,
};
use keywright_store::{
    Credentials, Kept, KeyObjectView, Link, NamespaceView, PolicyView, ProfileView, ProviderView,
    Published, StoreView, Stored,
};
use tokio::time::Instant;

use crate::{
    Context,
    key_object::{ExportedSecret, OfferedSecret},
    queue::Urgency::{self, Routine, Urgent},
};

/// Listens to every cache, and then announces what is in them already.
pub(crate) fn install(context: &Arc<Context>) {
    let (world, catalog) = (&context.world, &context.world.catalog);
    catalog.namespaces.listen_for(context, Context::namespace_changed);
    catalog.providers.listen_for(context, Context::provider_changed);
    catalog.key_objects.listen_for(context, Context::key_object_changed);
    catalog.profiles.listen_for(context, Context::profile_changed);
    catalog.stores.listen_for(context, Context::store_changed);
    catalog.policies.listen_for(context, Context::policy_changed);
    world.allowances.records.listen_for(context, |context, old, new| {
        new.or(old).iter().for_each(|stored| context.key_objects.push(&stored.owner, Routine))
    });
    world.identities.listen_for(context, |context, old, new| {
        new.or(old).iter().for_each(|stored| context.stores.push(&stored.owner, Routine))
    });
    world.backends.secrets.listen_for(context, Context::credentials_changed);
    world.keyrings.listen_for(context, |context, old, new| {
        new.or(old).iter().for_each(|stored| context.providers.push(&stored.owner, Routine))
    });
    world.ledgers.listen_for(context, Context::ledger_changed);
    world.histories.listen_for(context, Context::history_changed);
    world.certificates.listen_for(context, |context, old, new| {
        if let Some(owner) = new.or(old).map(|stored| &stored.owner) {
            context.key_objects.push(owner, Routine);
            let view = context.world.catalog.key_objects.get(owner);
            context.wake_profiles_of(owner, view.as_deref(), Routine);
        }
    });
    context.config_maps.listen_for(context, Context::config_map_changed);
    context.offered.listen_for(context, Context::offered_secret_changed);
    context.exported.listen_for(context, Context::exported_secret_changed);

    catalog.providers.all().iter().for_each(|view| context.providers.push(&view.object, Routine));
    context.count_violations();
    for stored in world.allowances.records.all() {
        context.key_objects.push(&stored.owner, Routine);
    }
    for view in catalog.key_objects.all() {
        context.key_object_changed(None, Some(&view));
    }
    for view in catalog.profiles.all() {
        context.profiles.push(&view.object, if view.revoke.is_empty() { Routine } else { Urgent });
    }
    world.histories.all().iter().for_each(|stored| context.profiles.push(&stored.owner, Routine));
    // The last leader may have written a ConfigMap and no history, for a profile that is gone now.
    for map in context.config_maps.all() {
        map.owner.iter().for_each(|owner| context.profiles.push(owner, Routine));
        context.wake_if_unattended_union(&map);
    }
}

impl Context {
    /// Wakes the profiles that name a KeyObject, select it, or still have keys of it.
    pub(crate) fn wake_profiles_of(
        &self,
        object: &ObjectRef,
        view: Option<&KeyObjectView>,
        urgency: Urgency,
    ) {
        for profile in view.iter().flat_map(|view| self.world.catalog.profiles_of(view)) {
            self.profiles.push(&profile.object, urgency);
        }
        for history in self.world.histories.linked(Link::key_object(object)) {
            self.profiles.push(&history.owner, urgency);
        }
    }

    /// Wakes the profiles of a namespace, those that are deleted and linger included.
    pub(crate) fn wake_profiles_in(&self, namespace: &str) {
        self.world
            .catalog
            .profiles
            .within(namespace)
            .iter()
            .for_each(|view| self.profiles.push(&view.object, Routine));
        self.world
            .histories
            .linked(Link::Home(namespace))
            .iter()
            .for_each(|stored| self.profiles.push(&stored.owner, Routine));
    }

    /// Wakes the profiles whose histories list a store.
    pub(crate) fn wake_profiles_at(&self, store: &str) {
        for stored in self.world.histories.linked(Link::store(store)) {
            self.profiles.push(&stored.owner, Routine);
        }
    }

    fn policy_changed(&self, old: Option<&PolicyView>, new: Option<&PolicyView>) {
        self.count_violations();
        if old.zip(new).is_none_or(|(old, new)| !old.asks_the_same_as(new)) {
            let catalog = &self.world.catalog;
            catalog
                .key_objects
                .all()
                .iter()
                .for_each(|it| self.key_objects.push(&it.object, Routine));
            catalog.profiles.all().iter().for_each(|it| self.profiles.push(&it.object, Routine));
        }
    }

    fn count_violations(&self) {
        let policies = self.world.catalog.policies.all();
        policies.iter().for_each(|view| self.policies.push(&view.object, Routine));
    }

    /// A place under `maxKeyObjects` may have come free.
    fn wake_refused_in(&self, namespace: &str) {
        let catalog = &self.world.catalog;
        if catalog.policies_of(namespace).iter().any(|policy| policy.max_key_objects.is_some()) {
            let views = catalog.key_objects.within(namespace).into_iter();
            let refused = views.filter(|it| it.status.health.get("PolicyViolation").is_some());
            refused.for_each(|view| self.key_objects.push(&view.object, Routine));
        }
    }

    fn store_changed(&self, old: Option<&StoreView>, new: Option<&StoreView>) {
        let Some(view) = new.or(old) else { return };
        self.stores.push(&view.object, Routine);
        if old.zip(new).is_none_or(|(old, new)| !old.asks_the_same_as(new)) {
            self.wake_profiles_at(&view.object.name);
        }
    }

    /// How urgent a change to an object is, by what it revoked before and revokes now.
    fn urgency(&self, old: Option<&[RevokeRequest]>, new: Option<&[RevokeRequest]>) -> Urgency {
        if old == new || new.is_none_or(<[_]>::is_empty) {
            return Routine;
        }
        self.right_of_way.claim(Instant::now());
        Urgent
    }

    fn namespace_changed(&self, old: Option<&NamespaceView>, new: Option<&NamespaceView>) {
        let Some(namespace) = new.or(old).filter(|_| old != new) else { return };
        self.namespaces.push(&ObjectRef::cluster(&namespace.name), Routine);
        self.count_violations();
        if new.is_none() {
            self.unions.forget(&namespace.name);
        }
        self.world
            .catalog
            .key_objects
            .within(&namespace.name)
            .iter()
            .for_each(|view| self.key_objects.push(&view.object, Routine));
        self.wake_profiles_in(&namespace.name);
        if old.into_iter().chain(new).any(|namespace| !namespace.accept_from.is_empty()) {
            self.world
                .catalog
                .profiles
                .linked(Link::Copies)
                .iter()
                .for_each(|view| self.profiles.push(&view.object, Routine));
            let copies = self.config_maps.within(&namespace.name);
            copies
                .iter()
                .flat_map(|copy| &copy.owner)
                .for_each(|owner| self.profiles.push(owner, Routine));
        }
    }

    fn provider_changed(&self, old: Option<&ProviderView>, new: Option<&ProviderView>) {
        let Some(provider) = new.or(old) else { return };
        self.providers.push(&provider.object, Routine);
        if old.zip(new).is_none_or(|(old, new)| !old.asks_the_same_as(new)) {
            self.wake_sealers();
            let uses_it = |view: &&Arc<KeyObjectView>| {
                view.spec.as_ref().is_ok_and(|spec| {
                    spec.provider().is_ok_and(|name| name == provider.object.name)
                })
            };
            self.world
                .catalog
                .key_objects
                .all()
                .iter()
                .filter(uses_it)
                .for_each(|view| self.key_objects.push(&view.object, Routine));
        }
    }

    fn credentials_changed(&self, old: Option<&Credentials>, new: Option<&Credentials>) {
        self.wake_sealers();
        let name = new.or(old).map(|secret| secret.name.as_str());
        for view in self.world.catalog.providers.all() {
            if view.spec.as_ref().is_ok_and(|spec| spec.secret() == name) {
                self.providers.push(&view.object, Routine);
            }
        }
        for view in self.world.catalog.stores.all() {
            if view.spec.as_ref().is_ok_and(|spec| spec.secret() == name) {
                self.stores.push(&view.object, Routine);
            }
        }
    }

    fn key_object_changed(&self, old: Option<&KeyObjectView>, new: Option<&KeyObjectView>) {
        let Some(view) = new.or(old) else { return };
        let urgency = self.urgency(old.map(|old| &*old.revoke), new.map(|new| &*new.revoke));
        if old.zip(new).is_none_or(|(old, new)| !old.asks_the_same_as(new)) {
            // Profiles follow once the ledger has, so that they see both changes as one.
            self.rings.queue_profiles_after_pass(&view.object);
            old.into_iter().chain(new).for_each(|view| self.wake_other_end_of_rename(view));
            self.count_violations();
            self.wake_sealers();
            if let Some(old) = old {
                if new.is_none_or(|new| new.deleting || new.spec.is_err() && old.spec.is_ok()) {
                    self.wake_refused_in(&old.object.namespace);
                }
                self.world
                    .catalog
                    .rivals(old)
                    .iter()
                    .for_each(|rival| self.key_objects.push(&rival.object, Routine));
                if new.is_none_or(|new| new.labels != old.labels) {
                    self.wake_profiles_of(&old.object, Some(old), Routine);
                }
            }
        }
        self.key_objects.push(&view.object, urgency);
    }

    fn wake_other_end_of_rename(&self, view: &KeyObjectView) {
        let (index, source) = (self.world.index(), self.world.index().source_of(view));
        for heir in source.iter().chain([&view.object]).flat_map(|it| index.heirs_of(it)) {
            self.rings.queue_profiles_after_pass(&heir.object);
            self.key_objects.push(&heir.object, Routine);
        }
        source.iter().for_each(|source| self.key_objects.push(source, Routine));
    }

    fn profile_changed(&self, old: Option<&ProfileView>, new: Option<&ProfileView>) {
        let Some(view) = new.or(old) else { return };
        let urgency = self.urgency(old.map(|old| &*old.revoke), new.map(|new| &*new.revoke));
        self.profiles.push(&view.object, urgency);
        let is_the_same = |(old, new): (&ProfileView, &ProfileView)| {
            old.asks_the_same_as(new) && old.breaks_a_policy() == new.breaks_a_policy()
        };
        if !old.zip(new).is_some_and(is_the_same) {
            self.count_violations();
            for spec in old.into_iter().chain(new).flat_map(|view| &view.spec) {
                let referenced = self.world.catalog.referenced(&view.object.namespace, spec);
                referenced.iter().for_each(|(object, _)| self.key_objects.push(object, Routine));
                let sharers = self.world.index().kid_sharers(&view.object, spec);
                sharers.iter().for_each(|profile| self.profiles.push(profile, Routine));
            }
        }
    }

    fn ledger_changed(&self, old: Option<&Stored<Ledger>>, new: Option<&Stored<Ledger>>) {
        let Some(stored) = new.or(old) else { return };
        let revoked = |stored: Option<&Stored<Ledger>>| {
            stored
                .iter()
                .flat_map(|stored| &stored.record)
                .flat_map(|ledger| &ledger.versions)
                .flat_map(|version| &version.revocation)
                .count()
        };
        let is_emptied = |it: &Stored<Ledger>| it.record.as_ref().is_ok_and(Ledger::is_emptied);
        let urgency = if revoked(new) > revoked(old) { Urgent } else { Routine };
        self.key_objects.push(&stored.owner, Routine);
        self.wake_sealers();
        if has_other_names(old, new) {
            old.into_iter().chain(new).for_each(|stored| self.wake_after_rename(stored));
        }
        // Another object may have been warned that this one has left keys under its Key ID.
        let key_ids =
            stored.record.iter().flat_map(|ledger| &ledger.key_id).flat_map(|it| it.parse());
        for key_id in key_ids.filter(|_| new.is_none_or(is_emptied)) {
            let heirs = self.world.catalog.claimants(&stored.owner.namespace, &key_id);
            heirs.iter().for_each(|heir| self.key_objects.push(&heir.object, Routine));
        }
        let versions =
            stored.record.iter().flat_map(|ledger| &ledger.versions).filter(|_| urgency == Urgent);
        for mark in versions
            .filter(|version| version.revocation.is_some())
            .filter_map(|version| version.key_mark())
        {
            self.world
                .ledgers
                .linked(Link::HasImported(mark))
                .iter()
                .for_each(|twin| self.key_objects.push(&twin.owner, Urgent));
        }
        if urgency == Urgent {
            let versions = stored.record.iter().flat_map(|ledger| &ledger.versions);
            let revoked = versions.filter(|version| version.revocation.is_some());
            self.unions.bar(revoked.map(|version| version.key.id.clone()));
            let unrecorded = std::mem::take(&mut *self.unrecorded.lock());
            unrecorded.iter().for_each(|profile| self.profiles.push(profile, Routine));
        }
        self.wake_profiles_of(
            &stored.owner,
            self.world.catalog.key_objects.get(&stored.owner).as_deref(),
            urgency,
        );
    }

    fn wake_after_rename(&self, stored: &Stored<Ledger>) {
        let (catalog, owner) = (&self.world.catalog, &stored.owner);
        let former = stored.record.iter().flat_map(|ledger| &ledger.renamed_from);
        let former = former.map(|name| ObjectRef::new(&owner.namespace, name));
        let heirs = catalog.renamed_from(owner).into_iter().map(|heir| heir.object.clone());
        former
            .chain(heirs)
            .chain([owner.clone()])
            .for_each(|it| self.key_objects.push(&it, Routine));
        self.wake_profiles_of(owner, None, Routine);
    }

    fn history_changed(&self, old: Option<&Stored<History>>, new: Option<&Stored<History>>) {
        if let Some(new) = new {
            let place = ObjectRef::new(&self.world.namespace, &new.secret);
            let is_back = match old {
                Some(old) => new.is_older_than(old),
                None => !self.world.histories.is_as_put(&place),
            };
            if is_back {
                self.unions.resume(self, &new.owner);
            }
        }
        // A peer's revocation reaches the key's ring by way of the history.
        let from_peers = |stored: Option<&Stored<History>>| {
            let histories = stored.into_iter().flat_map(|stored| &stored.record);
            histories.filter(|it| !it.stores.is_empty()).map(|it| it.revoked.len()).sum::<usize>()
        };
        let urgency =
            if old.is_some() && from_peers(new) > from_peers(old) { Urgent } else { Routine };
        for stored in old.into_iter().chain(new) {
            self.profiles.push(&stored.owner, Routine);
            stored
                .record
                .iter()
                .flat_map(Kept::key_objects)
                .for_each(|object| self.key_objects.push(object, urgency));
        }
    }

    fn offered_secret_changed(&self, old: Option<&OfferedSecret>, new: Option<&OfferedSecret>) {
        let Some(secret) = new.or(old).map(|secret| &secret.object) else { return };
        for view in
            self.world.catalog.key_objects.linked(Link::Imports(&secret.namespace, &secret.name))
        {
            self.key_objects.push(&view.object, Routine);
        }
    }

    fn exported_secret_changed(&self, old: Option<&ExportedSecret>, new: Option<&ExportedSecret>) {
        old.into_iter()
            .chain(new)
            .flat_map(|secret| &secret.owner)
            .for_each(|owner| self.key_objects.push(owner, Routine));
    }

    fn config_map_changed(&self, old: Option<&Published>, new: Option<&Published>) {
        if let Some(map) = new.or(old).filter(|map| map.object.name == names::CA) {
            self.namespaces.push(&ObjectRef::cluster(&map.object.namespace), Routine);
        }
        old.into_iter()
            .chain(new)
            .flat_map(|map| &map.owner)
            .for_each(|owner| self.profiles.push(owner, Routine));
        let union = new.or(old).filter(|map| map.object.name == UNION_CONFIG_MAP);
        if let Some(union) =
            union.filter(|union| !self.unions.expects(&union.object.namespace, new))
        {
            self.wake_profiles_in(&union.object.namespace);
        }
        new.into_iter().for_each(|map| self.wake_if_unattended_union(map));
    }

    fn wake_if_unattended_union(&self, map: &Published) {
        let (world, namespace) = (&self.world, &map.object.namespace);
        if map.object.name == UNION_CONFIG_MAP
            && world.catalog.profiles.within(namespace).is_empty()
            && world.histories.linked(Link::Home(namespace)).is_empty()
        {
            self.profiles.push(&ObjectRef::new(namespace, crate::profile::NO_PROFILE), Routine);
        }
    }
}

/// Whether a ledger has come, gone or changed its names.
fn has_other_names(old: Option<&Stored<Ledger>>, new: Option<&Stored<Ledger>>) -> bool {
    let names = |it: &Stored<Ledger>| {
        (it.owner.clone(), it.record.as_ref().ok().and_then(|it| it.renamed_from.clone()))
    };
    old.map(names) != new.map(names)
}
