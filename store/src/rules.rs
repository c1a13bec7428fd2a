//! Checks the rules that involve several objects, such as whether a KeyObject's provider allows its
//! namespace. The webhook, the controllers and `lint` all use these.

use std::sync::Arc;

use keywright_crds::{KeyObjectSpec, SigningProfileSpec, rules};
use keywright_keys::{
    Algorithm, Backend, KeyId, KidRule, ObjectRef, Problem, Reason,
    lifecycle::RingSpec,
    profile::{self, Access, ProfileSpec},
};
use keywright_providers::national::check_build;

use crate::{Catalog, KeyObjectView, Link, ProfileView, ProviderView, StoreView, abilities};

/// What admission makes of an object.
#[derive(Debug, Default)]
pub struct Review {
    /// Why it is refused.
    pub refusal: Option<Problem>,
    /// What its author should know.
    pub warnings: Vec<Problem>,
}

impl Catalog {
    /// A KeyObject's ring, or the first rule that it breaks. Other holders of its Key ID are left
    /// to [`Catalog::rivals`].
    pub fn ring(&self, view: &KeyObjectView) -> Result<RingSpec, Problem> {
        let spec = view.spec.as_ref().map_err(Clone::clone)?;
        let name = spec.provider()?;
        let provider = self.providers.get(&ObjectRef::cluster(&name));
        let ring =
            spec.ring(spec.key_id(&view.object.name, provider.as_deref().and_then(backend_of))?)?;
        let Some(provider) = provider else {
            let message = format!(
                "the KeyProvider {name} does not exist; create it or correct spec.providerRef"
            );
            return Err(Problem::new(Reason::ProviderNotFound, message));
        };
        let settings = provider
            .spec
            .as_ref()
            .map_err(|problem| problem.clone().at(format!("the KeyProvider {name}")))?;
        let namespace = self.namespace(&view.object.namespace);
        settings.admits(
            &name,
            &view.object.namespace,
            &namespace.map(|namespace| namespace.labels.clone()).unwrap_or_default(),
        )?;
        check_algorithms(spec, Some(settings.backend))?;
        for (index, key) in ring.keys.iter().enumerate() {
            keywright_providers::check_key(settings, key.spec)
                .map_err(|problem| problem.at(format!("spec.keys[{index}]")))?;
        }
        Ok(ring)
    }

    /// A profile's spec, if it takes keys at all.
    pub fn usable_profile(&self, view: &ProfileView) -> Option<ProfileSpec> {
        let namespace = self
            .namespace(&view.object.namespace)
            .filter(|namespace| !namespace.terminating && !view.deleting)?;
        view.spec
            .as_ref()
            .ok()
            .filter(|spec| spec.check_tenant(&namespace.labels).is_ok())?
            .profile(&view.object)
            .ok()
    }

    /// Checks that a provider lets a namespace adopt a backend key.
    pub fn check_offer(&self, provider: &str, namespace: &str, key: &str) -> Result<(), Problem> {
        let missing = || {
            Problem::new(
                Reason::ProviderNotFound,
                format!("the KeyProvider {provider} does not exist"),
            )
        };
        let view = self.providers.get(&ObjectRef::cluster(provider)).ok_or_else(missing)?;
        view.spec.as_ref().map_err(Clone::clone)?.offers(provider, namespace, key)
    }

    /// A KeyObject's Key ID.
    pub fn key_id(&self, view: &KeyObjectView) -> Option<KeyId> {
        let spec = view.spec.as_ref().ok()?;
        let provider = self.providers.get(&ObjectRef::cluster(spec.provider().ok()?));
        spec.key_id(&view.object.name, provider.as_deref().and_then(backend_of)).ok()
    }

    /// The KeyObjects of a namespace that have this Key ID.
    pub fn claimants(&self, namespace: &str, key_id: &KeyId) -> Vec<Arc<KeyObjectView>> {
        let mut claimants = self.key_objects.linked(Link::key_name(namespace, key_id.name()));
        claimants.retain(|other| self.key_id(other).as_ref() == Some(key_id));
        claimants
    }

