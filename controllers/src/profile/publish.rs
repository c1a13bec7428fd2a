//! Carries out a profile's plan. It writes the ConfigMaps first, and then the history that says
//! they are written.

use std::sync::Arc;

use futures::StreamExt;
use keywright_crds::{SigningProfileSpec, rules};
use keywright_keys::{
    ObjectRef, RevokeRequest, Timestamp,
    jwks::{self, Files},
    profile::{self, Copy, Desired, Entry, History, Input, Observed, Plan, Role},
};
use keywright_store::{Error, Link, Published, Sources, Stored};

use super::{Pass, share::Share};
use crate::{
    Context,
    config_maps::{JWKS, Target, Written, failure},
};

/// What a history is to be brought in line with.
pub(super) struct PublishInput<'a> {
    pub wish: Desired<'a>,
    pub sources: &'a Sources,
    pub revoke: &'a [RevokeRequest],
    /// The spec, if the profile is to publish.
    pub spec: Option<&'a SigningProfileSpec>,
    /// Whether the history belongs to the present life of its namespace.
    pub at_home: bool,
}

/// A plan that has been carried out.
pub(super) struct Outcome {
    pub plan: Plan,
    /// The profile's own ConfigMap as it is now.
    pub own: Option<(String, Arc<Files>)>,
    pub is_stored: bool,
}

impl Context {
    /// A history's ConfigMaps, as verifiers may have read them.
    pub(crate) fn observe(&self, history: &History) -> Observed {
        let owner = &history.header.owner;
        let files = |copy: &Copy| match copy.role {
            Role::Union => self.unions.gap(owner).or_else(|| self.files_of(&copy.config_map)),
            Role::Own | Role::Other => self
                .config_maps
                .get(&copy.config_map)
                .filter(|map| is_ours(map, owner, copy))
                .map(|map| map.files.clone()),
        };
        history
            .copies
            .iter()
            .filter_map(|copy| Some((copy.config_map.clone(), files(copy)?)))
            .chain(self.current_stores(history).map(|store| (store, Arc::default())))
            .collect()
    }
}

