//! `keywright signer`.

use std::{
    net::SocketAddr,
    num::{NonZeroU32, NonZeroUsize},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use clap::Args;
use keywright_cli::Connection;
use keywright_keys::Duration;
use keywright_serve::{Authority, Health, Listener, Log};
use keywright_signer::{Accounts, Settings, Signer};
use keywright_store::World;

use crate::{
    process::{self, Stop},
    tasks::Tasks,
};

#[derive(Args)]
pub(crate) struct Options {
    /// Where every route listens, with TLS
    #[arg(long, default_value = "127.0.0.1:8443", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Where only the public files listen, without TLS, for an Ingress
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    public_listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics listen
    #[arg(long, default_value = "127.0.0.1:8082", value_name = "ADDRESS")]
    health_listen: SocketAddr,
    /// A name or address for the certificate; may be repeated
    #[arg(long = "host", default_values = ["localhost", "127.0.0.1"], value_name = "NAME")]
    hosts: Vec<String>,
    /// Another URL that it is reached at; may be repeated. The transit API takes a token whose audience is such a URL, or https:// and a --host, alone or with the port 443 or that of --listen
    #[arg(long = "url", value_name = "URL", value_parser = https_url)]
    urls: Vec<String>,
    /// Requests a second that one caller may make of this replica; 0 is no limit
    #[arg(long, env = "KEYWRIGHT_RATE_LIMIT", default_value_t = 1000, value_name = "NUMBER")]
    rate_limit: u32,
    /// Connections on each listener; past that, the namespace that has the most loses its idlest
    #[arg(long, default_value_t = Listener::CONNECTIONS, value_name = "NUMBER")]
    max_connections: NonZeroUsize,
    /// How long a caller's token and permission are trusted before the API server is asked again
    #[arg(long, default_value = "10s", value_name = "DURATION")]
    auth_cache: Duration,
    /// How long the token of an account's login lives, from 1s to 24h
    #[arg(long, default_value = "15m", value_name = "DURATION", value_parser = login_lifetime)]
    login_lifetime: Duration,
    /// Answer 503 to a request whose audit line cannot be written, and not serve it without one
    #[arg(long, env = "KEYWRIGHT_REQUIRE_AUDIT")]
    require_audit: bool,
    /// Give out no private key, whatever a KeyObject's export.api says
    #[arg(long)]
    no_import_export: bool,
    /// How long a provider whose sealed keys cannot be opened keeps a new signer from being ready; 0s is not at all
    #[arg(long, env = "KEYWRIGHT_UNSEAL_WAIT", default_value = "15m", value_name = "DURATION")]
    unseal_wait: Duration,
    /// How often it reports the use of keys for data; 1s to 1h
    #[arg(long, env = "KEYWRIGHT_USAGE_INTERVAL", default_value = "1m", value_name = "DURATION", value_parser = usage_interval)]
    usage_interval: Duration,
    #[command(flatten)]
    process: process::Options,
}

pub(crate) async fn run(connection: &Connection, options: Options) -> anyhow::Result<()> {
    options.process.start_logging()?;
    let stop = Stop::on_signal()?;
    let api = Listener::bind(options.listen, "--listen")?.with_room_for(options.max_connections);
    let public = Listener::bind(options.public_listen, "--public-listen")?
        .with_room_for(options.max_connections);
    let health =
        Listener::bind(options.health_listen, "--health-listen")?.with_room_for(Listener::PROBES);

    let margins = options.process.margins();
    let client = connection.client().await?;
    let connect = process::when_reachable(async || {
        World::new(client.clone(), &connection.operator_namespace).await
    });
    let Some(world) = stop.unless(connect).await.transpose()? else { return Ok(()) };
    let mut registry = process::registry();
    let settings = Settings {
        margins,
        rate_limit: NonZeroU32::new(options.rate_limit),
        auth_cache: options.auth_cache.into(),
    };
    let authority = Authority::new(world.clone());
    let accounts = Accounts::new(world.clone(), authority.root(), margins, options.login_lifetime);
    let signer = Signer::new(world.clone(), accounts.clone(), settings, &mut registry);
    if options.require_audit {
        signer.require_audit(Log::of_process());
    }
    if options.no_import_export {
        signer.forbid_export();
    }
    signer.answer_to([options.urls, urls_of(&options.hosts, api.address()?.port())].concat());
    let tls = keywright_serve::tls_config(
        &authority,
        options.hosts,
        options.process.certificate_lifetime.into(),
    )?;
    let mut tasks = Tasks::default();
    tasks.spawn("follows the agents", keywright_agent::follow_agents(&world, &authority)?);
    tasks.spawn_all(signer.tasks(options.usage_interval));
    tasks.spawn("follows the authority", authority.clone().follow());
    tasks.spawn("follows the accounts", accounts.clone().follow());

    // This is asked only at the start. Later, all replicas would leave the Service at once.
    let is_unsealed = Arc::new(AtomicBool::new(false));
    tasks.spawn("opens the seals", {
        let (signer, is_unsealed) = (signer.clone(), is_unsealed.clone());
        async move {
            signer.open_seals(options.unseal_wait).await;
            is_unsealed.store(true, Relaxed);
            std::future::pending().await
        }
    });
    let (root, stopping, current) = (authority.root(), stop.clone(), signer.clone());
    let readiness = move || match () {
        () if stopping.has_come() => Err("stopping"),
        () if !current.is_current() || !accounts.is_current() || !current.has_reported() => {
            Err("not in touch with the API server, or far from its clock")
        }
        () if root.borrow().is_none() => {
            Err("no certificate authority yet; is the operator running?")
        }
        () if !is_unsealed.load(Relaxed) => {
            Err("sealed keys cannot be opened yet; see this signer's log, and --unseal-wait")
        }
        () => Ok(()),
    };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), fips_module = keywright_providers::has_fips_module(), api = %api.address()?, public = %public.address()?, health = %health.address()?, "starting");
    let serving = async {
        tokio::try_join!(
            api.serve(signer.router(), Some(tls), stop.clone().comes()),
            public.serve(signer.public_router(), None, stop.clone().comes()),
            health.serve(Health::new(readiness, registry).router(), None, stop.clone().comes()),
        )
    };
    tasks
        .during(async { anyhow::Ok((serving.await, signer.finish_reporting().await).0?) })
        .await
        .map(drop)
}

fn urls_of(hosts: &[String], port: u16) -> Vec<String> {
    let urls = |host: &String| {
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        [String::new(), ":443".into(), format!(":{port}")].map(|it| format!("https://{host}{it}"))
    };
    hosts.iter().flat_map(urls).collect()
}

fn https_url(text: &str) -> Result<String, &'static str> {
    text.starts_with("https://").then(|| text.to_owned()).ok_or("it must start with https://")
}

fn login_lifetime(text: &str) -> Result<Duration, String> {
    let lifetime = text.parse::<Duration>().map_err(|problem| problem.message)?;
    let is_allowed = (Duration::seconds(1)..=Duration::hours(24)).contains(&lifetime);
    is_allowed.then_some(lifetime).ok_or_else(|| "give 1s to 24h".into())
}

fn usage_interval(text: &str) -> Result<Duration, String> {
    let interval = text.parse::<Duration>().map_err(|problem| problem.message)?;
    let is_allowed = (Duration::seconds(1)..=Duration::hours(1)).contains(&interval);
    is_allowed.then_some(interval).ok_or_else(|| "give 1s to 1h".into())
}
