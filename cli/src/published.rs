//! What stands in the ConfigMaps, and what deleted profiles have left there for their last tokens.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use keywright_crds::{SigningProfileSpec, names, rules};
use keywright_keys::{
    ObjectRef, Timestamp,
    jwks::{self, Files, UNION_CONFIG_MAP},
    profile::{History, Role},
    sha256_hex,
};
use keywright_store::{Cached, Error, Kept, ProfileView, Published, Stored, api};
use kube::{Api, Client, ResourceExt, api::ListParams};
use serde::Serialize;

use crate::objects::{self, pages};

/// A profile's ConfigMap, which whoever may edit ConfigMaps can change, and its status.
pub(crate) struct Own {
    pub view: ProfileView,
    pub files: Files,
}

impl Own {
    /// Reads both until `is_sound` agrees, since the operator writes one after the other. The last
    /// reading comes with that verdict.
    pub(crate) async fn read(
        client: &Client,
        profile: &ObjectRef,
        is_sound: impl AsyncFn(&Self) -> anyhow::Result<bool>,
    ) -> anyhow::Result<(Self, bool)> {
        let mut pauses = api::backoff(Duration::from_secs(1)).take(9);
        loop {
            let view = objects::get::<SigningProfileSpec>(client, profile).await?;
            let [_, reason, message] = objects::readiness(&view.status.health);
            let name = view.status.config_map.as_ref().with_context(|| {
                format!("{profile} has published no public key ({reason}): {message}")
            })?;
            let files = objects::files(client, &ObjectRef::new(&profile.namespace, name)).await?;
            let own = Self { view, files: files.unwrap_or_default() };
            let is_sound = is_sound(&own).await?;
            match pauses.next().filter(|_| !is_sound) {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return Ok((own, is_sound)),
            }
        }
    }

    /// Whether its set is the one that the operator has written.
    pub(crate) fn is_vouched(&self) -> bool {
        let digest = self.files.get(jwks::JWKS).map(|set| sha256_hex(set.as_bytes()));
        digest.is_some() && digest == self.view.status.jwks_sha256
    }
}

/// A profile that is deleted, and whose keys still verify.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Leftover {
    #[serde(flatten)]
    pub profile: ObjectRef,
    pub config_map: Option<String>,
    pub keys: Vec<LeftKey>,
}

/// A ConfigMap tells only the kid.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LeftKey {
    pub kid: String,
    pub key_object: Option<String>,
    #[serde(rename = "keyID")]
    pub key_id: Option<String>,
    pub until: Option<Timestamp>,
}

impl Leftover {
    /// Those of one namespace or of all, as far as the user may read. `home` has the histories.
    pub(crate) async fn list(
        client: &Client,
        home: &str,
        namespace: Option<&str>,
        profiles: &[ProfileView],
    ) -> Result<Vec<Self>, Error> {
        let living = profiles.iter().filter(|view| !view.deleting);
        let living: BTreeMap<_, _> = living.map(|view| (&view.object, &view.stamp)).collect();
        let is_here = |owner: &ObjectRef| namespace.is_none_or(|it| owner.namespace == it);
        let mut found: Vec<Self> = Vec::new();

        let secrets = Api::<Secret>::namespaced(client.clone(), home);
        let listed =
            pages(records_of_kind(History::KIND), async |it| secrets.list_metadata(it).await).await;
        for secret in if_permitted(listed)? {
            let owner =
                rules::annotation(&secret.metadata, names::OWNER).and_then(ObjectRef::parse);
            let Some(owner) = owner.filter(is_here) else { continue };
            // An earlier namespace of this name may have left a history beside the living one.
            let stamp = match living.get(&owner) {
                Some(Some(stamp)) if secret.labels().get(names::ID) != Some(stamp) => Some(stamp),
                Some(_) => continue,
                None => None,
            };
            let whole = api::find(secrets.get(&secret.name_any())).await?;
            let history = whole.and_then(|it| Stored::<History>::read(it, None).record.ok());
            let history =
                history.filter(|it| stamp.is_none_or(|stamp| !it.header.answers_to(stamp)));
            found.extend(history.as_ref().map(Self::of_history));
        }

        let maps = config_maps_in(client, namespace);
        let listed = pages(of_kind("jwks"), async |it| maps.list_metadata(it).await).await;
        let known: Vec<ObjectRef> = found.iter().map(|it| it.profile.clone()).collect();
        for map in if_permitted(listed)? {
            let place = ObjectRef::new(map.namespace().unwrap_or_default(), map.name_any());
            let Some(profile) = keywright_store::owner_of(&map.metadata).filter(|owner| {
                owner.namespace == place.namespace
                    && !living.contains_key(owner)
                    && !known.contains(owner)
            }) else {
                continue;
            };
            let files = config_map(client, &place).await?.map(|map| map.files).unwrap_or_default();
            let kids =
                files.get(jwks::JWKS).into_iter().flat_map(|set| jwks::parse_set(set).into_keys());
            let keys = kids.map(|kid| LeftKey { kid, ..LeftKey::default() }).collect();
            found.push(Self { profile, config_map: Some(place.name.into()), keys });
        }
        Ok(found)
    }

