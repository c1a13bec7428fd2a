//! `keywright revoke`.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use keywright_crds::{KeyObjectSpec, SigningProfileSpec, VersionStatus, names, rules};
use keywright_keys::{KeyId, ObjectRef, RevocationReason, RevokeRequest, quoted};
use keywright_store::{KeyObjectView, ProfileView, Spec};
use kube::Client;
use serde_json::json;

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
    let requests: Vec<RevokeRequest> = match kid {
        Some(kid) => vec![options.request(kid)],
        None => versions.iter().map(|version| options.request(&version.id)).collect(),
    };
    note(consequences(view, &versions, kid));
    if !confirm("Revoking cannot be undone. Go on?", options.yes)? {
        note("Nothing was revoked.");
        return Ok(Exit::No);
    }
    record::<KeyObjectSpec>(&client, &view.object, &requests).await?;

    let is_done = async || {
        let now: KeyObjectView = objects::get(&client, &view.object).await?;
        let is_ours = |key_id: &String| versions.iter().any(|version| version.key_id == *key_id);
        let published: Vec<ProfileView> = Scope::HERE.list(&client).await?;
        Ok(!now
            .status
            .versions
            .iter()
            .any(|version| version.state != "Revoked" && is_ours(&version.key_id))
            && !published
                .iter()
                .flat_map(|profile| &profile.status.keys)
                .any(|key| is_ours(&key.key_id) && key.key_object == view.object.name))
    };
    let waited = options.wait.until(Duration::ZERO, is_done).await?;
    if versions.is_empty() {
        check_matched(&client, view).await?;
    }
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

/// The KeyObject and its versions that are meant. A named one may know kids that status does not show.
fn choose<'a>(
    rings: &'a [KeyObjectView],
    profiles: &[ProfileView],
    kid: Option<&str>,
    is_named: bool,
) -> anyhow::Result<(&'a KeyObjectView, Vec<&'a VersionStatus>)> {
    let is_meant = |view: &KeyObjectView, version: &VersionStatus| match kid {
        None => ["Valid", "Retained"].contains(&version.state.as_str()),
        Some(kid) => {
            let mut published = profiles.iter().flat_map(|profile| &profile.status.keys);
            [&version.id, &version.key_id].contains(&&kid.to_owned())
                || published.any(|key| {
                    key.kid == kid
                        && key.key_object == view.object.name
                        && key.key_id == version.key_id
                })
        }
    };
    let meant = rings.iter().map(|view| {
        (
            view,
            view.status
                .versions
                .iter()
                .filter(|version| is_meant(view, version))
                .collect::<Vec<_>>(),
        )
    });
    let mut found: Vec<_> =
        meant.filter(|(_, versions)| !versions.is_empty() || is_named && kid.is_some()).collect();
    ensure!(found.len() < 2, "several KeyObjects have this kid; put the name of one before it");
    found.pop().with_context(|| match kid {
        Some(kid) if rings.iter().any(|view| view.object.name == kid) => format!("say which version of {kid}: add a kid, or --all"),
        Some(kid) => format!("no KeyObject here shows the kid {}; check -n, put the KeyObject's name before it, or use --profile", quoted(kid)),
        None => "it has no valid or retained version".to_owned(),
    })
}

fn consequences(view: &KeyObjectView, versions: &[&VersionStatus], kid: Option<&str>) -> String {
    let names = versions
        .iter()
        .map(|version| format!("{} v{}", version.name, version.version))
        .collect::<Vec<_>>()
        .join(", ");
    let names = if names.is_empty() {
        format!("the version with the kid {}", quoted(kid.unwrap_or_default()))
    } else {
        names
    };
    let mut lines = vec![format!(
        "This revokes {names} of {} at once. Its tokens stop verifying as each verifier fetches the JWKS anew.",
        view.object
    )];
    let is_spared = |version: &&VersionStatus| {
        version.state == "Valid" && !version.active && !versions.contains(version)
    };
    for active in versions.iter().filter(|version| version.active) {
        let rotates = view
            .spec
            .iter()
            .flat_map(|spec| &spec.keys)
            .any(|key| key.rotate && key.name() == active.name);
        lines.push(match view.status.versions.iter().filter(is_spared).find(|standby| standby.name == active.name) {
            Some(heir) => format!("The standby {} v{}, which is published already, takes over.", heir.name, heir.version),
            None if rotates => format!("A new {} key takes over. Verifiers reject its tokens until they have fetched it.", active.name),
            None => format!("{} has rotate: false, so nothing takes its place.", active.name),
        });
    }
    if versions.iter().any(|version| version.usage == "enc") {
        lines.push("What it has encrypted can no longer be decrypted: rewrap that first.".into());
    }
    let is_in_ledger = |version: &VersionStatus| {
        version.key_id.parse::<KeyId>().is_ok_and(|key_id| key_id.backend().keeps_keys_in_ledger())
    };
    if view.status.versions.iter().filter(is_spared).any(is_in_ledger) {
        lines.push(format!("Warning: a leaked ledger or etcd backup holds the standby too. If that is what leaked, run: keywright revoke {} --all", view.object.name));
    }
    if kid.is_none() && versions.iter().filter(|version| version.state == "Retained").count() >= 100
    {
        lines.push(
            "Status shows only 100 retained versions. Run this again until it shows none.".into(),
        );
    }
    lines.join("\n")
}

/// Only the operator can tell whether a kid that status does not show names a version.
async fn check_matched(client: &Client, before: &KeyObjectView) -> anyhow::Result<()> {
    let has_answered = async || {
        Ok(objects::get::<KeyObjectSpec>(client, &before.object).await?.status != before.status)
    };
    objects::until(Duration::from_secs(3), has_answered).await?;
    match objects::get::<KeyObjectSpec>(client, &before.object)
        .await?
        .status
        .health
        .get("KeyNotFound")
    {
        Some(unmatched) => {
            bail!("{}. Remove it from the annotation {}", unmatched.message, names::REVOKE)
        }
        None => Ok(()),
    }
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

async fn record<S: Spec>(
    client: &Client,
    object: &ObjectRef,
    requests: &[RevokeRequest],
) -> anyhow::Result<()> {
    let add = |present: Option<&str>| {
        let present = rules::revoke_requests(
            &serde_json::from_str(present.unwrap_or_default()).unwrap_or_default(),
        );
        json!(merged(present, requests)).to_string()
    };
    objects::annotate::<S>(client, object, names::REVOKE, add).await
}

fn merged(mut list: Vec<RevokeRequest>, more: &[RevokeRequest]) -> Vec<RevokeRequest> {
    for request in more {
        if list.iter().all(|present| present.target() != request.target()) {
            list.push(request.clone());
        }
    }
    list
}
