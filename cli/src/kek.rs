//! `keywright kek`.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::{CredentialRef, KekStatus, KeyObjectSpec, KeyProviderSpec, names};
use keywright_keys::{ObjectRef, RevocationReason, RevokeRequest, quoted, sealing::KekRevocation};
use keywright_store::{Passphrase, ProviderView, api};
use kube::{Api, Client};
use serde_json::{Value, json};
use zeroize::Zeroize;

use crate::{
    Connection, Exit, connection,
    objects::{self, Wait},
    output::{self, Output, confirm, note, table},
    revoke,
};

#[derive(Subcommand)]
pub enum Verb {
    /// Show a provider's KEKs, how much each seals, and its incidents
    List(List),
    /// Rotate a KEK in an emergency: stop trusting it, and seal its keys anew at once
    Revoke(Revoke),
}

#[derive(Args)]
pub struct List {
    /// The KeyProvider
    #[arg(value_parser = connection::name, default_value = names::DEFAULT_PROVIDER)]
    provider: String,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Revoke {
    /// The KeyProvider
    #[arg(value_parser = connection::name)]
    provider: String,
    /// The name of its entry in spec.keks, or the id of one version
    kek: String,
    /// Also replace the keys that were under it
    #[arg(long)]
    rotate_keys: bool,
    /// What happened, for the incident's record
    #[arg(long, default_value = "", hide_default_value = true)]
    note: String,
    /// For a passphrase: write its successor to its Secret from this file, or - for standard input
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    wait: Wait,
}

pub(crate) async fn run(connection: &Connection, verb: Verb) -> anyhow::Result<Exit> {
    let client = connection.client().await?;
    match verb {
        Verb::List(options) => {
            let view = objects::get(&client, &ObjectRef::cluster(&options.provider)).await?;
            options.output.print(&json!(sealing(&view)), describe(&view)).map(|()| Exit::Yes)
        }
        Verb::Revoke(options) => revoke(&client, &connection.operator_namespace, &options).await,
    }
}

async fn revoke(client: &Client, home: &str, options: &Revoke) -> anyhow::Result<Exit> {
    let object = ObjectRef::cluster(&options.provider);
    let view: ProviderView = objects::get(client, &object).await?;
    let meant = sealing(&view).keks.iter().filter(|kek| {
        kek.id == options.kek || kek.name == options.kek && (is_current(kek) || kek.seals > 0)
    });
    let keks: Vec<&KekStatus> = meant.collect();
    ensure!(
        !keks.is_empty(),
        "{object} has no KEK {} in use; see: keywright kek list {object}",
        quoted(&options.kek)
    );
    let entries = || view.spec.iter().flat_map(|spec| &spec.keks);
    let entry = entries().find(|entry| keks.iter().any(|kek| kek.name == entry.name));
    let place = entry.and_then(|entry| entry.passphrase.as_ref()).map(|it| &it.secret_ref);
    let successor = match &options.new_passphrase_file {
        Some(path) => {
            let place = place.context("--new-passphrase-file is for a passphrase in spec.keks")?;
            // The Secret has room for one old passphrase, which an unfinished rotation may need.
            let is_unfinished = |kek: &KekStatus| {
                !is_current(kek)
                    && kek.seals > 0
                    && keks.iter().any(|it| it.name == kek.name && is_current(it))
            };
            ensure!(
                !sealing(&view).keks.iter().any(is_unfinished),
                "an earlier version of this KEK still seals keys; wait for that, or add another \
                 entry to spec.keks and revoke without --new-passphrase-file"
            );
            Some(
                changed_secret(client, home, place, &output::read(path, MAX_PASSPHRASE_BYTES)?)
                    .await?,
            )
        }
        None => None,
    };
    ensure!(
        successor.is_some() || place.is_none() || entries().count() > 1,
        "this passphrase is the only KEK; give its successor with --new-passphrase-file"
    );
    let sealed: i64 = keks.iter().map(|kek| kek.seals).sum();
    if !confirm(&format!("It seals {sealed} keys. Revoking cannot be undone. Go on?"), options.yes)?
    {
        note("Nothing was revoked.");
        return Ok(Exit::No);
    }

    // The KeyObject comes first, so that its standby is there to take over.
    for kek in &keks {
        let Some(owner) = kek.key_object.as_deref().and_then(ObjectRef::parse) else { continue };
        if objects::find::<KeyObjectSpec>(client, &owner).await?.is_some() {
            let request =
                RevokeRequest { kid: kek.id.clone(), reason: RevocationReason::Compromised };
            revoke::record::<KeyObjectSpec>(client, &owner, &[request]).await?;
        }
    }
    let with_ours = |present: Option<&str>| {
        let mut items: Vec<Value> =
            present.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        for kek in &keks {
            let (id, note) = (kek.id.clone(), options.note.clone());
            let item = json!(KekRevocation { id, rotate_keys: options.rotate_keys, note });
            items.extend((!items.contains(&item)).then_some(item));
        }
        Value::from(items).to_string()
    };
    objects::annotate::<KeyProviderSpec>(client, &object, names::REVOKE_KEKS, with_ours).await?;
    if let Some(mut secret) = successor {
        let written = api::put(&Api::namespaced(client.clone(), home), &secret).await;
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        written.context("the KEK is revoked, but its Secret cannot be written")?;
        note(
            "The new passphrase is in its Secret. Beside a KMS, delete that once the KEK is Active.",
        );
    }

    let is_done = async || {
        let now: ProviderView = objects::get(client, &object).await?;
        Ok(keks.iter().all(|kek| {
            sealing(&now).incidents.iter().any(|it| it.id == kek.id && it.resealed_at.is_some())
        }))
    };
    let expected = Duration::from_millis(100).saturating_mul(sealed.try_into().unwrap_or(u32::MAX));
    let in_time = options.wait.until(expected, is_done).await?;
    output::say(match in_time {
        Some(_) => describe(&objects::get(client, &object).await?),
        None => {
            format!("Revocation requested. Follow the re-seal with: keywright kek list {object}")
        }
    })?;
    Ok(Exit::from_answer(in_time != Some(false)))
}

/// The Secret with the new passphrase, and the old one beside it to open the keys a last time.
async fn changed_secret(
    client: &Client,
    home: &str,
    place: &CredentialRef,
    passphrase: &[u8],
) -> anyhow::Result<Secret> {
    let (passphrase, least) = (Passphrase::read(passphrase), Passphrase::MIN_BYTES);
    ensure!(
        passphrase.len() >= least,
        "the new passphrase is too short; give at least {least} bytes"
    );
    let found = api::find(Api::<Secret>::namespaced(client.clone(), home).get(&place.name)).await?;
    let mut secret = found.unwrap_or_default();
    secret.metadata.name = Some(place.name.clone());
    let data = secret.data.get_or_insert_default();
    if let Some(old) = data.insert(place.key.clone(), ByteString(passphrase.to_vec())) {
        ensure!(
            !keywright_keyfile::Password::new(&old.0).spellings().contains(&passphrase),
            "the new passphrase is the old one; choose another"
        );
        data.insert(Passphrase::previous_entry(&place.key), old);
    }
    Ok(secret)
}

fn is_current(kek: &KekStatus) -> bool {
    ["Active", "Unavailable"].contains(&kek.state.as_str())
}

fn sealing(view: &ProviderView) -> &keywright_crds::SealingStatus {
    &view.status.sealing
}

fn describe(view: &ProviderView) -> String {
    let status = sealing(view);
    let rows = status.keks.iter().map(|kek| {
        let source = kek.key_object.clone().unwrap_or_else(|| "passphrase".into());
        let (seals, message) = (kek.seals.to_string(), kek.message.clone().unwrap_or_default());
        vec![kek.name.clone(), kek.id.clone(), source, kek.state.clone(), seals, message]
    });
    let mut lines = vec![match status.keks.is_empty() {
        true => format!("The KeyProvider {} has no KEK in use.", view.object),
        false => table(&["KEK", "ID", "FROM", "STATE", "SEALS", ""], &rows.collect::<Vec<_>>()),
    }];
    for incident in &status.incidents {
        let (at, kek, id, keys) = (&incident.at, &incident.kek, &incident.id, incident.keys);
        let end = incident.resealed_at.as_ref().map_or("not yet".into(), |at| format!("by {at}"));
        let mut line =
            format!("{at}: {kek} ({id}) was revoked with {keys} keys, sealed anew {end}.");
        line.extend(incident.keys_to_rotate.map(|left| format!(" {left} are yet to rotate.")));
        line.extend((!incident.note.is_empty()).then(|| format!(" {:?}", incident.note)));
        lines.push(line);
    }
    let [ready, reason, message] = objects::readiness(&view.status.health);
    lines.extend((ready != "True").then(|| format!("Not ready ({reason}): {message}")));
    lines.join("\n")
}

const MAX_PASSPHRASE_BYTES: usize = 64 * 1024;
