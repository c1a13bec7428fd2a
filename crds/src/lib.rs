//! The resources of `keywright.dev/v1`, and the rules that the webhook and the controllers
//! both apply to them.

pub mod names;
pub mod rules;

mod certificate;
mod conditions;
mod jwks_store;
mod key_object;
mod key_policy;
mod key_provider;
mod retirement;
mod schema;
mod signing_profile;
mod version_status;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

pub use certificate::*;
pub use conditions::{Conditions, Verdict};
pub use jwks_store::*;
pub use key_object::*;
pub use key_policy::*;
pub use key_provider::*;
pub use retirement::{DataRequests, DestroyEntry, VersionRef};
pub use signing_profile::*;

/// The CustomResourceDefinitions.
pub fn definitions() -> Vec<CustomResourceDefinition> {
    let all = [KeyProvider::crd(), KeyObject::crd(), SigningProfile::crd(), JwksStore::crd()];
    all.into_iter().chain([KeyPolicy::crd()]).map(schema::finish).collect()
}
