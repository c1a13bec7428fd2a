//! Removes revoked keys from a profile's ConfigMaps when its history cannot be read or its pass has
//! failed. It never adds a key, so it is safe even with an old view.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use keywright_crds::rules;
use keywright_keys::{
    Header, ObjectRef, Problem, Reason, Revocation,
    jwks::{self, UNION_CONFIG_MAP},
    profile::{self, Desired, History, Input, Observed},
};
use keywright_store::{Error, Link, Published};

use super::{Pass, share::Share, union::kids_in};
use crate::{
    Context,
    config_maps::{JWKS, Target, UNION},
};

impl Context {
    /// The profiles of a namespace that have had a history, which is missing or unreadable.
    pub(super) fn awaiting_history(&self, namespace: &str) -> Vec<ObjectRef> {
        let (profiles, histories) = (&self.world.catalog.profiles, &self.world.histories);
        let living = profiles.within(namespace).into_iter().map(|view| view.object.clone());
        let recorded = histories.linked(Link::Home(namespace)).into_iter();
        let all = living.chain(recorded.map(|stored| stored.owner.clone()));
        all.filter(|profile| self.awaits_history(profile)).collect()
    }

    /// A ConfigMap that names some other profile proves nothing: anyone can make one.
    pub(crate) fn awaits_history(&self, profile: &ObjectRef) -> bool {
        let world = &self.world;
        let is_stamped = world.catalog.profiles.get(profile).is_some_and(|it| it.stamp.is_some());
        let is_unreadable =
            || world.histories.linked(Link::owner(profile)).iter().any(|it| it.record.is_err());
        (is_stamped || is_unreadable()) && world.index().history_of(profile).is_none()
    }

    /// A profile's revoked kids: by what is left of its history, by the ledgers, and by the requests
    /// as they stand.
    pub(crate) fn revoked_kids(&self, object: &ObjectRef) -> BTreeMap<String, Revocation> {
        let (world, now) = (&self.world, self.world.now());
        let stored = world.histories.linked(Link::owner(object));
        let known = stored.iter().flat_map(|stored| &stored.record).cloned();
        let known = known.reduce(|mut all, other| {
            all.merge(&other);
            all
        });
        let blank = || {
            let site = world.index().site(&*world.catalog.namespace(&object.namespace)?);
            Some(History::new(Header::new(String::new(), object.clone(), site)))
        };
        let is_known = known.is_some();
        let Some(history) = known.or_else(blank) else { return BTreeMap::new() };
        let view = world.catalog.profiles.get(object);
        let view = view.as_deref();
        let spec = view.and_then(|view| view.spec.as_ref().ok());
        let usable = view.and_then(|view| world.catalog.usable_profile(view));
        let sources = world.index().sources(&object.namespace, spec, Some(&history));
        let selection = usable.as_ref().map(|usable| sources.select(usable)).unwrap_or_default();
        let input = Input {
            wish: usable
                .as_ref()
                .map_or(Desired::Unknown, |usable| Desired::Publish(usable, &selection)),
            owners: &sources.owners(),
            revoke: view.map_or(&[], |view| &view.revoke),
            neighbours: &[],
            copy_to: &[],
            at_home: true,
            observed: &Observed::new(),
            margins: self.margins,
            now,
        };
        let listed = profile::with_revocations(&history, input).revoked.into_iter();
        // With neither a history nor a ledger, a request can still name a kid outright. Another
        // namespace's request counts only where it is known to be about that namespace's key.
        let local = input.owners.iter().filter(|it| it.object.namespace == object.namespace);
        let requests =
            local.flat_map(|owner| owner.revoke).chain(input.revoke).filter(|_| !is_known);
        let named = requests.map(|request| (request.target().to_owned(), request.granted(now)));
        named.chain(listed.map(|item| (item.kid, item.revocation))).collect()
    }

    /// The kids of a ConfigMap whose keys some ledger has revoked.
    async fn revoked_in(&self, map: Arc<Published>) -> Result<BTreeMap<String, Revocation>, Error> {
        let (map, index) = (self.in_full(map).await?, self.world.index());
        let revoked = jwks::by_kid(&map.files).into_iter().filter_map(|(kid, jwk)| {
            let (key, _) = keywright_keyfile::public_keys(jwk.as_bytes()).ok()?.pop()?;
            Some((kid, index.revocation_of(&key)?))
        });
        Ok(revoked.collect())
    }

    /// Takes the keys with these kids out of a ConfigMap as it is.
    pub(super) async fn strike(
        &self,
        map: Arc<Published>,
        revoked: &BTreeMap<String, Revocation>,
    ) -> Result<(), Problem> {
        let (object, owner) = (map.object.clone(), map.owner.clone());
        let struck = async {
            let map = self.in_full(map).await.map_err(|error| error.to_string())?;
            let Some(files) = jwks::without(&map.files, revoked) else { return Ok(()) };
            let (kind, owner) = (if owner.is_some() { JWKS } else { UNION }, owner.as_ref());
            // The cache may have moved on since these files were read.
            let cached = self.config_maps.get(&object);
            let has_changed = cached.is_none_or(|it| it.resource_version != map.resource_version);
            let target = Target { has_changed, ..Target::new(&object, kind, owner) };
            let written = self.write_config_map(target, &files, false).await;
            written.map_err(|error| error.to_string())?.map(drop).map_err(|failure| failure.message)
        };
        struck.await.map_err(|why| {
            let message =
                format!("the ConfigMap {object} keeps a revoked key, and cannot be written: {why}");
            Problem::new(Reason::CopyUnwritable, message)
        })
    }
}