    /// The other KeyObjects that have this one's Key ID.
    pub fn rivals(&self, view: &KeyObjectView) -> Vec<Arc<KeyObjectView>> {
        let claimants =
            self.key_id(view).map(|key_id| self.claimants(&view.object.namespace, &key_id));
        // The two ends of a rename may share it, since only one has keys.
        let is_rival = |other: &Arc<KeyObjectView>| {
            other.object != view.object
                && view.renamed_from().as_ref() != Some(&other.object)
                && other.renamed_from().as_ref() != Some(&view.object)
        };
        claimants.into_iter().flatten().filter(is_rival).collect()
    }

    /// Judges a KeyObject that is being created, or changed from `old`.
    pub fn review_key_object(&self, view: &KeyObjectView, old: Option<&KeyObjectView>) -> Review {
        let mut review =
            Review { refusal: None, warnings: view.revoke_fault.iter().cloned().collect() };
        match self.ring(view) {
            Err(problem) if problem.reason == Reason::ProviderNotFound => {
                review.warnings.push(problem)
            }
            Err(problem) => review.refusal = Some(problem),
            Ok(ring) => {
                review.warnings.extend(view.spec.iter().flat_map(|spec| spec.warnings(&ring)));
                let provider = self.providers.get(&ObjectRef::cluster(&ring.provider));
                review.refusal = provider.and_then(|it| abilities::check(view, old, &it).err());
                review.warnings.extend(abilities::doubts(view, old, ring.key_id.backend()));
                // Only the ledger knows whether the key was adopted long ago, so this refuses nothing.
                let is_new =
                    |key: &&str| old.is_none_or(|old| backend_keys(old).all(|known| known != *key));
                review.warnings.extend(backend_keys(view).filter(is_new).filter_map(|key| {
                    self.check_offer(&ring.provider, &view.object.namespace, key).err()
                }));
                let earlier = old.and_then(|old| self.ring(old).ok());
                if earlier.as_ref().is_none_or(|earlier| earlier.expire_after != ring.expire_after)
                {
                    #[expect(clippy::disallowed_methods, reason = "admission is not simulated")]
                    let now = crate::api::now();
                    review
                        .warnings
                        .extend(old.and_then(|it| ring.ends_at_once(it.created_at, now)));
                }
                // Profiles of other namespaces have no say: they report it themselves.
                for profile in self
                    .profiles_of(view)
                    .iter()
                    .filter(|profile| profile.object.namespace == view.object.namespace)
                {
                    let Some(spec) = profile
                        .spec
                        .as_ref()
                        .ok()
                        .and_then(|spec| spec.profile(&profile.object).ok())
                    else {
                        continue;
                    };
                    let was_fine = earlier
                        .as_ref()
                        .is_some_and(|ring| too_short(&spec, &view.object, ring).is_none());
                    match too_short(&spec, &view.object, &ring).map(|problem| {
                        problem.at(format!("the SigningProfile {}", profile.object.name))
                    }) {
                        Some(problem) if was_fine => review.refusal = Some(problem),
                        problem => review.warnings.extend(problem),
                    }
                }
            }
        }
        review.warnings.extend(view.spec.iter().flat_map(rules::stray_white_space));
        review.warnings.extend(view.data.iter().flat_map(|data| data.fault.clone()));
        if view.spec.as_ref().is_ok_and(|it| it.renamed_from.as_deref() == Some(&*view.object.name))
        {
            let message = "spec.renamedFrom: give the former name, not this object's own";
            review.refusal.get_or_insert(Problem::new(Reason::InvalidSpec, message));
        }
        let key_id = self
            .key_id(view)
            .filter(|key_id| old.is_none_or(|old| self.key_id(old).as_ref() != Some(key_id)));
        if let Some((key_id, holder)) =
            key_id.zip(self.rivals(view).iter().find(|rival| !rival.deleting))
        {
            review.refusal.get_or_insert(rules::duplicate_key_id(&key_id, &holder.object.name));
        }
        review.warnings.extend(self.ring_effects(view, old));
        // It may go back to what it last was allowed, or keep what it states now.
        let earlier = old.into_iter().flat_map(|old| old.spec.iter().chain(old.stated()));
        let earlier: Vec<_> = earlier.flat_map(|spec| self.ring_violations(view, spec)).collect();
        let violations = view.spec.iter().flat_map(|spec| self.ring_violations(view, spec));
        review.add_violations(violations.collect(), &earlier);
        review
    }

