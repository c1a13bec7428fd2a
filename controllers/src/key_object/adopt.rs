//! Adopts keys: looks up a key that exists in a backend, and makes sure that no other KeyObject has
//! it.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use futures::FutureExt;
use keywright_crds::ImportSpec;
use keywright_keys::{
    Backend, KeySpec, ObjectRef, Problem, Reason,
    import::is_adopted_by,
    ledger::{Ledger, Made, Version},
    lifecycle::{Import, RingKey, RingSpec},
    quoted,
};
use keywright_providers::Error;
use keywright_store::World;
use parking_lot::Mutex;

use super::{Pass, key_fetch::KeyFetch};
use crate::Context;

/// The adoptions that no stored ledger has yet, by KeyObject and entry.
#[derive(Default)]
pub(super) struct Adoptions(Mutex<HashMap<(ObjectRef, String), Adoption>>);

struct Adoption {
    request: Request,
    search: KeyFetch<Vec<Numbered<Made>>>,
    /// The versions' fingerprints, once they are on their way into the ledger. No other object
    /// gets them.
    granted: BTreeSet<String>,
}

/// With its number in the backend, if all versions of a key are adopted together.
pub(super) type Numbered<T> = (Option<u64>, T);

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
    /// The versions to import, the oldest first.
    pub(super) fn adopt(
        &self,
        ring: &RingSpec,
        key: &RingKey,
        spec: &ImportSpec,
        own: &Ledger,
    ) -> Result<Vec<Numbered<Import>>, Problem> {
        let (world, owner) = (&self.context.world, &self.view.object);
        let backend_key = spec.backend_key.clone().unwrap_or_default();
        world.catalog.check_offer(&ring.provider, &owner.namespace, &backend_key)?;
        let (provider, backend) = (ring.provider.clone(), ring.key_id.backend());
        let request = Request { provider, backend, spec: key.spec, backend_key };

        let mut all = self.context.rings.adoptions.0.lock();
        let slot = (owner.clone(), key.name.clone());
        let known = all.remove(&slot).filter(|known| known.request == request);
        let adoption = known.unwrap_or_else(|| Adoption::start(self.context, owner, request));
        let found = all.entry(slot.clone()).or_insert(adoption).search.result()?;
        let newest = found.last().and_then(|(number, _)| *number);
        let as_import = |(number, made): Numbered<Made>| {
            let import = Import {
                source: spec.source(key.spec.algorithm),
                spec: key.spec,
                public_key: made.public_key,
                private: Some(made.handle),
                adopted: true,
                kid: spec.kid.clone().filter(|_| number == newest),
            };
            (number, import)
        };
        let imports: Vec<_> = found.into_iter().map(as_import).collect();

        let fingerprints: BTreeSet<String> = imports.iter().map(|it| it.1.fingerprint()).collect();
        let is_promised = (all.iter())
            .any(|((other, _), it)| other != owner && !it.granted.is_disjoint(&fingerprints));
        let has_one = |other: &Ledger| {
            let here = other.versions.iter().filter(|version| version.key.backend == backend);
            let mut shared =
                here.filter_map(Version::fingerprint).filter(|it| fingerprints.contains(it));
            shared.any(|fingerprint| is_adopted_by(other, own, backend, &fingerprint))
        };
        if is_promised || world.ledgers.all().iter().flat_map(|it| &it.record).any(has_one) {
            // The other may be in a namespace that this one must not learn of.
            let message =
                "another KeyObject has adopted this key; share that one, or name another key";
            return Err(Problem::new(Reason::NotAdoptable, message));
        }
        all.entry(slot).and_modify(|adoption| adoption.granted = fingerprints);
        Ok(imports)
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
            granted: BTreeSet::new(),
        }
    }
}

async fn look_up(world: Arc<World>, request: Request) -> Result<Vec<Numbered<Made>>, Error> {
    let provider = world.backends.get(&request.provider, request.backend).map_err(Error::Stall)?;
    let Some(name) = request.backend_key.strip_suffix("/*") else {
        return Ok(vec![(None, provider.adopt(request.spec, &request.backend_key).await?)]);
    };
    let versions = provider.adopt_all(request.spec, name).await?;
    Ok(versions.into_iter().map(|(number, made)| (Some(number), made)).collect())
}
