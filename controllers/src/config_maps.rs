//! Writes and deletes single ConfigMaps. One that Keywright did not make for the same object is
//! never touched.

use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use keywright_crds::names;
use keywright_keys::{
    ObjectRef, Record,
    jwks::{Files, UNION_CONFIG_MAP},
    profile::{Failure, FailureKind},
    shortened,
};
use keywright_providers::Destination;
use keywright_store::{Cached, ConfigMaps, Error, Link, Published, World, own_metadata};
use tokio::time::Instant;

use crate::{Context, terms::check_lease};

/// The `keywright.dev/kind` of a profile's ConfigMap and of its copies.
pub(crate) const JWKS: &str = "jwks";
/// The `keywright.dev/kind` of a namespace's union.
pub(crate) const UNION: &str = "union";

/// The `keywright.dev/kind` of the ConfigMaps with the signer's CA.
pub(crate) const CA: &str = "ca";

/// The ConfigMap as written, or why it was not.
pub(crate) type Written = Result<Arc<Published>, Failure>;

#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub object: &'a ObjectRef,
    pub kind: &'a str,
    pub owner: Option<&'a ObjectRef>,
    /// Its UID when we last wrote it, which outlasts an edit of its metadata.
    pub uid: Option<&'a str>,
    /// Whether it probably exists, so that a read is cheaper than a creation that fails.
    pub was_seen: bool,
    /// Whether its files have changed since the new ones were planned. Another leader may have
    /// written them, and may know of a revocation that the plan does not.
    pub has_changed: bool,
}

impl<'a> Target<'a> {
    /// One that probably exists, and that only its label and its owner mark as ours.
    pub(crate) fn new(object: &'a ObjectRef, kind: &'a str, owner: Option<&'a ObjectRef>) -> Self {
        Self { object, kind, owner, uid: None, was_seen: true, has_changed: false }
    }

    fn is_marked(&self, map: &Published) -> bool {
        map.kind.as_deref() == Some(self.kind) && map.owner.as_ref() == self.owner
    }

    fn is_ours(&self, map: &Published) -> bool {
        self.is_marked(map)
            || self.uid == Some(&map.uid)
            || match self.owner {
                Some(owner) => map.owner.as_ref() == Some(owner),
                None => map.annotations.get(names::KIND).is_some_and(|kind| kind == self.kind),
            }
    }
}

impl Context {
    /// Fails only with [`Error::Conflict`]: the plan was made from an older state, and must go.
    pub(crate) async fn write_config_map(
        &self,
        target: Target<'_>,
        files: &Files,
        fence: bool,
    ) -> Result<Written, Error> {
        let result = self.try_write(target, files, fence).await;
        match self.conflicts.judge(("ConfigMap", target.object), result, Instant::now()) {
            Err(Error::Conflict) => Err(Error::Conflict),
            Err(error) => Ok(Err(failure(&error))),
            Ok(written) => Ok(written.and_then(|map| check_stored(map, files))),
        }
    }

    /// The files that the cache has of a ConfigMap.
    pub(crate) fn files_of(&self, object: &ObjectRef) -> Option<Arc<Files>> {
        self.config_maps.get(object).map(|map| map.files.clone())
    }

    pub(crate) async fn delete_config_map(&self, map: &Published) -> Result<(), Error> {
        self.check_no_successor(&map.object).await?;
        self.config_maps_of(&map.object).delete(&map.object.name, &map.resource_version).await?;
        self.config_maps.forget(&map.object, |known| known.uid == map.uid);
        Ok(())
    }

    /// A cached ConfigMap with all its files, which the cache keeps only if a history vouches for them.
    pub(crate) async fn in_full(&self, map: Arc<Published>) -> Result<Arc<Published>, Error> {
        if !map.files.is_empty() {
            return Ok(map);
        }
        let found = self.config_maps_of(&map.object).read(&map.object.name).await?;
        Ok(found.map_or(map, |found| Arc::new(Published::read(found.content, None))))
    }

