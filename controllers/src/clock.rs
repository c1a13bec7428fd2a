//! Notices when the operator's clock is far from the API server's. Passes then only revoke.

use keywright_store::{Doubt, Error};

use crate::{Context, queue::Urgency};

impl Context {
    /// A conflict if the clock has jumped since a pass began with this doubt.
    pub(crate) fn check_clock(&self, doubt: Option<&Doubt>) -> Result<(), Error> {
        let has_jumped = doubt.is_none() && self.clock.doubt().is_some();
        if has_jumped { Err(Error::Conflict) } else { Ok(()) }
    }
}

pub(crate) async fn watch(context: &Context) {
    let changed = |is_far| {
        context.metrics.note_clock(is_far);
        let providers = context.world.catalog.providers.all();
        providers.iter().for_each(|it| context.providers.push(&it.object, Urgency::Routine));
    };
    context.clock.follow(changed).await;
}
