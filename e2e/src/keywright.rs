//! Keywright's own processes, each under its own ServiceAccount.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, ensure};
use serde_json::json;

use crate::{Cluster, Http, Process, free_port, output, patiently, repository};

/// A running `keywright operator`.
pub struct Operator {
    /// The process.
    pub process: Process,
    /// Its health endpoints.
    pub health: Http,
    /// Their host and port.
    pub health_address: String,
}

impl Operator {
    /// The value of one series of its metrics. A missing series is an error.
    pub fn metric(&self, series: &str) -> anyhow::Result<f64> {
        self.metric_so_far(series)?.with_context(|| format!("there is no series {series}"))
    }

    /// The same, for a series that appears when its first item is counted.
    pub(crate) fn metric_so_far(&self, series: &str) -> anyhow::Result<Option<f64>> {
        let metrics = self.health.get("/metrics")?.text;
        Ok(metrics.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok()))
    }
}

/// A running `keywright signer`.
pub struct Signer {
    /// The process.
    pub process: Process,
    /// The base URL of every route.
    pub url: String,
    /// The base URL of the public listener.
    pub public_url: String,
    /// The file that holds its CA.
    pub ca: PathBuf,
    /// Every route, with no token.
    pub api: Http,
    /// Its health endpoints.
    pub health: Http,
    /// Their host and port.
    pub health_address: String,
}

/// Where the API server and the CLI look for Keywright.
#[derive(Clone, Copy)]
pub struct Ports {
    /// The webhook's.
    pub webhook: u16,
    /// The signer's.
    pub signer: u16,
}

impl Ports {
    /// Two that are free.
    pub fn free() -> Self {
        Self { webhook: free_port(), signer: free_port() }
    }
}

/// The `keywright` that was built with this program, or the one that `KEYWRIGHT_BIN` names.
pub fn binary() -> anyhow::Result<PathBuf> {
    if let Some(path) = std::env::var_os("KEYWRIGHT_BIN") {
        return Ok(path.into());
    }
    let here = std::env::current_exe()?;
    let found = here
        .ancestors()
        .skip(1)
        .take(2)
        .map(|folder| folder.join("keywright"))
        .find(|path| path.is_file());
    found.context("keywright is not built; run: cargo build")
}

impl Cluster {
    /// `keywright`, as the administrator.
    pub fn keywright(&self) -> anyhow::Result<Command> {
        Ok(self.keywright_at(&self.program.clone().map_or_else(binary, Ok)?))
    }

    /// The same, by another build.
    pub fn keywright_at(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("KEYWRIGHT_"))
        {
            command.env_remove(name);
        }
        command.env("KEYWRIGHT_LOGIN", self.folder.join("login.json"));
        command.env("KUBECONFIG", &self.kubeconfig).envs(&self.environment);
        command
    }

    /// Installs the CRDs and roles, and returns the ports to start Keywright at.
    pub fn install(&self) -> anyhow::Result<Ports> {
        let ports = Ports::free();
        output(
            self.keywright()?.args([
                "install",
                "--webhook-url",
                &format!("https://127.0.0.1:{}", ports.webhook),
            ]),
            "",
        )?;
        output(
            self.kubectl().args(["apply", "-f"]).arg(repository().join("deploy/rbac.yaml")),
            "",
        )?;
        Ok(ports)
    }

    /// Starts an operator with margins of a second, and waits until it is ready.
    pub fn start_operator(
        &self,
        name: &str,
        ports: Ports,
        flags: &[&str],
    ) -> anyhow::Result<Operator> {
        let health = format!("127.0.0.1:{}", free_port());
        let mut command = self.keywright()?;
        command
            .args(["operator", "--kubeconfig"])
            .arg(self.kubeconfig_of("keywright-system", "keywright-operator")?)
            .args([
                "--health-listen",
                &health,
                "--webhook-listen",
                &format!("127.0.0.1:{}", ports.webhook),
            ])
            .args(["--signer-url", &format!("https://127.0.0.1:{}", ports.signer)])
            .envs(MARGINS)
            .env("KEYWRIGHT_LEASE_DURATION", "4s")
            .args(flags);
        let (health_address, health) =
            (health.clone(), Http::new(&format!("http://{health}"), None)?);
        let mut process = Process::start(&mut command, &self.folder, name)?;
        process.wait_until(|| health.get("/readyz")?.ok().map(drop))?;
        Ok(Operator { process, health, health_address })
    }

    /// Starts a signer with the same margins, and waits until it is ready.
    pub fn start_signer(&self, name: &str, port: u16, flags: &[&str]) -> anyhow::Result<Signer> {
        let mut signer = self.start_unready_signer(name, port, flags)?;
        signer.process.wait_until(|| signer.health.get("/readyz")?.ok().map(drop))?;
        Ok(signer)
    }

    /// The same, and waits only until it listens.
    pub fn start_unready_signer(
        &self,
        name: &str,
        port: u16,
        flags: &[&str],
    ) -> anyhow::Result<Signer> {
        let [listen, public, health] =
            [port, free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
        let mut command = self.keywright()?;
        command
            .args(["signer", "--kubeconfig"])
            .arg(self.kubeconfig_of("keywright-system", "keywright-signer")?)
            .args(["--listen", &listen, "--public-listen", &public, "--health-listen", &health])
            .envs(MARGINS)
            .args(flags);
        let (health_address, health) =
            (health.clone(), Http::new(&format!("http://{health}"), None)?);
        let mut process = Process::start(&mut command, &self.folder, name)?;
        process.wait_until(|| health.get("/healthz")?.ok().map(drop))?;

        let published = patiently(|| {
            self.api.get("/api/v1/namespaces/keywright-system/configmaps/keywright-ca")?.ok()
        })?;
        let (pem, ca) = (
            published["data"]["ca.crt"].as_str().context("no ca.crt")?,
            self.folder.join("keywright-ca.crt"),
        );
        std::fs::write(&ca, pem)?;
        let url = format!("https://{listen}");
        Ok(Signer {
            process,
            api: Http::trusting(&url, pem)?,
            url,
            public_url: format!("http://{public}"),
            ca,
            health,
            health_address,
        })
    }

    /// Waits until the API server asks the webhook and the controllers run.
    pub fn wait_for_operator(&self) -> anyhow::Result<()> {
        let mismatched = json!({
            "apiVersion": "keywright.dev/v1",
            "kind": "KeyObject",
            "metadata": {"name": "probe"},
            "spec": {"keyID": "vault:probe", "providerRef": {"name": "software"}, "keys": [{"algorithm": "ES256"}]},
        });
        patiently(|| {
            let reply = self.api.post(
                "/apis/keywright.dev/v1/namespaces/default/keyobjects?dryRun=All",
                &mismatched,
            )?;
            ensure!(
                reply.text.contains("BackendMismatch"),
                "the webhook is not in effect: {}",
                reply.text
            );
            let provider = self.api.get("/apis/keywright.dev/v1/keyproviders/software")?.ok()?;
            ensure!(
                provider["status"]["conditions"][0]["status"] == "True",
                "the software provider is not ready: {provider}"
            );
            Ok(())
        })
    }
}

const MARGINS: [(&str, &str); 3] = [
    ("KEYWRIGHT_CLOCK_SKEW", "500ms"),
    ("KEYWRIGHT_SIGNER_STALENESS", "3s"),
    ("KEYWRIGHT_MOUNT_LAG", "1s"),
];
