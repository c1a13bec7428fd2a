//! Reads the Secrets that a ring imports from.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::{ImportSecretRef, ImportSpec, names};
use keywright_keyfile::Request;
use keywright_keys::{
    Algorithm, ObjectRef, Problem, Reason,
    ledger::Ledger,
    lifecycle::{Import, RingKey, RingSpec},
    shortened,
};
use keywright_store::{Cached, api};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::{Pass, disabled, transfer};

/// A Secret that is labelled for import. No other is ever read.
pub(crate) struct OfferedSecret {
    pub object: ObjectRef,
    resource_version: String,
    data: BTreeMap<String, Zeroizing<Vec<u8>>>,
}

impl Cached for OfferedSecret {
    type Raw = Secret;

    fn read(Secret { metadata, data, .. }: Secret, _: Option<&Self>) -> Self {
        Self {
            object: ObjectRef::new(
                metadata.namespace.unwrap_or_default(),
                metadata.name.unwrap_or_default(),
            ),
            resource_version: metadata.resource_version.unwrap_or_default(),
            data: data
                .into_iter()
                .flatten()
                .map(|(key, bytes)| (key, Zeroizing::new(bytes.0)))
                .collect(),
        }
    }
}

impl OfferedSecret {
    fn parse(
        &self,
        spec: &ImportSpec,
        secret: &ImportSecretRef,
        algorithm: Algorithm,
    ) -> Result<Import, Problem> {
        let ImportSecretRef { key, password_key, .. } = secret;
        let mut others = self.data.keys().filter(|name| Some(*name) != password_key.as_ref());
        let only = others.next().filter(|_| others.next().is_none());
        let bytes = self.entry(key.as_ref().or(only).map_or("tls.key", String::as_str), "key")?;
        let password =
            password_key.as_ref().map(|name| self.entry(name, "passwordKey")).transpose()?;
        let read = keywright_keyfile::read(
            bytes,
            Request { algorithm, password, kid: spec.kid.as_deref() },
        )?;
        Ok(Import {
            source: source(spec, algorithm),
            spec: read.spec,
            public_key: read.public_key,
            private: read.private,
            adopted: false,
            kid: spec.kid.clone().or(read.kid),
        })
    }

    fn entry(&self, name: &str, field: &str) -> Result<&[u8], Problem> {
        self.data.get(name).map(|bytes| bytes.as_slice()).ok_or_else(|| {
            let present = shortened(
                &self.data.keys().map(String::as_str).collect::<Vec<_>>().join(", "),
                200,
            );
            let message = format!(
                "the Secret {} has no entry {name}; set secretRef.{field} to one of: {present}",
                self.object.name
            );
            Problem::new(Reason::InvalidKey, message)
        })
    }
}

/// What was last read for each key, since a password takes long to try.
#[derive(Default)]
pub(super) struct Readings(Mutex<HashMap<ObjectRef, HashMap<String, Reading>>>);

struct Reading {
    /// The source, and the Secret's resource version.
    of: (String, String),
    result: Result<Arc<Import>, Problem>,
}

impl Readings {
    pub(super) fn forget(&self, owner: &ObjectRef) {
        self.0.lock().remove(owner);
    }
}

