//! Publishes the signer's CA to each namespace as the ConfigMap `keywright-ca`. A pod can mount
//! only the ConfigMaps of its own namespace.

use std::sync::Arc;

use keywright_crds::names;
use keywright_keys::ObjectRef;
use keywright_store::Error;

use crate::{
    Context,
    config_maps::{CA, Target},
    queue::{Next, Urgency},
};

pub(crate) async fn reconcile(context: Arc<Context>, namespace: ObjectRef) -> Result<Next, Error> {
    let files = context.signer_files.borrow().clone();
    if files.is_empty()
        || context
            .world
            .catalog
            .namespace(&namespace.name)
            .is_none_or(|namespace| namespace.terminating)
    {
        return Ok(Next::default());
    }
    let object = ObjectRef::new(&namespace.name, names::CA);
    let target = Target::new(&object, CA, None);
    let written = context.write_config_map(target, &files, false).await?;
    if let Err(failure) = &written {
        tracing::warn!(config_map = %object, why = failure.message, "the signer's CA cannot be published");
    }
    Ok(Next { wake_at: None, retry: written.is_err() })
}

pub(crate) async fn wake_on_new_files(context: &Context) {
    let mut files = context.signer_files.clone();
    files.mark_changed();
    while files.changed().await.is_ok() {
        for namespace in context.world.catalog.namespaces.all() {
            context.namespaces.push(&ObjectRef::cluster(&namespace.name), Urgency::Routine);
        }
    }
}
