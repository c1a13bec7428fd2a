//! `keywright revoke --profile`, which is also how a peer's key is revoked.

use anyhow::Context;
use keywright_crds::{SigningProfileSpec, names};
use keywright_keys::{Algorithm, ObjectRef, jwks, quoted};
use keywright_store::ProfileView;
use serde_json::json;

use super::{Run, orphan::Records, record};
use crate::{
    Exit, objects,
    output::note,
    published::{self, if_permitted},
    read_back::Revocation,
};

/// A key of the profile's set.
struct Key {
    kid: String,
    is_secret: bool,
}

impl Run<'_> {
    pub(super) async fn drop_from(&self, profile: &ObjectRef, given: &str) -> anyhow::Result<Exit> {
        let view = objects::find::<SigningProfileSpec>(self.client, profile).await?;
        let view = view.filter(|view| !view.deleting);
        let mut key = match &view {
            Some(view) => self.shown(view, given).await?,
            None => None,
        };
        let mut records = None;
        if key.is_none() {
            records = Records::read(self.connection).await?;
            let entry = records.as_ref().and_then(|records| records.entry(profile, given));
            key = entry.map(|entry| Key { is_secret: entry.public_key.is_none(), kid: entry.kid });
        }
        let Key { kid, is_secret } = key.with_context(|| match (&view, &records) {
            (None, None) => format!(
                "there is no SigningProfile {profile}; check the name and -n. If it was deleted, \
                 apply it again first, or have an administrator run this"
            ),
            _ => format!("the profile {profile} has no key with the kid {}", quoted(given)),
        })?;
        let mut stores = view.iter().flat_map(|view| &view.status.stores);
        let elsewhere = match stores.any(|store| !store.peers.is_empty()) {
            true => {
                "Its peers drop it too, and one whose key it is revokes it for all its profiles"
            }
            false => "Other profiles keep it",
        };
        note(format!("This drops {kid} from the sets of {profile} at once. {elsewhere}."));
        if let Some(exit) = self.stops_here()? {
            return Ok(exit);
        }

        let requests = [self.options.request(given)];
        let mut revocation =
            Revocation { profiles: [profile.clone()].into(), ..Default::default() };
        revocation.secrets.extend(is_secret.then(|| (profile.clone(), kid.clone())));
        revocation.marks.kids.insert(kid.clone());
        let text = match records.filter(|_| view.is_none()) {
            Some(records) => {
                records.locate(&mut revocation);
                records.drop_from(profile, &requests).await?;
                format!("It is in the history of the deleted profile {profile}.")
            }
            None => {
                record::<SigningProfileSpec>(self.client, profile, &requests).await?;
                format!("It is in the annotation {} of {profile}.", names::REVOKE)
            }
        };
        let is_recorded = async || {
            let now = objects::find::<SigningProfileSpec>(self.client, profile).await?;
            Ok(now.iter().flat_map(|view| &view.status.keys).all(|key| key.kid != kid))
        };
        let waited = self.wait(revocation, is_recorded).await?;
        self.options.output.print(
            &json!({"namespace": profile.namespace, "name": profile.name, "revoke": requests}),
            text,
        )?;
        Ok(Exit::from_answer(waited != Some(false)))
    }

    /// Status shows only so many keys, and the ConfigMap has the other public ones.
    async fn shown(&self, view: &ProfileView, given: &str) -> anyhow::Result<Option<Key>> {
        if let Some(key) = view.status.keys.iter().find(|it| it.kid == given || it.key_id == given)
        {
            let is_secret = key.algorithm.parse().is_ok_and(Algorithm::is_symmetric);
            return Ok(Some(Key { kid: key.kid.clone(), is_secret }));
        }
        let Some(name) = &view.status.config_map else { return Ok(None) };
        let place = ObjectRef::new(&view.object.namespace, name);
        let map = if_permitted(published::config_map(self.client, &place).await)?;
        let mut sets = map.iter().flat_map(|map| map.files.get(jwks::JWKS));
        let is_there = sets.any(|set| jwks::parse_set(set).contains_key(given));
        Ok(is_there.then(|| Key { kid: given.to_owned(), is_secret: false }))
    }
}
