//! Whether the versions that a rotation has made active are the ones in use.

use std::collections::{BTreeMap, BTreeSet};

use keywright_crds::{ProfileKey, VersionStatus};
use keywright_keys::{ObjectRef, jwks::UNION_CONFIG_MAP};
use keywright_store::{KeyObjectView, ProfileView};

use super::{EXPORTED_SET, Marks, Reader, Reading, keys_in, signers::Question};
use crate::{objects::Scope, published};

/// A KeyObject before and after.
pub(crate) struct Rotation<'a> {
    pub before: &'a KeyObjectView,
    pub after: KeyObjectView,
}

impl Rotation<'_> {
    /// Each version that is no longer active, with its successor.
    fn handovers(&self) -> impl Iterator<Item = (&VersionStatus, &VersionStatus)> {
        let active = |version: &&VersionStatus| version.active;
        self.before.status.versions.iter().filter(active).filter_map(move |old| {
            let mut now = self.after.status.versions.iter().filter(active);
            now.find(|new| new.name == old.name)
                .filter(|new| new.id != old.id)
                .map(|new| (old, new))
        })
    }

    /// The profile's entry for `old`, if the profile takes `new` as well.
    fn entry<'p>(
        &self,
        profile: &'p ProfileView,
        old: &VersionStatus,
        new: &VersionStatus,
    ) -> Option<&'p ProfileKey> {
        let (ring, home) = (&self.after, &profile.object.namespace);
        let is_old =
            |key: &&ProfileKey| key.key_object == ring.object.name && key.key_id == old.key_id;
        let mut keys = profile.status.signing_key.iter().chain(&profile.status.keys);
        let key = keys.find(is_old).filter(|_| *home == ring.object.namespace)?;
        let spec = profile.spec.as_ref().ok().filter(|_| !profile.deleting)?;
        spec.key_objects.iter().find(|it| it.matches(home, &ring.object, &ring.labels))?;
        spec.profile(&profile.object).ok()?.rank(new.algorithm.parse().ok()?, &new.provider)?;
        Some(key)
    }
}

impl Reader<'_> {
    /// Looks at the exported Secrets, the signers, and the ConfigMaps of each object's namespace.
    pub(crate) async fn rotations(&self, rotations: &[Rotation<'_>]) -> anyhow::Result<Reading> {
        let mut reading = Reading::default();
        let home = self.client.default_namespace();
        let all_namespaces = rotations.iter().any(|it| it.after.object.namespace != home);
        let profiles: Vec<ProfileView> =
            Scope { all_namespaces, selector: None }.list(self.client).await?;
        let mut questions = Vec::new();
        let mut owed: BTreeMap<ObjectRef, Vec<&VersionStatus>> = BTreeMap::new();
        for rotation in rotations {
            let ring = &rotation.after.object;
            for (old, new) in rotation.handovers() {
                if new.usage == "enc" {
                    questions.push(Question::Encrypts(ring, &new.name, &old.key_id));
                }
                for profile in &profiles {
                    let Some(key) = rotation.entry(profile, old, new) else { continue };
                    let signing = profile.status.signing_key.as_ref();
                    if signing.is_some_and(|it| it == key || it.key_id == new.key_id) {
                        questions.push(Question::Signs(&profile.object, &key.kid));
                    }
                    // A union that is full or someone else's holds nobody up.
                    let has_union = profile.status.health.get("UnionIncomplete").is_none();
                    let own = profile.status.config_map.as_deref();
                    for name in
                        own.into_iter().chain(own.and(has_union.then_some(UNION_CONFIG_MAP)))
                    {
                        owed.entry(ObjectRef::new(&ring.namespace, name)).or_default().push(new);
                    }
                }
            }
            self.offer(rotation, &mut reading).await?;
        }
        for (object, versions) in owed {
            let read = published::config_map(self.client, &object).await.map(Some);
            let Some(map) = reading.permitted(format!("the ConfigMap {object}"), read)? else {
                continue;
            };
            let sets = map.iter().flat_map(|map| map.files.values());
            let present: BTreeSet<String> =
                sets.flat_map(|set| keys_in(set.as_bytes())).map(|(_, it)| it).collect();
            let is_absent =
                |new: &&VersionStatus| new.thumbprint.iter().any(|it| !present.contains(it));
            let absent = versions.into_iter().find(is_absent);
            reading
                .holdouts
                .extend(absent.map(|it| format!("the ConfigMap {object} lacks {}", it.key_id)));
        }
        self.signers.ask(&questions, &mut reading).await;
        Ok(reading)
    }

    /// Whether the exported Secret has stopped offering the outgoing versions.
    async fn offer(&self, rotation: &Rotation<'_>, reading: &mut Reading) -> anyhow::Result<()> {
        let ring = &rotation.after;
        let Some(export) = ring.spec.iter().flat_map(|spec| &spec.export).next() else {
            return Ok(());
        };
        let name = &export.secret_name;
        let entries = self.export(&ring.object, name, reading).await?.unwrap_or_default();
        let Some(set) = entries.get(EXPORTED_SET) else { return Ok(()) };
        for (old, _) in rotation.handovers() {
            let offered = entries.get(&format!("{}.kid", old.name));
            if Marks::of([old])
                .kids_in(set)
                .any(|kid| offered.is_some_and(|it| **it == kid.as_bytes()))
            {
                let (namespace, key_id) = (&ring.object.namespace, &old.key_id);
                reading
                    .holdouts
                    .push(format!("the exported Secret {namespace}/{name} still offers {key_id}"));
            }
        }
        Ok(())
    }
}
