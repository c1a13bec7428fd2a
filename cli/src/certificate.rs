//! `keywright certificate`. It asks through the KeyObject's annotations, and reads the answers from
//! its status.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use keywright_crds::{KeyObjectSpec, VersionStatus, names};
use keywright_keyfile::certificate::Certificates;
use keywright_keys::{ObjectRef, Reason};
use keywright_store::KeyObjectView;
use kube::Client;

use crate::{
    Connection, Exit, connection, objects,
    output::{self, Output, note},
};

#[derive(Subcommand)]
pub enum Verb {
    /// Print the active version's certificate and its issuers, as PEM
    Show(Show),
    /// Print the standby's certificate request, for your CA
    Request(Which),
    /// Store your CA's answer for the version whose key it has
    Add {
        /// The KeyObject
        #[arg(value_parser = connection::name)]
        name: String,
        /// The certificate and then its issuers, as PEM or DER; - for standard input
        file: PathBuf,
    },
}

#[derive(Args)]
pub struct Show {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Which {
    /// The KeyObject
    #[arg(value_parser = connection::name)]
    name: String,
    /// The entry of the ring, where several have a certificate
    #[arg(long)]
    key: Option<String>,
    /// Another valid version
    #[arg(long, value_name = "NUMBER")]
    version: Option<i64>,
}

pub(crate) async fn run(connection: &Connection, verb: Verb) -> anyhow::Result<Exit> {
    match verb {
        Verb::Show(Show { which, output }) => {
            show(&connection.client().await?, &which, output).await?
        }
        Verb::Request(which) => request(&connection.client().await?, &which).await?,
        Verb::Add { name, file } => {
            let file = Certificates::read(&output::read(&file, keywright_keyfile::MAX_BYTES)?)?;
            let client = connection.client().await?;
            add(
                &client,
                &connection::object(&client, &name),
                file.unchecked().pem_blocks().collect(),
            )
            .await?;
        }
    }
    Ok(Exit::Yes)
}

async fn show(client: &Client, which: &Which, output: Output) -> anyhow::Result<()> {
    let view: KeyObjectView =
        objects::get(client, &connection::object(client, &which.name)).await?;
    let version = which.pick(&view, |version| version.active)?;
    let certificate = version.certificate.as_ref().with_context(|| {
        format!(
            "{} has no certificate; see why with: keywright status {}",
            label(version),
            which.name
        )
    })?;
    output.print(certificate, certificate.pem.trim_end())
}

async fn request(client: &Client, which: &Which) -> anyhow::Result<()> {
    let object = connection::object(client, &which.name);
    let view: KeyObjectView = objects::get(client, &object).await?;
    let version = which.pick(&view, |version| version.valid_from.is_none())?;
    ensure!(is_wanted(&view, version), "{} {NOT_ASKED}", label(version));
    let answer = |view: &KeyObjectView| {
        view.status
            .versions
            .iter()
            .find(|it| it.id == version.id)?
            .certificate_request
            .clone()
            .map(Ok)
    };
    let pem = ask(client, &object, names::REQUEST_CERTIFICATE, &version.id, answer).await?;
    note(format!(
        "This is the request of {}. Store the answer with: keywright certificate add {} FILE",
        label(version),
        which.name
    ));
    output::say(pem.trim_end())
}

async fn add(client: &Client, object: &ObjectRef, pem: String) -> anyhow::Result<()> {
    let refusal = |view: &KeyObjectView| {
        let condition = view.status.health.get(&Reason::InvalidCertificate.to_string())?;
        Some(
            condition
                .message
                .strip_prefix(names::ADD_CERTIFICATE)?
                .trim_start_matches([':', ' '])
                .to_owned(),
        )
    };
    // The refusal of an earlier file must not be taken for this one's.
    let is_clear = async || Ok(refusal(&objects::get(client, object).await?).is_none());
    if !is_clear().await? {
        objects::unannotate::<KeyObjectSpec>(client, object, names::ADD_CERTIFICATE).await?;
        ensure!(
            objects::until(PATIENCE, is_clear).await?,
            "the operator does not answer; see: keywright doctor"
        );
    }
    let answer = |view: &KeyObjectView| {
        let has_it =
            |version: &&VersionStatus| version.certificate.as_ref().is_some_and(|it| it.pem == pem);
        view.status.versions.iter().find(has_it).map(label).map(Ok).or(refusal(view).map(Err))
    };
    let version = ask(client, object, names::ADD_CERTIFICATE, &pem, answer).await?;
    output::say(format!("Stored the certificate of {version} of {object}."))
}

/// Sets an annotation until the status has an answer.
async fn ask(
    client: &Client,
    object: &ObjectRef,
    annotation: &str,
    value: &str,
    answer: impl Fn(&KeyObjectView) -> Option<Result<String, String>>,
) -> anyhow::Result<String> {
    objects::annotate::<KeyObjectSpec>(client, object, annotation, |_| value.to_owned()).await?;
    let mut answered = None;
    let waited = objects::until(PATIENCE, async || {
        answered = answer(&objects::get(client, object).await?);
        Ok(answered.is_some())
    });
    let waited = waited.await;
    objects::unannotate::<KeyObjectSpec>(client, object, annotation).await?;
    waited?;
    let late =
        || format!("the operator has not answered; see why with: keywright status {}", object.name);
    answered.with_context(late)?.map_err(anyhow::Error::msg)
}

impl Which {
    /// With no `--version`, the one that `is_usual`, or else the key's newest.
    fn pick<'v>(
        &self,
        view: &'v KeyObjectView,
        is_usual: impl Fn(&VersionStatus) -> bool,
    ) -> anyhow::Result<&'v VersionStatus> {
        let mut valid: Vec<_> =
            view.status.versions.iter().filter(|it| it.state == "Valid").collect();
        ensure!(
            !valid.is_empty(),
            "it has no valid version; see why with: keywright status {}",
            self.name
        );
        match &self.key {
            Some(key) => valid.retain(|version| version.name == *key),
            None => {
                valid.retain(|version| version.certificate.is_some() || is_wanted(view, version))
            }
        }
        match (&valid[..], &self.key) {
            ([], Some(_)) => bail!("--key names no key that has a valid version"),
            ([], None) => bail!("{} {NOT_ASKED}", self.name),
            ([first, .., last], _) if first.name != last.name => {
                bail!(
                    "several keys have a certificate, such as {} and {}; pass --key",
                    first.name,
                    last.name
                )
            }
            _ => {}
        }
        let chosen = match self.version {
            Some(number) => valid.iter().find(|version| version.version == number),
            None => valid.iter().rfind(|version| is_usual(version)).or(valid.last()),
        };
        let numbers: Vec<String> =
            valid.iter().map(|version| version.version.to_string()).collect();
        chosen
            .copied()
            .with_context(|| format!("--version: the valid versions are {}", numbers.join(", ")))
    }
}

fn is_wanted(view: &KeyObjectView, version: &VersionStatus) -> bool {
    let mut entries = view.spec.iter().flat_map(|spec| &spec.keys);
    entries.any(|entry| entry.name() == version.name && entry.certificate.is_some())
}

fn label(version: &VersionStatus) -> String {
    format!("{} v{}", version.name, version.version)
}

const NOT_ASKED: &str =
    "asks for no certificate; set keys[].certificate, such as {subject: CN=shop}";
const PATIENCE: Duration = Duration::from_secs(60);
