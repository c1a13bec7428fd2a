//! What an operator that runs outside the chart needs in its cluster.

use std::{io::Write, time::Duration};

use anyhow::Context;
use clap::Args;
use k8s_openapi::{
    api::{admissionregistration::v1::ValidatingWebhookConfiguration, core::v1::Namespace},
    apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition,
};
use keywright_cli::Connection;
use keywright_crds::{KeyProvider, KeyProviderSpec, names};
use keywright_keys::Backend;
use keywright_store::{Error, api};
use kube::{
    Api, Client, ResourceExt,
    api::{
        ApiResource, DynamicObject, GroupVersionKind, ObjectMeta, Patch, PatchParams, PostParams,
    },
    runtime::wait::{await_condition, conditions},
};

#[derive(Args)]
pub(crate) struct Options {
    /// Where the API server reaches the operator's webhook
    #[arg(long, default_value = "https://127.0.0.1:9443", value_name = "URL")]
    webhook_url: String,
}

pub(crate) async fn run(connection: &Connection, options: &Options) -> anyhow::Result<()> {
    apply(&connection.client().await?, &connection.operator_namespace, &options.webhook_url)
        .await?;
    Ok(writeln!(std::io::stdout(), "Installed. Next, run: keywright operator")?)
}

pub(crate) fn print_definitions() -> anyhow::Result<()> {
    Ok(write!(
        std::io::stdout(),
        "{}",
        serde_saphyr::to_string_multiple(&keywright_crds::definitions())?
    )?)
}

pub(crate) async fn apply(
    client: &Client,
    namespace: &str,
    webhook_url: &str,
) -> anyhow::Result<()> {
    let params = PatchParams::apply("keywright-install").force();
    let definitions: Api<CustomResourceDefinition> = Api::all(client.clone());
    for definition in keywright_crds::definitions() {
        let name = definition.name_any();
        api::call(definitions.patch(&name, &params, &Patch::Apply(&definition)))
            .await
            .with_context(|| format!("cannot apply {name}"))?;
        let established =
            await_condition(definitions.clone(), &name, conditions::is_crd_established());
        tokio::time::timeout(Duration::from_secs(60), established)
            .await
            .with_context(|| format!("{name} was not established"))??;
    }

    let home = Namespace {
        metadata: ObjectMeta { name: Some(namespace.into()), ..ObjectMeta::default() },
        ..Namespace::default()
    };
    let created =
        api::call(Api::<Namespace>::all(client.clone()).create(&PostParams::default(), &home))
            .await;
    unless_present(created).with_context(|| format!("cannot create the namespace {namespace}"))?;

    default_provider(client).await?;

    for policy in serde_saphyr::from_multiple::<DynamicObject>(keywright_webhook::POLICIES)? {
        let kind = GroupVersionKind::try_from(policy.types.clone().unwrap_or_default())?;
        let policies =
            Api::<DynamicObject>::all_with(client.clone(), &ApiResource::from_gvk(&kind));
        let name = policy.name_any();
        api::call(policies.patch(&name, &params, &Patch::Apply(&policy)))
            .await
            .with_context(|| format!("cannot apply the {} {name}", kind.kind))?;
    }

    let webhook = Patch::Apply(keywright_webhook::configuration(webhook_url));
    let applied = api::call(Api::<ValidatingWebhookConfiguration>::all(client.clone()).patch(
        names::WEBHOOK,
        &params,
        &webhook,
    ))
    .await;
    applied.map(drop).context("cannot apply the webhook's configuration; check --webhook-url")
}

/// Never changes one that exists, which its owner may have narrowed.
pub(crate) async fn default_provider(client: &Client) -> anyhow::Result<()> {
    let software =
        KeyProvider::new(names::DEFAULT_PROVIDER, KeyProviderSpec::new(Backend::Software));
    let providers: Api<KeyProvider> = Api::all(client.clone());
    if api::find(providers.get_metadata(names::DEFAULT_PROVIDER)).await?.is_none() {
        unless_present(api::call(providers.create(&PostParams::default(), &software)).await)
            .context("cannot create the software provider")?;
    }
    Ok(())
}

fn unless_present<T>(created: Result<T, Error>) -> Result<(), Error> {
    match created {
        Ok(_) | Err(Error::Conflict) => Ok(()),
        Err(error) => Err(error),
    }
}
