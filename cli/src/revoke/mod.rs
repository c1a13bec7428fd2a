//! `keywright revoke`.

mod target;

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use keywright_crds::{KeyObjectSpec, ProfileKey, SigningProfileSpec, VersionStatus, names, rules};
use keywright_keys::{ObjectRef, RevocationReason, RevokeRequest, quoted};
use keywright_store::{KeyObjectView, ProfileView, Spec};
use kube::Client;
use serde_json::json;

use self::target::{choose, consequences};
use crate::{
    Connection, Exit, connection,
    objects::{self, Scope, Wait},
    output::{Output, confirm, note},
};

#[derive(Args)]
#[command(
    override_usage = "keywright revoke [NAME] KID --reason <REASON>\n       keywright revoke NAME --all --reason <REASON>"
)]
pub struct Options {
    /// The KeyObject, which a kid makes optional
    #[arg(value_name = "NAME", allow_hyphen_values = true)]
    first: String,
    /// A kid from a token or a JWKS, a version's id, or a version's Key ID
    #[arg(value_name = "KID", allow_hyphen_values = true, conflicts_with_all = ["all", "profile"])]
    second: Option<String>,
    /// Every version that is valid or retained, the standby included
    #[arg(long)]
    all: bool,
    /// Why, for the revocation list
    #[arg(long)]
    reason: Reason,
    /// Only drop the key from this profile's sets, for when its KeyObject is gone or is someone else's
    #[arg(long, value_parser = connection::name, conflicts_with = "all")]
    profile: Option<String>,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    wait: Wait,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy, ValueEnum)]
enum Reason {
    Compromised,
    Superseded,
    Unspecified,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let client = connection.client().await?;
    if let Some(profile) = &options.profile {
        return drop_from_profile(&client, &connection::object(&client, profile), &options).await;
    }
    let (name, kid) = match &options.second {
        Some(kid) => (Some(&options.first), Some(kid.trim())),
        None if options.all => (Some(&options.first), None),
        None => (None, Some(options.first.trim())),
    };
    // A kid may start with hyphens, and is then a digest.
    if let Some(flag) = kid.filter(|kid| kid.starts_with("--") && kid.len() < 43) {
        bail!("{} is not a flag of this command; see --help", quoted(flag));
    }
    let rings: Vec<KeyObjectView> = match name {
        Some(name) => vec![
            objects::get(
                &client,
                &connection::object(&client, &connection::name(name).map_err(anyhow::Error::msg)?),
            )
            .await?,
        ],
        None => Scope::HERE.list(&client).await?,
    };
    let profiles: Vec<ProfileView> = Scope::HERE.list(&client).await?;
    let (view, versions) = choose(&rings, &profiles, kid, name.is_some())?;
    // A thumbprint names the key itself, so it holds for a new import after a lost ledger.
    let lasting =
        |version: &&VersionStatus| version.thumbprint.clone().unwrap_or_else(|| version.id.clone());
    let published = || {
        profiles
            .iter()
            .flat_map(|profile| &profile.status.keys)
            .filter(|key| key.key_object == view.object.name)
    };
    let kids: Vec<String> = match kid {
        Some(kid) if published().any(|key| key.kid == kid && key.kid != key.key_id) => {
            vec![kid.to_owned()]
        }
        Some(kid) => [kid.to_owned()]
            .into_iter()
            .chain(versions.iter().flat_map(|version| version.thumbprint.clone()))
            .collect(),
        // Without its ledger, only the profiles know its keys.
        None if versions.is_empty() => published().map(|key| key.kid.clone()).collect(),
        None => versions.iter().map(lasting).collect(),
    };
    ensure!(!kids.is_empty(), "{} has no valid or retained version", view.object);
    let requests: Vec<RevokeRequest> = kids.iter().map(|kid| options.request(kid)).collect();
    let is_meant = |key: &&ProfileKey| kids.contains(&key.kid) || kids.contains(&key.key_id);
    let key_ids: Vec<&String> = versions
        .iter()
        .map(|version| &version.key_id)
        .chain(published().filter(is_meant).map(|key| &key.key_id))
        .collect();
    note(consequences(view, &versions, kid));
    if !confirm("Revoking cannot be undone. Go on?", options.yes)? {
        note("Nothing was revoked.");
        return Ok(Exit::No);
    }
    record::<KeyObjectSpec>(&client, &view.object, &requests).await?;

