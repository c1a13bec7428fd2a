//! `keywright approve`.

use anyhow::ensure;
use clap::Args;
use keywright_crds::{Approval, KeyObjectSpec, VersionStatus, names};
use serde_json::json;

use crate::{Connection, Exit, connection, objects, output::Output};

#[derive(Args)]
pub struct Options {
    /// The KeyObject
    #[arg(value_parser = connection::name)]
    name: String,
    /// Fail unless the standby has this number, such as the one that a partner has uploaded
    #[arg(long, value_name = "NUMBER")]
    version: Option<i64>,
    /// Name the standby, and approve nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    output: Output,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let client = connection.client().await?;
    let object = connection::object(&client, &options.name);
    let view = objects::get::<KeyObjectSpec>(&client, &object).await?;
    let spec = view.spec.as_ref().map_err(Clone::clone)?;
    ensure!(
        spec.rotation.approval == Some(Approval::Manual),
        "{object} needs no approval; to rotate it, run: keywright rotate {}",
        object.name
    );
    // After a change of the spec, the newest is the one that will take over.
    let standby_of = |name: String| {
        let is_standby = |it: &&VersionStatus| it.state == "Valid" && it.valid_from.is_none();
        view.status.versions.iter().filter(is_standby).rfind(|version| version.name == name)
    };
    let rotating = spec.keys.iter().filter(|key| key.rotate);
    let standbys: Vec<&VersionStatus> = rotating.filter_map(|key| standby_of(key.name())).collect();
    let labels: Vec<_> = standbys.iter().map(|it| format!("{} v{}", it.name, it.version)).collect();
    let labels = labels.join(" with ");
    ensure!(
        !standbys.is_empty(),
        "{object} has no standby yet; see: keywright status {}",
        object.name
    );
    ensure!(
        options.version.is_none_or(|number| standbys.iter().all(|it| it.version == number)),
        "the standby of {object} is {labels}, so nothing was approved"
    );
    let ids = standbys.iter().map(|version| version.id.as_str()).collect::<Vec<_>>().join(",");
    let mut lines = match options.dry_run {
        true => vec![format!("The standby of {object} is {labels}.")],
        false => {
            objects::annotate::<KeyObjectSpec>(&client, &object, names::APPROVE, |_| ids.clone())
                .await?;
            vec![format!("Approved {labels} of {object}. It takes over when the rotation is due.")]
        }
    };
    for version in standbys.iter().filter(|it| options.dry_run && it.thumbprint.is_some()) {
        let (name, number) = (&object.name, version.version);
        let key =
            if standbys.len() > 1 { format!(" --key {}", version.name) } else { String::new() };
        lines.push(format!("Its public key: keywright public-key {name} --version {number}{key}"));
    }
    lines.push(format!("In Git, that is this annotation:\n  {}: \"{ids}\"", names::APPROVE));
    let report = json!({"namespace": object.namespace, "name": object.name, "standbys": standbys});
    options.output.print(&report, lines.join("\n"))?;
    Ok(Exit::Yes)
}
