//! `keywright rotate`.

use anyhow::{Context, bail, ensure};
use clap::Args;
use keywright_crds::{KeyObjectSpec, VersionStatus, names};
use keywright_keys::{Duration, Timestamp};
use keywright_store::KeyObjectView;
use kube::Client;
use serde_json::{Value, json};

use crate::{
    Connection, Exit, connection,
    fleet::Plan,
    objects::{self, Scope, Wait},
    output::{Output, note, relative},
    read_back::{Reader, Rotation},
    signer::Reach,
    timeline,
};

#[derive(Args)]
pub struct Options {
    /// The KeyObject
    #[arg(value_parser = connection::name, required_unless_present = "selector", conflicts_with_all = ["all_namespaces", "selector"])]
    name: Option<String>,
    /// Do not wait for publishAhead. Verifiers that have not fetched the next key yet will reject its tokens
    #[arg(long)]
    now: bool,
    /// Say what would happen and when, and change nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    wait: Wait,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let client = connection.client().await?;
    let views = match &options.name {
        Some(name) => vec![objects::get(&client, &connection::object(&client, name)).await?],
        None => options.scope.list(&client).await?,
    };
    ensure!(!views.is_empty(), "no KeyObject has these labels");
    // None is asked to rotate unless all can.
    let outgoing = views
        .iter()
        .map(|view| active_id(view).with_context(|| format!("{} cannot rotate", view.object)));
    let outgoing = outgoing.collect::<anyhow::Result<Vec<&str>>>()?;
    let (mut exit, mut reports, mut texts) = (Exit::Yes, Vec::new(), Vec::new());
    let annotation = if options.now { names::ROTATE_NOW } else { names::ROTATE };
    if options.dry_run {
        let requests =
            views.iter().zip(outgoing).map(|(it, id)| (&it.object, annotation, id.into()));
        let plan = Plan::of_requests(connection, &options.reach, requests.collect()).await?;
        return plan.print(options.output).map(|()| Exit::Yes);
    }
    for (view, id) in views.iter().zip(&outgoing) {
        objects::annotate::<KeyObjectSpec>(&client, &view.object, annotation, |_| (*id).to_owned())
            .await?;
    }
    let mut rotations = Vec::new();
    for (view, id) in views.iter().zip(outgoing) {
        let is_done = async || Ok(!is_active(&objects::get(&client, &view.object).await?, id));
        let (mut report, mut text) = outlook(&client, view, id, options.now).await?;
        if report["state"] != "Done" && options.wait.is_asked() {
            note(&text);
            let publish_ahead = view
                .spec
                .as_ref()
                .ok()
                .and_then(|spec| spec.rotation.publish_ahead.parse::<Duration>().ok());
            if options
                .wait
                .until((publish_ahead.unwrap_or_default() + Duration::seconds(180)).into(), is_done)
                .await?
                == Some(false)
            {
                exit = Exit::No;
            }
            (report, text) = outlook(&client, view, id, false).await?;
        }
        if options.wait.is_asked() {
            rotations
                .push(Rotation { before: view, after: objects::get(&client, &view.object).await? });
        }
        reports.push(report);
        texts.push(text);
    }
    let reader = Reader::new(connection, &client, &options.reach);
    let look = async || reader.rotations(&rotations).await;
    if exit == Exit::Yes && options.wait.read_back(Default::default(), look).await? == Some(false) {
        exit = Exit::No;
        reports.iter_mut().for_each(|report| report["state"] = json!("Waiting"));
        let behind = |view: &KeyObjectView| {
            format!("{} has a new active version, which is not yet in use everywhere.", view.object)
        };
        texts = views.iter().map(behind).collect();
    }
    let value =
        if options.name.is_some() { reports.pop().unwrap_or_default() } else { json!(reports) };
    options.output.print(&value, texts.join("\n"))?;
    Ok(exit)
}

fn active_id(view: &KeyObjectView) -> anyhow::Result<&str> {
    let spec = view.spec.as_ref().map_err(Clone::clone)?;
    ensure!(
        !spec.suspend,
        "spec.suspend pauses its rotation; set it to false, or revoke the version"
    );
    let rotates = |name: &str| spec.keys.iter().any(|key| key.rotate && key.name() == name);
    let [ready, reason, message] = objects::readiness(&view.status.health);
    match view.status.versions.iter().find(|version| version.active && rotates(&version.name)) {
        Some(version) => Ok(&version.id),
        None if ready == "True" => bail!("each of its keys has rotate: false"),
        None => bail!("it has no active version ({reason}): {message}"),
    }
}

fn is_active(view: &KeyObjectView, id: &str) -> bool {
    view.status.versions.iter().any(|version| version.active && version.id == id)
}

/// What the operator makes of the request, which it says within moments if it is running.
async fn outlook(
    client: &Client,
    before: &KeyObjectView,
    id: &str,
    hurried: bool,
) -> anyhow::Result<(Value, String)> {
    let object = &before.object;
    let has_answered = async || {
        let view: KeyObjectView = objects::get(client, object).await?;
        let [_, reason, message] = objects::readiness(&view.status.health);
        let is_settled = reason == "RotationBlocked" || view.status.next_rotation.is_some();
        Ok(!is_active(&view, id) || !hurried && message.contains(names::ROTATE) && is_settled)
    };
    objects::until(std::time::Duration::from_secs(5), has_answered).await?;
    let view: KeyObjectView = objects::get(client, object).await?;
    let [_, reason, message] = objects::readiness(&view.status.health);
    let (now, outgoing) = (Timestamp::now(), before.status.active.clone().unwrap_or_default());
    let (state, at, text) = if !is_active(&view, id) {
        let was_active =
            |version: &&VersionStatus| !version.active && is_active(before, &version.id);
        let retained = view.status.versions.iter().filter(was_active).map(|old| {
            let until = timeline::time(old.expires_at.as_ref())
                .map_or("with no end".into(), |at| {
                    format!("until {at:.0} ({})", relative(at, now))
                });
            format!("\n  {} v{} is retained {until}.", old.name, old.version)
        });
        let active = view.status.active.as_deref().unwrap_or_default();
        (
            "Done",
            None,
            format!("{object} has rotated: {active} is active.{}", retained.collect::<String>()),
        )
    } else if let Some(at) =
        timeline::time(view.status.next_rotation.as_ref()).filter(|_| reason == "RotationPending")
    {
        let when = format!("{at:.0} ({})", relative(at, now));
        (
            "Scheduled",
            Some(at),
            format!(
                "{object} will rotate at {when}, once verifiers have had publishAhead to fetch \
                 the next version. {outgoing} stays active until then."
            ),
        )
    } else if message.contains(names::ROTATE) {
        ("Waiting", None, format!("{object} will rotate, but not yet: {message}"))
    } else {
        (
            "Waiting",
            None,
            format!(
                "{object} will rotate once the operator acts on it, which it has not yet \
                 ({reason}: {message}); try: keywright doctor"
            ),
        )
    };
    let report = json!({"namespace": object.namespace, "name": object.name, "replaces": id, "state": state, "at": at, "active": view.status.active});
    Ok((report, text))
}