    fn of_history(history: &History) -> Self {
        let profile = history.header.owner.clone();
        let keys = history.entries.iter().map(|entry| LeftKey {
            kid: entry.kid.clone(),
            key_object: Some(match entry.key_object.namespace == profile.namespace {
                true => entry.key_object.name.to_string(),
                false => entry.key_object.to_string(),
            }),
            key_id: Some(entry.key_id.clone()),
            until: entry.keep_until,
        });
        let own = history.copies.iter().find(|copy| copy.role == Role::Own);
        let config_map = own.map(|copy| copy.config_map.name.to_string());
        Self { keys: keys.collect(), config_map, profile }
    }
}

/// The sets of the client's namespace and its union, without the copies that people have made of them.
pub(crate) async fn config_maps(client: &Client) -> Result<Vec<Published>, Error> {
    let maps = config_maps_in(client, Some(client.default_namespace()));
    let listed = pages(of_kind("jwks,union"), async |params| maps.list(params).await).await?;
    let all = listed.into_iter().map(|raw| Published::read(raw, None));
    Ok(all.filter(|map| map.owner.is_some() || map.object.name == UNION_CONFIG_MAP).collect())
}

pub(crate) async fn config_map(
    client: &Client,
    object: &ObjectRef,
) -> Result<Option<Published>, Error> {
    let found =
        api::find(config_maps_in(client, Some(&object.namespace)).get(&object.name)).await?;
    Ok(found.map(|raw| Published::read(raw, None)))
}

/// Every history that can be read. `None` for one who is no administrator.
pub(crate) async fn histories(client: &Client, home: &str) -> Result<Option<Vec<History>>, Error> {
    let secrets = Api::<Secret>::namespaced(client.clone(), home);
    let listed =
        pages(records_of_kind(History::KIND), async |params| secrets.list(params).await).await;
    let read = |secret| Stored::<History>::read(secret, None).record.ok();
    let all = if_permitted(listed.map(Some))?.map(|all| all.into_iter().filter_map(read).collect());
    // With none at all, the operator's namespace may be another.
    Ok(all.filter(|all: &Vec<_>| !all.is_empty()))
}

/// Nothing, if the user may not read it.
pub(crate) fn if_permitted<T: Default>(read: Result<T, Error>) -> Result<T, Error> {
    match read {
        Err(Error::Refused { code: 403, .. }) => Ok(T::default()),
        other => other,
    }
}

fn config_maps_in(client: &Client, namespace: Option<&str>) -> Api<ConfigMap> {
    match namespace {
        Some(namespace) => Api::namespaced(client.clone(), namespace),
        None => Api::all(client.clone()),
    }
}

fn of_kind(kinds: &str) -> ListParams {
    ListParams::default().labels(&format!("{} in ({kinds})", names::KIND))
}

/// A label can be changed, and a Secret's type cannot.
fn records_of_kind(kind: &str) -> ListParams {
    of_kind(kind).fields(&format!("type={}/{kind}", names::GROUP))
}
