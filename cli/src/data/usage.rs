//! `keywright usage`.

use std::fmt;

use anyhow::Context;
use clap::Args;
use keywright_keys::{ObjectRef, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    Connection, Exit, connection,
    output::{Output, relative, table},
    signer::{Reach, Signer},
};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// The KeyObject
    #[arg(value_parser = connection::name)]
    name: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

/// The signer's reply.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Usage {
    complete_since: Option<Timestamp>,
    complete_until: Option<Timestamp>,
    pub versions: Vec<Used>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Used {
    pub key: String,
    pub version: u64,
    pub id: String,
    #[serde(rename = "keyID")]
    key_id: String,
    provider: String,
    pub state: String,
    encrypted: u64,
    last_asked: Option<Timestamp>,
    exported: bool,
    pub not_destroyable: Option<String>,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let client = connection.client().await?;
    let signer = options.reach.connect(connection, &client).await?;
    let usage = Usage::of(&signer, &connection::object(&client, &options.name)).await?;
    options.output.print(&usage, usage.text(Timestamp::now())).map(|()| Exit::Yes)
}

impl Usage {
    pub(super) async fn of(signer: &Signer, object: &ObjectRef) -> anyhow::Result<Self> {
        let ObjectRef { namespace, name } = object;
        let text =
            signer.get(&format!("/v1/namespaces/{namespace}/keyobjects/{name}/usage")).await?;
        serde_json::from_str(&text)
            .context("the signer's reply cannot be read; upgrade this program")
    }

    fn text(&self, now: Timestamp) -> String {
        if self.versions.is_empty() {
            return "It has no keys for data.".into();
        }
        let row = |it: &Used| {
            let asked = match (it.last_asked, self.complete_since) {
                (Some(at), _) => relative(at, now),
                (None, Some(since)) if !it.exported => format!("not since {since:.0}"),
                (None, _) => "not known".into(),
            };
            vec![
                it.to_string(),
                it.state.clone(),
                it.provider.clone(),
                it.encrypted.to_string(),
                asked,
            ]
        };
        let rows: Vec<_> = self.versions.iter().map(row).collect();
        let header = ["VERSION", "STATE", "PROVIDER", "ENCRYPTED", "LAST ASKED TO DECRYPT"];
        let mut lines = vec![table(&header, &rows), String::new()];
        lines.push(match self.complete_since.zip(self.complete_until) {
            Some((since, until)) => {
                format!("The counts are complete from {since:.0} to {until:.0}.")
            }
            None => "The counts are not complete: not every signer has reported yet.".into(),
        });
        if self.versions.iter().any(|it| it.exported) {
            lines.push(
                "It has been exported. What workloads do with their copies cannot be seen.".into(),
            );
        }
        lines.join("\n")
    }
}

impl Used {
    pub(super) fn is(&self, name: &str) -> bool {
        self.id == name || self.key_id == name
    }
}

impl fmt::Display for Used {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} v{}", self.key, self.version)
    }
}
