//! A folder or a bucket that holds the last few backups.

use std::{collections::BTreeSet, fs, path::PathBuf, sync::Arc};

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::Secret;
use keywright_bundle::backup::Backup;
use keywright_crds::JwksStoreSpec;
use keywright_keys::{Timestamp, quoted};
use keywright_providers::bucket::{self, Bucket, Object};
use keywright_store::{World, api};
use kube::api::ListParams;
use serde_json::Value;

use crate::{file::Target, output::note};

pub(super) enum Shelf {
    Folder(PathBuf),
    /// With the start of each object's name.
    Bucket(Arc<dyn Bucket>, String),
}

/// The backups of one cluster that are alike. Only a newer one of its own series pushes a backup
/// out. So neither a new, empty cluster nor a run of faulty backups costs a good one.
pub(super) struct Series(String);

impl Series {
    pub(super) fn new(cluster: &str, is_whole: bool) -> Self {
        let cluster: String = cluster.chars().filter(char::is_ascii_alphanumeric).take(8).collect();
        Self(format!("keywright-{cluster}-{}", if is_whole { "" } else { "partial-" }))
    }

    pub(super) fn name(&self, taken_at: Timestamp) -> String {
        format!("{}{}.age", self.0, taken_at.strftime(TIME))
    }

    /// Those to delete. The one that was just written stays, even if the clock has gone back.
    fn surplus(&self, names: BTreeSet<String>, new: &str, keep: usize) -> Vec<String> {
        let is_ours = |name: &String| {
            let time = name.strip_prefix(&self.0).and_then(|rest| rest.strip_suffix(".age"));
            time.is_some_and(|time| jiff::civil::DateTime::strptime(TIME, time).is_ok())
        };
        let older = names.into_iter().filter(|name| is_ours(name) && name != new);
        older.rev().skip(keep.saturating_sub(1)).collect()
    }
}

impl Shelf {
    /// `settings` is the JSON of a JWKSStore's `s3`, `gcs` or `azureBlob`, under that name.
    pub(super) async fn bucket(
        world: &World,
        settings: &str,
        prefix: &str,
    ) -> anyhow::Result<Self> {
        let mut spec: serde_json::Map<String, Value> = serde_json::from_str(settings)?;
        let is_cloud = |name: &String| ["s3", "gcs", "azureBlob"].contains(&name.as_str());
        ensure!(
            spec.len() == 1 && spec.keys().all(is_cloud),
            "give exactly one of s3, gcs and azureBlob"
        );
        // A store has readers, and this bucket must have none.
        spec.insert("publicURL".into(), "https://unused.invalid".into());
        let spec: JwksStoreSpec = serde_json::from_value(spec.into())?;
        spec.check()?;
        let mut secret = None;
        if let Some(name) = spec.secret() {
            let named = ListParams::default().fields(&format!("metadata.name={name}"));
            let found: Option<Secret> =
                api::call(world.cluster_api().secrets().list(&named)).await?.items.pop();
            let entries =
                found.map(|it| it.data.into_iter().flatten().map(|(key, it)| (key, it.0.into())));
            secret = entries.map(|entries| Arc::new(entries.collect()));
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        let parts: Vec<&str> = prefix.split('/').filter(|part| !part.is_empty()).collect();
        ensure!(
            parts.concat().chars().all(is_plain),
            "{} has more than letters, digits, -, _ and /",
            quoted(prefix)
        );
        let bucket = bucket::connect_for_files(&spec, secret, Backup::MAX_BYTES)?;
        Ok(Self::Bucket(bucket, parts.iter().map(|part| format!("{part}/")).collect()))
    }

    /// Writes a new file, and reads it back.
    pub(super) async fn add(&self, name: &str, file: &[u8]) -> anyhow::Result<()> {
        const TAKEN: &str = "it exists already; try again in a second";
        let stored = match self {
            Self::Folder(folder) => {
                ensure!(
                    folder.is_dir(),
                    "{} is no folder; with --keep, name one",
                    folder.display()
                );
                let target = Target::new(&folder.join(name))?;
                ensure!(!target.exists, TAKEN);
                target.write(file)?;
                Some(fs::read(folder.join(name))?)
            }
            Self::Bucket(bucket, prefix) => {
                let (name, object) = (format!("{prefix}{name}"), Object::private(file.to_vec()));
                bucket.write_if_unchanged(&name, &object, None).await?.context(TAKEN)?;
                bucket.read(&name).await?.map(|found| found.content.bytes)
            }
        };
        if stored.as_deref() != Some(file) {
            // It must not count as one of those that are kept.
            self.delete(name)
                .await
                .unwrap_or_else(|error| note(format!("Delete {name}: {error:#}.")));
            anyhow::bail!("what was read back is not what was written; check the storage");
        }
        Ok(())
    }

    pub(super) async fn prune(
        &self,
        series: &Series,
        new: &str,
        keep: usize,
    ) -> anyhow::Result<()> {
        for name in series.surplus(self.names(&series.0).await?, new, keep) {
            self.delete(&name).await?;
            note(format!("Deleted {name}."));
        }
        Ok(())
    }

    async fn names(&self, start: &str) -> anyhow::Result<BTreeSet<String>> {
        let mut names = BTreeSet::new();
        match self {
            Self::Folder(folder) => {
                for entry in fs::read_dir(folder)? {
                    names.extend(entry?.file_name().into_string());
                }
            }
            Self::Bucket(bucket, prefix) => {
                let mut page = None;
                for _ in 0..100 {
                    let listing = bucket.list(&format!("{prefix}{start}"), page.as_deref()).await?;
                    let found =
                        listing.objects.iter().filter_map(|(it, _)| it.strip_prefix(prefix));
                    names.extend(found.map(str::to_owned));
                    page = listing.next;
                    if page.is_none() {
                        break;
                    }
                }
            }
        }
        Ok(names)
    }

    async fn delete(&self, name: &str) -> anyhow::Result<()> {
        match self {
            Self::Folder(folder) => Ok(fs::remove_file(folder.join(name))?),
            Self::Bucket(bucket, prefix) => {
                let name = format!("{prefix}{name}");
                let Some(version) = bucket.version(&name).await? else { return Ok(()) };
                Ok(bucket.delete(&name, &version).await?)
            }
        }
    }
}

const TIME: &str = "%Y%m%dT%H%M%SZ";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_oldest_of_its_own_series_go() {
        let (whole, partial) = (Series::new("ab-c", true), Series::new("ab-c", false));
        let at = |day: i64| Timestamp::from_second(day * 86_400).unwrap();
        let own = [1, 2, 3, 4].map(|day| whole.name(at(day)));
        let others = [
            partial.name(at(0)),
            Series::new("x", true).name(at(0)),
            "keywright-abc-mine.age".into(),
        ];
        let all = || own.iter().chain(&others).cloned().collect();
        assert_eq!(own[0], "keywright-abc-19700102T000000Z.age");
        assert_eq!(whole.surplus(all(), &own[3], 2), [&*own[1], &own[0]]);
        assert_eq!(whole.surplus(all(), &own[0], 2), [&*own[2], &own[1]]);
        assert_eq!(partial.surplus(all(), &partial.name(at(9)), 1), [&*others[0]]);
    }
}
