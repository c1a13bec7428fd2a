//! A SigningProfile's spec as the planner takes it, and the rule of which profiles may use a
//! KeyObject.

use super::{CertificateUse, Compliance, Extras};
use crate::{Algorithm, Duration, KidRule, ObjectRef, Period, Usage, ledger::Version};

/// A SigningProfile's spec, checked and with its defaults filled in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProfileSpec {
    /// The profile.
    pub object: ObjectRef,
    /// What `ProfileHash` kids are derived from.
    pub profile_id: String,
    /// How keys are named.
    pub kid: KidRule,
    /// The allowed algorithms in order of precedence, after defaults and the compliance preset.
    pub algorithms: Vec<Algorithm>,
    /// The preset, which may also refuse a key for its size.
    pub compliance: Option<Compliance>,
    /// The allowed providers in order of precedence. Empty allows any.
    pub providers: Vec<String>,
    /// Without one, it sees only platform-wide keys.
    pub tenant: Option<String>,
    /// `token.issuer`.
    pub issuer: Option<String>,
    /// `token.audiences`.
    pub audiences: Vec<String>,
    /// `token.maxTTL`.
    pub max_ttl: Option<Duration>,
    /// The name of its ConfigMap and of the copies.
    pub config_map: String,
    /// What else it publishes.
    pub extras: Extras,
    /// What it does with its keys' certificates.
    pub certificates: Option<CertificateUse>,
    /// The JWKSStores that it publishes to.
    pub stores: Vec<String>,
}

impl ProfileSpec {
    /// The longest life of a token without `maxTTL`.
    pub const USUAL_TTL: Duration = Duration::hours(1);

    /// The kid that it gives a version.
    pub fn kid_of(&self, version: &Version) -> String {
        version.identity().kid(self.kid, &self.profile_id)
    }

    /// The longest life of a token by a key with this retention. `None` if that is under `maxTTL`.
    pub fn max_ttl_for(&self, retain_for: Period) -> Option<Duration> {
        match self.max_ttl {
            Some(ttl) => (Period::Finite(ttl) <= retain_for).then_some(ttl),
            None => retain_for.min(Period::Finite(Self::USUAL_TTL)).finite(),
        }
    }

    /// The place of an algorithm and a provider in the allowlists. `None` if either is not there.
    pub fn rank(&self, algorithm: Algorithm, provider: &str) -> Option<(usize, usize)> {
        let by_provider = match self.providers.as_slice() {
            [] => 0,
            allowed => allowed.iter().position(|name| name == provider)?,
        };
        Some((self.algorithms.iter().position(|allowed| *allowed == algorithm)?, by_provider))
    }

    /// Whether its preset approves of a version's size.
    pub(crate) fn admits(&self, version: &Version) -> bool {
        self.compliance
            .zip(version.public_key.as_ref())
            .is_none_or(|(preset, key)| preset.admits(key))
    }

    pub(crate) fn signs_with(&self, version: &Version) -> bool {
        version.algorithm().usage() == Usage::Sig
            && self.rank(version.algorithm(), &version.key.provider).is_some()
            && self.admits(version)
    }
}

/// Whom a KeyObject offers its keys to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sharing {
    /// The tenants that see it. `None` is platform-wide.
    pub tenant_scope: Option<Vec<String>>,
    /// Other namespaces that may publish and verify, or `*`.
    pub share_with: Vec<String>,
    /// Other namespaces that may sign too, or `*`.
    pub share_signing_with: Vec<String>,
}

impl Sharing {
    /// What a profile may do with the keys of a KeyObject in the namespace `home`.
    pub fn access(&self, home: &str, profile: &ProfileSpec) -> Access {
        let guest = &profile.object.namespace;
        let lists = |namespaces: &[String]| {
            namespaces.iter().any(|listed| listed == "*" || listed == guest)
        };
        let access = match () {
            () if home == guest || lists(&self.share_signing_with) => Access::Sign,
            () if lists(&self.share_with) => Access::Verify,
            () => return Access::Hidden,
        };
        match (&self.tenant_scope, &profile.tenant) {
            (None, _) => access,
            (Some(scope), Some(tenant)) if scope.contains(tenant) => access,
            (Some(_), _) => Access::OtherTenant,
        }
    }
}

/// What a profile may do with a KeyObject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing. It may not even learn that the object exists.
    Hidden,
    /// Nothing: the object is scoped to tenants other than the profile's.
    OtherTenant,
    /// Publish and verify.
    Verify,
    /// Sign too.
    Sign,
}
