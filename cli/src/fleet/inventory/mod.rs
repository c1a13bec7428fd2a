//! `keywright inventory`. An administrator's is read from the ledgers, and anyone else's from status.

mod cyclonedx;

use clap::{Args, ValueEnum};
use keywright_crds::{KeyObjectSpec, VersionStatus};
use keywright_keys::{
    Algorithm, KeySpec, ObjectRef, Timestamp,
    ledger::{Ledger, Version},
};
use keywright_store::{Error, KeyObjectView, Watch, World};
use serde::Serialize;
use serde_json::json;

use crate::{
    Connection, Exit,
    objects::Scope,
    output::{note, relative, say, table},
    timeline,
};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    scope: Scope,
    /// cyclonedx is a cryptographic bill of materials, in version 1.6
    #[arg(long, short, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
    Cyclonedx,
}

/// One version.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Item {
    namespace: String,
    key_object: String,
    /// Its KeyObject is deleted, and has left it behind.
    deleted: bool,
    #[serde(flatten)]
    version: VersionStatus,
    bits: Option<u32>,
    created_at: Option<Timestamp>,
    exported: bool,
    shared_with: Vec<String>,
    violations: Vec<String>,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let (client, now) = (connection.client().await?, Timestamp::now());
    let namespace = options.scope.namespace(&client);
    let from_ledgers = async {
        let world = World::new(client.clone(), &connection.operator_namespace).await?;
        world.cluster_api().load::<Ledger>().await?;
        world.catalog.namespaces.load(&kube::Api::all(client.clone()), &Watch::default()).await?;
        Ok(world)
    };
    let (views, world) = tokio::join!(options.scope.list::<KeyObjectSpec>(&client), from_ledgers);
    let views = views?;
    let mut items = match world {
        Ok(world) => of_ledgers(&world, &views, &options.scope, namespace, now).await?,
        Err(Error::Refused { code: 403, .. }) => {
            note("You may not read the ledgers, so this has only the versions that status shows.");
            views.iter().flat_map(of_status).collect()
        }
        Err(error) => return Err(error.into()),
    };
    items.sort_by(|a, b| a.order().cmp(&b.order()));
    say(match options.output {
        Format::Table => as_table(&items, now),
        Format::Json => serde_json::to_string_pretty(&json!({"takenAt": now, "versions": items}))?,
        Format::Csv => as_csv(&items, now)?,
        Format::Cyclonedx => serde_json::to_string_pretty(&cyclonedx::document(&items, now))?,
    })?;
    Ok(Exit::Yes)
}

async fn of_ledgers(
    world: &World,
    views: &[KeyObjectView],
    scope: &Scope,
    namespace: Option<&str>,
    now: Timestamp,
) -> anyhow::Result<Vec<Item>> {
    let mut owners = std::collections::BTreeMap::new();
    let mut items = Vec::new();
    for view in views {
        match world.index().ledger_of(view).filter(|stored| stored.record.is_ok()) {
            Some(stored) => drop(owners.insert(stored.secret.clone(), view)),
            None => items.extend(of_status(view)),
        }
    }
    for stored in world.ledgers.all().iter().filter(|it| !Ledger::is_volume_id(&it.id)) {
        let view = owners.get(&stored.secret).copied();
        // A deleted object has no labels.
        let is_left =
            scope.selector.is_none() && namespace.is_none_or(|it| stored.owner.namespace == it);
        match &stored.record {
            _ if view.is_none() && !is_left => {}
            Err(problem) => note(format!("Left out: {}.", problem.message)),
            Ok(ledger) => {
                let whole = world.index().whole(ledger);
                let mut archived = Vec::new();
                if ledger.segments > 0 {
                    archived = world.cluster_api().archived(ledger).await?;
                    archived.retain(|it| whole.version(&it.key.id).is_none());
                }
                items.extend(whole.versions.iter().chain(&archived).map(|version| {
                    let status =
                        VersionStatus::of(version, view.is_some() && whole.is_active(version, now));
                    let item = Item::new(&stored.owner, view, status, bits(version.key.spec));
                    let exported = version.export.is_some();
                    Item {
                        created_at: Some(version.created_at),
                        exported,
                        ..item.sized_as(version)
                    }
                }));
            }
        }
    }
    Ok(items)
}

fn of_status(view: &KeyObjectView) -> Vec<Item> {
    let item = |version: &VersionStatus| {
        let algorithm = version.algorithm.parse().ok();
        // An RSA key's size is not in status, and the spec tells only that of the next one.
        let is_fixed = |it: &KeySpec| it.bits.is_none() && it.bytes.is_none();
        let spec = algorithm.and_then(|it| KeySpec::new(it, None, None).ok()).filter(is_fixed);
        Item::new(&view.object, Some(view), version.clone(), spec.and_then(bits))
    };
    view.status.versions.iter().map(item).collect()
}