impl Pass<'_> {
    /// With no history to go by, revoked keys leave and the union keeps the rest.
    pub(super) async fn keep_in_union(&mut self) -> Result<(), Error> {
        let Some(namespace) = self.namespace.clone() else { return Ok(()) };
        self.strike_unrecorded().await?;
        let mut kids = BTreeSet::new();
        if self.context.awaits_history(self.object) {
            let revoked = self.strike_revoked().await;
            let union = self.context.config_maps.get(&self.union());
            let in_union: BTreeSet<String> =
                union.iter().flat_map(|it| kids_in(&it.files)).collect();
            for map in
                self.config_maps().into_iter().filter(|it| it.object.namespace == namespace.name)
            {
                let map = self.context.in_full(map).await?;
                let own = kids_in(&map.files);
                kids.extend(own.filter(|kid| in_union.contains(kid) && !revoked.contains_key(kid)));
            }
        }
        let (context, share) = (self.context, (!kids.is_empty()).then_some(Share::Kids(kids)));
        let name = &self.object.name;
        let written =
            context.unions.publish(context, &namespace, name, share, &mut self.permit).await?;
        self.retry |= written.is_err();
        Ok(())
    }

    /// A first pass that fails leaves ConfigMaps that no history lists, and the profile may name
    /// other keys by now. They cannot be deleted, since a restore may yet bring their history. So
    /// each key in them is looked up in the ledgers.
    async fn strike_unrecorded(&mut self) -> Result<(), Error> {
        let (context, maps) = (self.context, self.config_maps());
        if maps.is_empty() {
            return Ok(());
        }
        context.unrecorded.lock().insert(self.object.clone());
        let mut revoked = BTreeMap::new();
        for map in maps {
            revoked.extend(context.revoked_in(map).await?);
        }
        self.strike_everywhere(&revoked).await;
        Ok(())
    }

    /// A former leader's write may land late, and make a ConfigMap again that the history has given up.
    pub(super) async fn strike_unlisted(&mut self) -> Result<(), Error> {
        if !self.config_maps().is_empty() {
            self.strike_revoked().await;
            self.strike_unrecorded().await?;
        }
        Ok(())
    }

    /// The same for a union in a namespace that has no profile left.
    pub(super) async fn strike_unattended_union(&mut self) -> Result<(), Error> {
        let context = self.context;
        let union = context.config_maps.get(&self.union()).filter(|it| it.owner.is_none());
        let Some(union) = union else { return Ok(()) };
        context.unrecorded.lock().insert(self.object.clone());
        let revoked = context.revoked_in(union.clone()).await?;
        if !revoked.is_empty()
            && let Err(problem) = context.strike(union, &revoked).await
        {
            tracing::warn!("{}", problem.message);
            self.retry = true;
        }
        Ok(())
    }

    /// Takes the revoked keys out of each of the profile's ConfigMaps that can be written.
    pub(super) async fn strike_revoked(&mut self) -> BTreeMap<String, Revocation> {
        let revoked = self.context.revoked_kids(self.object);
        self.strike_everywhere(&revoked).await;
        revoked
    }

    async fn strike_everywhere(&mut self, revoked: &BTreeMap<String, Revocation>) {
        if let Some(namespace) = &self.namespace {
            let is_revoked = |kid: &str| revoked.contains_key(kid);
            self.context.unions.strike(self.context, namespace, &self.object.name, is_revoked);
        }
        let union = self.context.config_maps.get(&self.union()).filter(|it| it.owner.is_none());
        let (mut maps, mut from_union) = (self.config_maps(), revoked.clone());
        // Another profile may have the same kid, and no order to drop it.
        for other in self.context.world.histories.linked(Link::Home(&self.object.namespace)) {
            let entries = other.record.iter().filter(|_| other.owner != *self.object);
            entries.flat_map(|it| &it.entries).for_each(|entry| _ = from_union.remove(&entry.kid));
        }
        from_union.retain(|kid, _| !self.context.unions.is_in_another_share(self.object, kid));
        maps.extend(union);
        for map in maps {
            let kids = if map.owner.is_some() { revoked } else { &from_union };
            if !kids.is_empty()
                && let Err(problem) = self.context.strike(map, kids).await
            {
                self.retry = true;
                self.warnings.push(problem);
            }
        }
    }

    /// Those that are marked as the profile's, in namespaces where it may have some.
    fn config_maps(&self) -> Vec<Arc<Published>> {
        let (catalog, home) = (&self.context.world.catalog, &self.object.namespace);
        let mut maps = self.context.config_maps.linked(Link::owner(self.object));
        maps.retain(|map| {
            let namespace = catalog.namespace(&map.object.namespace);
            namespace
                .is_some_and(|it| it.name == *home || rules::accepts_copies(&it.accept_from, home))
        });
        // A namespace has one copy, and a few under former names.
        let mut counts: BTreeMap<String, usize> = BTreeMap::new();
        maps.retain(|map| {
            let count = counts.entry(map.object.namespace.to_string()).or_default();
            *count += 1;
            *count <= MAX_IN_A_NAMESPACE
        });
        maps
    }

    fn union(&self) -> ObjectRef {
        ObjectRef::new(&self.object.namespace, UNION_CONFIG_MAP)
    }
}

const MAX_IN_A_NAMESPACE: usize = 8;