impl Pass<'_> {
    /// Adds the ring's new imports to the ledger, and returns the entries that still wait for
    /// theirs. Once a key is in, its Secret may go, and a fault in it is only a warning.
    pub(super) async fn import(
        &self,
        ring: &RingSpec,
        ledger: &mut Ledger,
        warnings: &mut Vec<Problem>,
    ) -> Vec<(String, Problem)> {
        let (mut waiting, mut transfers) = (Vec::new(), Vec::new());
        let entries = self.view.spec.iter().flat_map(|spec| &spec.keys).zip(&ring.keys).enumerate();
        let mut imports: Vec<_> = entries
            .filter_map(|(index, (entry, key))| Some((index, entry.import.as_ref()?, key)))
            .collect();
        // A backend's key is looked up once, and a Secret for as long as it is there.
        imports.retain(|(_, spec, key)| {
            spec.secret_ref.is_some()
                || !ledger.has_imported(&key.name, &source(spec, key.spec.algorithm))
        });
        let names: Vec<&str> = imports.iter().map(|(_, _, key)| key.name.as_str()).collect();
        self.context.rings.adoptions.keep_only(&self.view.object, &names);
        if imports.is_empty() {
            self.context.rings.readings.forget(&self.view.object);
        }
        for (index, spec, key) in imports {
            let found = match &spec.secret_ref {
                Some(secret) => self.read(spec, secret, key).await,
                None => self.adopt(ring, key, spec, ledger).map(Arc::new),
            };
            let result = found.and_then(|import| {
                let (mut imported, is_new) = (ledger.clone(), ledger.lacks(&key.name, &import));
                let transfer = transfer::id(ring, key, &import, ledger).filter(|_| is_new);
                let id = transfer.clone().unwrap_or_else(keywright_providers::random_id);
                if is_new && ledger.has_revoked(&import) {
                    return Err(revoked());
                }
                if is_new && import.private.is_some() {
                    self.may_add(&ring.provider, ledger)?;
                }
                if is_new {
                    imported.make_way(ring, &key.name, &import, &self.audiences().publication());
                }
                imported.import(
                    ring,
                    key,
                    &import,
                    id.clone(),
                    self.context.margins,
                    api::now(),
                )?;
                if is_new
                    && self
                        .context
                        .world
                        .revoked_elsewhere(&imported)
                        .iter()
                        .any(|request| request.kid == id)
                {
                    return Err(revoked());
                }
                if let Some(version) = transfer.and_then(|id| imported.version(&id)) {
                    transfers.push(id.clone());
                    let made = self.transfer(version, ledger)?;
                    imported.transferred(&id, made);
                }
                *ledger = imported;
                warnings.extend(ledger.superseded_import(&key.name, &import));
                Ok(())
            });
            match result.map_err(|problem| problem.at(format!("spec.keys[{index}].import"))) {
                Err(problem)
                    if !ledger.has_imported(&key.name, &source(spec, key.spec.algorithm)) =>
                {
                    waiting.push((key.name.clone(), problem));
                }
                Err(problem)
                    if !matches!(
                        problem.reason,
                        Reason::ImportNotFound | Reason::ImportExportDisabled
                    ) =>
                {
                    warnings.push(problem)
                }
                _ => {}
            }
        }
        self.keep_transfers(&transfers, ledger);
        waiting
    }

    async fn read(
        &self,
        spec: &ImportSpec,
        reference: &ImportSecretRef,
        key: &RingKey,
    ) -> Result<Arc<Import>, Problem> {
        let (owner, readings, name) =
            (&self.view.object, &self.context.rings.readings.0, &reference.name);
        if !self.context.uses_secrets {
            return Err(disabled());
        }
        let Some(secret) = self.context.offered.get(&ObjectRef::new(&owner.namespace, name)) else {
            readings.lock().get_mut(owner).and_then(|keys| keys.remove(&key.name));
            let message = format!(
                "the Secret {name} does not exist, or is not offered; offer it with: kubectl \
                 label secret {name} -n {} {}=true",
                owner.namespace,
                names::IMPORT
            );
            return Err(Problem::new(Reason::ImportNotFound, message));
        };
        let (spec, reference, algorithm) = (spec.clone(), reference.clone(), key.spec.algorithm);
        let of = (source(&spec, algorithm), secret.resource_version.clone());
        if let Some(known) = readings
            .lock()
            .get(owner)
            .and_then(|keys| keys.get(&key.name))
            .filter(|known| known.of == of)
        {
            return known.result.clone();
        }
        let parsed = tokio::task::spawn_blocking(move || {
            secret.parse(&spec, &reference, algorithm).map(Arc::new)
        })
        .await;
        let result = parsed
            .unwrap_or_else(|_| Err(Problem::new(Reason::InvalidKey, "the key cannot be read")));
        readings
            .lock()
            .entry(owner.clone())
            .or_default()
            .insert(key.name.clone(), Reading { of, result: result.clone() });
        result
    }
}

fn revoked() -> Problem {
    Problem::new(
        Reason::KeyRevoked,
        "this key has been revoked, which is final; import another or remove the import",
    )
}

pub(super) fn source(spec: &ImportSpec, algorithm: Algorithm) -> String {
    // It names no provider, so that a migration does not adopt again.
    let Some(ImportSecretRef { name, key, password_key }) = &spec.secret_ref else {
        let [key, kid] =
            [&spec.backend_key, &spec.kid].map(|part| part.as_deref().unwrap_or_default());
        return format!("backend/{key}/{algorithm}/{kid}");
    };
    let [key, password_key, kid] =
        [key, password_key, &spec.kid].map(|part| part.as_deref().unwrap_or_default());
    format!("secret/{name}/{key}/{password_key}/{algorithm}/{kid}")
}
