//! Reading and annotating resources, with no more rights than their authors have.

use std::{fmt::Debug, time::Duration};

use anyhow::Context;
use clap::Args;
use k8s_openapi::api::core::v1::ConfigMap;
use keywright_crds::{Conditions, rules};
use keywright_keys::{ObjectRef, jwks::Files};
use keywright_store::{Cached, Custom, Error, Spec, api};
use kube::{
    Api, Client,
    api::{ListParams, ObjectList, Patch, PatchParams},
};
use serde_json::json;

use crate::{output::note, read_back::Reading};

#[derive(Args)]
pub(crate) struct Scope {
    /// Look in every namespace
    #[arg(long, short = 'A')]
    pub all_namespaces: bool,
    /// Only the objects with these labels
    #[arg(long, short = 'l')]
    pub selector: Option<String>,
}

impl Scope {
    pub(crate) const HERE: Self = Self { all_namespaces: false, selector: None };

    /// `None` for all.
    pub(crate) fn namespace<'a>(&self, client: &'a Client) -> Option<&'a str> {
        Some(client.default_namespace()).filter(|_| !self.all_namespaces)
    }

    pub(crate) async fn list<S: Spec>(&self, client: &Client) -> anyhow::Result<Vec<Custom<S>>> {
        let api = S::api(client, self.namespace(client).unwrap_or_default());
        let listed =
            api::find(api.list(&ListParams {
                label_selector: self.selector.clone(),
                ..ListParams::default()
            }))
            .await?;
        let listed =
            listed.context("Keywright is not installed in this cluster; see: keywright doctor")?;
        Ok(listed.into_iter().map(|raw| Custom::read(raw, None)).collect())
    }
}

#[derive(Args)]
pub(crate) struct Wait {
    /// Stay until it has happened
    #[arg(long)]
    wait: bool,
    /// Give up waiting after this long [default: a minute more than it should take]
    #[arg(long, requires = "wait", value_name = "DURATION")]
    timeout: Option<keywright_keys::Duration>,
}

impl Wait {
    pub(crate) fn is_asked(&self) -> bool {
        self.wait
    }

    /// `None` without `--wait`, and else whether it happened in time.
    pub(crate) async fn until(
        &self,
        expected: Duration,
        has_happened: impl AsyncFnMut() -> anyhow::Result<bool>,
    ) -> anyhow::Result<Option<bool>> {
        if !self.wait {
            return Ok(None);
        }
        let in_time = until(
            self.timeout.map_or(expected + Duration::from_secs(60), Into::into),
            has_happened,
        )
        .await?;
        if !in_time {
            note("It has not happened yet, and stays requested. See why with: keywright status");
        }
        Ok(Some(in_time))
    }

    /// The same until `look` finds nothing that is behind. It tells what the last look found.
    pub(crate) async fn read_back(
        &self,
        expected: Duration,
        mut look: impl AsyncFnMut() -> anyhow::Result<Reading>,
    ) -> anyhow::Result<Option<bool>> {
        let mut last = Reading::default();
        let has_happened = async || {
            last = look().await?;
            Ok(last.holdouts.is_empty())
        };
        let in_time = self.until(expected, has_happened).await?;
        last.holdouts.iter().for_each(|what| note(format!("Behind: {what}.")));
        last.unchecked.iter().for_each(|what| note(format!("Not checked: {what}.")));
        Ok(in_time)
    }
}

/// Whether something happened within `patience`.
pub(crate) async fn until(
    patience: Duration,
    mut has_happened: impl AsyncFnMut() -> anyhow::Result<bool>,
) -> anyhow::Result<bool> {
    let asking = async {
        for delay in api::backoff(Duration::from_millis(500)) {
            match has_happened().await {
                Err(error) if matches!(error.downcast_ref(), Some(Error::Unreachable(_))) => {}
                Ok(false) => {}
                other => return other,
            }
            tokio::time::sleep(delay).await;
        }
        Ok(false)
    };
    tokio::time::timeout(patience, asking).await.unwrap_or(Ok(false))
}

