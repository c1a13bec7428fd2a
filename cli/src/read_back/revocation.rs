//! Whether a revoked key has left every place.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::{KeyObjectSpec, names};
use keywright_keys::{
    ObjectRef,
    jwks::{self, UNION_CONFIG_MAP},
    profile::History,
    sha256_hex,
};
use keywright_store::{ProfileView, Published, api, owner_of};
use kube::{Api, ResourceExt, api::ListParams};

use super::{EXPORTED_SET, Marks, Reader, Reading, signers::Question};
use crate::{
    objects::{self, Scope},
    published,
};

/// What was revoked in the client's namespace, and where it may be.
#[derive(Default)]
pub(crate) struct Revocation {
    /// `None` if a profile has dropped the key for itself alone.
    pub key_object: Option<ObjectRef>,
    pub marks: Marks,
    /// The profiles that may have had it.
    pub profiles: BTreeSet<ObjectRef>,
    /// Profile and kid of each key that is in no set, since it is a shared secret.
    pub secrets: BTreeSet<(ObjectRef, String)>,
    /// The ids of the versions that decrypted.
    pub ciphers: Vec<String>,
    /// The profiles' ConfigMaps in every namespace. `None` for one who may not read histories.
    pub copies: Option<BTreeSet<ObjectRef>>,
    /// Whether a history shows that one of the profiles publishes to a JWKSStore.
    pub has_stores: bool,
}

impl Revocation {
    /// Takes in what only the histories know: borrowers, deleted profiles and copies.
    pub(crate) fn learn<'a>(&mut self, histories: impl IntoIterator<Item = &'a History>) {
        let copies = self.copies.get_or_insert_default();
        for history in histories {
            let profile = &history.header.owner;
            let entries = history.entries.iter().map(|it| (&it.key_object, &it.version, &it.kid));
            let revoked = history.revoked.iter().map(|it| (&it.key_object, &it.version, &it.kid));
            let ours: Vec<_> = entries
                .chain(revoked)
                .filter(|it| Some(it.0) == self.key_object.as_ref())
                .collect();
            if ours.is_empty() && !self.profiles.contains(profile) {
                continue;
            }
            self.profiles.insert(profile.clone());
            self.has_stores |= !history.stores.is_empty();
            copies.extend(history.copies.iter().map(|copy| copy.config_map.clone()));
            for (_, id, kid) in ours {
                if self.marks.kids.contains(id) {
                    self.marks.kids.insert(kid.clone());
                    self.secrets.insert((profile.clone(), kid.clone()));
                }
            }
        }
    }

    /// The ConfigMaps that still have the key.
    fn holdouts(&self, maps: &BTreeMap<ObjectRef, Published>) -> Vec<String> {
        let is_concerned = |map: &&Published| {
            self.key_object.is_some() || map.owner.iter().all(|it| self.profiles.contains(it))
        };
        let (concerned, others): (Vec<_>, Vec<_>) = maps.values().partition(is_concerned);
        // Another profile that keeps the key keeps it in the union too.
        let kept: BTreeSet<String> =
            others.iter().flat_map(|map| self.marks.kids_among(&map.files)).collect();
        let holdouts = concerned.into_iter().filter_map(|map| {
            let is_union = map.object.name == UNION_CONFIG_MAP;
            let mut kids = self.marks.kids_among(&map.files).into_iter();
            let kid = kids.find(|kid| !(is_union && kept.contains(kid)))?;
            Some(format!("the ConfigMap {} still has {kid}", map.object))
        });
        holdouts.collect()
    }
}

