//! The profiles that use a KeyObject, as each of those profiles needs to know them.
//!
//! A thousand profiles may share one key. If each went through all the others in each of its
//! passes, a revocation would take a million steps. So the answers are kept until a spec changes.

use std::sync::Arc;

use keywright_crds::{TokenSpec, rules::Labels};
use keywright_keys::{Identity, KidRule, RevokeRequest};
use parking_lot::Mutex;

use crate::{Catalog, KeyObjectView, ProfileView};

pub(super) struct Users {
    /// The KeyObject's, by which some of them select it.
    labels: Labels,
    pub profiles: Vec<Arc<ProfileView>>,
    /// Their rules for tokens, with most repeats left out.
    pub token_rules: Vec<Option<TokenSpec>>,
    named: Mutex<Option<Named>>,
}

/// The profiles under whose id one of these requests names one of these versions.
struct Named {
    requests: Vec<RevokeRequest>,
    versions: Vec<String>,
    profiles: Vec<Arc<ProfileView>>,
}

impl Catalog {
    pub(super) fn users(&self, view: &KeyObjectView) -> Arc<Users> {
        // During a rename, the heir's profiles count too. No note is told when that ends.
        let is_plain = self.stated_heirs(&view.object).is_empty();
        let find = || {
            let profiles = self.profiles_of(view);
            let specs = profiles.iter().flat_map(|profile| &profile.spec);
            let mut token_rules: Vec<_> = specs.map(|spec| spec.token.clone()).collect();
            token_rules.dedup();
            let is_worth_keeping = is_plain && profiles.len() > 1;
            let (labels, named) = (view.labels.clone(), Mutex::default());
            (Users { labels, profiles, token_rules, named }, is_worth_keeping)
        };
        self.profiles.notes.about(&view.object, |it| is_plain && it.labels == view.labels, find)
    }

    /// The ids of the profiles whose `ProfileHash` kid for one of these keys the KeyObject revokes.
    pub(super) fn revoking_ids(&self, view: &KeyObjectView, keys: &[Identity<'_>]) -> Vec<String> {
        if view.revoke.is_empty() {
            return Vec::new();
        }
        let mut versions: Vec<String> = keys.iter().map(|key| key.id.to_owned()).collect();
        versions.sort();
        versions.dedup();
        let users = self.users(view);
        let mut named = users.named.lock();
        named.take_if(|it| it.requests != view.revoke || it.versions != versions);
        let is_named = |profile: &&Arc<ProfileView>| {
            let spec = profile.spec.as_ref().ok().and_then(|it| it.profile(&profile.object).ok());
            spec.is_some_and(|spec| {
                let kids =
                    keys.iter().map(|it| it.derived_kid(KidRule::ProfileHash, &spec.profile_id));
                kids.into_iter().any(|kid| view.revoke.iter().any(|it| it.target() == kid))
            })
        };
        let named = named.get_or_insert_with(|| {
            let profiles = users.profiles.iter().filter(is_named).cloned().collect();
            Named { requests: view.revoke.clone(), versions, profiles }
        });
        named.profiles.iter().filter_map(|it| Some(self.usable_profile(it)?.profile_id)).collect()
    }
}
