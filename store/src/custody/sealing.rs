//! Seals and unseals the private parts in a ledger. Writing a ledger never waits for a KEK, so an
//! outage of one cannot delay a revocation.

use std::{borrow::Cow, collections::BTreeSet, sync::Arc};

use keywright_crds::names;
use keywright_keys::{
    ObjectRef, Problem, Reason,
    ledger::{Handle, Ledger, Material, SealedKey, Version},
    sealing::{Seal, Target, adds_plain_key, to_reseal},
};
use keywright_providers::DataKey;

use crate::Custody;

/// How a provider's private parts are written now.
pub enum Sealing {
    /// Plain.
    Off,
    /// Under this seal.
    On(Arc<Seal>, Arc<DataKey>),
    /// Not at all: new keys wait, and the others stay as they are.
    Waiting(Problem),
}

impl Custody<'_> {
    /// How `provider` writes its private parts to a ledger.
    pub fn sealing(self, provider: &str, ledger: &Ledger) -> Sealing {
        let view = self.world.catalog.providers.get(&ObjectRef::cluster(provider));
        let target = if view.iter().flat_map(|it| &it.spec).any(|spec| !spec.keks.is_empty()) {
            let keyring = self.world.index().keyring_of(provider);
            Target::with_keks(keyring.as_ref().and_then(|stored| stored.record.as_ref().ok()))
        } else {
            let stored = self.world.index().keyrings_of(provider);
            let unseals = view.iter().flat_map(|view| &view.sealing).any(|asked| asked.unseal);
            Target::without_keks(provider, ledger, stored.iter().flat_map(|it| &it.record), unseals)
        };
        let seal = match target {
            Target::Sealed(seal) => seal,
            Target::Plain => return Sealing::Off,
            Target::KeksRemoved => return Sealing::Waiting(keks_removed(provider)),
            _ => return Sealing::Waiting(no_seal_yet(provider)),
        };
        match self.world.data_keys.peek(&seal) {
            Some(Ok(key)) => Sealing::On(seal, key),
            Some(Err(problem)) => Sealing::Waiting(problem),
            None => Sealing::Waiting(Problem::new(Reason::Creating, "its KEK is being opened")),
        }
    }

    /// Brings each private part into the form that its provider asks for, as far as the data keys
    /// are open. It fails if one that `stored` lacks would be written plain while the provider seals.
    pub fn reseal(self, ledger: &mut Ledger, stored: &Ledger) -> Result<(), Problem> {
        let providers: BTreeSet<&str> = ledger.held().map(|it| it.key.provider.as_str()).collect();
        let providers: Vec<String> = providers.into_iter().map(str::to_owned).collect();
        for provider in &providers {
            for keyring in
                self.world.index().keyrings_of(provider).iter().flat_map(|stored| &stored.record)
            {
                keyring.mark_exposed(ledger, self.world.now());
            }
            let target = match self.sealing(provider, ledger) {
                Sealing::On(seal, key) => Some((seal, key)),
                Sealing::Off => None,
                Sealing::Waiting(why) if adds_plain_key(ledger, stored, provider) => {
                    return Err(why);
                }
                Sealing::Waiting(_) => continue,
            };
            let due = to_reseal(ledger, provider, target.as_ref().map(|(seal, _)| &**seal));
            let due: Vec<(String, Handle)> = due
                .filter_map(|it| Some((it.key.id.clone(), self.plain_now(ledger, it)?)))
                .collect();
            for (id, plain) in due {
                match &target {
                    Some((seal, key)) => ledger
                        .seal(&id, seal, |binding| key.seal(&plain, binding))
                        .map_err(|error| Problem::new(Reason::KekUnavailable, error.to_string()))?,
                    None => ledger.replace_handle(&id, plain),
                }
            }
        }
        Ok(())
    }

    /// The plain handle of a sealed key. Only the first key of each seal costs a call to a KEK.
    pub async fn unseal(self, key: &Result<SealedKey, Problem>) -> Result<Handle, Problem> {
        let key = key.as_ref().map_err(Clone::clone)?;
        self.world.data_keys.open(&key.seal).await?.open(key)
    }

    /// A copy of a ledger to read keys from, which must never be stored. Each sealed key that is
    /// still needed is plain in it, and the other sealed keys are left out.
    pub async fn unsealed<'a>(self, ledger: &'a Ledger) -> Result<Cow<'a, Ledger>, Problem> {
        let mut plain = Cow::Borrowed(ledger);
        for (index, version) in ledger.versions.iter().enumerate() {
            let Some(key) = ledger.sealed_key(version) else { continue };
            plain.to_mut().versions[index].material = match version.needs_private_part() {
                true => Material::Live(self.unseal(&key).await?),
                false => Material::Destroyed,
            };
        }
        Ok(plain)
    }

    /// The problem, if a private part that is still needed has failed to unseal.
    pub fn why_locked(self, ledger: &Ledger) -> Option<Problem> {
        let mut needed = ledger.versions.iter().filter(|version| version.needs_private_part());
        needed.find_map(|version| {
            let key = match ledger.sealed_key(version)? {
                Ok(key) => key,
                Err(problem) => return Some(problem),
            };
            let opened =
                self.world.data_keys.peek(&key.seal)?.and_then(|data_key| data_key.open(&key));
            opened.err().map(|problem| problem.at(&version.key))
        })
    }

    /// Whether the first attempt at one of a ledger's seals is still under way.
    pub fn is_opening(self, ledger: &Ledger) -> bool {
        ledger.seals.iter().any(|seal| self.world.data_keys.peek(seal).is_none())
    }

    fn plain_now(self, ledger: &Ledger, version: &Version) -> Option<Handle> {
        let Some(key) = ledger.sealed_key(version) else {
            return version.material.handle().cloned();
        };
        let key = key.ok()?;
        self.world.data_keys.peek(&key.seal)?.ok()?.open(&key).ok()
    }
}

/// The problem of a provider that has sealed its keys and now has no `keks`.
pub fn keks_removed(provider: &str) -> Problem {
    let message = format!(
        "the KeyProvider {provider} has sealed its keys and now has no keks, so new keys wait; put \
         spec.keks back, or have every key stored plain with: kubectl annotate keyprovider \
         {provider} {}=true",
        names::UNSEAL
    );
    Problem::new(Reason::KeksRemoved, message)
}

fn no_seal_yet(provider: &str) -> Problem {
    let message =
        format!("the KeyProvider {provider} has no KEK to seal new keys with yet; see its status");
    Problem::new(Reason::KekUnavailable, message)
}
