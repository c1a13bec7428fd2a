//! Small records in the operator's namespace, read directly and changed by compare-and-swap.

use std::collections::BTreeMap;

use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_keys::{ObjectRef, Problem, Reason, Record};
use keywright_providers::Error;
use keywright_store::{self as store, World, api, own_metadata};
use kube::{Api, api::DeleteParams};

/// A record with a Secret of its own. A missing one is empty.
pub(super) trait Note: Record + Clone + Default + PartialEq {
    /// The value of its `keywright.dev/kind` label.
    const KIND: &str;
}

pub(super) struct Records {
    secrets: Api<Secret>,
    namespace: String,
}

impl Records {
    pub(super) fn new(world: &World) -> Self {
        Self { secrets: world.cluster_api().secrets(), namespace: world.namespace.clone() }
    }

    pub(super) async fn read<N: Note>(&self, name: &str) -> Result<N, Error> {
        Ok(self.fetch(name).await?.0)
    }

    /// Applies `change` to the newest record, and returns only once the result is stored.
    pub(super) async fn change<N: Note, T>(
        &self,
        name: &str,
        change: impl Fn(&mut N) -> Result<T, Error>,
    ) -> Result<T, Error> {
        for _ in 0..MAX_CONFLICTS {
            let (before, resource_version) = self.fetch::<N>(name).await?;
            let mut after = before.clone();
            let result = change(&mut after)?;
            if after == before {
                return Ok(result);
            }
            let mut secret = Secret {
                metadata: own_metadata(&ObjectRef::new(&self.namespace, name), N::KIND, None),
                data: Some(BTreeMap::from([(ENTRY.into(), ByteString(after.encode().to_vec()))])),
                ..Secret::default()
            };
            secret.metadata.resource_version = resource_version;
            match api::put(&self.secrets, &secret).await {
                Err(store::Error::Conflict) => {}
                other => return other.map(|_| result).map_err(|error| failed(name, error)),
            }
        }
        Err(failed(name, store::Error::Conflict))
    }

    pub(super) async fn remove(&self, name: &str) -> Result<(), Error> {
        let deleted = api::find(self.secrets.delete(name, &DeleteParams::default())).await;
        deleted.map(drop).map_err(|error| failed(name, error))
    }

    async fn fetch<N: Note>(&self, name: &str) -> Result<(N, Option<String>), Error> {
        let found = api::find(self.secrets.get(name)).await.map_err(|error| failed(name, error))?;
        let Some(Secret { metadata, data, .. }) = found else { return Ok((N::default(), None)) };
        let bytes = data.and_then(|mut data| data.remove(ENTRY)).unwrap_or_default();
        let note = N::decode(&bytes.0).map_err(|error| {
            let message = format!("the Secret {name} cannot be read: {error}");
            Error::Stall(Problem::new(Reason::LedgerUnreadable, message))
        })?;
        Ok((note, metadata.resource_version))
    }
}

fn failed(name: &str, error: store::Error) -> Error {
    Error::Retry(format!("the Secret {name}: {error}"))
}

const ENTRY: &str = "record.json";
const MAX_CONFLICTS: usize = 16;