impl Pass<'_> {
    pub(super) async fn publish(
        &mut self,
        stored: Option<&Arc<Stored<History>>>,
        history: &History,
        wanted: &PublishInput<'_>,
    ) -> Result<Outcome, Error> {
        let (context, world) = (self.context, &self.context.world);
        let history = &*context.without_passed_on(history);
        let home = self.namespace.clone().filter(|_| wanted.at_home);
        // A kid that is not a hash may clash with another profile's, so it is added under the
        // namespace's lock.
        let claiming = match (&home, wanted.wish) {
            (Some(home), Desired::Publish(_, selection)) if selection.claims_names(history) => {
                // Other passes wait for that lock, so this one writes the union without a pause.
                let claim = context.unions.lock_kids(context, home).await;
                Some((claim, std::mem::take(&mut self.permit)))
            }
            _ => None,
        };
        let others = claiming
            .iter()
            .flat_map(|_| world.histories.linked(Link::Home(&self.object.namespace)))
            .collect::<Vec<_>>();
        let others = others.iter().flat_map(|other| &other.record);
        let neighbours = others.filter(|other| {
            other.header.site == history.header.site && other.header.owner != *self.object
        });
        let neighbours: Vec<&Entry> = neighbours.flat_map(|other| &other.entries).collect();

        let before = context.observe(history);
        let input = Input {
            wish: wanted.wish,
            owners: &wanted.sources.owners(),
            revoke: wanted.revoke,
            neighbours: &neighbours,
            copy_to: &self.copy_to(history, wanted),
            at_home: home.is_some(),
            observed: &before,
            margins: context.margins,
            now: self.doubt.as_ref().map_or_else(|| world.now(), |doubt| doubt.earliest),
        };
        let stores = context.known_stores(history);
        let mut plan = match self.doubt {
            Some(_) => profile::plan_revocations(history, input, &stores),
            None => profile::plan_with(history, input, &stores),
        };
        let planned_from: Observed = (plan.history.copies.iter())
            .filter_map(|it| Some((it.config_map.clone(), context.files_of(&it.config_map)?)))
            .collect();
        context.check_clock(self.doubt.as_ref())?;
        if !plan.withdrawn.is_empty() {
            world.cluster_api().recheck(self.object, self.seen.as_deref()).await?;
        }
        for object in &plan.withdrawn {
            world.cluster_api().recheck(object, wanted.sources.view(object)).await?;
        }
        self.wake_at(plan.wake_at);
        let mut stored = stored.cloned();
        if plan.store_first {
            stored = Some(world.cluster_api().save(stored.as_ref(), &plan.history).await?);
        }
        if home.is_some() {
            context.unions.close_gap(self.object);
        }

        let first = match wanted.wish {
            Desired::Publish(_, selection) => jwks::active_kids(selection, input.now),
            Desired::Unknown | Desired::Deleted => Vec::new(),
        };
        let files = jwks::render(
            &plan.history,
            &plan.signing.iter().map(String::as_str).chain(first).collect::<Vec<_>>(),
        );
        let after = self.write_copies(&mut plan, &planned_from, &files, home.as_deref()).await?;
        let signing = plan.signing.as_deref();
        if self.doubt.is_none() {
            plan.history.note_published(signing, &before, &after, context.margins, world.now());
        }
        context.check_clock(self.doubt.as_ref())?;
        self.remove_strays(history, &mut plan.history, stored.as_deref()).await?;

        let planned = &plan.history;
        let is_blank = planned.entries.is_empty() && planned.revoked.is_empty();
        match &stored {
            Some(stored) if is_blank && planned.copies.is_empty() && planned.stores.is_empty() => {
                world.cluster_api().delete(stored).await?
            }
            None if is_blank => {}
            _ => stored = Some(world.cluster_api().save(stored.as_ref(), planned).await?),
        }
        if planned.copies.is_empty() && wanted.at_home {
            self.strike_unlisted().await?;
        }
        if self.doubt.is_none() && wanted.at_home {
            context.note_taken_in(planned, &stores);
        }
        let own =
            planned.copies.iter().find(|copy| copy.role == Role::Own).map(|copy| &copy.config_map);
        let own = own.and_then(|own| Some((own.name.to_string(), after.get(own)?.clone())));
        Ok(Outcome { plan, own, is_stored: stored.is_some() })
    }

    /// The other namespaces that get a copy.
    fn copy_to(&self, history: &History, wanted: &PublishInput<'_>) -> Vec<String> {
        let (world, home) = (&self.context.world, &self.object.namespace);
        let candidates = match wanted.spec {
            Some(spec)
                if spec
                    .publish
                    .as_ref()
                    .is_none_or(|publish| publish.namespace_selector.is_none()) =>
            {
                Vec::new()
            }
            Some(spec) => world
                .catalog
                .namespaces
                .all()
                .into_iter()
                .filter(|namespace| spec.selects_namespace(&namespace.labels))
                .collect(),
            None => {
                // Two histories must not take turns at one ConfigMap. The living one has it.
                let living = world
                    .index()
                    .history_of(self.object)
                    .filter(|_| !wanted.at_home && self.namespace.is_some());
                let taken = living
                    .iter()
                    .flat_map(|stored| &stored.record)
                    .flat_map(|living| &living.copies);
                let taken: Vec<&ObjectRef> = taken.map(|copy| &copy.config_map).collect();
                let kept = history.copies.iter().filter(|copy| !taken.contains(&&copy.config_map));
                kept.filter_map(|copy| world.catalog.namespace(&copy.config_map.namespace))
                    .collect()
            }
        };
        let accepting = candidates.iter().filter(|namespace| {
            !namespace.terminating && rules::accepts_copies(&namespace.accept_from, home)
        });
        accepting.map(|namespace| namespace.name.clone()).filter(|name| name != home).collect()
    }

    /// Writes the profile's own ConfigMap and then the rest, notes on each copy how that went, and
    /// returns them as they are afterwards.
    async fn write_copies(
        &mut self,
        plan: &mut Plan,
        planned_from: &Observed,
        files: &Files,
        home: Option<&keywright_store::NamespaceView>,
    ) -> Result<Observed, Error> {
        let (context, object, fence) = (self.context, self.object, plan.fence);
        let history = &mut plan.history;
        let mut results = Vec::new();
        let write = async |copy: Copy| {
            let target = Target {
                object: &copy.config_map,
                kind: JWKS,
                owner: Some(object),
                uid: copy.uid.as_deref(),
                was_seen: copy.uid.is_some() || copy.failure.is_some(),
                has_changed: context.files_of(&copy.config_map).as_ref()
                    != planned_from.get(&copy.config_map),
            };
            let written: Result<Written, Error> =
                context.write_config_map(target, files, fence).await;
            (copy.config_map, written)
        };
        let with_role = |role| {
            history
                .copies
                .iter()
                .filter(|copy| history.publishes && copy.role == role)
                .cloned()
                .collect::<Vec<_>>()
        };
        for copy in with_role(Role::Own) {
            let (config_map, written) = write(copy).await;
            results.push((config_map, written?.map(Some)));
        }
        if let Some(home) = home {
            let union = context
                .unions
                .publish(
                    context,
                    home,
                    &object.name,
                    Share::of_plan(&context.world, history),
                    &mut self.permit,
                )
                .await?;
            results.push((ObjectRef::new(&home.name, jwks::UNION_CONFIG_MAP), union));
        }
        // Someone who keeps changing a copy elsewhere holds nobody up.
        let writes: Vec<_> = with_role(Role::Other).into_iter().map(&write).collect();
        let elsewhere: Vec<_> = futures::stream::iter(writes).buffer_unordered(8).collect().await;
        results.extend(elsewhere.into_iter().map(|(config_map, written)| {
            (config_map, written.unwrap_or_else(|error| Err(failure(&error))).map(Some))
        }));

        for (config_map, result) in results {
            self.retry |= result
                .as_ref()
                .is_err_and(|failure| failure.kind != profile::FailureKind::TooLarge);
            if let Some(copy) = history.copies.iter_mut().find(|copy| copy.config_map == config_map)
            {
                copy.uid = result
                    .as_ref()
                    .ok()
                    .and_then(|map| Some(map.as_ref()?.uid.clone()))
                    .or(copy.uid.take());
                copy.failure = result.err();
            }
        }
        Ok(context.observe(history))
    }

    /// Deletes the profile's ConfigMaps that no history of it lists any more. One that cannot be
    /// deleted stays listed, since it may have lost the label by which it would be found again.
    async fn remove_strays(
        &mut self,
        before: &History,
        planned: &mut History,
        stored: Option<&Stored<History>>,
    ) -> Result<(), Error> {
        let context = self.context;
        let others = context.world.histories.linked(Link::owner(self.object));
        let others =
            others.iter().filter(|other| stored.is_none_or(|stored| stored.secret != other.secret));
        let listed: Vec<&Copy> = others
            .flat_map(|other| &other.record)
            .chain([&*planned])
            .flat_map(|history| &history.copies)
            .collect();
        let was_listed =
            |map: &Published| before.copies.iter().any(|it| it.config_map == map.object);
        let mut strays = context.config_maps.linked(Link::owner(self.object));
        let is_unlisted = |copy: &&Copy| listed.iter().all(|it| it.config_map != copy.config_map);
        strays.extend(self.unwatched(before.copies.iter().filter(is_unlisted).collect()).await?);
        strays.retain(|map| {
            // A history with no copies left removes only the ConfigMaps that it had listed.
            map.kind.as_deref().is_none_or(|kind| kind == JWKS)
                && listed.iter().all(|copy| copy.config_map != map.object)
                && (!planned.copies.is_empty() || was_listed(map))
        });
        // Any namespace can make any number that claim to be this profile's. The rest wait.
        let (mut strays, unknown): (Vec<_>, Vec<_>) =
            strays.into_iter().partition(|it| was_listed(it));
        self.retry |= unknown.len() > MAX_UNKNOWN_STRAYS;
        strays.extend(unknown.into_iter().take(MAX_UNKNOWN_STRAYS));
        for map in strays {
            let Err(error) = context.delete_config_map(&map).await else { continue };
            let known = before.copies.iter().find(|it| it.config_map == map.object);
            let revoked = planned.revoked.iter().map(|it| (it.kid.clone(), it.revocation.clone()));
            self.warnings.extend(context.strike(map, &revoked.collect()).await.err());
            if planned.copies.is_empty() {
                return Err(error);
            }
            let (failure, remove_at) = (Some(failure(&error)), Some(Timestamp::UNIX_EPOCH));
            planned.copies.extend(known.cloned().map(|it| Copy {
                role: Role::Other,
                failure,
                remove_at,
                ..it
            }));
            self.retry = true;
        }
        Ok(())
    }

    /// Reads those of these ConfigMaps that the cache lacks: it may be behind, or someone has removed
    /// their labels. No revocation would reach one that no history lists.
    async fn unwatched(&self, copies: Vec<&Copy>) -> Result<Vec<Arc<Published>>, Error> {
        let mut found = Vec::new();
        for copy in copies.into_iter().filter(|it| it.role != Role::Union && it.uid.is_some()) {
            if self.context.config_maps.get(&copy.config_map).is_none() {
                let target = Target::new(&copy.config_map, JWKS, Some(self.object));
                let map = self.context.read_unwatched(target).await?;
                found.extend(map.filter(|map| {
                    is_ours(map, self.object, copy) && map.owner.iter().all(|it| it == self.object)
                }));
            }
        }
        Ok(found)
    }
}

const MAX_UNKNOWN_STRAYS: usize = 4;

fn is_ours(map: &Published, owner: &ObjectRef, copy: &Copy) -> bool {
    map.owner.as_ref() == Some(owner) || copy.uid.as_ref() == Some(&map.uid)
}
