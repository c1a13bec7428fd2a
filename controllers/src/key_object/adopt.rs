//! Adopts keys: looks up a key that exists in a backend, and makes sure that no other KeyObject has
//! it.

use std::{collections::HashMap, sync::Arc};

use futures::FutureExt;
use keywright_crds::ImportSpec;
use keywright_keys::{
    Backend, KeySpec, ObjectRef, Problem, Reason,
    import::is_adopted_by,
    ledger::{Ledger, Made},
    lifecycle::{Import, RingKey, RingSpec},
    quoted,
};
use keywright_providers::Error;
use keywright_store::World;
use parking_lot::Mutex;

use super::{Pass, import::source, key_fetch::KeyFetch};
use crate::Context;

/// The adoptions that no stored ledger has yet, by KeyObject and entry.
#[derive(Default)]
pub(super) struct Adoptions(Mutex<HashMap<(ObjectRef, String), Adoption>>);

struct Adoption {
    request: Request,
    search: KeyFetch,
    /// The key's fingerprint, once it is on its way into the ledger. No other object gets it.
    granted: Option<String>,
}

#[derive(Clone, PartialEq)]
struct Request {
    provider: String,
    backend: Backend,
    spec: KeySpec,
    backend_key: String,
}

impl Adoptions {
    pub(super) fn keep_only(&self, owner: &ObjectRef, entries: &[&str]) {
        self.0
            .lock()
            .retain(|(object, entry), _| object != owner || entries.contains(&entry.as_str()));
    }
}

impl Pass<'_> {
    pub(super) fn adopt(
        &self,
        ring: &RingSpec,
        key: &RingKey,
        spec: &ImportSpec,
        own: &Ledger,
    ) -> Result<Import, Problem> {
        let (world, owner) = (&self.context.world, &self.view.object);
        let backend_key = spec.backend_key.clone().unwrap_or_default();
        world.catalog.check_offer(&ring.provider, &owner.namespace, &backend_key)?;
        let (provider, backend) = (ring.provider.clone(), ring.key_id.backend());
        let request = Request { provider, backend, spec: key.spec, backend_key };

        let mut all = self.context.rings.adoptions.0.lock();
        let slot = (owner.clone(), key.name.clone());
        let known = all.remove(&slot).filter(|known| known.request == request);
        let adoption = known.unwrap_or_else(|| Adoption::start(self.context, owner, request));
        let made = all.entry(slot.clone()).or_insert(adoption).search.result()?;
        let import = Import {
            source: source(spec, key.spec.algorithm),
            spec: key.spec,
            public_key: made.public_key,
            private: Some(made.handle),
            adopted: true,
            kid: spec.kid.clone(),
        };

        let fingerprint = import.fingerprint();
        let is_promised = all.iter().any(|((other, _), adoption)| {
            other != owner && adoption.granted.as_ref() == Some(&fingerprint)
        });
        let ledgers = world.ledgers.all();
        let mut others = ledgers.iter().flat_map(|stored| &stored.record);
        if is_promised || others.any(|other| is_adopted_by(other, own, backend, &fingerprint)) {
            // The other may be in a namespace that this one must not learn of.
            let message =
                "another KeyObject has adopted this key; share that one, or name another key";
            return Err(Problem::new(Reason::NotAdoptable, message));
        }
        all.entry(slot).and_modify(|adoption| adoption.granted = Some(fingerprint));
        Ok(import)
    }
}

impl Adoption {
    fn start(context: &Arc<Context>, owner: &ObjectRef, request: Request) -> Self {
        let doing = format!("{} is looking for {}", request.provider, quoted(&request.backend_key));
        let wanted = request.clone();
        let attempt = move |world| look_up(world, wanted.clone()).map(Some);
        Self {
            request,
            search: KeyFetch::start(context, owner.clone(), doing, attempt),
            granted: None,
        }
    }
}

async fn look_up(world: Arc<World>, request: Request) -> Result<Made, Error> {
    let provider = world.backends.get(&request.provider, request.backend).map_err(Error::Stall)?;
    provider.adopt(request.spec, &request.backend_key).await
}
