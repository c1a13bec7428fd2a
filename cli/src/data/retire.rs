//! `disable`, `enable`, `recover` and `destroy`. Each writes an annotation, so that it changes no
//! spec that Git manages.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Args;
use keywright_crds::{KeyObjectSpec, names};
use keywright_keys::{ObjectRef, quoted};
use kube::Client;
use serde_json::{Value, json};

use super::usage::{Usage, Used};
use crate::{
    Connection, Exit, connection, objects,
    output::{note, say},
    question,
    signer::{Reach, Signer},
};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// The KeyObject
    #[arg(value_parser = connection::name)]
    name: String,
    /// A version's number, such as 1 or v1, its Key ID or its id
    #[arg(required = true, value_name = "VERSION")]
    versions: Vec<String>,
    /// The entry of the ring, where several have that number
    #[arg(long)]
    key: Option<String>,
    #[command(flatten)]
    reach: Reach,
}

#[derive(Args)]
#[group(skip)]
pub struct Destroy {
    /// Destroy them with no evidence that they are unused
    #[arg(long)]
    force: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    which: Options,
}

pub(super) async fn disable(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let named = Named::find(connection, &options).await?;
    let advice = "only a version that is retained can be disabled; rotate an active one first";
    named.require(&["Retained", "Recovered", "Disabled"], advice)?;
    named.add(names::DISABLE, false).await?;
    let ObjectRef { namespace, name } = &named.object;
    let next = format!("To see whether one is missed: keywright usage {name} -n {namespace}");
    named.confirm(&["Disabled"], &format!("Disabled {}. {next}", named.labels())).await
}

pub(super) async fn enable(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let named = Named::find(connection, &options).await?;
    let decrypting = ["Active", "Standby", "Retained", "Recovered"];
    let advice = "for one that has expired, use keywright recover";
    named.require(&[&decrypting[..], &["Disabled"]].concat(), advice)?;
    // A request to destroy it must not lie in wait for the next time that it is disabled.
    for annotation in [names::DESTROY, names::DISABLE] {
        named.remove(annotation).await?;
    }
    let view = objects::get::<KeyObjectSpec>(&named.client, &named.object).await?;
    let listed = view.retirement().disable;
    if let Some(version) = named.versions.iter().find(|it| listed.iter().any(|name| it.is(name))) {
        bail!("spec.disable has {version}; remove it there, in Git if the object comes from Git");
    }
    named.confirm(&decrypting, &format!("Enabled {}.", named.labels())).await
}

pub(super) async fn recover(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let named = Named::find(connection, &options).await?;
    let advice =
        "only a version that has expired, and is neither revoked nor destroyed, can be recovered";
    named.require(&["Expired", "Recovered"], advice)?;
    named.remove(names::DESTROY).await?;
    named.add(names::RECOVER, false).await?;
    let done = format!("Recovered {}. It decrypts until you disable it.", named.labels());
    named.confirm(&["Recovered", "Disabled"], &done).await
}

pub(super) async fn destroy(connection: &Connection, options: Destroy) -> anyhow::Result<Exit> {
    let named = Named::find(connection, &options.which).await?;
    let ended = ["Retained", "Recovered", "Disabled", "Expired", "Revoked", "Destroyed"];
    named.require(&ended, "it may still encrypt, so rotate first")?;
    let kept = named.versions.iter().filter(|it| it.state != "Destroyed" && !options.force);
    let objections: Vec<_> =
        kept.filter_map(|it| Some((it, it.not_destroyable.as_ref()?))).collect();
    for (version, why) in &objections {
        note(format!("{version} may still be needed: {why}."));
    }
    if !objections.is_empty() {
        note("Nothing was destroyed. --force goes on without this evidence.");
        return Ok(Exit::No);
    }
    let labels = named.labels();
    note(format!("What was encrypted with {labels} will never open again."));
    if !question::confirm("Destroy?", options.yes)? {
        return Ok(Exit::No);
    }
    named.add(names::DESTROY, options.force).await?;
    let exit = named.confirm(&["Destroyed"], &format!("Destroyed {labels}.")).await?;
    for annotation in [names::DESTROY, names::DISABLE, names::RECOVER] {
        if exit == Exit::Yes {
            named.remove(annotation).await?;
        }
    }
    Ok(exit)
}

