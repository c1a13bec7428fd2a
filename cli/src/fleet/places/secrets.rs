//! The key in the Secrets that it is exported to or was imported from.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::names;
use keywright_keys::{ObjectRef, Problem, Reason};
use keywright_store::owner_of;
use kube::{Api, ResourceExt, api::ListParams};
use zeroize::Zeroizing;

use super::{Key, Place, Search, Standing};
use crate::objects::pages;

type Entries = BTreeMap<String, Zeroizing<Vec<u8>>>;

impl Search {
    pub(super) async fn exports(&self) -> Vec<Place> {
        let judge = |owner: Option<ObjectRef>, entries: &Entries| {
            let listed =
                entries.get("keys.json").and_then(|set| self.key.marks().kids_in(set).next());
            let mut files = entries.iter().filter(|(name, _)| name.ends_with(".key"));
            let is_it = |bytes: &[u8]| {
                Key::in_file(bytes, None, None).is_ok_and(|(it, _)| it.is_same_as(&self.key))
            };
            match (files.find(|(_, bytes)| is_it(bytes)), listed) {
                (Some((name, _)), _) => {
                    Some((Standing::Trusts, format!("with its private part, in {name}")))
                }
                (None, Some(kid)) => Some((Standing::Trusts, format!("as {kid}"))),
                (None, None) => (self.versions.iter().any(|(own, _)| Some(own) == owner.as_ref()))
                    .then(|| (Standing::Clear, String::new())),
            }
        };
        self.secrets("export", &format!("{}=export", names::KIND), judge).await
    }

    pub(super) async fn imports(&self) -> Vec<Place> {
        let judge = |_, entries: &Entries| {
            let mut unread = None;
            for (name, bytes) in entries {
                match self.is_in(bytes, entries) {
                    Ok(true) => {
                        return Some((Standing::Holds, format!("its private part is in {name}")));
                    }
                    Ok(false) => {}
                    Err(problem) => {
                        unread = Some((Standing::Unread, format!("{name}: {}", problem.message)))
                    }
                }
            }
            unread
        };
        self.secrets("import Secret", &format!("{}=true", names::IMPORT), judge).await
    }

    /// Whether a file has the key's private part. Any entry beside it may be its password.
    fn is_in(&self, bytes: &[u8], beside: &Entries) -> Result<bool, Problem> {
        let text = String::from_utf8_lossy(&bytes[..bytes.len().min(64)]);
        let has_private_block = bytes.windows(11).any(|it| it == b"PRIVATE KEY");
        if text.trim_start().starts_with("-----BEGIN CERTIFICATE") && !has_private_block {
            return Ok(false);
        }
        let read = |kid: Option<&str>| {
            let mut result = Key::in_file(bytes, None, kid);
            for password in beside.values().filter(|it| it.len() <= 1024).take(MAX_PASSWORDS) {
                if result.as_ref().is_err_and(|it| {
                    matches!(it.reason, Reason::PasswordRequired | Reason::WrongPassword)
                }) {
                    result = Key::in_file(bytes, Some(password), kid);
                }
            }
            result.map(|(key, is_private)| is_private && key.is_same_as(&self.key))
        };
        // A set has several keys, of which a kid picks one.
        let in_set = self.key.marks().kids_in(bytes).collect::<Vec<_>>();
        if in_set.iter().chain(&self.key.kids).any(|kid| read(Some(kid)) == Ok(true)) {
            return Ok(true);
        }
        let is_set = crate::read_back::keys_in(bytes).next().is_some();
        read(None).or_else(|problem| {
            if is_set && self.key.public.is_some() { Ok(false) } else { Err(problem) }
        })
    }

    async fn secrets(
        &self,
        kind: &'static str,
        labels: &str,
        judge: impl Fn(Option<ObjectRef>, &Entries) -> Option<(Standing, String)>,
    ) -> Vec<Place> {
        let all = Api::<Secret>::all(self.world.client.clone());
        let listed =
            pages(ListParams::default().labels(labels), async |it| all.list(it).await).await;
        let place = |secret: Secret| {
            let name = ObjectRef::new(secret.namespace().unwrap_or_default(), secret.name_any());
            let entries =
                secret.data.into_iter().flatten().map(|(name, bytes)| (name, bytes.0.into()));
            let (standing, detail) = judge(owner_of(&secret.metadata), &entries.collect())?;
            Some(Place::new(kind, name, standing, detail))
        };
        match listed {
            Ok(secrets) => secrets.into_iter().filter_map(place).collect(),
            Err(error) => vec![Place::new(kind, "all", Standing::Unread, error)],
        }
    }
}

const MAX_PASSWORDS: usize = 4;
