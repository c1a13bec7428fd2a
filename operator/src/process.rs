//! What every long-running command shares: logs, margins and signals.

use std::{io::IsTerminal, time::Instant};

use clap::{Args, ValueEnum};
use keywright_keys::{Duration, Margins};
use keywright_serve::Log;
use keywright_store::{Error, api};
use prometheus_client::{metrics::info::Info, registry::Registry};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
};
use tracing_subscriber::{
    EnvFilter, Layer, filter::filter_fn, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

#[derive(Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The most that any two clocks differ; added to every wait
    #[arg(long, env = "KEYWRIGHT_CLOCK_SKEW", default_value = "60s", value_name = "DURATION")]
    clock_skew: Duration,
    /// How long a signer that is cut off from the API server goes on signing; added to retention
    #[arg(long, env = "KEYWRIGHT_SIGNER_STALENESS", default_value = "5m", value_name = "DURATION", value_parser = at_least_a_second)]
    signer_staleness: Duration,
    /// How long a change to an exported Secret takes to reach a pod's mount
    #[arg(long, env = "KEYWRIGHT_MOUNT_LAG", default_value = "2m", value_name = "DURATION")]
    mount_lag: Duration,
    /// How long each TLS certificate lasts; it is renewed halfway
    #[arg(long, default_value = "30d", value_name = "DURATION", value_parser = at_least_a_second)]
    pub certificate_lifetime: Duration,
    #[command(flatten)]
    logs: Logs,
}

#[derive(Args)]
pub(crate) struct Logs {
    /// How logs are written to standard error
    #[arg(long, env = "KEYWRIGHT_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// error, warn, info or debug, or a filter such as keywright_controllers=debug
    #[arg(long, env = "KEYWRIGHT_LOG", default_value = "info", value_name = "FILTER")]
    log_level: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl Options {
    pub(crate) fn margins(&self) -> Margins {
        Margins {
            clock_skew: self.clock_skew,
            signer_staleness: self.signer_staleness,
            mount_lag: self.mount_lag,
        }
    }

    pub(crate) fn start_logging(&self) -> anyhow::Result<()> {
        self.logs.start()
    }
}

/// The metrics that every process has.
pub(crate) fn registry() -> Registry {
    let (mut registry, fips) = (Registry::default(), keywright_providers::has_fips_module());
    let labels = [("version", env!("CARGO_PKG_VERSION").to_owned()), ("fips", fips.to_string())];
    registry.register(
        "keywright_build",
        "Its version, and whether it runs on the FIPS module",
        Info::new(labels),
    );
    registry
}

impl Logs {
    pub(crate) fn start(&self) -> anyhow::Result<()> {
        let level = EnvFilter::try_new(format!(
            "{}=info,{}",
            keywright_signer::AUDIT_TARGET,
            self.log_level
        ))
        .map_err(|error| anyhow::anyhow!("--log-level: {error}"))?;
        let writer = std::thread::Builder::new().name("log".into());
        writer.spawn(|| Log::of_process().write_to(std::io::stderr()))?;
        let lines = fmt::layer().with_writer(Log::of_process).with_target(false);
        let lines = match self.log_format {
            LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        // Libraries log the bodies that they cannot parse, and those may be Secrets.
        let ours = filter_fn(|metadata| {
            ["keywright", "kube_lease_manager"]
                .iter()
                .any(|name| metadata.target().starts_with(name))
        });
        tracing_subscriber::registry().with(level).with(lines.with_filter(ours)).try_init()?;
        // The usual hook writes by itself, so with a blocked output a task would never finish dying.
        std::panic::set_hook(Box::new(|panic| {
            tracing::error!(backtrace = %std::backtrace::Backtrace::capture(), "{panic}");
        }));
        Ok(())
    }
}

/// SIGTERM or SIGINT, for all who wait for it.
#[derive(Clone)]
pub(crate) struct Stop(watch::Receiver<bool>);

impl Stop {
    pub(crate) fn on_signal() -> anyhow::Result<Self> {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let (sender, receiver) = watch::channel(false);
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            tracing::info!("stopping");
            sender.send_replace(true);
        });
        Ok(Self(receiver))
    }

    pub(crate) fn has_come(&self) -> bool {
        *self.0.borrow()
    }

    pub(crate) async fn comes(mut self) {
        // The sender goes only after it has said so.
        let _ = self.0.wait_for(|stopped| *stopped).await;
    }

    /// Runs `work` unless the stop comes first.
    pub(crate) async fn unless<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            () = self.clone().comes() => None,
            done = work => Some(done),
        }
    }
}

/// Gives an API server that is busy or starting a minute, before the process gives up.
pub(crate) async fn when_reachable<T>(
    attempt: impl AsyncFn() -> Result<T, Error>,
) -> Result<T, Error> {
    let (began, mut delays) = (Instant::now(), api::backoff(std::time::Duration::from_secs(5)));
    loop {
        match attempt().await {
            Err(error @ (Error::Unreachable(_) | Error::Refused { code: 429 | 500.., .. }))
                if began.elapsed().as_secs() < 60 =>
            {
                tracing::warn!(%error, "waiting for the API server");
                tokio::time::sleep(delays.next().unwrap_or_default()).await;
            }
            result => return result,
        }
    }
}

fn at_least_a_second(text: &str) -> Result<Duration, String> {
    let duration: Duration =
        text.parse().map_err(|problem: keywright_keys::Problem| problem.message)?;
    if duration < Duration::seconds(1) { Err("the least is 1s".into()) } else { Ok(duration) }
}
