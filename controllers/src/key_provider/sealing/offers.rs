//! Works out which KEK each entry of `spec.keks` offers now, or why it offers none. It calls no
//! backend.

use std::{collections::BTreeSet, sync::Arc};

use keywright_crds::{KeyObjectKek, KeyProviderSpec, PassphraseKek};
use keywright_keys::{
    Algorithm, Family, ObjectRef, Problem, Reason, Wake,
    ledger::{Ledger, Version},
    sealing::{Candidate, Derivation, Kek, Keyring, Source},
};
use keywright_store::{Link, Passphrase, Stored, World};

use super::trials::Failures;

/// The entries' names and offers, in the spec's order.
pub(super) struct Offers {
    pub entries: Vec<(String, Result<Offer, Problem>)>,
    pub warnings: Vec<Problem>,
}

pub(super) enum Offer {
    /// A KeyObject's active version.
    Version(Kek, Arc<Stored<Ledger>>),
    /// The KEK in use, whose passphrase is in its Secret.
    Present(Kek),
    /// The same, with the passphrase in a safe. `is_due` if its rotation waits for that.
    Away { kek: Kek, is_due: bool },
    /// A passphrase to derive a new KEK from, with these iterations.
    Fresh(Passphrase, u32),
}

impl Offers {
    pub(super) async fn gather(
        world: &World,
        provider: &str,
        spec: &KeyProviderSpec,
        keyring: &Keyring,
        wake: &mut Wake,
    ) -> Self {
        let mut offers = Self { entries: Vec::new(), warnings: Vec::new() };
        let checked = spec.check();
        for (index, kek) in spec.keks.iter().enumerate() {
            let entry = Entry { world, provider, keyring, name: &kek.name };
            let offer = match (&checked, &kek.passphrase, &kek.key_object) {
                (Err(problem), ..) => Err(problem.clone()),
                (_, Some(passphrase), None) => entry.passphrase(passphrase, wake).await,
                (_, None, Some(object)) => entry.key_object(object, wake, &mut offers.warnings),
                _ => Err(Problem::new(Reason::InvalidKek, "give either passphrase or keyObject")),
            };
            let offer = offer.map_err(|problem| problem.at(format!("spec.keks[{index}]")));
            offers.entries.push((kek.name.clone(), offer));
        }
        offers.warnings.extend(offers.on_one_device());
        offers
    }

    /// An entry whose KEK does not open the current seal offers nothing.
    pub(super) fn withdraw(&mut self, keyring: &Keyring, failures: &Failures) {
        for (index, (name, offer)) in self.entries.iter_mut().enumerate() {
            let mut keks = keyring.current.iter().flat_map(|seal| seal.keks());
            let failure = keks.find(|kek| kek.name == *name).and_then(|kek| failures.get(&kek.id));
            if let Some(problem) = failure.filter(|_| offer.is_ok()) {
                *offer = Err(problem.clone().at(format!("spec.keks[{index}]")));
            }
        }
    }

    pub(super) fn candidates(&self) -> Vec<(&str, Candidate<'_>)> {
        let candidates = self.entries.iter().map(|(name, offer)| {
            let candidate = match offer {
                Ok(Offer::Version(kek, _) | Offer::Present(kek)) => Candidate::AtHand(&kek.id),
                Ok(Offer::Away { kek, .. }) => Candidate::Away(&kek.id),
                Ok(Offer::Fresh(..)) => Candidate::Fresh,
                Err(problem) if is_a_mistake(problem) => Candidate::Faulty,
                Err(_) => Candidate::Lacking,
            };
            (name.as_str(), candidate)
        });
        candidates.collect()
    }

    /// The warning for KEKs that would all be lost with one device.
    fn on_one_device(&self) -> Option<Problem> {
        let device = |(_, offer): &(String, Result<Offer, Problem>)| {
            let Ok(Offer::Version(kek, stored)) = offer else { return None };
            stored.record.as_ref().ok()?.version(&kek.id)?.device.clone()
        };
        let devices: Option<BTreeSet<String>> = self.entries.iter().map(device).collect();
        let device = devices.filter(|devices| devices.len() == 1)?.pop_first()?;
        let message = format!(
            "every KEK is on {device}, so the sealed keys are lost with it unless it has a backup; \
             add a passphrase to spec.keks"
        );
        Some(Problem::new(Reason::KekOnOneDevice, message))
    }