impl Reader<'_> {
    /// Looks for the key in the ConfigMaps, in the exported Secret and at the signers.
    pub(crate) async fn revocation(
        &self,
        revocation: &Revocation,
        mut reading: Reading,
    ) -> anyhow::Result<Reading> {
        let mut profiles: Vec<ProfileView> = Scope::HERE.list(self.client).await?;
        profiles.retain(|view| revocation.profiles.contains(&view.object));
        let maps = self.config_maps(revocation, &profiles, &mut reading).await?;
        reading.holdouts.extend(revocation.holdouts(&maps));
        if revocation.copies.is_none() {
            profiles.iter().for_each(|view| by_hearsay(view, &maps, &mut reading));
        }
        self.stores(revocation, &profiles, &mut reading).await?;
        if let Some(object) = &revocation.key_object {
            self.exports(object, &revocation.marks, &mut reading).await?;
        }
        let Revocation { key_object, marks, profiles, secrets, ciphers, .. } = revocation;
        let sets = profiles.iter().map(|profile| Question::Publishes(profile, marks));
        let secrets = secrets.iter().map(|(profile, kid)| Question::Verifies(profile, kid));
        let ciphers =
            ciphers.iter().filter_map(|id| Some(Question::Decrypts(key_object.as_ref()?, id)));
        self.signers
            .ask(&sets.chain(secrets).chain(ciphers).collect::<Vec<_>>(), &mut reading)
            .await;
        Ok(reading)
    }

    /// Those with Keywright's label, and by name those whose label may have been taken away.
    async fn config_maps(
        &self,
        revocation: &Revocation,
        profiles: &[ProfileView],
        reading: &mut Reading,
    ) -> anyhow::Result<BTreeMap<ObjectRef, Published>> {
        let home = self.client.default_namespace();
        let listed = published::config_maps(self.client).await.map(Some);
        let listed = reading.permitted(format!("the ConfigMaps of {home}"), listed)?;
        let mut maps: BTreeMap<_, _> =
            listed.into_iter().flatten().map(|map| (map.object.clone(), map)).collect();
        let own = profiles.iter().flat_map(|view| view.status.config_map.as_deref());
        let named = own.chain([UNION_CONFIG_MAP]).map(|name| ObjectRef::new(home, name));
        for object in named.chain(revocation.copies.iter().flatten().cloned()) {
            if !maps.contains_key(&object) {
                let read = published::config_map(self.client, &object).await;
                let map = reading.permitted(format!("the ConfigMap {object}"), read)?;
                maps.extend(map.map(|map| (object, map)));
            }
        }
        Ok(maps)
    }

    /// Only the operator has a bucket's credentials, so this goes by what it has read back. Status
    /// tells of the profiles here, and the histories of those that borrow the key or are deleted.
    async fn stores(
        &self,
        revocation: &Revocation,
        profiles: &[ProfileView],
        reading: &mut Reading,
    ) -> anyhow::Result<()> {
        let mut note = |profile: &ObjectRef,
                        store: &str,
                        state: &str,
                        left: Vec<(&str, Option<&str>)>| {
            let store = format!("the JWKSStore {store}");
            if UNWRITTEN.contains(&state) {
                reading.holdouts.push(format!("{store} cannot be written for {profile} ({state})"));
            }
            reading.holdouts.extend(left.into_iter().map(|(kid, peer)| match peer {
                Some(peer) => format!("the peer {peer} of {store} still has {kid}"),
                None => format!("{store} still has {kid}"),
            }));
        };
        for (view, store) in
            profiles.iter().flat_map(|it| it.status.stores.iter().map(move |store| (it, store)))
        {
            let left = store.still_has.iter().map(|key| (&*key.kid, key.peer.as_deref()));
            note(&view.object, &store.name, &store.state, left.collect());
        }
        let is_shown =
            |profile: &ObjectRef| profiles.iter().any(|it| it.object == *profile && !it.deleting);
        if revocation.has_stores && !revocation.profiles.iter().all(is_shown) {
            for history in published::histories(self.client, self.home).await?.iter().flatten() {
                let profile = &history.header.owner;
                for copy in history
                    .stores
                    .iter()
                    .filter(|_| revocation.profiles.contains(profile) && !is_shown(profile))
                {
                    let state =
                        copy.failure.as_ref().map(|it| it.reason.to_string()).unwrap_or_default();
                    note(profile, &copy.name, &state, history.revoked_in(copy).collect());
                }
            }
        }
        Ok(())
    }

    async fn exports(
        &self,
        object: &ObjectRef,
        marks: &Marks,
        reading: &mut Reading,
    ) -> anyhow::Result<()> {
        let view = objects::find::<KeyObjectSpec>(self.client, object).await?;
        let names = match view.as_ref().map(|view| &view.spec) {
            Some(Ok(spec)) => spec.export.iter().map(|it| it.secret_name.clone()).collect(),
            _ => {
                let secrets = Api::<Secret>::namespaced(self.client.clone(), &object.namespace);
                let exported = ListParams::default().labels(&format!("{}=export", names::KIND));
                let listed = api::find(secrets.list_metadata(&exported)).await;
                let all = reading.permitted("exported Secrets", listed)?.into_iter().flatten();
                let ours = all.filter(|it| owner_of(&it.metadata).as_ref() == Some(object));
                ours.map(|it| it.name_any()).collect::<Vec<_>>()
            }
        };
        for name in names {
            let entries = self.export(object, &name, reading).await?.unwrap_or_default();
            let kid = entries.get(EXPORTED_SET).and_then(|set| marks.kids_in(set).next());
            reading.holdouts.extend(kid.map(|kid| {
                format!(
                    "the exported Secret still has {kid}; to take it from pods yourself, save its \
                     other keys and run: kubectl delete secret {name} -n {}",
                    object.namespace
                )
            }));
        }
        let readiness = view.map(|view| objects::readiness(&view.status.health));
        if let Some([_, _, message]) = readiness.filter(|[_, reason, _]| reason == "ExportFailed") {
            reading.holdouts.push(message);
        }
        Ok(())
    }
}

/// The states of a store in which the operator cannot tell what it has, or may not change that.
const UNWRITTEN: [&str; 4] =
    ["CredentialsNotFound", "StoreConflict", "StoreRefused", "StoreUnavailable"];

/// Copies in other namespaces cannot be found, so the operator's word on them has to do.
fn by_hearsay(view: &ProfileView, maps: &BTreeMap<ObjectRef, Published>, reading: &mut Reading) {
    let mut publish = view.spec.iter().flat_map(|spec| &spec.publish);
    if publish.all(|publish| publish.namespace_selector.is_none()) {
        return;
    }
    let profile = &view.object;
    reading.unchecked.insert(format!("the copies of {profile}, but for what its status says"));
    let own = view.status.config_map.iter().map(|name| ObjectRef::new(&profile.namespace, name));
    let set = own.filter_map(|own| maps.get(&own)?.files.get(jwks::JWKS)).next();
    if set.is_some_and(|set| view.status.jwks_sha256 != Some(sha256_hex(set.as_bytes()))) {
        reading.holdouts.push(format!("the status of {profile} is behind its ConfigMap"));
    }
    let unwritten = view.status.health.get("CopyUnwritable");
    reading.holdouts.extend(unwritten.map(|warning| warning.message.clone()));
}
