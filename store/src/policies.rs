//! Finds the KeyPolicies of a namespace, and what its objects break of them. The rules themselves
//! are in [`keywright_keys::policy`].

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use keywright_crds::{KeyObjectSpec, KeyPolicy, KeyPolicySpec, KeyPolicyStatus};
use keywright_keys::{
    Allowance, Header, ObjectRef, Reason,
    lifecycle::RingSpec,
    policy::{Policy, Violation},
    profile::Access,
};
use kube::api::{ApiResource, ListParams};
use tokio::time::Instant;

use crate::{
    Cache, Catalog, Custom, Error, Kept, KeyObjectView, Link, ProfileView, Review, Spec, Stored,
    Watch, World, api,
};

/// A KeyPolicy.
pub type PolicyView = Custom<KeyPolicySpec>;

impl Spec for KeyPolicySpec {
    type Status = KeyPolicyStatus;
    const STAMP: Option<&'static str> = None;

    fn resource() -> ApiResource {
        ApiResource::erase::<KeyPolicy>(&())
    }

    fn links<'a>(&'a self, _: &'a ObjectRef) -> Vec<Link<'a>> {
        Vec::new()
    }
}

impl PolicyView {
    /// The policy, or the first rule that it breaks.
    pub fn policy(&self) -> Result<Policy, keywright_keys::Problem> {
        self.spec.as_ref().map_err(Clone::clone)?.policy(&self.object.name)
    }
}

impl ProfileView {
    /// Whether the operator has refused it.
    pub fn breaks_a_policy(&self) -> bool {
        self.status.health.get("Ready").is_some_and(|ready| ready.reason == "PolicyViolation")
    }
}

impl Catalog {
    /// Those that apply in a namespace.
    pub fn policies_of(&self, namespace: &str) -> Vec<Policy> {
        let views = self.policies.all();
        if views.is_empty() {
            return Vec::new();
        }
        // `lint` may not have the namespace. The API server gives each this label.
        let usual = || [("kubernetes.io/metadata.name".to_owned(), namespace.to_owned())].into();
        let mut labels: keywright_crds::rules::Labels = usual();
        labels.extend(self.namespace(namespace).map(|it| it.labels.clone()).unwrap_or_default());
        let selects = |it: &&Arc<PolicyView>| it.spec.iter().any(|spec| spec.selects(&labels));
        views.iter().filter(selects).flat_map(|view| view.policy()).collect()
    }

    /// What a KeyObject would break with this spec.
    pub fn ring_violations(&self, view: &KeyObjectView, spec: &KeyObjectSpec) -> Vec<Violation> {
        let policies = self.policies_of(&view.object.namespace);
        let ring = (!policies.is_empty()).then(|| ring_of(&view.object, spec)).flatten();
        let Some(ring) = ring else { return Vec::new() };
        // A place stays with an object that has keys, and else goes to the oldest.
        let rank = |it: &KeyObjectView| (it.stamp.is_none(), it.created_at, it.object.name.clone());
        let older = || {
            let others = self.key_objects.within(&view.object.namespace).into_iter();
            let rivals = others.filter(|it| it.object != view.object && !it.deleting);
            rivals.filter(|it| it.spec.is_ok() && rank(it) < rank(view)).count()
        };
        let sharing = spec.sharing();
        policies.iter().flat_map(|it| it.check_key_object(&ring, &sharing, older)).collect()
    }

    /// What a profile breaks, by itself or by the keys that it borrows.
    pub fn profile_violations(&self, view: &ProfileView) -> Vec<Violation> {
        let home = &view.object.namespace;
        let policies = self.policies_of(home);
        let spec = view.spec.as_ref().ok().filter(|_| !policies.is_empty());
        let Some((spec, Ok(profile))) = spec.map(|it| (it, it.profile(&view.object))) else {
            return Vec::new();
        };
        let borrow = |(object, _): (ObjectRef, bool)| {
            let lender = self.key_objects.get(&object).filter(|_| object.namespace != *home)?;
            let spec = lender.spec.as_ref().ok()?;
            let access = spec.sharing().access(&object.namespace, &profile);
            let ring = ring_of(&object, spec)?;
            matches!(access, Access::Verify | Access::Sign).then_some((object, ring))
        };
        let borrowed: Vec<_> = self.referenced(home, spec).into_iter().filter_map(borrow).collect();
        policies.iter().flat_map(|policy| policy.check_profile(&profile, &borrowed)).collect()
    }
}

/// It does not need the provider, which may come later.
fn ring_of(object: &ObjectRef, spec: &KeyObjectSpec) -> Option<RingSpec> {
    spec.ring(spec.key_id(&object.name, None).ok()?).ok()
}

impl Review {
    /// Refuses those that are denied and not among the `earlier`, and warns of the rest.
    pub(crate) fn add_violations(&mut self, all: Vec<Violation>, earlier: &[Violation]) {
        let (new, rest): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|it| it.denies && !it.is_among(earlier));
        match Violation::problem(&new) {
            Some(problem) if self.refusal.is_none() => self.refusal = Some(problem),
            other => self.warnings.extend(other),
        }
        self.warnings.extend(rest.iter().flat_map(|it| Violation::problem([it])));
    }
}

/// The records of what policies last allowed.
#[derive(Default)]
pub struct Allowances {
    /// One for each KeyObject that a policy denies something.
    pub records: Cache<Stored<Allowance>>,
    is_followed: AtomicBool,
    is_undefined: AtomicBool,
}

impl Kept for Allowance {
    const KIND: &'static str = "allowance";
    const UNREADABLE: Reason = Reason::PolicyViolation;

    fn empty(header: Header) -> Self {
        Self::new(header, "null".into())
    }

    fn absorb(&mut self, _: &Self) {}

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.allowances.records
    }
}

impl World {
    /// Keeps the KeyPolicies and the allowances current, for as long as the result is polled.
    pub fn follow_policies(self: Arc<Self>) -> impl Future<Output = ()> + Send {
        self.allowances.is_followed.store(true, Relaxed);
        async move {
            let (all, secrets) =
                (KeyPolicySpec::api(&self.client, ""), self.cluster_api().secrets());
            let policies = async {
                // With an earlier release's CRDs or roles, there are none, and nothing waits for them.
                loop {
                    let listed =
                        api::call(all.list_metadata(&ListParams::default().limit(1))).await;
                    let is_undefined =
                        matches!(listed, Err(Error::Refused { code: 403 | 404, .. }));
                    if !self.allowances.is_undefined.swap(is_undefined, Relaxed) && is_undefined {
                        tracing::warn!(
                            "KeyPolicies cannot be read; apply this release's CRDs and roles"
                        );
                    }
                    if listed.is_ok() {
                        break;
                    }
                    tokio::time::sleep(Duration::from_secs(if is_undefined { 10 } else { 1 }))
                        .await;
                }
                self.catalog.policies.follow("keypolicies", all, Watch::default()).await;
            };
            let records = Watch::of_records(Allowance::KIND);
            tokio::join!(policies, self.allowances.records.follow("allowances", secrets, records));
        }
    }

    /// Waits until those two caches have every change that was made before this call.
    pub async fn catch_up_on_policies(&self) {
        let (now, allowances) = (Instant::now(), &self.allowances);
        if !allowances.is_followed.load(Relaxed) {
            return;
        }
        allowances.records.catch_up(now).await;
        while !allowances.is_undefined.load(Relaxed) {
            let caught_up = self.catalog.policies.catch_up(now);
            if tokio::time::timeout(Duration::from_secs(1), caught_up).await.is_ok() {
                break;
            }
        }
    }
}
