//! What a revocation is about, and what will come of it.

use std::collections::BTreeSet;

use anyhow::ensure;
use keywright_crds::{ProfileKey, VersionStatus};
use keywright_keys::{Algorithm, KeyId, ObjectRef, names::Names, quoted};
use keywright_store::{KeyObjectView, ProfileView};

use crate::read_back::{Marks, Revocation};

/// A KeyObject, and its versions that are meant.
pub(super) struct Target<'a> {
    pub view: &'a KeyObjectView,
    /// `None` for all.
    pub kid: Option<&'a str>,
    /// As far as status shows them.
    pub versions: Vec<VersionStatus>,
    /// What a ConfigMap has under the kid. It helps to find the key, and never names it in a request.
    pub thumbprint: Option<String>,
}

impl<'a> Target<'a> {
    /// By what status shows.
    pub(super) fn shown(
        rings: &'a [KeyObjectView],
        profiles: &[ProfileView],
        kid: Option<&'a str>,
    ) -> anyhow::Result<Option<Self>> {
        let published = profiles.iter().flat_map(|profile| &profile.status.keys);
        let published: Vec<&ProfileKey> = published.filter(|key| Some(&*key.kid) == kid).collect();
        Self::only(rings, kid, None, |view, version| match kid {
            None => ["Valid", "Retained"].contains(&version.state.as_str()),
            Some(kid) => {
                names(version).contains(kid)
                    || published.iter().any(|key| {
                        key.key_object == view.object.name && key.key_id == version.key_id
                    })
            }
        })
    }

    /// Ledgers that were merged may each have had a version of one Key ID, which is all that a
    /// profile's status tells of a kid. `thumbprint` is what a ConfigMap has under it.
    pub(super) fn drop_twins(&mut self, kid: &str, thumbprint: Option<&str>) {
        self.versions
            .retain(|it| names(it).contains(kid) || Some(lasting(it).as_str()) == thumbprint);
    }

    /// For a kid past those that a profile's status shows.
    pub(super) fn with_thumbprint(
        rings: &'a [KeyObjectView],
        kid: &'a str,
        thumbprint: Option<&str>,
    ) -> anyhow::Result<Option<Self>> {
        let Some(thumbprint) = thumbprint else { return Ok(None) };
        Self::only(rings, Some(kid), Some(thumbprint), |_, version| lasting(version) == thumbprint)
    }

    /// Its ledger may know kids that status does not show.
    pub(super) fn unshown(
        view: &'a KeyObjectView,
        kid: Option<&'a str>,
        thumbprint: Option<String>,
    ) -> Self {
        Self { view, kid, versions: Vec::new(), thumbprint }
    }

    fn only(
        rings: &'a [KeyObjectView],
        kid: Option<&'a str>,
        thumbprint: Option<&str>,
        is_meant: impl Fn(&KeyObjectView, &VersionStatus) -> bool,
    ) -> anyhow::Result<Option<Self>> {
        let mut found = rings.iter().filter_map(|view| {
            let meant = view.status.versions.iter().filter(|version| is_meant(view, version));
            let versions: Vec<_> = meant.cloned().collect();
            let thumbprint = thumbprint.map(str::to_owned);
            (!versions.is_empty()).then_some(Self { view, kid, versions, thumbprint })
        });
        let first = found.next();
        ensure!(found.next().is_none(), SEVERAL);
        Ok(first)
    }

    /// The names to ask for.
    pub(super) fn kids(&self, profiles: &[ProfileView]) -> Vec<String> {
        let mut published = self.published(profiles).map(|(_, key)| key);
        match self.kid {
            Some(kid)
                if self.thumbprint.is_some()
                    || published.any(|key| key.kid == kid && key.kid != key.key_id) =>
            {
                vec![kid.to_owned()]
            }
            Some(kid) => {
                let thumbprints = self.versions.iter().flat_map(|it| it.thumbprint.clone());
                [kid.to_owned()].into_iter().chain(thumbprints).collect()
            }
            // Without its ledger, only the profiles know its keys.
            None if self.versions.is_empty() => published.map(|key| key.kid.clone()).collect(),
            None => self.versions.iter().map(lasting).cloned().collect(),
        }
    }

