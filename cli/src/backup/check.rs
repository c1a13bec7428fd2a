//! `keywright restore --check`: what a backup would bring back, and what that takes. It needs no
//! cluster.

use std::collections::{BTreeMap, BTreeSet};

use keywright_bundle::{
    backup::{Backup, Kind},
    restore::Records,
};
use keywright_keys::{
    ObjectRef,
    ledger::{State, Version},
    sealing::{Kek, Source},
};
use serde::Serialize;
use serde_json::json;

use super::findings;
use crate::{
    Exit,
    output::{Output, table},
};

#[derive(Default, Serialize)]
struct Keys {
    /// Those with a private part.
    versions: Vec<String>,
    revoked: usize,
    providers: BTreeSet<String>,
}

pub(super) fn run(backup: &Backup, only: Option<&str>, output: Output) -> anyhow::Result<Exit> {
    let records = Records::of(backup);
    let (mut all, mut needs) = (BTreeMap::<String, Keys>::new(), BTreeSet::new());
    for (_, ledger) in &records.ledgers {
        let owner = &ledger.header.owner;
        if only.is_some_and(|only| owner.namespace != only) {
            continue;
        }
        let keys = all.entry(owner.to_string()).or_default();
        keys.revoked += ledger.versions.iter().filter(|it| it.state == State::Revoked).count();
        for version in ledger.versions.iter().filter(|it| it.material.handle().is_some()) {
            keys.versions.push(version.key.to_string());
            keys.providers.insert(version.key.provider.clone());
            needs.extend(backend_of(version));
        }
        for seal in &ledger.seals {
            let keks: Vec<String> = seal.keks().map(describe).collect();
            needs.insert(format!(
                "to unseal the keys of {}, {}",
                seal.provider,
                keks.join(", or ")
            ));
        }
    }
    let providers = backup.objects.iter().filter(|object| object.kind == Kind::KeyProvider);
    for provider in
        providers.filter(|it| all.values().any(|keys| keys.providers.contains(&it.name)))
    {
        let spec = serde_json::from_value::<keywright_crds::KeyProviderSpec>(provider.spec.clone());
        for spec in spec.into_iter().flat_map(|spec| [spec.clone().for_signer(), spec]) {
            let need = |it| format!("the Secret {it}, with the credentials of {}", provider.name);
            needs.extend(spec.secret().map(need));
        }
    }
    let findings = findings(backup, &records);
    let row = |(name, keys): (&String, &Keys)| {
        let versions = match &keys.versions[..] {
            [first, _, _, _, .., last] => {
                format!("{}, from {first} to {last}", keys.versions.len())
            }
            few => few.join(", "),
        };
        let providers = keys.providers.iter().cloned().collect::<Vec<_>>().join(", ");
        vec![name.clone(), versions, keys.revoked.to_string(), providers]
    };
    let rows: Vec<_> = all.iter().map(row).collect();
    let mut lines =
        vec![format!("Taken at {:.0}, of the cluster {}.\n", backup.taken_at, backup.cluster)];
    lines.push(table(&["KEYOBJECT", "KEYS", "REVOKED", "PROVIDERS"], &rows));
    lines.push(
        if needs.is_empty() { "\nIt takes nothing but this file." } else { "\nIt also takes:" }
            .into(),
    );
    lines.extend(needs.iter().map(|need| format!("- {need}")));
    lines.extend(findings.iter().map(|finding| format!("Warning: {finding}.")));
    let report = json!({
        "takenAt": backup.taken_at, "cluster": backup.cluster, "keyObjects": all, "needs": needs,
        "findings": findings,
    });
    output.print(&report, lines.join("\n"))?;
    Ok(Exit::from_answer(findings.is_empty()))
}

fn backend_of(Version { key, device, .. }: &Version) -> Option<String> {
    let device = device.iter().map(|id| format!(", and its device {id}")).collect::<String>();
    let need =
        format!("the {} backend of {}, which has the keys{device}", key.backend, key.provider);
    (!key.backend.keeps_keys_in_ledger()).then_some(need)
}

fn describe(kek: &Kek) -> String {
    match &kek.source {
        Source::Passphrase(_) => format!("the passphrase of the KEK {}", kek.name),
        Source::KeyObject(ObjectRef { namespace, name }) => {
            format!("the KEK {}, which is the KeyObject {namespace}/{name}", kek.name)
        }
    }
}
