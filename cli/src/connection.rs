use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use clap::Args;
use keywright_crds::names;
use keywright_keys::{ObjectRef, is_name, quoted};
use keywright_store::{Error, World};
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};

/// Which cluster and namespace, chosen as with kubectl.
#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Connection {
    /// The kubeconfig file [default: $KUBECONFIG, ~/.kube/config, or the pod's ServiceAccount]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context
    #[arg(long, global = true)]
    context: Option<String>,
    /// The namespace of the objects [default: the context's]
    #[arg(long, short, global = true, value_parser = name)]
    pub(crate) namespace: Option<String>,
    /// The namespace that holds the ledgers
    #[arg(long, global = true, env = "KEYWRIGHT_NAMESPACE", default_value = names::DEFAULT_NAMESPACE, value_name = "NAMESPACE", value_parser = name)]
    pub operator_namespace: String,
}

impl Connection {
    /// The settings for a client.
    pub async fn config(&self) -> anyhow::Result<Config> {
        let options =
            KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config = match (&self.kubeconfig, &self.context) {
            (Some(path), _) => {
                Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options)
                    .await
                    .map_err(anyhow::Error::from)
            }
            (None, Some(_)) => Config::from_kubeconfig(&options).await.map_err(anyhow::Error::from),
            (None, None) => Config::infer().await.map_err(anyhow::Error::from),
        };
        let mut config = config
            .map_err(|error| anyhow::anyhow!("{error}"))
            .context("no cluster is configured; set KUBECONFIG or pass --kubeconfig")?;
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        // Each call is retried by its caller, who knows whether that is safe.
        config.default_retry = false;
        Ok(config)
    }

    /// Whether the command line names a cluster.
    pub(crate) fn is_named(&self) -> bool {
        self.kubeconfig.is_some() || self.context.is_some()
    }

    /// For a verb that reads the records.
    pub(crate) async fn world(&self) -> anyhow::Result<Arc<World>> {
        match World::new(self.client().await?, &self.operator_namespace).await {
            Err(error @ Error::Refused { code: 403, .. }) => {
                Err(error).context("this takes a cluster administrator")
            }
            other => Ok(other?),
        }
    }

    /// A client whose default namespace is the chosen one.
    pub async fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::try_from(self.config().await?)?)
    }
}

/// The object with this name in the chosen namespace.
pub(crate) fn object(client: &Client, name: &str) -> ObjectRef {
    ObjectRef::new(client.default_namespace(), name)
}

/// Names go into request paths, so only what Kubernetes allows gets through.
pub(crate) fn name(text: &str) -> Result<String, String> {
    match is_name(text) {
        true => Ok(text.to_owned()),
        false => Err(format!(
            "{} is not a Kubernetes name: use lower-case letters, digits, and - or . between them",
            quoted(text)
        )),
    }
}
