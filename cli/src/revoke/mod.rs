//! `keywright revoke`.

mod from_profile;
mod living;
mod orphan;
mod target;

use std::time::Duration;

use anyhow::{bail, ensure};
use clap::{Args, ValueEnum};
use keywright_crds::{names, rules};
use keywright_keys::{ObjectRef, RevocationReason, RevokeRequest, quoted};
use keywright_store::{KeyObjectView, ProfileView, Spec};
use kube::Client;
use serde_json::json;

use self::{
    orphan::{Found, Records},
    target::Target,
};
use crate::{
    Connection, Exit, connection, fleet,
    objects::{self, Scope, Wait},
    output::{Output, confirm, note},
    published::{self, if_permitted},
    read_back::{Reader, Reading, Revocation, keys_in},
    signer::Reach,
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
    /// Only drop the key from this profile's sets, for when its KeyObject is someone else's
    #[arg(long, value_parser = connection::name, conflicts_with = "all")]
    profile: Option<String>,
    /// Look for the kid in every namespace
    #[arg(long, short = 'A', conflicts_with_all = ["second", "all", "profile"])]
    all_namespaces: bool,
    /// Say what would happen, and change nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    wait: Wait,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

#[derive(Clone, Copy, ValueEnum)]
enum Reason {
    Compromised,
    Superseded,
    Unspecified,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<Exit> {
    let connection = &match options.all_namespaces {
        true => connection.in_namespace(&fleet::home_of(connection, options.first.trim()).await?),
        false => connection.clone(),
    };
    let client = connection.client().await?;
    let run = Run { connection, client: &client, options: &options };
    if let Some(profile) = &options.profile {
        return run.drop_from(&connection::object(&client, profile), options.first.trim()).await;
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
    let name = name.map(|name| connection::name(name)).transpose().map_err(anyhow::Error::msg)?;
    run.revoke(name.map(|name| connection::object(&client, &name)), kid).await
}

/// One use of the command. Each way to revoke is in a module of its own.
struct Run<'a> {
    connection: &'a Connection,
    client: &'a Client,
    options: &'a Options,
}

impl Run<'_> {
    /// Looks for the key in status, which is quick, then in the ConfigMaps, then in the records.
    async fn revoke(&self, name: Option<ObjectRef>, kid: Option<&str>) -> anyhow::Result<Exit> {
        let rings: Vec<KeyObjectView> = match &name {
            Some(name) => objects::find(self.client, name).await?.into_iter().collect(),
            None => Scope::HERE.list(self.client).await?,
        };
        let profiles: Vec<ProfileView> = Scope::HERE.list(self.client).await?;
        let mut target = Target::shown(&rings, &profiles, kid)?;
        if let Some((target, kid)) = target.as_mut().filter(|it| it.versions.len() > 1).zip(kid) {
            target.drop_twins(kid, self.thumbprint_of(kid).await?.as_deref());
        }
        let has_of_a_peer = |view: &&ProfileView| {
            view.status.keys.iter().any(|key| key.peer.is_some() && Some(&*key.kid) == kid)
        };
        if let Some(view) = profiles.iter().find(has_of_a_peer).filter(|_| target.is_none()) {
            return self.drop_from(&view.object, kid.unwrap_or_default()).await;
        }
        let mut thumbprint = None;
        if let (None, Some(kid)) = (&target, kid) {
            thumbprint = self.thumbprint_of(kid).await?;
            target = Target::with_thumbprint(&rings, kid, thumbprint.as_deref())?;
        }
        let unshown = |view| Target::unshown(view, kid, thumbprint.clone());
        if let Some(target) = target.or_else(|| name.as_ref().and(rings.first()).map(unshown)) {
            return self.revoke_living(target, &profiles).await;
        }

        let records = Records::read(self.connection).await?;
        let namespace = self.client.default_namespace();
        let mut found: Vec<Found> =
            records.iter().flat_map(|it| it.versions(namespace, kid)).collect();
        found.retain(|it| name.as_ref().is_none_or(|name| *name == it.key_object));
        let (Some(records), Some(Found { key_object: object, .. })) = (&records, found.first())
        else {
            bail!(target::absence(&rings, name.as_ref(), kid, records.is_some()));
        };
        ensure!(found.iter().all(|it| it.key_object == *object), target::SEVERAL);
        match rings.iter().find(|view| view.object == *object) {
            Some(view) => self.revoke_living(unshown(view), &profiles).await,
            None => self.revoke_orphan(records, object, &found).await,
        }
    }

    async fn thumbprint_of(&self, kid: &str) -> anyhow::Result<Option<String>> {
        let maps = if_permitted(published::config_maps(self.client).await)?;
        let sets = maps.iter().flat_map(|map| map.files.values());
        let mut keys = sets.flat_map(|set| keys_in(set.as_bytes()));
        Ok(keys.find(|(known, _)| known == kid).map(|(_, thumbprint)| thumbprint))
    }

    async fn revoke_orphan(
        &self,
        records: &Records,
        object: &ObjectRef,
        found: &[Found],
    ) -> anyhow::Result<Exit> {
        let key_ids: Vec<&str> = found.iter().map(|it| it.key_id.as_str()).collect();
        note(format!(
            "This revokes {} of the deleted KeyObject {object} at once. Its tokens stop verifying \
             as each verifier fetches the JWKS anew, and what it has encrypted stays unreadable.",
            key_ids.join(", ")
        ));
        if let Some(exit) = self.stops_here()? {
            return Ok(exit);
        }
        let mut revocation = Revocation { key_object: Some(object.clone()), ..Default::default() };
        let mut requests = Vec::new();
        for Found { id, thumbprint, .. } in found {
            requests.push(self.options.request(thumbprint.as_ref().unwrap_or(id)));
            revocation.marks.add(id, thumbprint.as_deref());
        }
        records.locate(&mut revocation);
        records.revoke(object, &requests).await?;
        let waited = self.wait(revocation, async || Ok(true)).await?;
        self.report(
            object,
            &requests,
            waited,
            &format!("If {object} comes back, commit this under its spec"),
        )
    }

    /// How the command ends, if it is a dry run or the user says no.
    fn stops_here(&self) -> anyhow::Result<Option<Exit>> {
        if !self.options.dry_run && confirm("Revoking cannot be undone. Go on?", self.options.yes)?
        {
            return Ok(None);
        }
        note("Nothing was revoked.");
        Ok(Some(Exit::from_answer(self.options.dry_run)))
    }

    /// Until the operator has recorded it, and the key is nowhere to be found.
    async fn wait(
        &self,
        mut revocation: Revocation,
        is_recorded: impl AsyncFn() -> anyhow::Result<bool>,
    ) -> anyhow::Result<Option<bool>> {
        let reader = Reader::new(self.connection, self.client, &self.options.reach);
        let mut is_located = revocation.copies.is_some();
        let look = async || {
            if !is_located {
                let home = &self.connection.operator_namespace;
                let histories = published::histories(self.client, home).await?;
                histories.iter().for_each(|all| revocation.learn(all));
                is_located = true;
            }
            let mut reading = Reading::default();
            if !is_recorded().await? {
                reading.holdouts.push("status does not show the revocation".into());
            }
            reader.revocation(&revocation, reading).await
        };
        self.options.wait.read_back(Duration::ZERO, look).await
    }

    fn report(
        &self,
        object: &ObjectRef,
        list: &[RevokeRequest],
        waited: Option<bool>,
        advice: &str,
    ) -> anyhow::Result<Exit> {
        let item =
            |it: &RevokeRequest| format!("{{kid: {}, reason: {}}}", json!(it.kid), it.reason);
        let line = list.iter().map(item).collect::<Vec<_>>().join(", ");
        let state = if waited == Some(true) { "Revoked" } else { "Revocation requested" };
        self.options.output.print(
            &json!({"namespace": object.namespace, "name": object.name, "revoke": list}),
            format!(
                "{state}. {advice}, so that it also outlives a lost ledger:\n  revoke: [{line}]"
            ),
        )?;
        Ok(Exit::from_answer(waited != Some(false)))
    }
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
