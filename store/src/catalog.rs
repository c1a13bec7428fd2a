//! The resources, with no cluster behind them.

use std::sync::Arc;

use keywright_keys::ObjectRef;

use crate::{Cache, KeyObjectView, Link, NamespaceView, ProfileView, ProviderView};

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
}

impl Catalog {
    /// The namespace with this name.
    pub fn namespace(&self, name: &str) -> Option<Arc<NamespaceView>> {
        self.namespaces.get(&ObjectRef::cluster(name))
    }

    /// The profiles that name or select a KeyObject.
    pub fn profiles_of(&self, key_object: &KeyObjectView) -> Vec<Arc<ProfileView>> {
        let mut profiles = self.profiles.linked(Link::key_object(&key_object.object));
        profiles.extend(
            self.profiles.linked(Link::Selects(&key_object.object.namespace)).into_iter().filter(
                |profile| {
                    let mut references = profile.spec.iter().flat_map(|spec| &spec.key_objects);
                    references.any(|reference| {
                        reference.matches(
                            &profile.object.namespace,
                            &key_object.object,
                            &key_object.labels,
                        )
                    })
                },
            ),
        );
        profiles.sort_by(|a, b| a.object.cmp(&b.object));
        profiles.dedup_by(|a, b| a.object == b.object);
        profiles
    }
}
