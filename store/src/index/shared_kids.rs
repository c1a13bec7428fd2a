//! Finds two profiles that give one key the same kid and have different token rules. The stricter
//! one would then accept tokens that the other has signed, so both get a warning.

use keywright_crds::{KeyObjectSpec, SigningProfileSpec, Subject, TokenSpec};
use keywright_keys::{
    KidRule, ObjectRef, Problem, Reason, Usage,
    ledger::State,
    profile::{Access, ProfileSpec},
};

use crate::{Catalog, Index, KeyObjectView};

impl Catalog {
    /// The warning for a profile that has a kid in common with one of other rules.
    pub fn shared_kid(&self, object: &ObjectRef, spec: &SigningProfileSpec) -> Option<Problem> {
        warning(self.kid_sharers(object, spec, |_| false))
    }

    /// Those other profiles, each with the KeyObject that it shares. `has_own_kid` tells of a
    /// KeyObject whether one of its keys has brought a kid in its file.
    fn kid_sharers(
        &self,
        object: &ObjectRef,
        spec: &SigningProfileSpec,
        has_own_kid: impl Fn(&KeyObjectView) -> bool,
    ) -> Vec<(ObjectRef, ObjectRef)> {
        let Ok(own) = spec.profile(object) else { return Vec::new() };
        let fooling = |theirs: &Option<TokenSpec>| {
            let (ours, theirs) = (spec.token.as_ref(), theirs.as_ref());
            (is_fooled(ours, theirs), is_fooled(theirs, ours))
        };
        let mut sharers = Vec::new();
        for (source, _) in self.referenced(&object.namespace, spec) {
            let Some(view) = self.key_objects.get(&source) else { continue };
            let Ok(ring) = &view.spec else { continue };
            let users = self.users(&view);
            if users.token_rules.iter().all(|theirs| fooling(theirs) == (false, false)) {
                continue;
            }
            for other in users.profiles.iter().filter(|other| other.object != *object) {
                let Ok(theirs) = &other.spec else { continue };
                let (is_fooled, fools) = fooling(&theirs.token);
                let Some(peer) = (is_fooled || fools).then(|| self.usable_profile(other)).flatten()
                else {
                    continue;
                };
                let [own_access, peer_access] =
                    [&own, &peer].map(|it| ring.sharing().access(&source.namespace, it));
                let can_forge = |signer: Access, verifier: Access| {
                    signer == Access::Sign && matches!(verifier, Access::Sign | Access::Verify)
                };
                if (is_fooled && can_forge(peer_access, own_access)
                    || fools && can_forge(own_access, peer_access))
                    && have_a_kid_in_common(ring, has_own_kid(&view), [&own, &peer])
                {
                    sharers.push((other.object.clone(), source.clone()));
                }
            }
        }
        sharers
    }
}

impl Index<'_> {
    /// As [`Catalog::shared_kid`], with the kids that only ledgers know.
    pub fn shared_kid(self, object: &ObjectRef, spec: &SigningProfileSpec) -> Option<Problem> {
        warning(self.world.catalog.kid_sharers(object, spec, |view| self.has_own_kid(view)))
    }

    /// The other profiles that such a warning could name.
    pub fn kid_sharers(self, object: &ObjectRef, spec: &SigningProfileSpec) -> Vec<ObjectRef> {
        let sharers = self.world.catalog.kid_sharers(object, spec, |view| self.has_own_kid(view));
        sharers.into_iter().map(|(profile, _)| profile).collect()
    }

    fn has_own_kid(self, view: &KeyObjectView) -> bool {
        let stored = self.ledger_of(view);
        let mut versions = stored.iter().flat_map(|it| &it.record).flat_map(|it| &it.versions);
        versions.any(|version| version.key.kid.is_some() && version.state == State::Valid)
    }
}

fn warning(sharers: Vec<(ObjectRef, ObjectRef)>) -> Option<Problem> {
    let (other, key_object) = sharers.first()?;
    let message = format!(
        "the SigningProfile {other} gives a key of {key_object} the same kid and has other token \
         rules, so one accepts tokens that its own rules forbid; give each profile a KeyObject or \
         a token.issuer of its own"
    );
    Some(Problem::new(Reason::SharedKid, message))
}

/// Whether a caller of `lax` can get a token that `strict` accepts and would not have signed.
fn is_fooled(strict: Option<&TokenSpec>, lax: Option<&TokenSpec>) -> bool {
    let (Some(strict), none) = (strict, TokenSpec::default()) else { return false };
    let lax = lax.unwrap_or(&none);
    match (&strict.issuer, &lax.issuer) {
        (Some(ours), Some(theirs)) if ours != theirs => false,
        (Some(_), None) => true,
        _ => {
            strict.subject == Subject::Caller && lax.subject != Subject::Caller
                || !strict.audiences.is_empty() && lax.audiences.is_empty()
        }
    }
}

fn have_a_kid_in_common(
    ring: &KeyObjectSpec,
    has_own_kid: bool,
    [a, b]: [&ProfileSpec; 2],
) -> bool {
    let derive_alike =
        a.kid == b.kid && (a.kid != KidRule::ProfileHash || a.profile_id == b.profile_id);
    ring.keys.iter().any(|key| {
        let algorithm = key.algorithm;
        // A secret's kid is its id, and an imported key keeps the kid that it came with.
        algorithm.usage() == Usage::Sig
            && [a, b].iter().all(|profile| profile.algorithms.contains(&algorithm))
            && (derive_alike
                || algorithm.is_symmetric()
                || key.import.as_ref().is_some_and(|import| has_own_kid || import.kid.is_some()))
    })
}
