//! Unwraps a seal's data key with whichever of its KEKs works, and opens a version's key for use.

use std::sync::Arc;

use futures::{StreamExt, stream::FuturesUnordered};
use keywright_keys::{
    ObjectRef, Problem, Reason,
    ledger::{Ledger, Version},
    sealing::{Derivation, Seal, Source, Wrap},
};
use keywright_providers::{DataKey, Key};

use super::data_keys::DEADLINE;
use crate::{Custody, Link, Passphrase};

impl Custody<'_> {
    /// Opens a version's key, in its backend or from under its seal, whatever its state.
    pub async fn open_key(
        self,
        ledger: &Ledger,
        version: &Version,
    ) -> Result<Arc<dyn Key>, Problem> {
        let handle = match ledger.sealed_key(version) {
            Some(sealed) => Some(self.unseal(&sealed).await?),
            None => version.material.handle().cloned(),
        };
        let handle = handle.ok_or_else(|| unavailable(format!("{} is destroyed", version.key)))?;
        let provider = self.provider_of(&version.key)?;
        provider.open(&version.key, &handle, version.public_key.as_ref()).await.map_err(unavailable)
    }

    /// Has one KEK open its seal, whether or not this process has the data key already.
    pub async fn try_kek(self, seal: &Seal, wrap: &Wrap) -> Result<(), Problem> {
        let opened = tokio::time::timeout(DEADLINE, self.by_kek(seal, wrap)).await;
        let opened = opened.map_err(|_| unavailable("it has not answered in time"))?;
        opened.map(drop).map_err(|problem| unavailable(problem.message))
    }

    /// All KEKs are tried at once, so one that hangs delays nothing.
    pub(super) async fn unwrap_data_key(self, seal: &Seal) -> Result<DataKey, Problem> {
        let attempts = seal.wraps.iter().map(async |wrap| {
            self.by_kek(seal, wrap).await.map_err(|problem| problem.at(&wrap.kek.name))
        });
        let mut attempts: FuturesUnordered<_> = attempts.collect();
        let mut failures = Vec::new();
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(key) => return Ok(key),
                Err(problem) => failures.push(problem),
            }
        }
        let is_wrong = failures.iter().any(|problem| problem.reason == Reason::WrongPassphrase);
        let mut words: Vec<String> = failures.into_iter().map(|problem| problem.message).collect();
        words.sort();
        let (provider, words) = (&seal.provider, words.join(". "));
        let message = format!("no KEK of the KeyProvider {provider} opens it. {words}");
        Err(Problem::new(
            if is_wrong { Reason::WrongPassphrase } else { Reason::KekUnavailable },
            message,
        ))
    }

    async fn by_kek(self, seal: &Seal, wrap: &Wrap) -> Result<DataKey, Problem> {
        match &wrap.kek.source {
            Source::Passphrase(derivation) => self.by_passphrase(seal, wrap, derivation).await,
            Source::KeyObject(object) => self.by_key_object(seal, wrap, object).await,
        }
    }

    /// The passphrase may be where it was, or wherever the provider's spec looks for one now.
    async fn by_passphrase(
        self,
        seal: &Seal,
        wrap: &Wrap,
        derivation: &Derivation,
    ) -> Result<DataKey, Problem> {
        let Derivation { secret, entry, .. } = derivation;
        let mut places = vec![(secret.clone(), entry.clone())];
        if let Some(view) = self.world.catalog.providers.get(&ObjectRef::cluster(&seal.provider)) {
            let listed =
                view.spec.iter().flat_map(|spec| &spec.keks).flat_map(|kek| &kek.passphrase);
            places.extend(
                listed.map(|kek| (kek.secret_ref.name.clone(), kek.secret_ref.key.clone())),
            );
        }
        for (secret, entry) in places {
            for entry in [entry.clone(), Passphrase::previous_entry(&entry)] {
                let Some(passphrase) = self.passphrase(&secret, &entry) else { continue };
                if let Some(key) = self.world.passphrases.key(&passphrase, derivation).await {
                    return key.unwrap_key(&wrap.wrapped.0, &seal.id).map_err(unavailable);
                }
            }
        }
        Err(match self.passphrase(secret, entry) {
            Some(_) => Passphrase::wrong(secret, entry),
            None => Passphrase::absent(secret, entry),
        })
    }

    /// The KeyObject itself need not exist any more.
    async fn by_key_object(
        self,
        seal: &Seal,
        wrap: &Wrap,
        object: &ObjectRef,
    ) -> Result<DataKey, Problem> {
        let id = &wrap.kek.id;
        let stored = self.world.ledgers.linked(Link::owner(object));
        let mut ledgers = stored.iter().flat_map(|stored| &stored.record);
        let (ledger, version) =
            ledgers.find_map(|ledger| Some((ledger, ledger.version(id)?))).ok_or_else(|| {
                unavailable(format!("no ledger of {object} has the version {id}; restore it"))
            })?;
        let key = self.open_key(ledger, version).await?;
        DataKey::unwrap_with(&*key, version.public_key.is_some(), &wrap.wrapped.0, &seal.id)
            .await
            .map_err(unavailable)
    }
}

impl Passphrase {
    /// The problem of an entry that holds another passphrase than its KEK's.
    pub fn wrong(secret: &str, entry: &str) -> Problem {
        let message = format!(
            "the entry {entry} of the Secret {secret} is not the passphrase that the keys are \
             sealed with; correct it, or to change it, keep the old one in the entry {}",
            Self::previous_entry(entry)
        );
        Problem::new(Reason::WrongPassphrase, message)
    }

    /// The problem of an entry that is missing.
    pub fn absent(secret: &str, entry: &str) -> Problem {
        unavailable(format!(
            "the operator's namespace has no Opaque Secret {secret} with the entry {entry}"
        ))
    }
}

fn unavailable(why: impl ToString) -> Problem {
    Problem::new(Reason::KekUnavailable, why.to_string())
}