    /// The Key IDs of the versions, as far as any status shows them.
    pub(super) fn key_ids(&self, profiles: &[ProfileView]) -> BTreeSet<String> {
        let kids = self.kids(profiles);
        let published = self.published(profiles).map(|(_, key)| key);
        let meant = published.filter(|key| kids.contains(&key.kid) || kids.contains(&key.key_id));
        let shown = self.versions.iter().map(|version| &version.key_id);
        shown.chain(meant.map(|key| &key.key_id)).cloned().collect()
    }

    /// Whether the status of the KeyObject and of the profiles shows it, as they are `now`.
    pub(super) fn is_recorded(
        &self,
        before: &[ProfileView],
        ring: &KeyObjectView,
        now: &[ProfileView],
    ) -> bool {
        let (kids, key_ids) = (self.kids(before), self.key_ids(before));
        // Ledgers that were merged may each have had a version of one Key ID.
        let is_ours = |key_id: &String| {
            let twins = ring.status.versions.iter().filter(|version| version.key_id == *key_id);
            key_ids.contains(key_id) && (twins.count() < 2 || kids.contains(key_id))
        };
        let is_named = |version: &VersionStatus| {
            is_ours(&version.key_id)
                || kids.contains(&version.id)
                || kids.contains(lasting(version))
        };
        !ring.status.versions.iter().any(|version| version.state != "Revoked" && is_named(version))
            && !self.published(now).any(|(_, key)| is_ours(&key.key_id) || kids.contains(&key.kid))
    }

    /// What a wait looks for.
    pub(super) fn revocation(&self, profiles: &[ProfileView]) -> Revocation {
        let (view, key_ids) = (self.view, self.key_ids(profiles));
        let ciphers = self.versions.iter().filter(|version| version.usage == "enc");
        let takes_it = |profile: &&ProfileView| {
            let mut references = profile.spec.iter().flat_map(|spec| &spec.key_objects);
            references.any(|it| it.matches(&profile.object.namespace, &view.object, &view.labels))
        };
        // A second `--all` is not done while the keys of the first are still somewhere.
        let all = view.status.versions.iter().filter(|_| self.kid.is_none());
        let earlier = all.filter(|version| version.state == "Revoked");
        let mut revocation = Revocation {
            key_object: Some(view.object.clone()),
            marks: Marks::of(self.versions.iter().chain(earlier)),
            profiles: profiles.iter().filter(takes_it).map(|it| it.object.clone()).collect(),
            ciphers: ciphers.map(|version| version.id.clone()).collect(),
            ..Revocation::default()
        };
        revocation.marks.thumbprints.extend(self.thumbprint.clone());
        for (profile, key) in self.published(profiles).filter(|it| key_ids.contains(&it.1.key_id)) {
            revocation.profiles.insert(profile.clone());
            let is_secret = key.algorithm.parse().is_ok_and(Algorithm::is_symmetric);
            let twins = view.status.versions.iter().filter(|version| version.key_id == key.key_id);
            let is_sure = twins.count() < 2 || self.kid.is_none_or(|kid| kid == key.kid);
            if is_sure && (is_secret || self.versions.is_empty()) {
                revocation.marks.kids.insert(key.kid.clone());
                revocation.secrets.extend(is_secret.then(|| (profile.clone(), key.kid.clone())));
            }
        }
        revocation
    }

