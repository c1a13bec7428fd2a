//! Makes a new seal: a new data key, wrapped by each KEK.

use keywright_keys::{
    Problem, Reason,
    sealing::{Bytes, Kek, Keyring, Seal, Source, Wrap},
};
use keywright_providers::{DataKey, Error};
use keywright_store::World;

use super::offers::{Offer, Offers, derivation};

impl Offers {
    /// The seal to replace the current one, if there should be one. An entry whose KEK fails at
    /// its job is left with that as its problem.
    pub(super) async fn renew(
        &mut self,
        world: &World,
        keyring: &Keyring,
    ) -> Option<(Seal, DataKey)> {
        let (key, mut wraps) = (DataKey::generate(), Vec::new());
        // The backends come first, since it is they that fail, and a derivation takes long.
        let mut order: Vec<usize> = (0..self.entries.len()).collect();
        order.sort_by_key(|index| !matches!(self.entries[*index].1, Ok(Offer::Version(..))));
        for index in order {
            if !keyring.should_renew(&self.candidates()) {
                return None;
            }
            let (name, Ok(offer)) = &self.entries[index] else { continue };
            match offer.wrap(world, name, &key).await {
                Ok(wrap) => wraps.push(wrap),
                Err(why) => {
                    let problem = Problem::new(Reason::KekUnavailable, why.to_string());
                    self.entries[index].1 = Err(problem.at(format!("spec.keks[{index}]")));
                }
            }
        }
        if !keyring.should_renew(&self.candidates()) {
            return None;
        }
        for (name, offer) in &mut self.entries {
            let wrap = wraps.iter().find(|wrap| wrap.kek.name == *name);
            if let (Ok(offer @ Offer::Fresh(..)), Some(wrap)) = (offer, wrap) {
                *offer = Offer::Present(wrap.kek.clone());
            }
        }
        let earlier = keyring.current.as_ref();
        let seal = Seal {
            id: key.id(),
            provider: keyring.header.owner.name.to_string(),
            line: earlier.map_or_else(|| key.id(), |earlier| earlier.line.clone()),
            number: earlier.map_or(1, |earlier| earlier.number.saturating_add(1)),
            created_at: world.now(),
            wraps,
        };
        Some((seal, key))
    }
}

impl Offer {
    async fn wrap(&self, world: &World, name: &str, key: &DataKey) -> Result<Wrap, Error> {
        let kek = match self {
            Self::Version(kek, _) | Self::Present(kek) | Self::Away { kek, .. } => kek.clone(),
            Self::Fresh(passphrase, iterations) => {
                let derived = world.passphrases.begin(passphrase, *iterations).await;
                let source = Source::Passphrase(derived.map_err(Error::Stall)?);
                Kek {
                    name: name.to_owned(),
                    id: world.random_id(),
                    created_at: world.now(),
                    source,
                }
            }
        };
        let gone = || Error::Retry("the version is no longer in its ledger".into());
        let wrapped = match self {
            Self::Version(_, stored) => {
                let ledger = stored.record.as_ref().map_err(|_| gone())?;
                let version = ledger.version(&kek.id).ok_or_else(gone)?;
                let opened =
                    world.custody().open_key(ledger, version).await.map_err(Error::Stall)?;
                let public_key = version.public_key.as_ref();
                let wrapped = key.wrap_with(&*opened, public_key).await?;
                // A policy may allow encrypting and not decrypting.
                DataKey::unwrap_with(&*opened, public_key.is_some(), &wrapped, &key.id()).await?;
                wrapped
            }
            _ => key.wrap_for(derivation(&kek).ok_or_else(gone)?)?,
        };
        Ok(Wrap { kek, wrapped: Bytes(wrapped) })
    }
}
