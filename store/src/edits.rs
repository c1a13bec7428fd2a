//! Warns of an edit that changes what a profile signs with, or leaves it nothing.

use keywright_keys::{
    Algorithm, Problem, Reason, Usage,
    profile::{Access, ProfileSpec},
};

use crate::{Catalog, KeyObjectView, ProfileView};

impl Catalog {
    /// What a changed KeyObject does to the profiles of its namespace.
    pub(crate) fn ring_effects(
        &self,
        view: &KeyObjectView,
        old: Option<&KeyObjectView>,
    ) -> Vec<Problem> {
        let Some(old) = old else { return Vec::new() };
        let mut profiles = self.profiles_of(view);
        profiles.retain(|profile| profile.object.namespace == view.object.namespace);
        let effect = |profile: &ProfileView| {
            let [before, after] = [old, view].map(|it| self.algorithms_of(profile, Some(it)));
            let problem = change(&before?, &after?)?;
            Some(problem.at(format!("the SigningProfile {}", profile.object.name)))
        };
        profiles.iter().filter_map(|profile| effect(profile)).collect()
    }

    /// What a profile's spec does. With no `old` one, as in `lint`, only its end state can be judged.
    pub(crate) fn profile_effects(
        &self,
        view: &ProfileView,
        old: Option<&ProfileView>,
    ) -> Option<Problem> {
        let after = self.algorithms_of(view, None)?;
        if let Some(before) = old.and_then(|old| self.algorithms_of(old, None)) {
            return change(&before, &after);
        }
        let spec = view.spec.as_ref().ok()?;
        match after.signing[..] {
            [] if !after.takes_any && after.has_any => Some(nothing_signs()),
            [first, _, ..] if spec.algorithms.is_empty() => {
                let message = format!(
                    "its keys have {}, and by the default order it signs with {first}; set \
                     spec.algorithms, with the one first that all verifiers take",
                    Algorithm::list(&after.signing)
                );
                Some(Problem::new(Reason::AlgorithmChanges, message))
            }
            _ => None,
        }
    }

    /// `None` while a KeyObject that it names is unknown. `edited` stands in for its namesake.
    fn algorithms_of(&self, view: &ProfileView, edited: Option<&KeyObjectView>) -> Option<Taken> {
        let spec = view.spec.as_ref().ok()?;
        let (profile, mut taken) = (spec.profile(&view.object).ok()?, Taken::default());
        for (object, _) in self.referenced(&view.object.namespace, spec) {
            let known = self.key_objects.get(&object);
            let source = edited.filter(|it| it.object == object).or(known.as_deref())?;
            taken.add(&profile, source)?;
        }
        taken.signing.sort_by_key(|it| profile.algorithms.iter().position(|known| known == it));
        taken.signing.dedup();
        Some(taken)
    }
}

/// What a profile takes of its KeyObjects' specs.
#[derive(Default)]
struct Taken {
    /// In order of precedence.
    signing: Vec<Algorithm>,
    takes_any: bool,
    has_any: bool,
}

impl Taken {
    fn add(&mut self, profile: &ProfileSpec, source: &KeyObjectView) -> Option<()> {
        let spec = source.spec.as_ref().ok()?;
        let access = spec.sharing().access(&source.object.namespace, profile);
        if matches!(access, Access::Verify | Access::Sign) {
            let provider = spec.provider().ok()?;
            self.has_any = true;
            for key in spec.keys.iter().filter(|it| profile.rank(it.algorithm, &provider).is_some())
            {
                self.takes_any = true;
                let signs = access == Access::Sign && key.algorithm.usage() == Usage::Sig;
                self.signing.extend(signs.then_some(key.algorithm));
            }
        }
        Some(())
    }
}

fn change(before: &Taken, after: &Taken) -> Option<Problem> {
    match (before.signing.first()?, after.signing.first()) {
        (_, None) => Some(nothing_signs()),
        (old, Some(new)) => (old != new).then(|| {
            let message = format!(
                "its tokens will change from {old} to {new}; make sure that every verifier takes \
                 {new}, or keep a key of {old} first in the profile's spec.algorithms"
            );
            Problem::new(Reason::AlgorithmChanges, message)
        }),
    }
}

fn nothing_signs() -> Problem {
    let message = "no key is left to sign with; list an algorithm and a provider of its KeyObjects \
                   in the profile's spec.algorithms and spec.providers";
    Problem::new(Reason::NoUsableKey, message)
}
