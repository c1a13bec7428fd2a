//! A bucket in memory. As in S3, an object's version is a digest of its contents.

use std::collections::BTreeMap;

use async_trait::async_trait;
use keywright_keys::{Problem, stores::mark};
use keywright_providers::{
    Destination, Versioned,
    bucket::{Bucket, Listing, Object},
};

use crate::network::Link;

#[derive(Default)]
pub(crate) struct Objects {
    pub all: BTreeMap<String, Object>,
    /// Every object that an operator has written, in order. A careless script may put one back.
    pub written: Vec<(String, Object)>,
    /// How many calls of each kind there have been.
    pub calls: BTreeMap<&'static str, u64>,
    pub ignores_conditions: bool,
}

impl Objects {
    fn count(&mut self, kind: &'static str) -> &mut Self {
        *self.calls.entry(kind).or_default() += 1;
        self
    }

    fn get(&self, name: &str) -> Option<Versioned<Object>> {
        let object = self.all.get(name)?;
        Some(Versioned::new(object.clone(), mark(&String::from_utf8_lossy(&object.bytes))))
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(&self.all.get(name)?.bytes).ok()
    }
}

/// One process's way to it.
pub(crate) struct RemoteBucket(pub Link);

#[async_trait]
impl Destination for RemoteBucket {
    type Content = Object;
    type Error = Problem;

    async fn read(&self, name: &str) -> Result<Option<Versioned<Object>>, Problem> {
        let name = name.to_owned();
        self.0.ask_bucket(move |objects| objects.count("read").get(&name)).await
    }

    async fn write_if_unchanged(
        &self,
        name: &str,
        content: &Object,
        version: Option<&str>,
    ) -> Result<Option<Versioned<Object>>, Problem> {
        let (name, object, version) =
            (name.to_owned(), content.clone(), version.map(str::to_owned));
        let write = move |objects: &mut Objects| {
            let is_unchanged = objects.count("write").get(&name).map(|it| it.version) == version;
            (is_unchanged || objects.ignores_conditions).then_some(())?;
            objects.written.push((name.clone(), object.clone()));
            objects.all.insert(name.clone(), object);
            objects.get(&name)
        };
        self.0.ask_bucket(write).await
    }

    async fn delete(&self, name: &str, _: &str) -> Result<(), Problem> {
        let name = name.to_owned();
        self.0.ask_bucket(move |objects| drop(objects.count("write").all.remove(&name))).await
    }
}

#[async_trait]
impl Bucket for RemoteBucket {
    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Problem> {
        let (prefix, after) = (prefix.to_owned(), page.unwrap_or_default().to_owned());
        let list = move |objects: &mut Objects| {
            let objects = &*objects.count("list");
            let mut names = objects.all.keys().filter(|it| it.starts_with(&prefix) && **it > after);
            let stamp = |name: &String| {
                let Versioned { content, version, .. } = objects.get(name)?;
                Some((name.clone(), version + &content.cache_control))
            };
            let mut listing = Listing::default();
            listing.objects = names.by_ref().take(PAGE).filter_map(stamp).collect();
            listing.next = names.next().and(listing.objects.last()).map(|(name, _)| name.clone());
            listing
        };
        self.0.ask_bucket(list).await
    }

    async fn version(&self, name: &str) -> Result<Option<String>, Problem> {
        Ok(self.read(name).await?.map(|found| found.version))
    }
}

/// As in S3 and Cloud Storage.
const PAGE: usize = 1000;
