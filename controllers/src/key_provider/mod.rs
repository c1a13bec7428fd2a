//! The controller for KeyProviders. It reports whether the backend answers and which algorithms it
//! has, and keeps a provider from being deleted while it holds keys.

mod devices;
mod key_scan;
mod sealing;

use std::sync::Arc;

use keywright_crds::{KeyProviderStatus, Verdict};
use keywright_keys::{Algorithm, Duration, ObjectRef, Problem, Reason};
use keywright_store::{Error, ProviderView};

pub(crate) use self::{devices::wake_on_devices, key_scan::KeyScans, sealing::Trials};
use crate::{Context, patch, queue::Next};

pub(crate) async fn reconcile(context: Arc<Context>, object: ObjectRef) -> Result<Next, Error> {
    let providers = &context.world.catalog.providers;
    let Some(view) = providers.get(&object) else {
        context.key_scans.stop(&object.name);
        context.trials.stop(&object.name);
        return Ok(Next::default());
    };
    let remote = view.spec.as_ref().ok().filter(|spec| !spec.backend.keeps_keys_in_ledger());
    let check_every = remote.and_then(|spec| spec.check_every().ok());
    check_every.into_iter().for_each(|every| context.key_scans.keep(&context, &object.name, every));

    let in_use =
        view.deleting.then(|| context.world.index().provider_in_use(&object.name)).flatten();
    if view.deleting && in_use.is_none() {
        return patch::in_use(&context, providers, view, false).await.map(|_| Next::default());
    }
    let view = match remote.is_some() && !view.deleting {
        true => patch::in_use(&context, providers, view, true).await?,
        false => view,
    };
    let (verdict, algorithms) = examine(&context, &view)
        .await
        .unwrap_or_else(|problem| (Verdict::Stalled(problem), Vec::new()));
    let doubt = context.clock.check().await?;
    let mut sealing = sealing::tend(&context, &view).await?.unwrap_or_default();
    sealing.next.retry |= doubt.is_some();
    sealing.warnings.extend(doubt.map(|doubt| doubt.problem));
    // The run may have written the status already.
    let view = providers.get(&object).filter(|now| now.asks_the_same_as(&view)).unwrap_or(view);
    let verdict = sealing.verdict.unwrap_or(verdict);
    let backend = view.spec.as_ref().ok().map(|spec| spec.backend);
    let provider = backend.and_then(|it| context.world.backends.get(&object.name, it).ok());
    let devices = provider.map(|provider| provider.devices()).unwrap_or_default();
    let trouble = devices::trouble(&devices);
    let pin = devices::untried_pin(&devices);
    let warnings =
        [in_use.as_slice(), &sealing.warnings, trouble.as_slice(), pin.as_slice()].concat();
    let status = KeyProviderStatus {
        sealing: sealing.status,
        health: view.status.health.next(view.generation, &verdict, &warnings, context.world.now()),
        algorithms: devices::narrow(&algorithms, &devices),
        devices,
    };
    patch::status(&context, providers, &view, &status).await?;
    context.events.troubles(&view, &view.status.health, &status.health);
    if view.status.health != status.health {
        // It may hold another's KEK.
        context.wake_sealers();
    }
    let wait = if view.deleting { Some(RELEASE_DELAY) } else { check_every };
    Ok(Next {
        wake_at: wait.map(|wait| context.world.now() + wait).or(sealing.next.wake_at),
        // A permission may be granted, which no watch reports.
        retry: sealing.next.retry
            || trouble.is_some()
            || check_every.is_some() && !matches!(verdict, Verdict::Ready { .. }),
    })
}

async fn examine(
    context: &Context,
    view: &ProviderView,
) -> Result<(Verdict, Vec<Algorithm>), Problem> {
    let spec = view.spec.as_ref().map_err(Clone::clone)?;
    spec.check()?;
    let verdict = match context.world.backends.get(&view.object.name, spec.backend)?.probe().await {
        Ok(()) => Verdict::ready("Available", format!("the {} backend answers", spec.backend)),
        // The Secret may yet be applied.
        Err(keywright_providers::Error::Stall(problem))
            if problem.reason == Reason::CredentialsNotFound =>
        {
            Verdict::Reconciling(problem)
        }
        Err(keywright_providers::Error::Stall(problem)) => Verdict::Stalled(problem),
        Err(error) => {
            Verdict::Reconciling(Problem::new(Reason::BackendUnavailable, error.to_string()))
        }
    };
    Ok((verdict, keywright_providers::algorithms_of(spec)?))
}

/// How often a deleted provider is looked at, to see whether it still holds keys.
const RELEASE_DELAY: Duration = Duration::seconds(2);