    /// The KeyObject's keys that these profiles show.
    fn published<'p>(
        &self,
        profiles: &'p [ProfileView],
    ) -> impl Iterator<Item = (&'p ObjectRef, &'p ProfileKey)> {
        let all = profiles.iter().flat_map(|it| it.status.keys.iter().map(|key| (&it.object, key)));
        all.filter(|(_, key)| key.key_object == self.view.object.name)
    }

    /// What to tell the user before asking.
    pub(super) fn consequences(&self) -> String {
        let Self { view, kid, versions, .. } = self;
        let names = versions
            .iter()
            .map(|version| format!("{} v{}", version.name, version.version))
            .collect::<Vec<_>>()
            .join(", ");
        let names = match kid {
            Some(kid) if names.is_empty() => format!("the version with the kid {}", quoted(kid)),
            None if names.is_empty() => "every published version".to_owned(),
            _ => names,
        };
        let signs = versions.is_empty() || versions.iter().any(|version| version.usage == "sig");
        let tokens = " Its tokens stop verifying as each verifier fetches the JWKS anew.";
        let tokens = if signs { tokens } else { "" };
        let mut lines = vec![format!("This revokes {names} of {} at once.{tokens}", view.object)];
        let is_spared = |version: &&VersionStatus| {
            version.state == "Valid" && !version.active && !versions.contains(version)
        };
        for active in versions.iter().filter(|version| version.active) {
            let rotates = view
                .spec
                .iter()
                .flat_map(|spec| &spec.keys)
                .any(|key| key.rotate && key.name() == active.name);
            lines.push(match view.status.versions.iter().filter(is_spared).find(|standby| standby.name == active.name) {
            Some(heir) if active.usage == "enc" => format!("The standby {} v{} encrypts from now on.", heir.name, heir.version),
            None if rotates && active.usage == "enc" => format!("A new {} key encrypts from now on.", active.name),
            Some(heir) if heir.device.is_some() => format!("{} v{}, which is published already, takes over if its device answers. Otherwise a new key does, and verifiers reject its tokens until they have fetched it.", heir.name, heir.version),
            Some(heir) => format!("The standby {} v{}, which is published already, takes over.", heir.name, heir.version),
            None if rotates => format!("A new {} key takes over. Verifiers reject its tokens until they have fetched it.", active.name),
            None => format!("{} has rotate: false, so nothing takes its place.", active.name),
        });
        }
        let may_be_meant =
            |version: &&VersionStatus| versions.is_empty() || versions.contains(version);
        if view.status.versions.iter().filter(may_be_meant).any(|version| version.usage == "enc") {
            lines.push(
                "What it has encrypted can no longer be decrypted: rewrap that first.".into(),
            );
        }
        let is_in_ledger = |version: &VersionStatus| {
            version
                .key_id
                .parse::<KeyId>()
                .is_ok_and(|key_id| key_id.backend().keeps_keys_in_ledger())
        };
        if view.status.versions.iter().filter(is_spared).any(is_in_ledger) {
            lines.push(format!("Warning: a leaked ledger or etcd backup holds the standby too. If that is what leaked, run: keywright revoke {} --all", view.object.name));
        }
        lines.join("\n")
    }
}

fn names(version: &VersionStatus) -> Names {
    Names::in_status(&version.id, &version.key_id, version.thumbprint.as_deref())
}

/// A thumbprint names the key itself, so it holds for a new import after a lost ledger.
pub(super) fn lasting(version: &VersionStatus) -> &String {
    version.thumbprint.as_ref().unwrap_or(&version.id)
}

/// Why nothing was found to revoke.
pub(super) fn absence(
    rings: &[KeyObjectView],
    name: Option<&ObjectRef>,
    kid: Option<&str>,
    has_read_records: bool,
) -> String {
    let words = match (name, kid.unwrap_or_default()) {
        (Some(name), _) if has_read_records => {
            format!(
                "there is no KeyObject {name}, and none has left such a key; check the name and -n"
            )
        }
        (Some(name), _) => format!("there is no KeyObject {name}; check the name and -n"),
        (None, kid) if rings.iter().any(|view| view.object.name == kid) => {
            return format!("say which version of {kid}: add a kid, or --all");
        }
        (None, kid) => format!(
            "no KeyObject here shows the kid {}; check -n, put the KeyObject's name before it, or \
             use --profile",
            quoted(kid)
        ),
    };
    match has_read_records {
        true => words,
        false => {
            words + ". If it was deleted, apply it again first, or have an administrator run this"
        }
    }
}

pub(super) const SEVERAL: &str = "several KeyObjects have this kid; put the name of one before it";
/// The most retained versions that a KeyObject's status shows.
pub(super) const SHOWN_RETAINED: usize = 100;
