//! Takeover: gives a deleted profile's ConfigMaps to the profile that now asks for their name.
//!
//! The new profile first stores the old one's keys in its own history. Then it marks the ConfigMap
//! as its own, which tells the old history to let go. So the ConfigMap has the old keys at every
//! moment, even across a crash.

use std::{borrow::Cow, sync::Arc};

use keywright_keys::{
    ObjectRef,
    profile::{Copy, History, ProfileSpec, Role},
};
use keywright_store::{Error, ProfileView, Published, Stored};

use super::Pass;
use crate::{Context, queue::Urgency};

impl Context {
    /// Whether another profile has taken over a ConfigMap that was `owner`'s.
    pub(crate) fn has_passed_on(&self, map: &Published, owner: &ObjectRef) -> bool {
        let Some(other) = map.owner.as_ref().filter(|other| *other != owner) else { return false };
        let lists_it = |history: &History| {
            history.copies.iter().any(|copy| copy.uid.as_ref() == Some(&map.uid))
        };
        other.namespace == owner.namespace
            && (self.living(other).is_some() || self.living(owner).is_none())
            && self
                .world
                .index()
                .history_of(other)
                .is_some_and(|it| it.record.as_ref().is_ok_and(lists_it))
    }

    /// A history without the ConfigMaps that have been taken over.
    pub(super) fn without_passed_on<'a>(&self, history: &'a History) -> Cow<'a, History> {
        let has_passed_on = |copy: &Copy| {
            self.config_maps.get(&copy.config_map).is_some_and(|map| {
                copy.uid.as_ref() == Some(&map.uid)
                    && self.has_passed_on(&map, &history.header.owner)
            })
        };
        let mut history = Cow::Borrowed(history);
        if history.copies.iter().any(has_passed_on) {
            history.to_mut().copies.retain(|copy| !has_passed_on(copy));
        }
        history
    }

    /// Wakes the profiles that wait for a deleted profile's ConfigMap.
    pub(super) fn wake_successors(&self, former: &History) {
        for own in former.copies.iter().filter(|copy| copy.role == Role::Own) {
            let wants_it = |view: &&Arc<ProfileView>| {
                let name = view.spec.as_ref().map(|spec| spec.config_map(&view.object.name));
                !view.deleting && name.is_ok_and(|name| name == own.config_map.name)
            };
            let profiles = self.world.catalog.profiles.within(&own.config_map.namespace);
            for view in profiles.iter().filter(wants_it) {
                self.profiles.push(&view.object, Urgency::Routine);
            }
        }
    }

    fn living(&self, profile: &ObjectRef) -> Option<Arc<ProfileView>> {
        self.world.catalog.profiles.get(profile).filter(|view| !view.deleting)
    }
}

impl Pass<'_> {
    /// If the profile's ConfigMap is a deleted profile's, takes on what that one owes.
    pub(super) async fn take_over(
        &self,
        spec: &ProfileSpec,
        history: &mut History,
        stored: &mut Option<Arc<Stored<History>>>,
    ) -> Result<(), Error> {
        let (context, world) = (self.context, &self.context.world);
        let map =
            context.config_maps.get(&ObjectRef::new(&self.object.namespace, &spec.config_map));
        let former = map.as_ref().and_then(|map| map.owner.as_ref());
        let Some(former) = former.filter(|former| context.living(former).is_none()) else {
            return Ok(());
        };
        let before = history.clone();
        for former in world.index().history_of(former).iter().flat_map(|stored| &stored.record) {
            history.take_over(former, &spec.config_map, spec.tenant.as_deref());
        }
        if *history != before {
            world
                .cluster_api()
                .recheck(former, world.catalog.profiles.get(former).as_deref())
                .await?;
            *stored = Some(world.cluster_api().save(stored.as_ref(), history).await?);
        }
        Ok(())
    }
}
