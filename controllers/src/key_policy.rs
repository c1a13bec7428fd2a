//! The controller for KeyPolicies. It only counts their violations: the controllers of KeyObjects
//! and profiles enforce them.

use std::{sync::Arc, time::Duration};

use keywright_crds::{KeyPolicyStatus, Verdict};
use keywright_keys::{ObjectRef, policy::Violation};
use keywright_store::Error;

use crate::{Context, patch, queue::Next};

pub(crate) async fn reconcile(context: Arc<Context>, object: ObjectRef) -> Result<Next, Error> {
    // Each count looks at every object, so many changes share one.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let (world, catalog) = (&context.world, &context.world.catalog);
    world.settled().await;
    let Some(view) = catalog.policies.get(&object) else { return Ok(Next::default()) };
    let breaks_it = |all: Vec<Violation>| all.iter().any(|it| it.policy == object.name);
    let mut violators = Vec::new();
    for ring in catalog.key_objects.all().iter().filter(|it| !it.deleting) {
        if ring.stated().is_ok_and(|spec| breaks_it(catalog.ring_violations(ring, spec))) {
            violators.push(format!("KeyObject {}", ring.object));
        }
        tokio::task::coop::consume_budget().await;
    }
    for profile in catalog.profiles.all().iter().filter(|it| !it.deleting) {
        if breaks_it(catalog.profile_violations(profile)) {
            violators.push(format!("SigningProfile {}", profile.object));
        }
        tokio::task::coop::consume_budget().await;
    }
    let verdict = match view.policy() {
        Ok(policy) if policy.denies => Verdict::ready("Enforced", "new violations are refused"),
        Ok(_) => Verdict::ready("Warning", "violations are only reported"),
        Err(problem) => Verdict::Stalled(problem),
    };
    let mut status = KeyPolicyStatus::default();
    status.health = view.status.health.next(view.generation, &verdict, &[], world.now());
    status.violations = violators.len() as i64;
    violators.truncate(20);
    status.violators = violators;
    patch::status(&context, &catalog.policies, &view, &status).await?;
    Ok(Next::default())
}
