//! A ring whose provider seals. Nothing here waits for a KEK, so nothing delays a revocation.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use k8s_openapi::ByteString;
use keywright_keyfile::without_secrets;
use keywright_keys::{
    KidRule, ObjectRef, Problem, Reason,
    ledger::{Ledger, State},
    lifecycle::{Action, Plan},
};
use keywright_store::{Error, Sealing, api};
use kube::api::PostParams;
use zeroize::{Zeroize, Zeroizing};

use super::{Pass, report::Report};

impl Pass<'_> {
    /// Checks that a new private part of `provider` could be written as that asks.
    pub(super) fn may_add(&self, provider: &str, ledger: &Ledger) -> Result<(), Problem> {
        match self.context.world.sealing(provider, ledger) {
            Sealing::Waiting(problem) => Err(self.held_back.get_or_init(|| problem).clone()),
            Sealing::Off | Sealing::On(..) => Ok(()),
        }
    }

    /// Whether the key that the intent `id` stands for may be made and recorded now.
    pub(super) fn may_make(&self, id: &str, ledger: &Ledger) -> bool {
        let mut intents = ledger.intents.iter().filter(|intent| intent.key.id == id);
        intents.all(|intent| self.may_add(&intent.key.provider, ledger).is_ok())
    }

    /// Seals what is about to be stored. If the KEK has gone since a key was made, the next pass
    /// does without that key.
    pub(super) fn seal(&self, plan: &mut Plan, stored: &Ledger) -> Result<(), Error> {
        self.context.world.reseal(&mut plan.ledger, stored).map_err(|_| Error::Conflict)
    }

    /// Looks for KEKs in use once more. Their end is stored by now, so no new use can follow.
    pub(super) fn spare_keks(&self, plan: &mut Plan) {
        if plan.actions.iter().any(|it| matches!(it, Action::Disable(..) | Action::Destroy(..))) {
            let in_use = self.context.world.keks_in_use(&plan.ledger);
            plan.actions.retain(|action| !in_use.contains(&action.key().id));
        }
    }

    /// A ring whose keys do not open does not do its job. No watch reports that they open again.
    pub(super) fn with_sealing(&self, report: Report) -> Report {
        let world = &self.context.world;
        let stored = world.ledger_of(&self.view).filter(|_| !self.view.deleting);
        let ledger = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let mut report = report.with_export(ledger.and_then(|ledger| world.why_locked(ledger)));
        report.next.retry |=
            self.held_back.get().is_some() || ledger.is_some_and(|ledger| world.is_opening(ledger));
        report
    }

    /// The ledger to export from. Without a KEK, revoked keys are taken out of the Secret as it is.
    pub(super) async fn unsealed<'l>(
        &self,
        ledger: &'l Ledger,
        secret: &str,
    ) -> Result<Cow<'l, Ledger>, Error> {
        let opened = tokio::time::timeout(PATIENCE, self.context.world.unsealed(ledger)).await;
        let slow = |_| Err(Problem::new(Reason::KekUnavailable, "no KEK has answered yet"));
        match opened.unwrap_or_else(slow) {
            Ok(plain) => Ok(plain),
            Err(problem) => self.withdraw(ledger, secret).await.and(Err(Error::Record(problem))),
        }
    }

    async fn withdraw(&self, ledger: &Ledger, name: &str) -> Result<(), Error> {
        let revoked = revoked_kids(ledger);
        let known = self.context.exported.get(&ObjectRef::new(&self.view.object.namespace, name));
        if revoked.is_empty() || known.is_none_or(|it| it.owner.as_ref() != Some(&self.view.object))
        {
            return Ok(());
        }
        let Some(mut secret) = api::find(self.secrets().get(name)).await? else { return Ok(()) };
        let mut written = Ok(());
        if strike(secret.data.get_or_insert_default(), &revoked) {
            let reply =
                api::call(self.secrets().replace(name, &PostParams::default(), &secret)).await;
            written = reply.map(|secret| drop(self.context.exported.put(secret)));
        }
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        written
    }
}

/// Takes keys out of an exported Secret's entries, and says whether any was there.
fn strike(data: &mut BTreeMap<String, ByteString>, revoked: &BTreeMap<String, &str>) -> bool {
    type Jwk = BTreeMap<String, Zeroizing<String>>;
    let set = data.get(KEY_SET).and_then(|set| serde_json::from_slice(&set.0).ok());
    let mut set: BTreeMap<String, Vec<Jwk>> = set.unwrap_or_default();
    let (mut names, mut secrets) = (BTreeSet::new(), Vec::new());
    for keys in set.values_mut() {
        keys.retain(|key| {
            let name = key.get("kid").and_then(|kid| revoked.get(kid.as_str()));
            names.extend(name.copied());
            let secret = name.and(key.get("k")).and_then(|k| URL_SAFE_NO_PAD.decode(k).ok());
            secrets.extend(secret.map(Zeroizing::new));
            name.is_none()
        });
    }
    for name in &names {
        let [key, kid, list] = ["key", "kid", "keys"].map(|ending| format!("{name}.{ending}"));
        let active = data.get(&kid).and_then(|kid| str::from_utf8(&kid.0).ok());
        let is_sound = active.is_some_and(|kid| !revoked.contains_key(kid));
        if let Some(ByteString(lines)) = data.get_mut(&list) {
            *lines = without_secrets(&Zeroizing::new(std::mem::take(lines)), &secrets);
        }
        data.retain(|entry, bytes| {
            let stays = entry != KEY_SET
                && (entry.split('.').next() != Some(name)
                    || is_sound && [&key, &kid, &list].contains(&entry));
            if !stays {
                bytes.0.zeroize();
            }
            stays
        });
    }
    data.entry(KEY_SET.into())
        .or_insert_with(|| ByteString(serde_json::to_vec(&set).unwrap_or_default()));
    !names.is_empty()
}

/// Each kid that a revoked version may be exported under, with the name of its key.
fn revoked_kids(ledger: &Ledger) -> BTreeMap<String, &str> {
    let mut kids = BTreeMap::new();
    for version in ledger.versions.iter().filter(|version| version.state == State::Revoked) {
        let (identity, name) = (version.identity(), version.key.name.as_str());
        let names = ledger.export_names.get(name);
        let namings = names.into_iter().flat_map(|names| names.current.iter().chain(&names.next));
        let own = (namings.map(|naming| identity.kid(naming.rule, &naming.profile_id)))
            .chain([identity.kid(KidRule::Thumbprint, "")])
            .chain(version.export.iter().flat_map(|export| export.kids.iter().cloned()));
        kids.extend(own.map(|kid| (kid, name)));
    }
    kids
}

const KEY_SET: &str = "keys.json";
/// How long an export waits for the first attempt at a seal, once its ledger is stored.
const PATIENCE: Duration = Duration::from_secs(3);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_key_leaves_the_list_and_the_active_one_takes_it_along() {
        let set = r#"{"keys":[{"k":"AQ","kid":"old"},{"k":"Ag","kid":"new"}]}"#;
        let entries = [("a.key", "02"), ("a.kid", "new"), ("a.keys", "02\n01\n"), (KEY_SET, set)];
        let mut data = entries.map(|(name, text)| (name.into(), ByteString(text.into()))).into();
        assert!(strike(&mut data, &[("old".into(), "a")].into()));
        assert_eq!(data["a.keys"].0, b"02\n");
        assert!(strike(&mut data, &[("new".into(), "a")].into()));
        assert_eq!(data, [(KEY_SET.into(), ByteString(br#"{"keys":[]}"#.into()))].into());
    }
}