    /// The first rule that a KeyObject breaks whatever the other objects say.
    pub fn own_fault(view: &KeyObjectView) -> Option<Problem> {
        let check = || {
            let spec = view.spec.as_ref().map_err(Clone::clone)?;
            let key_id = spec.key_id(&view.object.name, None)?;
            let stated = spec.key_id.is_some().then(|| key_id.backend());
            spec.ring(key_id)?;
            check_algorithms(spec, stated)
        };
        check().err()
    }

    /// Judges a SigningProfile that is being created.
    pub fn review_profile(&self, view: &ProfileView) -> Review {
        self.review_profile_edit(view, None)
    }

    /// The same, or one that is being changed from `old`.
    pub fn review_profile_edit(&self, view: &ProfileView, old: Option<&ProfileView>) -> Review {
        let mut warnings: Vec<Problem> = view.revoke_fault.iter().cloned().collect();
        warnings.extend(view.spec.iter().flat_map(SigningProfileSpec::warnings));
        let spec = view.spec.as_ref().map_err(Clone::clone);
        let refusal =
            spec.and_then(|spec| self.check_profile(&view.object, spec, &mut warnings)).err();
        warnings.extend(self.profile_effects(view, old));
        let mut review = Review { refusal, warnings };
        let earlier = old.map(|old| self.profile_violations(old)).unwrap_or_default();
        review.add_violations(self.profile_violations(view), &earlier);
        review
    }

    /// Judges a KeyProvider that is being created or changed.
    pub fn review_provider(view: &ProviderView) -> Review {
        match &view.spec {
            Ok(spec) => Review {
                refusal: spec.check().err(),
                warnings: (keywright_providers::algorithms(spec.backend).err().into_iter())
                    .chain(rules::stray_white_space(spec))
                    .chain(spec.warnings())
                    .collect(),
            },
            Err(problem) => Review { refusal: Some(problem.clone()), warnings: Vec::new() },
        }
    }

    /// Judges a JWKSStore that is being created, or changed from `old`.
    pub fn review_store(view: &StoreView, old: Option<&StoreView>) -> Review {
        let spec = match &view.spec {
            Ok(spec) => spec,
            Err(problem) => return Review { refusal: Some(problem.clone()), warnings: Vec::new() },
        };
        let mut warnings = rules::stray_white_space(spec).into_iter().collect::<Vec<_>>();
        if old.iter().flat_map(|old| &old.spec).any(|old| !old.is_same_bucket(spec)) {
            let message = "the former bucket keeps its files, and no revocation reaches them; delete \
                           them, or move by a second JWKSStore";
            warnings.push(Problem::new(Reason::StoreInUse, message));
        }
        Review { refusal: spec.check().err(), warnings }
    }

    /// The JWKSStore with this name, if the profiles of `namespace` may publish there.
    pub fn store_for(&self, name: &str, namespace: &str) -> Result<Arc<StoreView>, Problem> {
        let view = self.stores.get(&ObjectRef::cluster(name)).ok_or_else(|| {
            let message = "it does not exist; create it or correct spec.publish.stores";
            Problem::new(Reason::StoreNotFound, message)
        })?;
        let labels = self.namespace(namespace).map(|it| it.labels.clone()).unwrap_or_default();
        view.spec.as_ref().map_err(Clone::clone)?.admits(namespace, &labels)?;
        Ok(view)
    }

    /// Refuses a store that does not select the profile, and warns of what will not work there.
    fn check_stores(
        &self,
        profile: &ProfileSpec,
        warnings: &mut Vec<Problem>,
    ) -> Result<(), Problem> {
        for name in &profile.stores {
            let at = |problem: Problem| problem.at(format!("the JWKSStore {name}"));
            let view = match self.store_for(name, &profile.object.namespace) {
                Ok(view) => view,
                Err(problem) if problem.reason == Reason::StoreNotAllowed => {
                    return Err(at(problem));
                }
                Err(problem) => {
                    warnings.push(at(problem));
                    continue;
                }
            };
            let has_peers =
                view.spec.iter().any(|it| !it.peers_in(&profile.object.namespace).is_empty());
            if has_peers && profile.kid == KidRule::KeyID {
                let message = "with kid: KeyID its peers give the same kids to other keys, unless \
                               their KeyObjects have other Key IDs; prefer another rule";
                warnings.push(at(Problem::new(Reason::DuplicateKid, message)));
            }
            if has_peers && profile.algorithms.iter().any(|algorithm| algorithm.is_symmetric()) {
                let message =
                    "a shared secret is never published, so its peers cannot verify HS tokens";
                warnings.push(at(Problem::new(Reason::SettingIgnored, message)));
            }
        }
        Ok(())
    }

