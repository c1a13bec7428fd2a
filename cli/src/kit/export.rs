//! `keywright kit export`.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use clap::Args;
use jiff::{civil::Date, tz::TimeZone};
use keywright_bundle::kit::{Draft, Files, Kit, Published, Request};
use keywright_keys::{Duration, ObjectRef, Timestamp, jwks};
use keywright_store::api;
use kube::Client;
use serde::Deserialize;
use serde_json::json;

use crate::{
    Connection, Exit, connection,
    file::Target,
    output::{self, Output, note},
    published::Own,
    signer::{Reach, Refused, Signer},
};

#[derive(Args)]
pub struct Options {
    /// The file to write
    file: PathBuf,
    /// A SigningProfile to put in; may be repeated
    #[arg(long, required = true, value_delimiter = ',', value_name = "[NAMESPACE/]NAME", value_parser = reference)]
    profile: Vec<ObjectRef>,
    /// The SigningProfile that signs the kit
    #[arg(long, value_name = "[NAMESPACE/]NAME", value_parser = reference)]
    signed_by: ObjectRef,
    /// The kit that this one follows, and carries trust on from [default: the file, if it exists]
    #[arg(long, value_name = "FILE")]
    previous: Option<PathBuf>,
    /// Its sequence number [default: one more than the previous kit's]
    #[arg(long, value_name = "N")]
    sequence: Option<u64>,
    /// How long it is accepted
    #[arg(long, default_value = "30d", value_name = "DURATION")]
    valid_for: Duration,
    /// When it expires, such as 2030-01-31 or 2030-01-31T12:00:00Z, to get the same bytes again
    #[arg(long, conflicts_with = "valid_for", value_name = "TIME", value_parser = moment)]
    expires: Option<Timestamp>,
    /// Write it even if the previous kit has not vouched for its signer
    #[arg(long)]
    new_trust: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let now = api::now();
    let expires_at = options.expires.unwrap_or(now + options.valid_for);
    let expires_at = Timestamp::from_second(expires_at.as_second())?;
    ensure!(expires_at > now, "the kit would be born expired, at {expires_at}; give a later time");
    ensure!(options.file.as_os_str() != "-", "name a file, which the next export reads again");
    let (target, _lock) = Target::locked(&options.file)?;
    let existing = target.exists.then(|| read(&options.file)).transpose()?;
    let named = options.previous.as_deref().map(read).transpose()?;
    let previous = named.as_ref().or(existing.as_ref());

    let most = Kit::MAX_PROFILES;
    ensure!(options.profile.len() <= most, "a kit holds at most {most} profiles");
    let client = connection.client().await?;
    let signer = options.reach.connect(connection, &client).await?;
    let signing = published(&client, &signer, &options.signed_by).await?;
    let mut profiles = Vec::new();
    for profile in &options.profile {
        profiles.push(published(&client, &signer, profile).await?);
    }
    let sequence = options.sequence;
    let draft =
        Draft::new(Request { profiles, signer: &signing.files, previous, sequence, expires_at })?;
    let manifest = draft.manifest().clone();
    let name = options.file.display();
    // Most signatures are random, so a kit that is there already keeps its own.
    if existing.as_ref().is_none_or(|existing| *existing.manifest() != manifest) {
        let standing = existing.as_ref().map_or(0, |existing| existing.manifest().sequence);
        ensure!(
            standing < manifest.sequence,
            "{name} holds kit {standing}, which kit {} must not replace; leave --previous out",
            manifest.sequence
        );
        let kit = sign(&signer, &signing.profile, draft).await?;
        check_trust(&kit, previous, &signing.profile, options.new_trust)?;
        target.write(&kit.encode().context("the kit")?)?;
    }
    let (sequence, digest) = (manifest.sequence, manifest.digest());
    options.output.print(
        &json!({"sequence": sequence, "expiresAt": expires_at, "manifestSHA256": digest}),
        format!("{name} is kit {sequence}, and expires at {expires_at}. Its manifest's SHA-256 is {digest}."),
    )?;
    Ok(Exit::Yes)
}

