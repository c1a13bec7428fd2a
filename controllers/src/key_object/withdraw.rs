//! Removes revoked keys from an exported Secret that cannot be built again: when the ledger, a KEK
//! or the spec cannot be read, or after a pass has failed.

use std::collections::{BTreeMap, BTreeSet};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use k8s_openapi::ByteString;
use keywright_keyfile::without_secrets;
use keywright_keys::{
    Problem,
    ledger::{Ledger, State},
    lifecycle::{self, Desired, Input, Requests},
    names::exported_kids,
};
use keywright_store::{Error, Link, api};
use zeroize::{Zeroize, Zeroizing};

use super::{Pass, export::unwritten};

impl Pass<'_> {
    /// Returns why a revoked key may still be there.
    pub(super) async fn withdraw(&self) -> Option<Problem> {
        let secrets = self.exported_secrets();
        let revoked = if secrets.is_empty() { BTreeSet::new() } else { self.revoked_kids() };
        let mut failure = None;
        for secret in secrets.iter().filter(|_| !revoked.is_empty()) {
            failure = self.withdraw_from(&secret.object.name, &revoked).await.err().or(failure);
        }
        failure.as_ref().map(unwritten)
    }

    async fn withdraw_from(&self, name: &str, revoked: &BTreeSet<String>) -> Result<(), Error> {
        let Some(secret) = api::find(self.secrets().get(name)).await? else { return Ok(()) };
        let mut data = secret.data.unwrap_or_default();
        if strike(&mut data, revoked) {
            return self.write(name, data, Some(secret.metadata)).await;
        }
        data.values_mut().for_each(|bytes| bytes.0.zeroize());
        Ok(())
    }

    /// By the requests as they stand, by the profiles, and by what is left of the ledgers.
    fn revoked_kids(&self) -> BTreeSet<String> {
        let (world, view, uses) = (&self.context.world, &self.view, self.profile_uses());
        let mut kids: BTreeSet<String> = view.revoke.iter().map(|it| it.target().into()).collect();
        let histories = world.histories.linked(Link::key_object(&view.object));
        let listed = histories.iter().flat_map(|it| &it.record).flat_map(|it| &it.revoked);
        let listed = listed.filter(|item| item.by_owner && item.key_object == view.object);
        kids.extend(listed.map(|item| item.kid.clone()));
        let input = Input {
            wish: Desired::Unknown,
            requests: &Requests { revoke: view.revoke.clone(), ..Requests::default() },
            publication: &uses.publication(),
            archived: &[],
            cluster: &world.cluster,
            margins: self.context.margins,
            now: self.context.world.now(),
        };
        for stored in world.ledgers.linked(Link::owner(&view.object)) {
            let ledger = stored.record.iter().map(|it| lifecycle::with_revocations(it, input));
            kids.extend(ledger.flat_map(|ledger| exported_as(&ledger)));
        }
        kids
    }
}

/// Each kid that a revoked version may be exported under.
fn exported_as(ledger: &Ledger) -> Vec<String> {
    let revoked = ledger.versions.iter().filter(|version| version.state == State::Revoked);
    revoked.flat_map(|version| exported_kids(ledger, version)).collect()
}

type Jwk = BTreeMap<String, Zeroizing<String>>;

/// Takes keys out of an exported Secret's entries, and says whether any was there.
fn strike(data: &mut BTreeMap<String, ByteString>, revoked: &BTreeSet<String>) -> bool {
    let set = data.get(KEY_SET).and_then(|set| serde_json::from_slice(&set.0).ok());
    let mut set: BTreeMap<String, Vec<Jwk>> = set.unwrap_or_default();
    let keys = set.entry("keys".into()).or_default();
    let is_named = |key: &&Jwk| key.get("kid").is_some_and(|kid| revoked.contains(kid.as_str()));
    let named: Vec<Jwk> = keys.iter().filter(is_named).cloned().collect();
    // One key may be listed under several kids.
    let members = |key: &Jwk| Jwk::from_iter(key.clone().into_iter().filter(|it| it.0 != "kid"));
    let gone: Vec<Jwk> =
        keys.extract_if(.., |key| named.iter().any(|it| members(it) == members(key))).collect();
    let kids = gone.iter().filter_map(|key| key.get("kid")).map(|kid| kid.as_str());
    let kids: BTreeSet<&[u8]> =
        kids.chain(revoked.iter().map(String::as_str)).map(str::as_bytes).collect();
    let active = data.iter().filter(|(_, kid)| kids.contains(&kid.0[..]));
    let names: Vec<String> =
        active.filter_map(|(entry, _)| Some(entry.strip_suffix(".kid")?.to_owned())).collect();
    if gone.is_empty() && names.is_empty() {
        return false;
    }
    let secrets = gone.iter().filter_map(|key| URL_SAFE_NO_PAD.decode(key.get("k")?).ok());
    let secrets: Vec<_> = secrets.map(Zeroizing::new).collect();
    data.retain(|entry, ByteString(bytes)| {
        let (name, ending) = entry.rsplit_once('.').unwrap_or_default();
        let stays = entry != KEY_SET && names.iter().all(|struck| struck != name);
        if !stays {
            bytes.zeroize();
        } else if ending == "keys" {
            *bytes = without_secrets(&Zeroizing::new(std::mem::take(bytes)), &secrets);
        }
        stays
    });
    data.insert(KEY_SET.into(), ByteString(serde_json::to_vec(&set).unwrap_or_default()));
    true
}

const KEY_SET: &str = "keys.json";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_key_leaves_the_list_and_the_active_one_takes_it_along() {
        let set =
            r#"{"keys":[{"k":"AQ","kid":"old"},{"k":"Ag","kid":"new"},{"k":"Ag","kid":"alias"}]}"#;
        let entries = [("a.key", "02"), ("a.kid", "new"), ("a.keys", "02\n01\n"), (KEY_SET, set)];
        let mut data = entries.map(|(name, text)| (name.into(), ByteString(text.into()))).into();
        assert!(!strike(&mut data, &["other".into()].into()));
        assert!(strike(&mut data, &["old".into()].into()));
        assert_eq!(data["a.keys"].0, b"02\n");
        assert!(strike(&mut data, &["alias".into()].into()));
        assert_eq!(data, [(KEY_SET.into(), ByteString(br#"{"keys":[]}"#.into()))].into());
    }
}
