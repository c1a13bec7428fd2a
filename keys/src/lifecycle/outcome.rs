//! The calls that a plan asks of backends, and how their outcomes are recorded in the ledger.

use jiff::Timestamp;

use crate::ledger::{Blueprint, Handle, Ledger, Loss, Made, Material, Version};

/// A call to a backend. Each can be repeated safely.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Make the key, or find the one made for this blueprint before.
    Create(Blueprint),
    /// Destroy whatever was made for this blueprint.
    Abandon(Blueprint),
    /// Put the key out of use, and keep it.
    Disable(Blueprint, Handle),
    /// Destroy the key.
    Destroy(Blueprint, Handle),
    /// Undo `Disable`.
    Enable(Blueprint, Handle),
}

impl Action {
    /// The key that it is about.
    pub fn key(&self) -> &Blueprint {
        match self {
            Self::Create(key)
            | Self::Abandon(key)
            | Self::Disable(key, _)
            | Self::Enable(key, _)
            | Self::Destroy(key, _) => key,
        }
    }
}

/// What came of an [`Action`] that succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The key exists.
    Created(Made),
    /// Nothing is left of the intent.
    Abandoned,
    /// The key is out of use.
    Disabled,
    /// The key is gone.
    Destroyed,
    /// The backend was asked about the key. A key that is lost before it is recorded is given up.
    Inspected(Option<Loss>),
    /// The key can be used again.
    Enabled,
}

impl Ledger {
    /// Notes what a backend did with the key `id`. An outcome that is already known changes nothing.
    pub fn record(&mut self, id: &str, outcome: Outcome, now: Timestamp) {
        match outcome {
            Outcome::Created(made) => {
                let wanted =
                    self.intents.iter().position(|intent| intent.key.id == id && !intent.abandoned);
                let Some(position) = wanted else { return };
                let key = self.intents.remove(position).key;
                let version = Version::new(key, made.public_key, Material::Live(made.handle), now);
                self.versions.push(Version { device: made.device, ..version });
                self.sort();
            }
            Outcome::Inspected(loss) => {
                let intents = self.intents.iter_mut().filter(|intent| intent.key.id == id);
                intents.for_each(|intent| intent.abandoned |= loss.is_some());
                if let Some(version) = self.version_mut(id).filter(|version| version.lost != loss) {
                    version.lost = loss;
                    version.written_at = version.written_at.max(now);
                }
            }
            Outcome::Abandoned => {
                self.intents.retain(|intent| intent.key.id != id || !intent.abandoned)
            }
            Outcome::Disabled | Outcome::Enabled | Outcome::Destroyed => {
                let Some(version) = self.version_mut(id) else { return };
                version.material = match (&version.material, outcome) {
                    (Material::Live(handle), Outcome::Disabled) => {
                        Material::Disabled(handle.clone())
                    }
                    (Material::Disabled(handle), Outcome::Enabled) => {
                        version.lost = None;
                        Material::Live(handle.clone())
                    }
                    (Material::Live(_) | Material::Disabled(_), Outcome::Destroyed) => {
                        version.destroying = false;
                        Material::Destroyed
                    }
                    _ => return,
                };
                version.written_at = version.written_at.max(now);
                self.drop_unused_seals();
            }
        }
    }
}