/// Says here what a verifier would otherwise find out far away.
fn check_trust(
    kit: &Kit,
    previous: Option<&Kit>,
    signer: &ObjectRef,
    new_trust: bool,
) -> anyhow::Result<()> {
    let command = format!("keywright jwks {} -n {} >trust.json", signer.name, signer.namespace);
    match previous {
        Some(previous) if kit.follows(previous) && kit.revokes_more_than(previous) => {
            note(format!(
                "A key of {signer} has been revoked. Verifiers that relied on it need new keys to trust: {command}"
            ));
        }
        Some(previous) if kit.follows(previous) => {}
        Some(_) if !new_trust => anyhow::bail!(
            "the previous kit has not vouched for the key that {signer} signs with now, so verifiers would refuse this one; \
             give the latest kit as --previous, or pass --new-trust and give each verifier new keys to trust"
        ),
        _ => note(format!(
            "No earlier kit vouches for this one. Give verifiers the keys to trust: {command}"
        )),
    }
    if kit.manifest().signers.len() < 2 {
        note(format!(
            "{signer} has no standby key, so trust will not carry over its next rotation."
        ));
    }
    Ok(())
}

async fn sign(signer: &Signer, profile: &ObjectRef, draft: Draft) -> anyhow::Result<Kit> {
    #[derive(Deserialize)]
    struct Reply {
        jws: String,
        kid: String,
    }
    let request = json!({"payload": URL_SAFE_NO_PAD.encode(draft.payload()), "detached": true, "typ": Kit::TYPE});
    let reply = match signer.post("signingprofiles", profile, "sign-payload", &request).await {
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|refused: &Refused| refused.reason == "Forbidden") =>
        {
            return Err(error.context("no ready-made role may sign a kit; apply one like that in examples/offline-kit.yaml"));
        }
        other => other?,
    };
    let Reply { jws, kid } = serde_json::from_str(&reply)?;
    Ok(draft.sign(&kid, jws)?)
}

/// Whoever may edit a ConfigMap must not get a key or a revocation signed into a kit. So both
/// files are held to the signer's, which come from the records.
async fn published(
    client: &Client,
    signer: &Signer,
    profile: &ObjectRef,
) -> anyhow::Result<Published> {
    let profile = match profile.namespace.is_empty() {
        true => connection::object(client, &profile.name),
        false => profile.clone(),
    };
    let is_sound = async |own: &Own| {
        for name in [jwks::JWKS, jwks::REVOCATIONS] {
            let theirs = match signer.file(&profile, name).await {
                // It may not have heard of a new profile yet.
                Err(error) if error.downcast_ref().is_some_and(|it: &Refused| it.status == 404) => {
                    return Ok(false);
                }
                other => other?,
            };
            if own.files.get(name) != Some(&theirs) {
                return Ok(false);
            }
        }
        Ok(own.is_vouched())
    };
    let (Own { view, mut files }, is_sound) = Own::read(client, &profile, is_sound).await?;
    ensure!(
        is_sound,
        "the ConfigMap of {profile} is not what the operator has published, or lacks a revocation \
         that the signer knows; see: keywright doctor"
    );
    let token = view.spec?.token.unwrap_or_default();
    let [jwks, revocations] =
        [jwks::JWKS, jwks::REVOCATIONS].map(|name| files.remove(name).unwrap_or_default());
    let files = Files { jwks, revocations };
    Ok(Published { profile, issuer: token.issuer, audiences: token.audiences, files })
}

fn read(path: &Path) -> anyhow::Result<Kit> {
    Kit::parse(&output::read(path, Kit::MAX_BYTES)?)
        .with_context(|| format!("cannot go on from {}", path.display()))
}

pub(crate) fn reference(text: &str) -> Result<ObjectRef, String> {
    Ok(match text.split_once('/') {
        Some((namespace, name)) => {
            ObjectRef::new(connection::name(namespace)?, connection::name(name)?)
        }
        None => ObjectRef::cluster(connection::name(text)?),
    })
}

fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let midnight = || {
        let day: Date = text.parse().ok().filter(|_| text.len() == "2030-01-31".len())?;
        TimeZone::UTC.to_timestamp(day.into()).ok()
    };
    text.parse().ok().or_else(midnight).ok_or("write it like 2030-01-31 or 2030-01-31T12:00:00Z")
}
