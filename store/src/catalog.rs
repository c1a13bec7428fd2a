//! The catalog: the resources that people have applied, with no records. Admission and `lint` need
//! no more than this.

use std::sync::Arc;

use keywright_keys::ObjectRef;

use crate::{
    Cache, KeyObjectView, Link, NamespaceView, PolicyView, ProfileView, ProviderView, StoreView,
};

/// What people have applied. The rules across objects need no more than this.
#[derive(Default)]
pub struct Catalog {
    /// Every namespace.
    pub namespaces: Cache<NamespaceView>,
    /// Every KeyProvider.
    pub providers: Cache<ProviderView>,
    /// Every KeyObject.
    pub key_objects: Cache<KeyObjectView>,
    /// Every SigningProfile.
    pub profiles: Cache<ProfileView>,
    /// Every JWKSStore. Only the operator [follows](crate::World::follow_stores) them.
    pub stores: Cache<StoreView>,
    /// Every KeyPolicy. [Likewise](crate::World::follow_policies).
    pub policies: Cache<PolicyView>,
}

impl Catalog {
    /// The namespace with this name.
    pub fn namespace(&self, name: &str) -> Option<Arc<NamespaceView>> {
        self.namespaces.get(&ObjectRef::cluster(name))
    }

    /// The profiles that name or select a KeyObject.
    pub fn profiles_of(&self, key_object: &KeyObjectView) -> Vec<Arc<ProfileView>> {
        let mut profiles = self.profiles.linked(Link::key_object(&key_object.object));
        let KeyObjectView { object, labels, .. } = key_object;
        for heir in self.stated_heirs(object).iter().filter(|_| !key_object.deleting) {
            profiles.extend(self.profiles.linked(Link::key_object(&heir.object)));
        }
        // A selector is found by the labels that it needs, which are a subset of these.
        let subset = |bits: u32| {
            let chosen = labels.iter().enumerate().filter(move |(at, _)| bits & (1 << at) != 0);
            Link::selector(&object.namespace, chosen.map(|(_, label)| label))
        };
        let links: Vec<Link<'_>> = match labels.len() {
            count @ ..=FEW_LABELS => (0..1 << count).map(subset).collect(),
            _ => vec![Link::Selects(&object.namespace)],
        };
        profiles.extend(links.into_iter().flat_map(|link| self.profiles.linked(link)).filter(
            |profile| {
                let mut references = profile.spec.iter().flat_map(|spec| &spec.key_objects);
                references.any(|it| it.matches(&profile.object.namespace, object, labels))
            },
        ));
        profiles.sort_by(|a, b| a.object.cmp(&b.object));
        profiles.dedup_by(|a, b| a.object == b.object);
        profiles
    }
}

/// With more, an object is compared with every selector of its namespace.
const FEW_LABELS: usize = 8;
