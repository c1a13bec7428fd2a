//! `keywright operator`.

use std::net::SocketAddr;

use anyhow::Context;
use clap::Args;
use keywright_cli::Connection;
use keywright_controllers::Settings;
use keywright_keys::Duration;
use keywright_serve::{Authority, Health, Listener};
use keywright_store::{Watch, World};
use kube::Client;

use crate::{
    install,
    leader::Election,
    process::{self, Stop},
};

#[derive(Args)]
pub(crate) struct Options {
    /// First apply the CRDs, the namespace, the webhook and the software provider
    #[arg(long)]
    install: bool,
    /// Where the webhook listens
    #[arg(long, default_value = "127.0.0.1:9443", value_name = "ADDRESS")]
    webhook_listen: SocketAddr,
    /// Where the API server reaches the webhook [default: https:// and --webhook-listen]
    #[arg(long, value_name = "URL")]
    webhook_url: Option<axum::http::Uri>,
    /// Where /healthz and /readyz listen
    #[arg(long, default_value = "127.0.0.1:8081", value_name = "ADDRESS")]
    health_listen: SocketAddr,
    /// How long after a leader's last sign of life another replica takes over; at least 2s
    #[arg(long, env = "KEYWRIGHT_LEASE_DURATION", default_value = "15s", value_name = "DURATION")]
    lease_duration: Duration,
    #[command(flatten)]
    process: process::Options,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<()> {
    let lease_seconds = options.lease_duration.as_millis() / 1000;
    anyhow::ensure!((2..=3600).contains(&lease_seconds), "--lease-duration must be from 2s to 1h");
    options.process.start_logging()?;
    let stop = Stop::on_signal()?;
    let webhook = Listener::bind(options.webhook_listen, "--webhook-listen")?;
    let health = Listener::bind(options.health_listen, "--health-listen")?;
    let url = match options.webhook_url {
        Some(url) => url,
        None => format!("https://{}", webhook.address()?).parse()?,
    };
    let host = url.host().context("--webhook-url has no host")?.trim_matches(['[', ']']).to_owned();

    let config = connection.config().await?;
    let client = Client::try_from(config.clone())?;
    if options.install {
        install::apply(&client, &connection.operator_namespace, &url.to_string()).await?;
    }
    let world = World::new(client.clone(), &connection.operator_namespace).await?;
    let authority = Authority::new(world.clone());
    let tls = keywright_serve::tls_config(
        &authority,
        vec![host],
        options.process.certificate_lifetime.into(),
    )?;
    tokio::spawn(world.clone().follow(Watch::RENEWAL));
    tokio::spawn(authority.clone().follow());
    tokio::spawn(authority.clone().provide());
    tokio::spawn(keywright_webhook::keep_ca_bundle(client, authority.clone()));

    let readiness = {
        let (world, root, stop) = (world.clone(), authority.root(), stop.clone());
        Health::new(move || match () {
            () if stop.has_come() => Err("stopping"),
            () if world.current_at().is_none() => Err("still reading the cluster"),
            () if root.borrow().is_none() => Err("no certificate authority yet"),
            () => Ok(()),
        })
    };
    let admission = async {
        // A cold cache would refuse and warn wrongly.
        match stop.unless(world.synced()).await {
            Some(()) => {
                webhook
                    .serve(
                        keywright_webhook::router(world.clone()),
                        Some(tls),
                        stop.clone().comes(),
                    )
                    .await
            }
            None => Ok(()),
        }
    };
    let identity = format!(
        "{}-{}",
        std::env::var("HOSTNAME").unwrap_or_else(|_| "keywright".into()),
        &keywright_providers::random_id()[..8]
    );
    let settings = Settings { margins: options.process.margins(), instance: identity.clone() };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), identity, webhook = %url, health = %health.address()?, "starting");
    let election = Election { config, world: world.clone(), identity, lease_seconds };
    tokio::try_join!(
        election.run(stop.clone(), || keywright_controllers::run(world.clone(), settings.clone())),
        admission,
        health.serve(readiness.router(), None, stop.clone().comes()),
    )?;
    Ok(())
}