impl Item {
    fn new(
        owner: &ObjectRef,
        view: Option<&KeyObjectView>,
        version: VersionStatus,
        bits: Option<u32>,
    ) -> Self {
        let spec = view.and_then(|view| view.spec.as_ref().ok());
        let guests = spec.iter().flat_map(|it| it.share_with.iter().chain(&it.share_signing_with));
        let is_live = ["Valid", "Retained"].contains(&version.state.as_str());
        let broken =
            view.and_then(|it| it.status.health.get("PolicyViolation")).filter(|_| is_live);
        Self {
            namespace: owner.namespace.to_string(),
            key_object: owner.name.to_string(),
            deleted: view.is_none(),
            version: VersionStatus { certificate_request: None, ..version },
            bits,
            created_at: None,
            exported: spec.is_some_and(|spec| spec.export.is_some()),
            shared_with: guests.cloned().collect(),
            violations: broken
                .iter()
                .flat_map(|it| it.message.split(". "))
                .map(str::to_owned)
                .collect(),
        }
    }

    fn sized_as(self, version: &Version) -> Self {
        let real = version.public_key.as_ref().and_then(|key| key.rsa_bits());
        Self { bits: real.map(|(modulus, _)| modulus).or(self.bits), ..self }
    }

    fn order(&self) -> (&str, &str, &str, i64, &str) {
        let VersionStatus { name, version, id, .. } = &self.version;
        (&self.namespace, &self.key_object, name, *version, id)
    }

    fn since(&self) -> Option<Timestamp> {
        self.created_at.or(timeline::time(self.version.valid_from.as_ref()))
    }

    fn state(&self) -> &str {
        match &*self.version.state {
            "Valid" if self.deleted => "Deleted",
            "Valid" if self.version.active => "Active",
            "Valid" => "Standby",
            other => other,
        }
    }
}

/// The size of a modulus, a curve or a secret. `None` for ML-DSA, whose name says it.
fn bits(key: KeySpec) -> Option<u32> {
    let by_name = || match key.algorithm {
        Algorithm::Es512 => Some(521),
        Algorithm::EdDsa => Some(256),
        other if other.name().starts_with("ML-DSA") => None,
        other => [128, 192, 384, 512]
            .into_iter()
            .find(|it| other.name().contains(&it.to_string()))
            .or(Some(256)),
    };
    key.bits.or(key.bytes.map(|bytes| bytes * 8)).or_else(by_name)
}

fn as_table(items: &[Item], now: Timestamp) -> String {
    let or_dash = |text: Option<String>| text.filter(|it| !it.is_empty()).unwrap_or("-".into());
    let row = |item: &Item| {
        let Item { namespace, key_object, version, .. } = item;
        vec![
            format!("{namespace}/{key_object}"),
            format!("{} v{}", version.name, version.version),
            item.state().into(),
            version.algorithm.clone(),
            or_dash(item.bits.map(|bits| bits.to_string())),
            or_dash(item.since().map(|at| relative(at, now).replace(" ago", ""))),
            version.provider.clone(),
            if item.exported { "yes" } else { "no" }.into(),
            or_dash(Some(item.shared_with.join(","))),
            item.violations.len().to_string(),
        ]
    };
    let header = "KEYOBJECT VERSION STATE ALGORITHM BITS AGE PROVIDER EXPORTED SHARED VIOLATIONS";
    table(&header.split(' ').collect::<Vec<_>>(), &items.iter().map(row).collect::<Vec<_>>())
}

fn as_csv(items: &[Item], now: Timestamp) -> anyhow::Result<String> {
    let mut csv =
        csv::WriterBuilder::new().terminator(csv::Terminator::Any(b'\n')).from_writer(Vec::new());
    let header = "namespace keyObject key version id keyID state algorithm bits ageDays provider privatePart \
                  imported exported sharedWith thumbprint violations";
    csv.write_record(header.split(' '))?;
    for item in items {
        let version = &item.version;
        let age =
            item.since().map(|at| (now.duration_since(at).as_hours() / 24).max(0).to_string());
        let cells = [
            item.namespace.clone(),
            item.key_object.clone(),
            version.name.clone(),
            version.version.to_string(),
            version.id.clone(),
            version.key_id.clone(),
            item.state().into(),
            version.algorithm.clone(),
            item.bits.map(|bits| bits.to_string()).unwrap_or_default(),
            age.unwrap_or_default(),
            version.provider.clone(),
            version.private_part.clone(),
            version.imported.to_string(),
            item.exported.to_string(),
            item.shared_with.join(" "),
            version.thumbprint.clone().unwrap_or_default(),
            item.violations.join(". "),
        ];
        csv.write_record(cells.map(as_text))?;
    }
    Ok(String::from_utf8(csv.into_inner()?)?.trim_end().to_owned())
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
fn as_text(cell: String) -> String {
    match cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']) {
        true => format!("'{cell}"),
        false => cell,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula() {
        let cells = ["=1+1", " +1", "-AbC", "@x", "\tx", "a=b"].map(|it| as_text(it.into()));
        assert_eq!(cells, ["'=1+1", "' +1", "'-AbC", "'@x", "'\tx", "a=b"]);
    }

    #[test]
    fn each_kind_of_key_has_its_size() {
        use Algorithm::*;
        let sizes = [Es256, Es384, Es512, EdDsa, Ps512, Hs384, A128Gcm, Oct, MlDsa44]
            .map(|it| bits(KeySpec::new(it, None, None).unwrap()).unwrap_or_default());
        assert_eq!(sizes, [256, 384, 521, 256, 2048, 384, 128, 256, 0]);
    }
}
