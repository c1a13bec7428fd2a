//! `keywright plan`, and the `--dry-run` of `rotate` and `revoke`. It forecasts twice, with the
//! edit and without, and tells the difference.

mod cluster;
mod report;

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::ensure;
use clap::Args;
use keywright_keys::{ObjectRef, Problem, Timestamp};
use keywright_store::{
    Review, api,
    forecast::{Difference, Scene},
};
use serde_json::{Value, json};

use self::cluster::{Id, KEY_OBJECT, Objects, PROFILE};
use crate::{Connection, lint, output::Output, signer::Reach};

#[derive(Args)]
pub struct Options {
    /// A manifest, a folder of them, or - for standard input; may be repeated
    #[arg(long = "filename", short = 'f', required = true, num_args = 1.., value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also delete the other KeyObjects and profiles of the manifests' namespaces
    #[arg(long)]
    prune: bool,
    /// Delete these objects, in place of applying them
    #[arg(long, conflicts_with = "prune")]
    delete: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

/// What an edit would do.
pub(crate) struct Plan {
    now: Timestamp,
    edits: Vec<Edit>,
    differences: Vec<Difference>,
    /// What the forecast could not allow for.
    notes: BTreeSet<String>,
}

/// One object that is not left as it is.
struct Edit {
    id: Id,
    /// `create`, `change` or `delete`.
    action: &'static str,
    refusal: Option<Problem>,
    warnings: Vec<Problem>,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Plan> {
    let client = connection.client().await?;
    let manifests = lint::manifests(&options.paths, client.default_namespace())?;
    let mut namespaces: BTreeSet<String> =
        manifests.iter().map(|it| Id::of(it).object.namespace.into()).collect();
    namespaces.remove("");
    let before = Objects::read(&client, &namespaces, &manifests).await?;
    let (mut after, mut named) = (before.clone(), BTreeSet::new());
    for manifest in manifests {
        let id = Id::of(&manifest);
        ensure!(named.insert(id.clone()), "{id} is defined twice; plan one cluster at a time");
        match options.delete {
            true => after.delete(&id),
            false => after.apply(manifest),
        }
    }
    let is_pruned = |id: &&Id| {
        options.prune && namespaces.contains(&*id.object.namespace) && !named.contains(id)
    };
    before.all.keys().filter(is_pruned).for_each(|id| after.delete(id));
    let plan = Plan::new(connection, &options.reach, &before, after).await?;
    plan.print(options.output)?;
    Ok(plan)
}

impl Plan {
    /// For annotations on KeyObjects, each as its object, its name and its value.
    pub(crate) async fn of_requests(
        connection: &Connection,
        reach: &Reach,
        requests: Vec<(&ObjectRef, &str, String)>,
    ) -> anyhow::Result<Self> {
        let namespaces = requests.iter().map(|(it, ..)| it.namespace.to_string()).collect();
        let before = Objects::read(&connection.client().await?, &namespaces, &[]).await?;
        let mut after = before.clone();
        for (object, name, value) in requests {
            let raw = after.all.get_mut(&Id::new(KEY_OBJECT, object.clone()));
            raw.into_iter().for_each(|raw| raw["metadata"]["annotations"][name] = json!(value));
        }
        Self::new(connection, reach, &before, after).await
    }