pub(crate) async fn find<S: Spec>(
    client: &Client,
    object: &ObjectRef,
) -> anyhow::Result<Option<Custom<S>>> {
    Ok(api::find(S::api(client, &object.namespace).get(&object.name))
        .await?
        .map(|raw| Custom::read(raw, None)))
}

pub(crate) async fn get<S: Spec>(client: &Client, object: &ObjectRef) -> anyhow::Result<Custom<S>> {
    find(client, object).await?.with_context(|| {
        format!("there is no {} {object}; check the name and -n", S::resource().kind)
    })
}

/// Sets an annotation to what `value` makes of its present text, without losing another writer's.
pub(crate) async fn annotate<S: Spec>(
    client: &Client,
    object: &ObjectRef,
    name: &str,
    value: impl Fn(Option<&str>) -> String,
) -> anyhow::Result<()> {
    let api = S::api(client, &object.namespace);
    for _ in 0..10 {
        let meta = api::call(api.get_metadata(&object.name)).await?.metadata;
        let new = Some(value(rules::annotation(&meta, name))).filter(|text| !text.is_empty());
        if new.is_none() && rules::annotation(&meta, name).is_none() {
            return Ok(());
        }
        let annotations = json!({name: new});
        let patch = Patch::Merge(
            json!({"metadata": {"resourceVersion": meta.resource_version, "annotations": annotations}}),
        );
        let params =
            PatchParams { field_manager: Some("keywright-cli".into()), ..PatchParams::default() };
        match api::call(api.patch(&object.name, &params, &patch)).await {
            Err(Error::Conflict) => {}
            Ok(_) if rules::is_managed_by("kustomize-controller", name, &meta) => {
                note(format!(
                    "Git has the annotation {name} of {object} too, so Flux will put that value \
                     back and this request may be lost. Commit it as well."
                ));
                return Ok(());
            }
            other => return Ok(other.map(drop)?),
        }
    }
    Err(Error::Conflict.into())
}

/// Removes an annotation, if it is there.
pub(crate) async fn unannotate<S: Spec>(
    client: &Client,
    object: &ObjectRef,
    name: &str,
) -> anyhow::Result<()> {
    let patch = Patch::Merge(json!({"metadata": {"annotations": {name: null}}}));
    let api = S::api(client, &object.namespace);
    Ok(api::call(api.patch(&object.name, &PatchParams::default(), &patch)).await.map(drop)?)
}

/// A whole list, in calls that each keep their deadline.
pub(crate) async fn pages<T: Clone + Debug>(
    params: ListParams,
    list: impl AsyncFn(&ListParams) -> kube::Result<ObjectList<T>>,
) -> Result<Vec<T>, Error> {
    let (mut params, mut all) = (params.limit(PAGE), Vec::new());
    loop {
        let page = api::call(list(&params)).await?;
        all.extend(page.items);
        match page.metadata.continue_.filter(|token| !token.is_empty()) {
            Some(token) => params = params.continue_token(&token),
            None => return Ok(all),
        }
    }
}

/// The data of a ConfigMap, if it exists.
pub(crate) async fn files(client: &Client, object: &ObjectRef) -> anyhow::Result<Option<Files>> {
    let found = api::find(
        Api::<ConfigMap>::namespaced(client.clone(), &object.namespace).get(&object.name),
    )
    .await?;
    Ok(found.map(|map| map.data.unwrap_or_default()))
}

/// The status, reason and message of the Ready condition.
pub(crate) fn readiness(health: &Conditions) -> [String; 3] {
    match health.get("Ready") {
        Some(ready) => [ready.status.clone(), ready.reason.clone(), ready.message.clone()],
        None => ["Unknown", "NotSeen", "the operator has not looked at it yet"].map(str::to_owned),
    }
}

const PAGE: u32 = 100;
