//! The processes of a soak: two operators, two signers, two agents and their backends.

use std::path::Path;

use anyhow::{Context, ensure};
use keywright_test_backends::{BACKENDS, Server, softhsm::SoftHsm, swtpm::Swtpm};
use serde_json::json;

use super::{CLOCK_SKEW, LEASE};
use crate::{
    Agent, Cluster, Http, Operator, Ports, Process, SecondServer, Signer, TOKEN_LABEL,
    device_account, free_port, patiently,
};

pub(super) struct Stage {
    pub operators: [Option<Operator>; 2],
    pub signers: [Option<Signer>; 2],
    pub backends: Vec<(&'static str, Server)>,
    pub bucket: Server,
    pub nodes: Vec<Node>,
    pub cluster: Cluster,
    /// The signers', in seconds.
    pub staleness: u64,
    ports: [Ports; 2],
}

pub(super) struct Node {
    pub agent: Agent,
    hsm: SoftHsm,
    _tpm: Swtpm,
}

pub(super) const STORE: &str = "public";

/// A card has too few slots for keys that rotate this often.
pub(super) const DEVICES: [&str; 2] = ["pkcs11", "tpm2"];

impl Stage {
    pub(super) fn start(folder: &Path, staleness: u64) -> anyhow::Result<Self> {
        let cluster = Cluster::start(folder, &[])?;
        let mut stage = Self {
            operators: [None, None],
            signers: [None, None],
            backends: Vec::new(),
            bucket: Server::start("s3")?,
            nodes: Vec::new(),
            ports: [cluster.install()?, Ports { webhook: free_port(), signer: free_port() }],
            cluster,
            staleness,
        };
        for replica in 0..2 {
            stage.start_operator(replica)?;
            stage.start_signer(replica)?;
        }
        for backend in BACKENDS {
            let server = Server::start(backend)?;
            let mut account = server.access.account.clone();
            account.spec["checkEvery"] = json!("10s");
            stage.cluster.apply_provider(backend, &account)?;
            stage.backends.push((backend, server));
        }
        let mut account = stage.bucket.access.account.clone();
        account.spec["maxAge"] = json!("1s");
        stage.cluster.apply_store(STORE, "s3", &account)?;
        for name in ["one", "two"] {
            let (hsm, tpm) =
                (SoftHsm::create(&folder.join(name), &[TOKEN_LABEL])?, Swtpm::start()?);
            let agent = stage.cluster.agent(name)?.with_hsm(&hsm)?.with_tpm(&tpm).started()?;
            stage.nodes.push(Node { agent, hsm, _tpm: tpm });
        }
        for backend in DEVICES {
            let mut account = device_account(backend);
            account.spec["checkEvery"] = json!("10s");
            stage.cluster.apply_provider(backend, &account)?;
            patiently(|| {
                let path = format!("/apis/keywright.dev/v1/keyproviders/{backend}");
                let status = stage.cluster.api.get(&path)?.ok()?["status"].take();
                let is_ready = |node: usize| status["devices"][node]["ready"] == true;
                ensure!(is_ready(0) && is_ready(1), "a device is not ready: {status}");
                Ok(())
            })?;
        }
        Ok(stage)
    }

    /// Reads the store as a verifier does.
    pub(super) fn public(&self) -> anyhow::Result<Http> {
        let spec = &self.bucket.access.account.spec;
        let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
        Http::trusting(&text(&spec["publicURL"]), &text(&spec["s3"]["caBundle"]))
    }

    /// The names of the keys that each provider's backend has. A TPM keeps none.
    pub(super) fn live_keys(&self) -> anyhow::Result<Vec<(&'static str, Vec<String>)>> {
        let mut on_hsms = Vec::new();
        for node in &self.nodes {
            for class in ["privkey", "secrkey"] {
                let listing = node.hsm.tool(TOKEN_LABEL, &["--list-objects", "--type", class])?;
                let labels = listing.lines().filter_map(|line| line.trim().strip_prefix("label:"));
                on_hsms.extend(labels.map(|label| label.trim().to_owned()));
            }
        }
        let remote = self.backends.iter().map(|(name, server)| Ok((*name, server.live_keys()?)));
        remote.chain([Ok(("pkcs11", on_hsms))]).collect()
    }

    pub(super) fn start_operator(&mut self, replica: usize) -> anyhow::Result<()> {
        let name = format!("operator-{replica}");
        let [skew, staleness] = self.prepare(&name)?;
        // Both must name the same signer, or each new leader would rewrite every keywright-ca.
        let ports = Ports { signer: self.ports[0].signer, ..self.ports[replica] };
        let flags = [&*skew, &staleness, &format!("--lease-duration={LEASE}s")];
        self.operators[replica] = Some(self.cluster.start_operator(&name, ports, &flags)?);
        Ok(())
    }

    pub(super) fn start_signer(&mut self, replica: usize) -> anyhow::Result<()> {
        let name = format!("signer-{replica}");
        let [skew, staleness] = self.prepare(&name)?;
        let port = self.ports[replica].signer;
        self.signers[replica] =
            Some(self.cluster.start_signer(&name, port, &[&skew, &staleness])?);
        Ok(())
    }

    /// The second replica of each kind. No fault kills those, so that a leak has time to show.
    pub(super) fn survivors(&self) -> anyhow::Result<[(&'static str, &Process); 3]> {
        Ok([
            ("operator", &self.operators[1].as_ref().context("gone")?.process),
            ("signer", &self.signers[1].as_ref().context("gone")?.process),
            ("agent", self.nodes[1].agent.process.as_ref().context("gone")?),
        ])
    }

    /// The replica that runs the controllers, or the first.
    pub(super) fn leader(&self) -> usize {
        let leads =
            |operator: &Operator| operator.metric("keywright_leader").is_ok_and(|flag| flag > 0.0);
        usize::from(self.operators[1].as_ref().is_some_and(leads))
    }

    /// Puts a signer behind another API server, until it is next started.
    pub(super) fn move_signer(&mut self, replica: usize, to: &SecondServer) -> anyhow::Result<()> {
        let name = format!("signer-{replica}");
        let ([skew, staleness], port) = (self.prepare(&name)?, self.ports[replica].signer);
        self.signers[replica] = None;
        let signer = self.cluster.start_signer_behind(to, &name, port, &[&skew, &staleness])?;
        self.signers[replica] = Some(signer);
        Ok(())
    }

    /// Gives the next process a clock of its own, and returns its margins as flags.
    fn prepare(&mut self, name: &str) -> anyhow::Result<[String; 2]> {
        self.cluster.use_clock(name)?;
        Ok([
            format!("--clock-skew={CLOCK_SKEW}s"),
            format!("--signer-staleness={}s", self.staleness),
        ])
    }
}
