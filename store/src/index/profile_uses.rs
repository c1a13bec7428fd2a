//! Takes a snapshot of the profiles that use a ring, so that they cannot change while it is
//! planned.

use std::{collections::BTreeMap, sync::Arc};

use keywright_keys::{
    lifecycle::{ProfileUse, Publication},
    profile::{Access, History, Observed, ProfileSpec},
};

use crate::{KeyObjectView, Link, Stored, World};

/// A snapshot of the profiles that use a ring, or once did.
pub struct ProfileUses(Vec<ProfileSnapshot>);

struct ProfileSnapshot {
    spec: Option<ProfileSpec>,
    may_sign: bool,
    history: Option<Arc<Stored<History>>>,
    observed: Observed,
}

impl ProfileUses {
    /// `observe` gives a history's ConfigMaps as they are now.
    pub fn of(world: &World, view: &KeyObjectView, observe: impl Fn(&History) -> Observed) -> Self {
        // Just after a rename, histories still have the old name.
        let names = [view.object.clone()].into_iter().chain(view.renamed_from());
        let mut former: BTreeMap<String, Arc<Stored<History>>> = names
            .flat_map(|name| world.histories.linked(Link::key_object(&name)))
            .map(|stored| (stored.secret.clone(), stored))
            .collect();
        let sharing = view.spec.as_ref().map(|spec| spec.sharing()).unwrap_or_default();
        let mut uses = Vec::new();
        for profile in &world.catalog.profiles_of(view) {
            // A profile that will publish nothing must not hold a rotation up.
            let Some(spec) = world.catalog.usable_profile(profile) else {
                continue;
            };
            let may_sign = match sharing.access(&view.object.namespace, &spec) {
                Access::Hidden | Access::OtherTenant => continue,
                access => access == Access::Sign,
            };
            let history = world.index().history_of(&profile.object);
            if history.is_none() && profile.breaks_a_policy() {
                continue;
            }
            history.iter().for_each(|stored| drop(former.remove(&stored.secret)));
            let record = history.as_ref().and_then(|stored| stored.record.as_ref().ok());
            let observed = record.map(&observe).unwrap_or_default();
            uses.push(ProfileSnapshot { spec: Some(spec), may_sign, history, observed });
        }
        let former = former.into_values().map(|history| ProfileSnapshot {
            spec: None,
            may_sign: false,
            history: Some(history),
            observed: Observed::new(),
        });
        uses.extend(former);
        Self(uses)
    }

    /// What they have made of its versions.
    pub fn publication(&self) -> Publication<'_> {
        let uses = self.0.iter().map(|snapshot| ProfileUse {
            spec: snapshot.spec.as_ref(),
            may_sign: snapshot.may_sign,
            history: snapshot.history.as_ref().and_then(|stored| stored.record.as_ref().ok()),
            observed: &snapshot.observed,
        });
        Publication { audiences: uses.collect() }
    }
}
