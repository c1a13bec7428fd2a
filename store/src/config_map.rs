//! The ConfigMaps that Keywright publishes: what the cache keeps of one, and the calls on them.

use std::{
    hash::{Hash, Hasher},
    sync::Arc,
};

use async_trait::async_trait;
use k8s_openapi::api::core::v1::ConfigMap;
use keywright_crds::{names, rules::Labels};
use keywright_keys::{ObjectRef, jwks::Files};
use keywright_providers::{Destination, Versioned};
use kube::{
    Api, Client,
    api::{PostParams, Preconditions},
};

use crate::{Cached, Error, Link, api, cache::name_of, record::MANAGED_BY};

/// A ConfigMap that has Keywright's label, or has a name that Keywright wants.
#[derive(Clone, Debug)]
pub struct Published {
    /// Where it is.
    pub object: ObjectRef,
    /// Its UID.
    pub uid: String,
    /// For compare-and-swap.
    pub resource_version: String,
    /// Its `keywright.dev/kind` label.
    pub kind: Option<String>,
    /// The object that it was made for.
    pub owner: Option<ObjectRef>,
    /// The annotations that not every write sets, so that a write keeps those of others.
    pub annotations: Labels,
    /// The same for its labels.
    pub labels: Labels,
    /// Its data.
    pub files: Arc<Files>,
    /// Whether someone has added binary data.
    pub has_binary: bool,
    /// Whether someone has made it immutable.
    pub immutable: bool,
}

impl Cached for Published {
    type Raw = ConfigMap;

    fn hash_body(raw: &ConfigMap, hasher: &mut impl Hasher) {
        (&raw.data, raw.immutable).hash(hasher);
    }

    fn read(raw: ConfigMap, _: Option<&Self>) -> Self {
        let ConfigMap { metadata: meta, data, binary_data, immutable } = raw;
        Self {
            object: name_of(&meta),
            owner: crate::owner_of(&meta),
            kind: meta.labels.as_ref().and_then(|labels| labels.get(names::KIND)).cloned(),
            uid: meta.uid.unwrap_or_default(),
            resource_version: meta.resource_version.unwrap_or_default(),
            annotations: without(meta.annotations, [names::OWNER, names::PLACE]),
            labels: without(meta.labels, [names::KIND, MANAGED_BY]),
            files: Arc::new(data.unwrap_or_default()),
            has_binary: binary_data.is_some_and(|data| !data.is_empty()),
            immutable: immutable == Some(true),
        }
    }

    fn links(&self) -> Vec<Link<'_>> {
        self.owner.iter().map(Link::owner).collect()
    }
}

/// Most ConfigMaps have no others, and an empty map takes no memory. Past the limit, the longest go.
fn without(entries: Option<Labels>, ours: [&str; 2]) -> Labels {
    let others = entries.into_iter().flatten().filter(|(name, _)| !ours.contains(&name.as_str()));
    let mut others: Vec<(String, String)> = others.collect();
    let cost = |(name, value): &(String, String)| name.len() + value.len() + ENTRY_BYTES;
    others.sort_by_key(cost);
    let mut total = 0;
    others.retain(|entry| {
        total += cost(entry);
        total <= MAX_FOREIGN_BYTES
    });
    others.into_iter().collect()
}

const MAX_FOREIGN_BYTES: usize = 8 * 1024;
const ENTRY_BYTES: usize = 64;

/// The ConfigMaps of one namespace. An object's version is its resource version.
pub struct ConfigMaps(Api<ConfigMap>);

impl ConfigMaps {
    /// Those of this namespace.
    pub fn new(client: &Client, namespace: &str) -> Self {
        Self(Api::namespaced(client.clone(), namespace))
    }
}

#[async_trait]
impl Destination for ConfigMaps {
    type Content = ConfigMap;
    type Error = Error;

    async fn read(&self, name: &str) -> Result<Option<Versioned<ConfigMap>>, Error> {
        Ok(api::find(self.0.get(name)).await?.map(versioned))
    }

    async fn write_if_unchanged(
        &self,
        name: &str,
        content: &ConfigMap,
        version: Option<&str>,
    ) -> Result<Option<Versioned<ConfigMap>>, Error> {
        let (mut map, params) = (content.clone(), PostParams::default());
        map.metadata.name = Some(name.to_owned());
        map.metadata.resource_version = version.map(str::to_owned);
        let written = match version {
            Some(_) => api::find(self.0.replace(name, &params, &map)).await,
            None => api::call(self.0.create(&params, &map)).await.map(Some),
        };
        match written {
            Err(Error::Conflict) => Ok(None),
            other => Ok(other?.map(versioned)),
        }
    }

    async fn delete(&self, name: &str, version: &str) -> Result<(), Error> {
        let same = Preconditions { uid: None, resource_version: Some(version.to_owned()) };
        api::remove(&self.0, name, same).await
    }
}

fn versioned(map: ConfigMap) -> Versioned<ConfigMap> {
    let version = map.metadata.resource_version.clone().unwrap_or_default();
    Versioned::new(map, version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_8_kib_the_longest_entries_of_others_are_dropped() {
        // Each counts as its name, its value and 64 bytes.
        let kept = |length: usize| {
            let entries = [("a", length), ("b", 1), (names::OWNER, 500)];
            let entries = entries.map(|(name, length)| (name.to_owned(), "x".repeat(length)));
            let others = without(Some(Labels::from(entries)), [names::OWNER, names::PLACE]);
            others.into_keys().collect::<Vec<_>>()
        };
        assert_eq!(kept(8192 - 65 - 66), ["a", "b"]);
        assert_eq!(kept(8193 - 65 - 66), ["b"]);
    }
}