    fn check_profile(
        &self,
        object: &ObjectRef,
        spec: &SigningProfileSpec,
        warnings: &mut Vec<Problem>,
    ) -> Result<(), Problem> {
        let profile = spec.profile(object)?;
        let field = if spec.algorithms.is_empty() { "spec.compliance" } else { "spec.algorithms" };
        check_build(&profile.algorithms).map_err(|problem| problem.at(field))?;
        self.namespace(&object.namespace)
            .iter()
            .try_for_each(|namespace| spec.check_tenant(&namespace.labels))?;
        let mut others =
            self.profiles.linked(Link::config_map(&object.namespace, &profile.config_map));
        let namesake = profile.config_map.strip_suffix("-jwks");
        others.extend(
            namesake.and_then(|it| self.profiles.get(&ObjectRef::new(&object.namespace, it))),
        );
        for other in others.iter().filter(|other| other.object != *object && !other.deleting) {
            if other
                .spec
                .as_ref()
                .is_ok_and(|spec| spec.config_map(&other.object.name) == profile.config_map)
            {
                let message = format!(
                    "the SigningProfile {} publishes {} already; choose another name",
                    other.object.name, profile.config_map
                );
                return Err(Problem::new(Reason::ConfigMapConflict, message)
                    .at("spec.publish.configMapName"));
            }
        }
        self.check_stores(&profile, warnings)?;
        let mut algorithms: Vec<Algorithm> = Vec::new();
        let mut count: u64 = 0;
        for (source, named) in self.referenced(&object.namespace, spec) {
            let view = self.key_objects.get(&source);
            let sharing =
                view.as_ref().and_then(|view| view.spec.as_ref().ok()).map(KeyObjectSpec::sharing);
            match sharing
                .map_or(Access::Hidden, |sharing| sharing.access(&source.namespace, &profile))
            {
                Access::Hidden if named => warnings.push(profile.not_found(&source)),
                Access::OtherTenant if named => return Err(profile.out_of_scope(&source)),
                Access::Hidden | Access::OtherTenant => {}
                Access::Verify | Access::Sign => {
                    let Some(ring) = view.and_then(|view| self.ring(&view).ok()) else { continue };
                    too_short(&profile, &source, &ring).map_or(Ok(()), Err)?;
                    let taken = ring
                        .keys
                        .iter()
                        .filter(|key| profile.rank(key.spec.algorithm, &ring.provider).is_some());
                    for key in taken.filter(|key| !key.spec.algorithm.is_symmetric()) {
                        algorithms.push(key.spec.algorithm);
                        count = count.saturating_add(ring.live_versions(key));
                    }
                }
            }
        }
        warnings.extend(profile::warnings(&algorithms, count));
        warnings.extend(self.shared_kid(object, spec));
        Ok(())
    }
}

/// Checks that this build has each algorithm, and the backend too if it is known.
fn check_algorithms(spec: &KeyObjectSpec, backend: Option<Backend>) -> Result<(), Problem> {
    for (index, key) in spec.keys.iter().enumerate() {
        check_build(&[key.algorithm])
            .map_err(|problem| problem.at(format!("spec.keys[{index}].algorithm")))?;
    }
    let Some(backend) = backend else { return Ok(()) };
    spec.check_algorithms(backend, &keywright_providers::algorithms(backend)?)
}

fn too_short(profile: &ProfileSpec, object: &ObjectRef, ring: &RingSpec) -> Option<Problem> {
    let mut taken =
        ring.keys.iter().filter(|key| profile.rank(key.spec.algorithm, &ring.provider).is_some());
    let key = taken.find(|key| profile.max_ttl_for(key.retain_for).is_none())?;
    Some(profile.retention_too_short(object, &key.name, key.retain_for.finite()?))
}

fn backend_keys(view: &KeyObjectView) -> impl Iterator<Item = &str> {
    let entries = view.spec.iter().flat_map(|spec| &spec.keys);
    entries.filter_map(|entry| entry.import.as_ref()?.backend_key.as_deref())
}

fn backend_of(provider: &ProviderView) -> Option<Backend> {
    provider.spec.as_ref().ok().map(|spec| spec.backend)
}