    pub(super) fn problems(&self) -> impl Iterator<Item = &Problem> {
        self.entries.iter().filter_map(|(_, offer)| offer.as_ref().err())
    }
}

/// Whether an entry is wrong, as opposed to out of reach or used up.
pub(super) fn is_a_mistake(problem: &Problem) -> bool {
    !matches!(problem.reason, Reason::KekUnavailable | Reason::KekRevoked)
}

struct Entry<'a> {
    world: &'a World,
    provider: &'a str,
    keyring: &'a Keyring,
    name: &'a str,
}

impl Entry<'_> {
    async fn passphrase(&self, spec: &PassphraseKek, wake: &mut Wake) -> Result<Offer, Problem> {
        let (world, keyring) = (self.world, self.keyring);
        let (secret, entry) = (&spec.secret_ref.name, &spec.secret_ref.key);
        let every = spec.rotate_every("passphrase.rotateEvery")?.finite();
        let mut current = keyring.current.iter().flat_map(|seal| seal.keks());
        let in_use = current.find(|kek| kek.name == self.name && !keyring.has_revoked(&kek.id));
        let in_use = in_use
            .and_then(|kek| Some((kek.clone(), derivation(kek)?)))
            .filter(|(_, known)| (&known.secret, &known.entry) == (secret, entry));
        let is_due = in_use.as_ref().is_some_and(|(kek, known)| {
            known.iterations != spec.iterations()
                || every.is_some_and(|every| wake.reached(kek.created_at + every))
        });
        let Some(passphrase) = world.custody().passphrase(secret, entry) else {
            let (kek, _) = in_use.ok_or_else(|| Passphrase::absent(secret, entry))?;
            return Ok(Offer::Away { kek, is_due });
        };
        let revoked: Vec<&Derivation> = (keyring.keks.iter())
            .filter(|record| keyring.has_revoked(&record.kek.id))
            .filter_map(|record| derivation(&record.kek))
            .collect();
        for revoked in revoked {
            if world.passphrases.gives(&passphrase, revoked).await {
                let message = format!(
                    "the passphrase in the Secret {secret} is revoked; put a new one in its entry \
                     {entry}, and keep the old one in {} until it seals nothing",
                    Passphrase::previous_entry(entry)
                );
                return Err(Problem::new(Reason::KekRevoked, message));
            }
        }
        if let Some((kek, known)) = in_use {
            if world.passphrases.gives(&passphrase, known).await {
                return Ok(match is_due {
                    true => Offer::Fresh(passphrase, spec.iterations()),
                    false => Offer::Present(kek),
                });
            }
            match world.custody().passphrase(secret, &Passphrase::previous_entry(entry)) {
                Some(previous) if world.passphrases.gives(&previous, known).await => {}
                // An emergency does not wait, and must not lose the right passphrase either.
                _ if keyring.current.iter().any(|seal| keyring.is_compromised(seal)) => {
                    return Ok(Offer::Away { kek, is_due });
                }
                _ => return Err(Passphrase::wrong(secret, entry)),
            }
        }
        if passphrase.is_short() {
            let message = format!(
                "the passphrase in the Secret {secret} is too short; give at least {} bytes",
                Passphrase::MIN_BYTES
            );
            return Err(Problem::new(Reason::InvalidKek, message));
        }
        Ok(Offer::Fresh(passphrase, spec.iterations()))
    }

    fn key_object(
        &self,
        spec: &KeyObjectKek,
        wake: &Wake,
        warnings: &mut Vec<Problem>,
    ) -> Result<Offer, Problem> {
        let (world, object, provider) = (self.world, spec.object(), self.provider);
        let lacking = |why: &str| {
            let message = format!("the KeyObject {object} {why}");
            Problem::new(Reason::KekUnavailable, message)
        };
        let view = world.catalog.key_objects.get(&object).filter(|view| !view.deleting);
        let view = view.ok_or_else(|| {
            lacking("does not exist or is being deleted; apply it, or remove this entry")
        })?;
        let cycle = || {
            let message = format!(
                "opening the KeyObject {object} would take the KEKs of {provider}, of which it is \
                 one; put it on a provider that does not depend on {provider}"
            );
            Problem::new(Reason::KekCycle, message)
        };
        if self.leads_back(&object, None, &mut BTreeSet::new()) {
            return Err(cycle());
        }
        let ring =
            world.catalog.ring(&view).map_err(|_| lacking("is not ready; see its status"))?;
        let fitting = ring.keys.iter().filter(|key| {
            let algorithm = key.spec.algorithm;
            (algorithm.family() == Family::Aes || algorithm == Algorithm::RsaOaep256)
                && spec.key.as_ref().is_none_or(|name| *name == key.name)
        });
        let [key] = fitting.collect::<Vec<_>>()[..] else {
            let message = format!(
                "the KeyObject {object} must have exactly one key that encrypts, such as A256GCM or \
                 RSA-OAEP-256; add one, or choose one with keyObject.key"
            );
            return Err(Problem::new(Reason::InvalidKek, message));
        };
        let no_version = || lacking("has no active version; see its status");
        let stored = world.index().ledger_of(&view).ok_or_else(no_version)?;
        let ledger = stored.record.as_ref().map_err(|_| no_version())?;
        let version = ledger.active(&key.name, wake.now).filter(|version| version.lost.is_none());
        let version = version.ok_or_else(no_version)?;
        let id = &version.key.id;
        if self.leads_back(&object, Some(id), &mut BTreeSet::new()) {
            return Err(cycle());
        }
        if self.keyring.has_revoked(id) {
            let ObjectRef { namespace, name } = &object;
            let message = format!(
                "the active version of {object} is revoked as a KEK; replace it with: keywright \
                 revoke {name} {id} -n {namespace} --reason compromised"
            );
            return Err(Problem::new(Reason::KekRevoked, message));
        }
        if is_plain(version) || ring.is_exported() {
            let message = format!(
                "the KEK {} is itself in a Secret in the clear, so sealing hides nothing from a copy \
                 of etcd; move {object} to a KMS or a device",
                self.name
            );
            warnings.push(Problem::new(Reason::KekExposed, message));
        }
        let (name, id, created_at) = (self.name.to_owned(), id.clone(), version.created_at);
        let kek = Kek { name, id, created_at, source: Source::KeyObject(object.clone()) };
        Ok(Offer::Version(kek, stored.clone()))
    }

    /// Whether opening a KeyObject takes this provider's KEKs: as the specs have it, or with
    /// `version` as it is sealed now, which differs while a re-seal is under way.
    fn leads_back(
        &self,
        object: &ObjectRef,
        version: Option<&str>,
        seen: &mut BTreeSet<String>,
    ) -> bool {
        if !seen.insert(version.map_or_else(|| object.to_string(), str::to_owned)) {
            return false;
        }
        let catalog = &self.world.catalog;
        let Some(id) = version else {
            let view = catalog.key_objects.get(object);
            let Some(home) = view.and_then(|view| view.spec.as_ref().ok()?.provider().ok()) else {
                return false;
            };
            let view = catalog.providers.get(&ObjectRef::cluster(&home));
            let mut keks =
                view.iter().flat_map(|it| &it.spec).flat_map(KeyProviderSpec::kek_objects);
            return home == self.provider || keks.any(|kek| self.leads_back(&kek, None, seen));
        };
        let stored = self.world.ledgers.linked(Link::owner(object));
        stored.iter().flat_map(|stored| &stored.record).any(|ledger| {
            let Some(version) = ledger.version(id) else { return false };
            let mut keks = ledger.seal_of(version).into_iter().flat_map(|seal| seal.keks());
            version.key.provider == self.provider
                || keks.any(|kek| match &kek.source {
                    Source::KeyObject(object) => self.leads_back(object, Some(&kek.id), seen),
                    Source::Passphrase(_) => false,
                })
        })
    }
}

pub(super) fn derivation(kek: &Kek) -> Option<&Derivation> {
    match &kek.source {
        Source::Passphrase(derivation) => Some(derivation),
        Source::KeyObject(_) => None,
    }
}

fn is_plain(version: &Version) -> bool {
    version.key.backend.keeps_keys_in_ledger() && version.sealed_by().is_none()
}
