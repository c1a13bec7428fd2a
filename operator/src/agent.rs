//! `keywright agent`.

use std::{net::SocketAddr, path::PathBuf};

use clap::Args;
use keywright_agent::Agent;
use keywright_devices::Allowlist;
use keywright_serve::{Health, Listener};

use crate::process::{self, Logs, Stop};

#[derive(Args)]
pub(crate) struct Options {
    /// Where the operator and the signer reach it
    #[arg(long, default_value = "127.0.0.1:7443", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics listen
    #[arg(long, default_value = "127.0.0.1:8083", value_name = "ADDRESS")]
    health_listen: SocketAddr,
    /// ca.crt of the ConfigMap keywright-ca, by which it knows its callers
    #[arg(long, value_name = "FILE")]
    ca_file: PathBuf,
    /// Its pod's token with the audience keywright-agent, by which they know it
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// jwks.json of the ConfigMap keywright-cluster-keys. With it, only the operator may make, adopt and destroy keys
    #[arg(long, env = "KEYWRIGHT_CLUSTER_KEYS_FILE", value_name = "FILE")]
    cluster_keys_file: Option<PathBuf>,
    /// A PKCS#11 module to load, and the name that KeyProviders know it by; may be repeated
    #[arg(long = "pkcs11-module", value_name = "NAME=FILE", value_parser = module)]
    pkcs11_modules: Vec<(String, PathBuf)>,
    /// The PKCS#11 module that reaches SmartCard-HSMs
    #[arg(long, value_name = "FILE")]
    smartcardhsm_module: Option<PathBuf>,
    /// A TPM to offer, such as device:/dev/tpmrm0; may be repeated
    #[arg(long = "tpm", value_name = "TCTI")]
    tpms: Vec<String>,
    /// Offer the YubiKeys that pcscd has
    #[arg(long)]
    yubikeys: bool,
    #[command(flatten)]
    logs: Logs,
}

pub(crate) async fn run(options: Options) -> anyhow::Result<()> {
    let Options { pkcs11_modules, smartcardhsm_module, tpms, yubikeys, .. } = options;
    options.logs.start()?;
    let stop = Stop::on_signal()?;
    let allowlist = Allowlist { pkcs11_modules, smartcardhsm_module, tpms, yubikeys };
    let drivers = keywright_devices::drivers(&allowlist)?;
    anyhow::ensure!(
        !drivers.is_empty(),
        "there is nothing to offer; give --pkcs11-module, --smartcardhsm-module, --tpm or --yubikeys"
    );
    let api = Listener::bind(options.listen, "--listen")?;
    let health =
        Listener::bind(options.health_listen, "--health-listen")?.with_room_for(Listener::PROBES);
    let agent = Agent::start(drivers, options.ca_file, options.token_file)?;
    match options.cluster_keys_file {
        Some(file) => agent.know_operator_by(file),
        None => tracing::warn!("without --cluster-keys-file, a signer may destroy keys"),
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), fips_module = keywright_providers::has_fips_module(), api = %api.address()?, health = %health.address()?, "starting");
    let readiness = {
        let agent = agent.clone();
        move || agent.readiness()
    };
    tokio::try_join!(
        agent.serve(api, stop.clone().comes()),
        health.serve(Health::new(readiness, process::registry()).router(), None, stop.comes()),
    )?;
    Ok(())
}

fn module(text: &str) -> Result<(String, PathBuf), &'static str> {
    let parts = text.split_once('=').map(|(name, file)| (name.to_owned(), PathBuf::from(file)));
    parts
        .filter(|(name, file)| !name.is_empty() && file.is_absolute())
        .ok_or("write it like softhsm=/usr/lib/softhsm/libsofthsm2.so, with an absolute path")
}