    async fn try_write(
        &self,
        target: Target<'_>,
        files: &Files,
        fence: bool,
    ) -> Result<Written, Error> {
        if target.has_changed {
            return Err(Error::Conflict);
        }
        let maps = self.config_maps_of(target.object);
        let write = async |map: &ConfigMap, version: Option<&str>| {
            let written = maps.write_if_unchanged(&target.object.name, map, version).await?;
            Ok(self.config_maps.put(written.ok_or(Error::Conflict)?.content))
        };
        let mut fresh = ConfigMap {
            metadata: own_metadata(target.object, target.kind, target.owner),
            data: Some(files.clone()),
            ..ConfigMap::default()
        };
        // Someone may remove its labels before its UID is on record. One with an owner names that.
        let kind = || [(names::KIND.to_owned(), target.kind.to_owned())].into();
        fresh.metadata.annotations.get_or_insert_with(kind);
        let mut current = self.config_maps.get(target.object);
        if current.is_none() && target.was_seen {
            current = self.read_unwatched(target).await?;
            self.check_no_successor(target.object).await?;
        }
        let current = match current {
            Some(current) => current,
            None => match write(&fresh, None).await {
                Err(Error::Conflict) => {
                    self.read_unwatched(target).await?.ok_or(Error::Conflict)?
                }
                created => return created.map(Ok),
            },
        };
        let has_passed_on = target.owner.is_some_and(|owner| self.has_passed_on(&current, owner));
        if !target.is_ours(&current) || has_passed_on {
            let message = match current
                .owner
                .as_ref()
                .filter(|owner| owner.namespace == current.object.namespace)
            {
                Some(owner) => format!(
                    "the SigningProfile {owner} has it, or still owes it to tokens that it has \
                     signed; wait for those to expire, or choose another name"
                ),
                None => "Keywright did not make it for this; delete it or choose another name"
                    .to_owned(),
            };
            return Ok(Err(Failure { kind: FailureKind::Foreign, message }));
        }
        let has_files = *current.files == *files && !current.has_binary;
        if current.immutable {
            self.delete_config_map(&current).await?;
            return write(&fresh, None).await.map(Ok);
        }
        if has_files && target.is_marked(&current) && !fence {
            return Ok(Ok(current));
        }
        self.check_no_successor(target.object).await?;
        let mut edited = fresh;
        let metadata = &mut edited.metadata;
        metadata.labels = Some(
            current
                .labels
                .clone()
                .into_iter()
                .chain(metadata.labels.take().into_iter().flatten())
                .collect(),
        );
        let mut annotations = current.annotations.clone();
        annotations.extend(metadata.annotations.take().into_iter().flatten());
        if has_files && fence {
            annotations.insert(names::FENCE.into(), current.resource_version.clone());
        }
        metadata.annotations = Some(annotations);
        write(&edited, Some(&current.resource_version)).await.map(Ok)
    }

    /// Comes before undoing someone else's write. That may be the next leader's, whose other writes
    /// this replica has not seen yet.
    async fn check_no_successor(&self, object: &ObjectRef) -> Result<(), Error> {
        match self.config_maps.is_as_put(object) {
            true => Ok(()),
            false => check_lease(&self.world, &self.instance).await,
        }
    }

    /// Reads one that the watch does not show. If the watch should show it, the cache is behind.
    pub(crate) async fn read_unwatched(
        &self,
        target: Target<'_>,
    ) -> Result<Option<Arc<Published>>, Error> {
        let found = self.config_maps_of(target.object).read(&target.object.name).await?;
        let Some(map) = found.map(|found| Published::read(found.content, None)) else {
            return Ok(None);
        };
        match target.is_marked(&map) {
            true => Err(Error::Conflict),
            false => Ok(Some(Arc::new(map))),
        }
    }

    fn config_maps_of(&self, object: &ObjectRef) -> ConfigMaps {
        ConfigMaps::new(&self.world.client, &object.namespace)
    }
}

/// An admission webhook may change a write on its way. The keys are then not published.
fn check_stored(map: Arc<Published>, files: &Files) -> Written {
    let Some((name, _)) = files.iter().find(|(name, text)| map.files.get(*name) != Some(text))
    else {
        return Ok(map);
    };
    let message = format!(
        "the API server stored something else as {name}; exempt Keywright's ConfigMaps from the \
         mutating webhook or policy that changes them"
    );
    Err(Failure { kind: FailureKind::Refused, message })
}

/// Drops the files of a ConfigMap that is larger than anything that we would have written there.
/// Anyone can give one our label.
pub(crate) fn trim(world: &World, map: &mut Published) -> bool {
    let bytes: usize = map.files.iter().map(|(name, text)| name.len() + text.len() + 64).sum();
    let is_vouched_for = || {
        let histories = map.owner.iter().flat_map(|it| world.histories.linked(Link::owner(it)));
        histories.into_iter().any(|stored| {
            stored.record.as_ref().is_ok_and(|history| {
                history.copies.iter().any(|copy| copy.config_map == map.object)
                    && bytes <= SMALL_BYTES + 3 * history.encoded_len()
            })
        })
    };
    // A namespace has only one of each of these.
    let is_kept = [UNION_CONFIG_MAP, names::CA].contains(&map.object.name.as_str());
    let is_trimmed = bytes > SMALL_BYTES && !is_kept && !is_vouched_for();
    if is_trimmed {
        map.files = Arc::default();
    }
    is_trimmed
}

pub(crate) fn failure(error: &Error) -> Failure {
    Failure { kind: FailureKind::Refused, message: shortened(&error.to_string(), 500) }
}

const SMALL_BYTES: usize = 4096;
