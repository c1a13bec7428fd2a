//! Says whether a backend answers and what it has.

use std::sync::Arc;

use keywright_crds::{KeyProviderStatus, Verdict};
use keywright_keys::{Algorithm, ObjectRef, Problem, Reason};
use keywright_store::{Error, ProviderView, api};

use crate::{Context, patch, queue::Next};

pub(crate) async fn reconcile(context: Arc<Context>, object: ObjectRef) -> Result<Next, Error> {
    let providers = &context.world.catalog.providers;
    let Some(view) = providers.get(&object) else { return Ok(Next::default()) };
    let (verdict, algorithms) = examine(&context, &view)
        .await
        .unwrap_or_else(|problem| (Verdict::Stalled(problem), Vec::new()));
    let status = KeyProviderStatus {
        health: view.status.health.next(view.generation, &verdict, &[], api::now()),
        algorithms: algorithms.iter().map(Algorithm::to_string).collect(),
    };
    patch::status(&context.world.client, providers, &view, &status).await?;
    context.events.troubles(&view, &view.status.health, &status.health);
    Ok(Next { wake_at: None, retry: matches!(verdict, Verdict::Reconciling(_)) })
}

async fn examine(
    context: &Context,
    view: &ProviderView,
) -> Result<(Verdict, Vec<Algorithm>), Problem> {
    let spec = view.spec.as_ref().map_err(Clone::clone)?;
    spec.check()?;
    let verdict = match context.world.backends.get(&view.object.name, spec.backend)?.probe().await {
        Ok(()) => Verdict::ready("Available", format!("the {} backend answers", spec.backend)),
        Err(keywright_providers::Error::Stall(problem)) => Verdict::Stalled(problem),
        Err(error) => {
            Verdict::Reconciling(Problem::new(Reason::BackendUnavailable, error.to_string()))
        }
    };
    Ok((verdict, keywright_providers::algorithms(spec.backend)?))
}
