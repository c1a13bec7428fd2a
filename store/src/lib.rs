//! A process's view of the cluster, and the records that Keywright keeps there.
//!
//! [`World`] has a [`Cache`] for each kind of object, and three parts to use them through:
//!
//! | Part | Does |
//! |---|---|
//! | [`Index`] | answers questions from the caches, with no I/O |
//! | [`ClusterApi`] | reads and writes records, by compare-and-swap |
//! | [`Custody`] | reaches private parts, through backends and data keys |

pub mod api;
pub mod forecast;

mod abilities;
mod account;
mod backups;
mod cache;
mod catalog;
mod clock;
mod cluster_api;
mod config_map;
mod custody;
mod edits;
mod follow;
mod forwarders;
mod host;
mod identity;
mod index;
mod keyring;
mod link;
mod policies;
mod proof;
mod recall;
mod record;
mod resource;
mod rules;
mod tallies;
mod tasks;
mod world;

pub use account::{Account, StoredAccount, mac};
pub use api::Error;
pub use backups::{Backups, Lacks};
pub use cache::{Cache, Cached, hash_secret};
pub use catalog::Catalog;
pub use clock::{Clock, Doubt};
pub use cluster_api::{ClusterApi, claim::Binding};
pub use config_map::{ConfigMaps, Published};
pub use custody::{
    Custody,
    backends::{Backends, Credentials},
    data_keys::DataKeys,
    passphrases::{Passphrase, Passphrases},
    sealing::{Sealing, keks_removed},
};
pub use follow::Watch;
pub use host::Host;
pub use identity::{Signatory, is_signed_by};
pub use index::{Index, lookup::Lookup, profile_uses::ProfileUses, sources::Sources};
pub use link::Link;
pub use policies::{Allowances, PolicyView};
pub use record::{Kept, Stored, own_metadata, owner_of};
pub use resource::{
    Custom, KeyObjectView, NamespaceView, ProfileView, ProviderView, Spec, StoreView,
};
pub use rules::Review;
pub use tallies::{SentReport, Tallies};
pub use tasks::Task;
pub use world::World;

/// The former name of [`ProfileUses`].
pub use index::profile_uses::ProfileUses as Audiences;