    async fn new(
        connection: &Connection,
        reach: &Reach,
        before: &Objects,
        mut after: Objects,
    ) -> anyhow::Result<Self> {
        let edits = review(before, &after);
        for edit in edits.iter().filter(|edit| edit.refusal.is_some()) {
            after.all.remove(&edit.id);
            after.all.extend(before.all.get(&edit.id).map(|old| (edit.id.clone(), old.clone())));
        }
        let concerned = before.concerned(&after, edits.iter().map(|edit| &edit.id));
        let (mut records, mut notes) = (Vec::new(), before.unread.clone());
        let rings: Vec<&Id> = concerned.iter().filter(|id| id.kind == KEY_OBJECT).collect();
        if !rings.is_empty() {
            let signer = reach.connect(connection, &connection.client().await?).await?;
            for id in rings {
                records.extend(signer.records(&id.object).await?);
            }
        }
        for (id, object) in concerned.iter().filter_map(|id| after.all.get_key_value(id)) {
            notes.extend(caveats(id, object));
        }
        let now = api::now();
        let [without, with] = [before, &after].map(|objects| {
            let mut scene = Scene::default();
            scene.records.clone_from(&records);
            let is_wanted = |id: &Id| id.object.namespace.is_empty() || concerned.contains(id);
            let wanted = objects.all.iter().filter(|(id, _)| is_wanted(id));
            scene.objects = wanted.map(|(_, object)| cluster::in_force(object)).collect();
            scene.forecast(now)
        });
        Ok(Self { now, edits, differences: with.since(&without), notes })
    }

    pub(super) fn loses_something(&self) -> bool {
        self.differences.iter().any(|difference| difference.is_loss)
    }

    pub(super) fn is_refused(&self) -> bool {
        self.edits.iter().any(|edit| edit.refusal.is_some())
    }
}

/// Judges each changed object as the webhook would, once all the others are in place.
fn review(before: &Objects, after: &Objects) -> Vec<Edit> {
    let (old, new) = (before.catalog(), after.catalog());
    let edit = |(id, object): (&Id, &Value)| {
        let action = match before.all.get(id) {
            Some(earlier) if cluster::is_same(earlier, object) => return None,
            Some(_) if cluster::is_deleted(object) => "delete",
            Some(_) => "change",
            None => "create",
        };
        let name = &id.object;
        let Review { refusal, mut warnings } = match &*id.kind {
            _ if action == "delete" => Review::default(),
            KEY_OBJECT => {
                let (view, earlier) = (new.key_objects.get(name)?, old.key_objects.get(name));
                new.review_key_object(&view, earlier.as_deref())
            }
            PROFILE => {
                let (view, earlier) = (new.profiles.get(name)?, old.profiles.get(name));
                new.review_profile_edit(&view, earlier.as_deref())
            }
            _ => Review::default(),
        };
        // Nothing stands in the way of a revocation, and the rest of such an edit is only reported.
        let earlier = before.all.get(id).unwrap_or(&Value::Null);
        let is_excused = !earlier.is_null()
            && (earlier["spec"]["revoke"] != object["spec"]["revoke"]
                || earlier["spec"] == object["spec"]);
        let (refusal, excused) = if is_excused { (None, refusal) } else { (refusal, None) };
        warnings.extend(excused);
        Some(Edit { id: id.clone(), action, refusal, warnings })
    };
    after.all.iter().filter_map(edit).collect()
}

/// What the forecast takes for granted about an object.
fn caveats(id: &Id, object: &Value) -> Vec<String> {
    let spec = &object["spec"];
    let keys = || spec["keys"].as_array().into_iter().flatten();
    let is_kept =
        cluster::is_deleted(object) && id.kind == KEY_OBJECT && spec["deletionPolicy"] != "Destroy";
    let shares = |field: &str| spec[field].as_array().is_some_and(|guests| !guests.is_empty());
    let all = [
        (is_kept, "keeps its keys, and signs and decrypts nothing until it is applied again"),
        (spec["publish"]["stores"].is_array(), "also waits for its stores' maxAge and peers"),
        (keys().any(|key| key["certificate"]["issuer"] == "External"), "also waits for your CA"),
        (
            spec["rotation"]["approval"] == "Manual",
            "has no scheduled rotation until one is approved",
        ),
        (
            shares("shareWith") || shares("shareSigningWith"),
            "may be used in namespaces that are not shown",
        ),
    ];
    all.into_iter().filter(|(holds, _)| *holds).map(|(_, words)| format!("{id} {words}")).collect()
}