    let is_done = async || {
        let now: KeyObjectView = objects::get(&client, &view.object).await?;
        // Ledgers that were merged may each have had a version of one Key ID.
        let is_ours = |key_id: &String| {
            let twins = now.status.versions.iter().filter(|version| version.key_id == *key_id);
            key_ids.contains(&key_id) && (twins.count() < 2 || kids.contains(key_id))
        };
        let is_named = |version: &VersionStatus| {
            is_ours(&version.key_id)
                || kids.contains(&version.id)
                || kids.contains(&lasting(&version))
        };
        let published: Vec<ProfileView> = Scope::HERE.list(&client).await?;
        Ok(!now
            .status
            .versions
            .iter()
            .any(|version| version.state != "Revoked" && is_named(version))
            && !published.iter().flat_map(|profile| &profile.status.keys).any(|key| {
                (is_ours(&key.key_id) || kids.contains(&key.kid))
                    && key.key_object == view.object.name
            }))
    };
    let waited = match kid.filter(|_| key_ids.is_empty()) {
        Some(kid) => Some(check_matched(&client, view, kid).await?),
        None => options.wait.until(Duration::ZERO, is_done).await?,
    };
    let stated = view
        .spec
        .iter()
        .flat_map(|spec| &spec.revoke)
        .map(|entry| RevokeRequest { kid: entry.kid.clone(), reason: entry.reason });
    let list = merged(stated.collect(), &requests);
    let line = list
        .iter()
        .map(|request| format!("{{kid: {}, reason: {}}}", json!(request.kid), request.reason))
        .collect::<Vec<_>>()
        .join(", ");
    let state = if waited == Some(true) { "Revoked" } else { "Revocation requested" };
    let text = format!(
        "{state}. Commit this under the spec of {}, so that it also outlives a lost ledger:\n  revoke: [{line}]",
        view.object
    );
    options.output.print(
        &json!({"namespace": view.object.namespace, "name": view.object.name, "revoke": list}),
        text,
    )?;
    Ok(Exit::from_answer(waited != Some(false)))
}

impl Options {
    fn request(&self, kid: &str) -> RevokeRequest {
        let reason = match self.reason {
            Reason::Compromised => RevocationReason::Compromised,
            Reason::Superseded => RevocationReason::Superseded,
            Reason::Unspecified => RevocationReason::Unspecified,
        };
        RevokeRequest { kid: kid.to_owned(), reason }
    }
}

/// Only the operator can tell whether a kid that status does not show names a version. One that
/// names none is taken back. `false` if the operator says nothing.
async fn check_matched(client: &Client, before: &KeyObjectView, kid: &str) -> anyhow::Result<bool> {
    let revoked = |view: &KeyObjectView| {
        view.status
            .versions
            .iter()
            .filter(|version| version.state == "Revoked")
            .map(|version| version.id.clone())
            .collect::<Vec<_>>()
    };
    let complaint = |view: &KeyObjectView| {
        view.status.health.get("KeyNotFound").map(|warning| warning.message.clone())
    };
    let has_answered = async || {
        let now: KeyObjectView = objects::get(client, &before.object).await?;
        Ok(revoked(&now) != revoked(before) || complaint(&now) != complaint(before))
    };
    if !objects::until(Duration::from_secs(5), has_answered).await? {
        note(
            "The operator has not confirmed it. Either that version was revoked already, or \
             see: keywright doctor",
        );
        return Ok(false);
    }
    if revoked(&objects::get(client, &before.object).await?) != revoked(before) {
        return Ok(true);
    }
    let without = |present: Option<&str>| {
        json!(
            listed(present)
                .into_iter()
                .filter(|request| request.target() != kid)
                .collect::<Vec<_>>()
        )
        .to_string()
    };
    objects::annotate::<KeyObjectSpec>(client, &before.object, names::REVOKE, without).await?;
    bail!("no version of {} has the kid {}, so nothing was revoked", before.object, quoted(kid))
}

async fn drop_from_profile(
    client: &Client,
    profile: &ObjectRef,
    options: &Options,
) -> anyhow::Result<Exit> {
    let kid = options.first.trim();
    let find = async || {
        let view: ProfileView = objects::get(client, profile).await?;
        anyhow::Ok(view.status.keys.into_iter().find(|key| key.kid == kid || key.key_id == kid))
    };
    let key = find().await?.with_context(|| {
        format!("the profile {profile} has no key with the kid {}", quoted(kid))
    })?;
    note(format!(
        "This drops {} from the sets of {profile} at once. Other profiles keep it.",
        key.key_id
    ));
    if !confirm("Revoking cannot be undone. Go on?", options.yes)? {
        return Ok(Exit::No);
    }
    let requests = [options.request(kid)];
    record::<SigningProfileSpec>(client, profile, &requests).await?;
    let waited = options.wait.until(Duration::ZERO, async || Ok(find().await?.is_none())).await?;
    let text = format!("It is in the annotation {} of {profile}.", names::REVOKE);
    options.output.print(
        &json!({"namespace": profile.namespace, "name": profile.name, "revoke": requests}),
        text,
    )?;
    Ok(Exit::from_answer(waited != Some(false)))
}

pub(crate) async fn record<S: Spec>(
    client: &Client,
    object: &ObjectRef,
    requests: &[RevokeRequest],
) -> anyhow::Result<()> {
    let add = |present: Option<&str>| json!(merged(listed(present), requests)).to_string();
    objects::annotate::<S>(client, object, names::REVOKE, add).await
}

fn listed(annotation: Option<&str>) -> Vec<RevokeRequest> {
    rules::revoke_requests(
        &serde_json::from_str(annotation.unwrap_or_default()).unwrap_or_default(),
    )
}

fn merged(mut list: Vec<RevokeRequest>, more: &[RevokeRequest]) -> Vec<RevokeRequest> {
    for request in more {
        if list.iter().all(|present| present.target() != request.target()) {
            list.push(request.clone());
        }
    }
    list
}