/// The versions that a command is about.
struct Named {
    client: Client,
    signer: Signer,
    object: ObjectRef,
    versions: Vec<Used>,
}

impl Named {
    async fn find(connection: &Connection, options: &Options) -> anyhow::Result<Self> {
        let client = connection.client().await?;
        let object = connection::object(&client, &options.name);
        let signer = options.reach.connect(connection, &client).await?;
        let all = Usage::of(&signer, &object).await?.versions;
        let find = |given: &String| {
            let number = given.trim_start_matches(['v', 'V']).parse().ok();
            let in_ring =
                all.iter().filter(|it| options.key.as_ref().is_none_or(|key| it.key == *key));
            let mut fitting = in_ring.filter(|it| it.is(given) || Some(it.version) == number);
            let (first, name) = (fitting.next(), &object.name);
            ensure!(fitting.next().is_none(), "several keys have the version {given}; pass --key");
            first.cloned().with_context(|| {
                format!(
                    "{object} has no key for data {}; see: keywright usage {name}",
                    quoted(given)
                )
            })
        };
        let versions = options.versions.iter().map(find).collect::<anyhow::Result<_>>()?;
        Ok(Self { client, signer, object, versions })
    }

    fn labels(&self) -> String {
        let labels: Vec<String> = self.versions.iter().map(Used::to_string).collect();
        format!("{} of {}", labels.join(", "), self.object)
    }

    fn require(&self, states: &[&str], advice: &str) -> anyhow::Result<()> {
        match self.versions.iter().find(|it| !states.contains(&it.state.as_str())) {
            Some(version) => bail!("{version} is {}; {advice}", version.state.to_lowercase()),
            None => Ok(()),
        }
    }

    /// The entries of an annotation that are about other versions.
    fn others(&self, annotation: Option<&str>) -> Vec<Value> {
        let mut entries: Vec<Value> =
            annotation.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let is_ours = |kid: &str| self.versions.iter().any(|version| version.is(kid));
        entries.retain(|entry| entry["kid"].as_str().is_some_and(|kid| !is_ours(kid)));
        entries
    }

    async fn add(&self, annotation: &str, force: bool) -> anyhow::Result<()> {
        let entry = |it: &Used| {
            if force { json!({"kid": it.id, "force": true}) } else { json!({"kid": it.id}) }
        };
        let value = |old: Option<&str>| {
            Value::from_iter(self.others(old).into_iter().chain(self.versions.iter().map(entry)))
                .to_string()
        };
        objects::annotate::<KeyObjectSpec>(&self.client, &self.object, annotation, value).await
    }

    async fn remove(&self, annotation: &str) -> anyhow::Result<()> {
        let left = |old: Option<&str>| {
            let others = self.others(old);
            if others.is_empty() { String::new() } else { json!(others).to_string() }
        };
        objects::annotate::<KeyObjectSpec>(&self.client, &self.object, annotation, left).await
    }

    /// Waits until a signer shows each version in one of these states.
    async fn confirm(&self, states: &[&str], done: &str) -> anyhow::Result<Exit> {
        let is_behind = |it: &Used| {
            self.versions.iter().any(|ours| ours.id == it.id)
                && !states.contains(&it.state.as_str())
        };
        for _ in 0..120 {
            if !Usage::of(&self.signer, &self.object).await?.versions.iter().any(is_behind) {
                return say(done).map(|()| Exit::Yes);
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        let ObjectRef { namespace, name } = &self.object;
        note(format!(
            "It is asked for, and has not happened yet; see: keywright status {name} -n {namespace}"
        ));
        Ok(Exit::No)
    }
}
