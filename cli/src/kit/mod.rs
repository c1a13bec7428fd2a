//! `keywright kit export`, and the verbs that read a kit in place of a cluster.

pub(crate) mod export;

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use clap::{Args, Subcommand};
use keywright_bundle::{
    Error,
    kit::{Checked, Files, Kit, Memory, Profile, Refusal, Rejection, Trust},
};
use keywright_keys::{ObjectRef, quoted};
use keywright_store::api;
use serde_json::{Value, json};

use crate::{
    Connection, Exit,
    file::Target,
    input,
    output::{self, Output, note},
};

#[derive(Subcommand)]
pub enum Command {
    /// Write the public keys of some profiles to one signed file
    Export(export::Options),
}

#[derive(Args)]
#[command(next_help_heading = "Offline kit")]
pub(crate) struct Offline {
    /// Use this kit, and no cluster
    #[arg(long, requires = "trust", value_name = "FILE")]
    pub kit: Option<PathBuf>,
    /// The public keys that may sign the kit, or vouch for its signer: a JWK set, a JWK or PEM
    #[arg(long, requires = "kit", value_name = "KEY")]
    trust: Option<PathBuf>,
    /// Remember the latest kit and its keys in this file, and refuse older kits
    #[arg(long, requires = "kit", value_name = "FILE")]
    state: Option<PathBuf>,
    /// Refuse a kit with a lower sequence number
    #[arg(long, requires = "kit", value_name = "N")]
    min_sequence: Option<u64>,
}

impl Offline {
    /// `keywright verify --kit`. With no token at all, it judges the kit alone.
    pub(crate) fn verify(
        &self,
        connection: &Connection,
        words: [Option<&String>; 2],
        audience: Option<&str>,
        imported: &[String],
        output: Output,
    ) -> anyhow::Result<Exit> {
        let (name, token) = match words {
            // One word that is no name is the token.
            [Some(word), None] if export::reference(word).is_err() => {
                (None, Some(input::token(Some(word))?))
            }
            [Some(name), token] => (Some(name.as_str()), Some(input::token(token)?)),
            [None, _] if io::stdin().is_terminal() || self.kit.as_deref() == Some("-".as_ref()) => {
                (None, None)
            }
            [None, _] => {
                let piped = input::or_stdin(None)?;
                (None, (!piped.is_empty()).then(|| input::pasted(&piped)))
            }
        };
        let kit = self.read()?;
        let kit = match self.check(&kit)? {
            Ok(kit) => kit,
            Err(Refusal { reason, message }) => {
                let reply =
                    json!({"valid": false, "reason": format!("{reason:?}"), "detail": message});
                output.print(&reply, format!("invalid: {reason:?}: {message}"))?;
                return Ok(Exit::No);
            }
        };
        let Some(token) = token else { return describe(kit, output) };
        let (profile, files) = choose(kit, connection, name)?;
        let verdict = profile.verify_with_imported(files, imported, &token, audience, api::now());
        let text = match &verdict.claims {
            Some(claims) => format!("valid: {claims}"),
            None => format!("invalid: {}", verdict.reason.unwrap_or_default()),
        };
        output.print_json(&serde_json::to_string(&verdict)?, text)?;
        Ok(Exit::from_answer(verdict.valid))
    }

    /// `keywright jwks --kit`.
    pub(crate) fn jwks(
        &self,
        connection: &Connection,
        name: Option<&str>,
        output: Output,
    ) -> anyhow::Result<Exit> {
        let kit = self.read()?;
        match self.check(&kit)? {
            Ok(kit) => {
                let set = &choose(kit, connection, name)?.1.jwks;
                output.print(&serde_json::from_str::<Value>(set)?, set)?;
                Ok(Exit::Yes)
            }
            Err(Refusal { reason, message }) => {
                note(format!("keywright: {reason:?}: {message}"));
                Ok(Exit::No)
            }
        }
    }

    /// A file that is no kit may be an altered one, so that is an answer and not a failure.
    fn read(&self) -> anyhow::Result<Result<Kit, Refusal>> {
        let path = self.kit.as_ref().context("--kit is missing")?;
        match Kit::parse(&output::read(path, Kit::MAX_BYTES)?) {
            Err(Error::Invalid(message)) => {
                Ok(Err(Refusal { reason: Rejection::KitAltered, message }))
            }
            other => other.map(Ok).with_context(|| format!("--kit {}", path.display())),
        }
    }

    fn check<'a>(
        &self,
        kit: &'a Result<Kit, Refusal>,
    ) -> anyhow::Result<Result<Checked<'a>, Refusal>> {
        let path = self.trust.as_ref().context("--trust is missing")?;
        let trust = Trust::parse(&output::read(path, keywright_keyfile::MAX_BYTES)?)
            .with_context(|| format!("--trust {}", path.display()))?;
        let kit = match kit {
            Ok(kit) => kit,
            Err(refusal) => return Ok(Err(refusal.clone())),
        };
        let check = |memory: &mut Memory| {
            kit.check(&trust, memory, self.min_sequence.unwrap_or(0), api::now())
        };
        match &self.state {
            Some(path) => {
                remembering(path, check).with_context(|| format!("--state {}", path.display()))
            }
            None => Ok(check(&mut Memory::default())),
        }
    }
}

/// What is learned is stored before anything is answered.
fn remembering<T>(path: &Path, judge: impl FnOnce(&mut Memory) -> T) -> anyhow::Result<T> {
    let (target, _lock) = Target::locked(path)?;
    let before = match target.exists {
        true => Memory::parse(&output::read(path, Memory::MAX_BYTES)?)?,
        false => Memory::default(),
    };
    let mut memory = before.clone();
    let answer = judge(&mut memory);
    if memory != before {
        target.write(&memory.encode()?)?;
    }
    Ok(answer)
}

/// The one profile that fits `NAME`, `NAMESPACE/NAME` and `-n`, as far as they are given.
fn choose<'a>(
    kit: Checked<'a>,
    connection: &Connection,
    name: Option<&str>,
) -> anyhow::Result<(&'a Profile, &'a Files)> {
    let fits = |profile: &ObjectRef| match name.and_then(ObjectRef::parse) {
        Some(whole) => *profile == whole,
        None => {
            name.is_none_or(|name| profile.name == name)
                && connection
                    .namespace
                    .as_ref()
                    .is_none_or(|namespace| profile.namespace == *namespace)
        }
    };
    let fitting: Vec<_> = kit.profiles().filter(|(profile, _)| fits(&profile.profile)).collect();
    match (&fitting[..], name) {
        ([only], _) => Ok(*only),
        ([], Some(name)) => {
            bail!("the kit has no profile {}; it has {}", quoted(name), names(kit).join(", "))
        }
        _ => bail!("name one of the kit's profiles: {}", names(kit).join(", ")),
    }
}

fn describe(kit: Checked<'_>, output: Output) -> anyhow::Result<Exit> {
    let (manifest, profiles) = (kit.manifest(), names(kit));
    let text = format!(
        "Kit {} is sound, and holds {} until {}. No token was given.",
        manifest.sequence,
        profiles.join(", "),
        manifest.expires_at
    );
    let reply = json!({"sequence": manifest.sequence, "expiresAt": manifest.expires_at, "profiles": profiles, "manifestSHA256": manifest.digest()});
    output.print(&reply, text)?;
    Ok(Exit::Yes)
}

fn names(kit: Checked<'_>) -> Vec<String> {
    kit.profiles().map(|(profile, _)| profile.profile.to_string()).collect()
}
