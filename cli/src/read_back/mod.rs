//! What `--wait` rests on: the ConfigMaps, exported Secrets and signers as they are, since status
//! tells only what the operator meant to do.

mod marks;
mod revocation;
mod rotation;
mod signers;

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::Secret;
use keywright_keys::ObjectRef;
use keywright_store::{Error, api, owner_of};
use kube::{Api, Client};
use zeroize::Zeroizing;

pub(crate) use self::{
    marks::{Marks, keys_in},
    revocation::Revocation,
    rotation::Rotation,
    signers::{Question, Signers},
};
use crate::{Connection, signer::Reach};

/// What one look has found.
#[derive(Default)]
pub(crate) struct Reading {
    /// Where it has not happened yet.
    pub holdouts: Vec<String>,
    /// Where the user cannot look, and why.
    pub unchecked: BTreeSet<String>,
    /// Of one signer: it is cut off, and so neither uses keys nor says which it has.
    pub is_stale: bool,
}

impl Reading {
    /// `None` too for what the user may not read, which is noted.
    fn permitted<T>(
        &mut self,
        what: impl std::fmt::Display,
        read: Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        match read {
            Err(Error::Refused { code: 403, .. }) => {
                self.unchecked.insert(format!("{what}, which you may not read"));
                Ok(None)
            }
            other => other,
        }
    }
}

/// Looks with the user's own rights.
pub(crate) struct Reader<'a> {
    client: &'a Client,
    /// The operator's namespace.
    home: &'a str,
    signers: Signers<'a>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(connection: &'a Connection, client: &'a Client, reach: &'a Reach) -> Self {
        Self {
            client,
            home: &connection.operator_namespace,
            signers: Signers::new(connection, client, reach),
        }
    }

    /// The entries of a Secret that a KeyObject is exported to.
    async fn export(
        &self,
        owner: &ObjectRef,
        name: &str,
        reading: &mut Reading,
    ) -> Result<Option<BTreeMap<String, Zeroizing<Vec<u8>>>>, Error> {
        let secrets = Api::<Secret>::namespaced(self.client.clone(), &owner.namespace);
        let what = format!("the exported Secret {}/{name}", owner.namespace);
        let secret = reading.permitted(what, api::find(secrets.get(name)).await)?;
        Ok(secret.and_then(|Secret { metadata, data, .. }| {
            let entries = data.into_iter().flatten().map(|(name, bytes)| (name, bytes.0.into()));
            Some(entries.collect()).filter(|_| owner_of(&metadata).as_ref() == Some(owner))
        }))
    }
}

/// The entry of an exported Secret that lists every version.
const EXPORTED_SET: &str = "keys.json";
