//! Which cluster to call, and how to reach it.

mod client;
mod kubeconfig;
pub(crate) mod proxy;

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use clap::Args;
use keywright_crds::names;
use keywright_keys::{ObjectRef, is_name, quoted};
use keywright_store::{Error, World};
use kube::{Client, Config};

pub use self::client::connect;
pub(crate) use self::{
    client::{connect_through, connect_trusting},
    kubeconfig::certificates,
};

/// Which cluster and namespace, chosen as with kubectl.
#[derive(Args, Clone)]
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
        let mut config =
            match kubeconfig::load(self.kubeconfig.as_deref(), self.context.as_deref())? {
                Some(config) => config,
                None if self.kubeconfig.is_some() => {
                    anyhow::bail!("the kubeconfig has no current-context; pass --context")
                }
                None => Config::incluster().ok().context(
                    "no cluster is configured; set KUBECONFIG to a file with a current-context, or \
                 pass --kubeconfig or --context",
                )?,
            };
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        // Each call is retried by its caller, who knows whether that is safe.
        config.default_retry = false;
        Ok(config)
    }

    /// The same, as if `-n` had this namespace.
    pub(crate) fn in_namespace(&self, namespace: &str) -> Self {
        Self { namespace: Some(namespace.to_owned()), ..self.clone() }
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
        connect(self.config().await?)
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
