//! Keywright's view of a cluster, and its records there.
//!
//! ```text
//! watches --> Cache<T> --> World --> what an object's ledger, history or sources are
//!                ^
//!                +-- Records: compare-and-swap writes, seen by the next read at once
//! ```

pub mod api;

mod account;
mod audiences;
mod backends;
mod cache;
mod catalog;
mod claim;
mod clock;
mod config_map;
mod follow;
mod host;
mod link;
mod lookup;
mod proof;
mod recall;
mod record;
mod resource;
mod rules;
mod sealing;
mod shared_kids;
mod sources;
mod volumes;
mod world;
mod writes;

pub use account::{Account, StoredAccount, mac};
pub use api::Error;
pub use audiences::Audiences;
pub use backends::{Backends, Credentials};
pub use cache::{Cache, Cached};
pub use catalog::Catalog;
pub use claim::Binding;
pub use clock::{Clock, Doubt};
pub use config_map::Published;
pub use follow::Watch;
pub use host::Host;
pub use link::Link;
pub use lookup::Lookup;
pub use record::{Kept, Stored, own_metadata, owner_of};
pub use resource::{Custom, KeyObjectView, NamespaceView, ProfileView, ProviderView, Spec};
pub use rules::Review;
pub use sealing::{DataKeys, Passphrase, Passphrases, Sealing, keks_removed};
pub use sources::Sources;
pub use world::World;
