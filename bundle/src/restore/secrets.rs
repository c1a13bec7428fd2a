use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::{certificate::Certificate, sealing::Keyring, sha256_hex, tally::Tally};
use keywright_store::{Account, Kept};

use super::{Planner, Stage, Write};
use crate::backup::Secret;

impl Planner<'_> {
    /// Creates the Secrets that are not merged here, where they are absent or know less.
    pub(super) fn secrets(&mut self) {
        let (saved, input) = (self.saved, self.input);
        let headers = saved.ledgers.iter().map(|(_, ledger)| &ledger.header);
        let ledgers: BTreeSet<&String> = headers
            .filter(|header| self.is_wanted(&header.owner.namespace))
            .flat_map(|header| header.ids())
            .collect();
        let segments =
            saved.segments.iter().filter(|(_, segment)| ledgers.contains(&segment.ledger));
        let present: BTreeMap<_, _> =
            input.live.secrets.iter().map(|secret| (&secret.name, secret)).collect();
        let headers = self.live.others.iter().filter_map(|secret| secret.header());
        let absorbed: BTreeSet<String> = headers.flat_map(|header| header.absorbed).collect();
        // Where life has gone on, an account is absent because someone has deleted it.
        let is_lost = !self.is_in_use && input.backup.cluster != input.live.cluster;

        for secret in segments.map(|(secret, _)| *secret).chain(saved.others.iter().copied()) {
            let subject = format!("Secret {}", secret.name);
            if secret.deletion().is_some() {
                self.deletion(secret, &present);
                continue;
            }
            if self.is_needless_certificate(secret) {
                continue;
            }
            match present.get(&secret.name) {
                Some(live) if live.data == secret.data || secret.kind() == Tally::KIND => {}
                Some(live)
                    if live
                        .password_set_at()
                        .zip(secret.password_set_at())
                        .is_some_and(|(live, saved)| live < saved) =>
                {
                    let resource_version = live.resource_version.clone();
                    let write = Write::Secret(Secret { resource_version, ..secret.clone() });
                    self.step(Stage::Secrets, subject, "set its later password", write);
                }
                // The operator merges a provider's keyrings.
                Some(_) if self.has_unknown_incident(secret) => {
                    let digest = sha256_hex(
                        &secret.data.values().flat_map(|it| it.0.to_vec()).collect::<Vec<_>>(),
                    );
                    let copy =
                        Secret { name: format!("keyring-{}", &digest[..32]), ..secret.clone() };
                    self.step(Stage::Secrets, subject, "add its revoked KEKs", Write::Secret(copy));
                }
                Some(_) => {
                    self.plan
                        .notes
                        .insert(format!("{subject} is not as in the backup, and is kept"));
                }
                None if self.is_unsaved(&secret.name) => {
                    let finding =
                        format!("{subject} is not Keywright's; delete it and restore again");
                    self.plan.findings.insert(finding);
                }
                None if secret.header().is_some_and(|header| absorbed.contains(&header.id))
                    && !self.has_unknown_incident(secret) => {}
                None if self.places_a_destroyed_key(secret) => {}
                None if secret.kind() == Account::KIND
                    && !input.accounts
                    && (!is_lost || self.live.others.iter().any(|note| note.ends(secret))) =>
                {
                    let note = format!(
                        "{subject} is an account that this cluster has deleted or never had; --accounts restores it"
                    );
                    self.plan.notes.insert(note);
                }
                None => self.step(Stage::Secrets, subject, "create", Write::Secret(secret.clone())),
            }
        }
        for live in &self.live.others {
            if live.password_set_at().is_some_and(|at| at < input.backup.taken_at)
                && saved.others.iter().all(|secret| secret.name != live.name && !secret.ends(live))
            {
                self.plan.notes.insert(format!(
                    "Secret {} is an older account that the backup lacks; delete it if it came from an earlier backup",
                    live.name
                ));
            }
        }
    }

    /// Passes on a deletion that the cluster does not know of. Whoever writes the note deletes the
    /// account that it [ends](Secret::ends) first.
    fn deletion(&mut self, note: &Secret, present: &BTreeMap<&String, &Secret>) {
        let Some((account, deleted_at)) = note.deletion() else { return };
        let known = present.get(&note.name);
        // An account that was saved beside its note has been brought back on purpose.
        if self.saved.others.iter().any(|secret| note.ends(secret))
            || known.is_some_and(|known| known.deletion().is_none_or(|(_, at)| at >= deleted_at))
            || self.is_unsaved(&note.name)
        {
            return;
        }
        let action = match self.live.others.iter().any(|secret| note.ends(secret)) {
            true => format!("create, and delete {account} as the backup's cluster did"),
            false => "create".to_owned(),
        };
        let resource_version = known.and_then(|known| known.resource_version.clone());
        let write = Write::Secret(Secret { resource_version, ..note.clone() });
        self.step(Stage::Secrets, format!("Secret {}", note.name), action, write);
    }

    /// Whether this is the certificate of a version that has ended, or that is not being restored.
    fn is_needless_certificate(&self, secret: &Secret) -> bool {
        let read = (secret.kind() == Certificate::KIND).then(|| secret.record::<Certificate>());
        let Some(Ok(certificate)) = read else { return false };
        let mut archived = self.live.segments.iter().flat_map(|(_, segment)| &segment.versions);
        !self.is_wanted(&certificate.header.owner.namespace)
            || self.live.ledgers.iter().any(|(_, ledger)| certificate.has_ended(ledger))
            || archived.any(|version| version.key.id == certificate.header.id)
    }

    fn places_a_destroyed_key(&self, secret: &Secret) -> bool {
        let Some(id) = secret.name.strip_prefix("placement-") else { return false };
        let archived = self.live.segments.iter().flat_map(|(_, segment)| &segment.versions);
        let mut all = self.live.ledgers.iter().flat_map(|(_, it)| &it.versions).chain(archived);
        all.any(|version| version.key.id == id && version.material.handle().is_none())
    }

    /// Whether this is a keyring that has revoked a KEK which the cluster would still take.
    fn has_unknown_incident(&self, secret: &Secret) -> bool {
        let Ok(saved) = secret.record::<Keyring>() else { return false };
        let live = self.live.others.iter().flat_map(|secret| secret.record::<Keyring>());
        let live: Vec<_> = live.filter(|live| live.header.owner == saved.header.owner).collect();
        saved.incidents.iter().any(|incident| !live.iter().any(|it| it.has_revoked(&incident.kek)))
    }
}
