//! Writes an object's status, stamp and finalizer. Keywright never writes a spec.

use std::sync::Arc;

use keywright_crds::names;
use keywright_store::{Cache, Custom, Error, Spec, api};
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};

use crate::Context;

/// Replaces the status, if it differs.
pub(crate) async fn status<S: Spec>(
    context: &Context,
    cache: &Cache<Custom<S>>,
    view: &Custom<S>,
    status: &S::Status,
) -> Result<(), Error> {
    if view.status == *status {
        return Ok(());
    }
    // A merge patch removes a field only when told to.
    let mut fields = json!(view.status);
    fields.as_object_mut().into_iter().flatten().for_each(|(_, value)| *value = Value::Null);
    for (name, value) in json!(status).as_object().into_iter().flatten() {
        fields[name] = value.clone();
    }
    let patch = Patch::Merge(
        json!({"metadata": {"resourceVersion": view.resource_version}, "status": fields}),
    );
    context.right_of_way.give().await;
    let written = api::find(S::api(&context.world.client, &view.object.namespace).patch_status(
        &view.object.name,
        &params(),
        &patch,
    ))
    .await?;
    written.into_iter().for_each(|object| drop(cache.put(object)));
    Ok(())
}

/// Merges `metadata` in, and returns the object as it is then.
pub(crate) async fn metadata<S: Spec>(
    context: &Context,
    cache: &Cache<Custom<S>>,
    view: &Custom<S>,
    mut metadata: Value,
) -> Result<Arc<Custom<S>>, Error> {
    metadata["resourceVersion"] = json!(view.resource_version);
    let patch = Patch::Merge(json!({"metadata": metadata}));
    context.right_of_way.give().await;
    let written = api::find(S::api(&context.world.client, &view.object.namespace).patch(
        &view.object.name,
        &params(),
        &patch,
    ))
    .await?;
    Ok(cache.put(written.ok_or(Error::Conflict)?))
}

/// Adds or removes the finalizer that keeps a KeyProvider or a JWKSStore while it is in use.
pub(crate) async fn in_use<S: Spec>(
    context: &Context,
    cache: &Cache<Custom<S>>,
    view: Arc<Custom<S>>,
    wanted: bool,
) -> Result<Arc<Custom<S>>, Error> {
    let (ours, others): (Vec<&str>, Vec<&str>) =
        view.finalizers.iter().map(String::as_str).partition(|name| *name == names::IN_USE);
    if ours.is_empty() != wanted {
        return Ok(view);
    }
    let finalizers: Vec<&str> = others.into_iter().chain(wanted.then_some(names::IN_USE)).collect();
    metadata(context, cache, &view, json!({"finalizers": finalizers})).await
}

fn params() -> PatchParams {
    PatchParams { field_manager: Some("keywright".into()), ..PatchParams::default() }
}
