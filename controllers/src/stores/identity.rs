//! Makes a store's identity, replaces it when asked, and deletes former ones that no peer needs.

use keywright_store::{Error, Signatory, StoreView};

use crate::Context;

pub(super) async fn tend(context: &Context, view: &StoreView) -> Result<(), Error> {
    let (world, api) = (&context.world, context.world.cluster_api());
    let identities = world.index().identities_of(&view.object);
    let Some((current, former)) = identities.split_first() else {
        return api.make_identity(&view.object, 0).await;
    };
    let signatory = Signatory::new(&identities);
    let (Ok(current), Some(&name)) = (&current.record, signatory.names().first()) else {
        return Ok(());
    };
    if view.rotate.as_deref() == Some(name) {
        api.make_identity(&view.object, current.generation.saturating_add(1)).await?;
        let note = "it has a new identity; put status.identity into its peers' JWKSStores";
        context.events.normal(view, "IdentityRotated", note);
        return Ok(());
    }
    let worker = context.workers.get(&view.object.name).and_then(Result::ok);
    if worker.is_some_and(|it| it.serves(world, view) && it.is_known_as(name)) {
        for stored in former.iter().filter(|stored| stored.record.is_ok()) {
            api.delete(stored).await?;
        }
    }
    Ok(())
}
