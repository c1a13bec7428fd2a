//! `env`.

use std::{fs, path::PathBuf};

use anyhow::Context;
use clap::Args;
use keywright_keys::{Duration, sha256_hex};

use crate::{
    Connection, Exit,
    accounts::session,
    file::Target,
    output::{note, say},
    signer::{Access, OWN_TOKEN_LIFETIME, Reach},
};

#[derive(Args)]
pub struct Options {
    /// How long a ServiceAccount's token lives, from 10m. The API server may give less
    #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = lifetime)]
    duration: Duration,
    #[command(flatten)]
    reach: Reach,
}

pub(super) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let Access { url, ca, token, namespace } =
        options.reach.access(connection, options.duration).await?;
    let ca_file = ca.as_deref().map(saved).transpose()?;
    let variables = [
        ("VAULT_ADDR", Some(url.to_string().trim_end_matches('/').to_owned())),
        ("VAULT_TOKEN", Some(token.to_string())),
        ("VAULT_CACERT", ca_file.map(|path| path.display().to_string())),
        ("VAULT_NAMESPACE", namespace),
    ];
    for (name, value) in variables {
        // One that is left from another server would be used with this one.
        say(value.map_or(format!("unset {name}"), |it| format!("export {name}={}", quoted(&it))))?;
    }
    let is_in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
    if url.host().is_some_and(|host| host.ends_with(".svc")) && !is_in_pod {
        note("This address works only in the cluster. From outside, pass --signer URL.");
    }
    if std::env::vars_os().any(|(name, _)| name == "BAO_ADDR" || name == "BAO_TOKEN") {
        note("OpenBao's clients prefer BAO_ADDR and BAO_TOKEN to these. Unset them.");
    }
    Ok(Exit::Yes)
}

/// Each CA has a file of its own, so that shells for two clusters do not disturb each other.
fn saved(pem: &str) -> anyhow::Result<PathBuf> {
    let name = format!("ca-{}.crt", &sha256_hex(pem.as_bytes())[..16]);
    let path = std::path::absolute(session::path()?.with_file_name(name))?;
    let folder = path.parent().context("the login's file has no folder")?;
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let (target, _lock) = Target::locked(&path)?;
    target.write(pem.as_bytes()).map(|()| path)
}

/// For a POSIX shell.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = text.parse::<Duration>().map_err(|problem| problem.message)?;
    (lifetime >= OWN_TOKEN_LIFETIME).then_some(lifetime).ok_or_else(|| "give 10m or more".into())
}
