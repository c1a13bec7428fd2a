//! Revoking by a request on the KeyObject.

use std::time::Duration;

use anyhow::{bail, ensure};
use keywright_crds::{KeyObjectSpec, VersionStatus, names};
use keywright_keys::{RevokeRequest, quoted};
use keywright_store::{KeyObjectView, ProfileView};
use serde_json::json;

use super::{
    Run, listed, merged, record,
    target::{SHOWN_RETAINED, Target, lasting},
};
use crate::{
    Exit,
    fleet::Plan,
    objects::{self, Scope},
    output::note,
};

impl Run<'_> {
    pub(super) async fn revoke_living(
        &self,
        mut target: Target<'_>,
        profiles: &[ProfileView],
    ) -> anyhow::Result<Exit> {
        let (view, object) = (target.view, &target.view.object);
        let kids = target.kids(profiles);
        ensure!(!kids.is_empty(), "{object} has no valid or retained version");
        note(target.consequences());
        self.tell_of_twins(&target).await;
        let mut requests: Vec<_> = kids.iter().map(|kid| self.options.request(kid)).collect();
        if self.options.dry_run {
            let all = json!(merged(view.revoke.clone(), &requests)).to_string();
            let request = vec![(object, names::REVOKE, all)];
            let plan = Plan::of_requests(self.connection, &self.options.reach, request).await?;
            plan.print(self.options.output)?;
        }
        if let Some(exit) = self.stops_here()? {
            return Ok(exit);
        }
        record::<KeyObjectSpec>(self.client, object, &requests).await?;

        let is_confirmed = match target.kid {
            Some(kid) if target.key_ids(profiles).is_empty() => {
                target.versions = self.matched(view, kid).await?;
                !target.versions.is_empty()
                    || target.thumbprint.is_some() && self.options.wait.is_asked()
            }
            Some(_) => true,
            None => self.revoke_the_rest(&mut target, &mut requests).await?,
        };
        let is_recorded = async || {
            let now: KeyObjectView = objects::get(self.client, object).await?;
            Ok(target.is_recorded(profiles, &now, &Scope::HERE.list(self.client).await?))
        };
        let waited = match is_confirmed {
            true => self.wait(target.revocation(profiles), is_recorded).await?,
            false => Some(false),
        };
        let stated = view.spec.iter().flat_map(|spec| &spec.revoke);
        let stated = stated.map(|it| RevokeRequest { kid: it.kid.clone(), reason: it.reason });
        let advice = format!("Commit this under the spec of {object}");
        self.report(object, &merged(stated.collect(), &requests), waited, &advice)
    }

    /// A revocation follows the key into each KeyObject that has imported it.
    async fn tell_of_twins(&self, target: &Target<'_>) {
        let view = target.view;
        let is_exported = view.spec.iter().any(|spec| spec.export.is_some());
        if !is_exported && target.versions.iter().all(|version| !version.imported) {
            return;
        }
        let everywhere = Scope { all_namespaces: true, selector: None };
        let Ok(all) = everywhere.list::<KeyObjectSpec>(self.client).await else {
            return note("The same key is revoked in any other KeyObject that has imported it.");
        };
        let is_twin = |it: &VersionStatus| {
            it.imported
                && it.state != "Revoked"
                && target
                    .versions
                    .iter()
                    .any(|ours| it.thumbprint.is_some() && ours.thumbprint == it.thumbprint)
        };
        let twins = all
            .iter()
            .filter(|it| it.object != view.object && it.status.versions.iter().any(is_twin));
        let twins: Vec<String> = twins.map(|it| it.object.to_string()).collect();
        if !twins.is_empty() {
            note(format!(
                "The same key is revoked where it was imported too: {}.",
                twins.join(", ")
            ));
        } else if target.versions.iter().any(|version| version.thumbprint.is_none()) {
            note("The same secret is revoked in any other KeyObject that has imported it.");
        }
    }

    /// Status shows only so many retained versions, and more as those are revoked. `false` if the
    /// operator does not follow.
    async fn revoke_the_rest(
        &self,
        target: &mut Target<'_>,
        requests: &mut Vec<RevokeRequest>,
    ) -> anyhow::Result<bool> {
        let object = &target.view.object;
        let retained = |view: &KeyObjectView| -> Vec<VersionStatus> {
            view.status.versions.iter().filter(|it| it.state == "Retained").cloned().collect()
        };
        let mut shown = retained(target.view);
        while shown.len() >= SHOWN_RETAINED {
            let has_followed = async || {
                shown = retained(&objects::get(self.client, object).await?);
                Ok(shown.iter().all(|it| target.versions.iter().all(|asked| asked.id != it.id)))
            };
            if !objects::until(Duration::from_secs(30), has_followed).await? {
                note(format!(
                    "Status shows only {SHOWN_RETAINED} retained versions, and the operator has not \
                     followed. Run this again once it does; see: keywright doctor"
                ));
                return Ok(false);
            }
            requests.extend(shown.iter().map(|version| self.options.request(lasting(version))));
            record::<KeyObjectSpec>(self.client, object, requests).await?;
            target.versions.extend(shown.iter().cloned());
        }
        Ok(true)
    }

    /// Only the operator can tell which versions a kid names that status does not show. One that
    /// names none is taken back. Empty if the operator says nothing.
    async fn matched(
        &self,
        before: &KeyObjectView,
        kid: &str,
    ) -> anyhow::Result<Vec<VersionStatus>> {
        let (client, object) = (self.client, &before.object);
        let is_revoked = |version: &&VersionStatus| version.state == "Revoked";
        let is_new = |version: &&VersionStatus| {
            before.status.versions.iter().filter(is_revoked).all(|known| known.id != version.id)
        };
        let complaint = |view: &KeyObjectView| {
            view.status.health.get("KeyNotFound").map(|warning| warning.message.clone())
        };
        let mut revoked = Vec::new();
        let has_answered = async || {
            let now: KeyObjectView = objects::get(client, object).await?;
            revoked =
                now.status.versions.iter().filter(is_revoked).filter(is_new).cloned().collect();
            Ok(!revoked.is_empty() || complaint(&now) != complaint(before))
        };
        if !objects::until(Duration::from_secs(5), has_answered).await? {
            note(
                "The operator has not confirmed it. Either that version was revoked already, or \
                 see: keywright doctor",
            );
        } else if revoked.is_empty() {
            let without = |present: Option<&str>| {
                let mut list = listed(present);
                list.retain(|request| request.target() != kid);
                json!(list).to_string()
            };
            objects::annotate::<KeyObjectSpec>(client, object, names::REVOKE, without).await?;
            bail!("no version of {object} has the kid {}, so nothing was revoked", quoted(kid));
        }
        Ok(revoked)
    }
}
