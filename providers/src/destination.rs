//! The places that a key set is published to: ConfigMaps and buckets.

use async_trait::async_trait;

/// A place whose objects change only by compare-and-swap, so that two writers lose nothing.
#[async_trait]
pub trait Destination: Send + Sync {
    /// What one object holds.
    type Content: Send + Sync;
    /// Why a call failed. A write may have happened all the same.
    type Error;

    /// The object with this name, if there is one.
    async fn read(&self, name: &str) -> Result<Option<Versioned<Self::Content>>, Self::Error>;

    /// Replaces the object that has `version`, or with `None` makes one that is not there. It
    /// returns `None` if someone else has written meanwhile, and then changes nothing.
    async fn write_if_unchanged(
        &self,
        name: &str,
        content: &Self::Content,
        version: Option<&str>,
    ) -> Result<Option<Versioned<Self::Content>>, Self::Error>;

    /// Deletes an object that had `version`. One that is gone already is no error.
    async fn delete(&self, name: &str, version: &str) -> Result<(), Self::Error>;
}

/// An object as it is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Versioned<T> {
    /// What it holds.
    pub content: T,
    /// What the next write must name.
    pub version: String,
}

impl<T> Versioned<T> {
    /// Pairs the two.
    pub fn new(content: T, version: impl Into<String>) -> Self {
        Self { content, version: version.into() }
    }
}
