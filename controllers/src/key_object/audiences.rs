//! The profiles that a ring must consider, held still while it is planned.

use std::{collections::BTreeMap, sync::Arc};

use keywright_keys::{
    ObjectRef,
    lifecycle::{Audience, Publication},
    profile::{Access, History, Observed, ProfileSpec},
};
use keywright_store::{KeyObjectView, Link, Stored};

use crate::Context;

pub(super) struct Audiences(Vec<Held>);

struct Held {
    spec: Option<ProfileSpec>,
    may_sign: bool,
    history: Option<Arc<Stored<History>>>,
    observed: Observed,
}

impl Audiences {
    pub(super) fn of(context: &Context, view: &KeyObjectView) -> Self {
        let world = &context.world;
        let mut former: BTreeMap<String, Arc<Stored<History>>> = world
            .histories
            .linked(Link::key_object(&view.object))
            .into_iter()
            .map(|stored| (stored.secret.clone(), stored))
            .collect();
        let sharing = view.spec.as_ref().map(|spec| spec.sharing()).unwrap_or_default();
        let mut audiences = Vec::new();
        for profile in world.catalog.profiles_of(view).iter().filter(|profile| !profile.deleting) {
            let Some(spec) = usable_spec(context, &profile.object, profile.spec.as_ref().ok())
            else {
                continue;
            };
            let may_sign = match sharing.access(&view.object.namespace, &spec) {
                Access::Hidden | Access::OtherTenant => continue,
                access => access == Access::Sign,
            };
            let history = world.history_of(&profile.object);
            history.iter().for_each(|stored| drop(former.remove(&stored.secret)));
            let record = history.as_ref().and_then(|stored| stored.record.as_ref().ok());
            let observed = record.map(|history| context.observe(history)).unwrap_or_default();
            audiences.push(Held { spec: Some(spec), may_sign, history, observed });
        }
        let former = former.into_values().map(|history| Held {
            spec: None,
            may_sign: false,
            history: Some(history),
            observed: Observed::new(),
        });
        audiences.extend(former);
        Self(audiences)
    }

    pub(super) fn publication(&self) -> Publication<'_> {
        let audiences = self.0.iter().map(|held| Audience {
            spec: held.spec.as_ref(),
            may_sign: held.may_sign,
            history: held.history.as_ref().and_then(|stored| stored.record.as_ref().ok()),
            observed: &held.observed,
        });
        Publication { audiences: audiences.collect() }
    }
}

/// A profile that will publish nothing must not hold a rotation up.
fn usable_spec(
    context: &Context,
    object: &ObjectRef,
    spec: Option<&keywright_crds::SigningProfileSpec>,
) -> Option<ProfileSpec> {
    let namespace = context
        .world
        .catalog
        .namespace(&object.namespace)
        .filter(|namespace| !namespace.terminating)?;
    spec.filter(|spec| spec.check_tenant(&namespace.labels).is_ok())?.profile(object).ok()
}
