//! Agents on a control plane that has no kubelet. Their Nodes and Pods are only objects.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Context;
use keywright_test_backends::{
    Account,
    modules::Module,
    piv::{self, Piv},
    smartcardhsm::SmartCardHsm,
    softhsm::{self, SoftHsm},
    swtpm::Swtpm,
};
use serde_json::json;

use crate::{Cluster, Http, Process, binary, free_port, output, patiently, repository};

/// The device backends that have an emulator.
pub const DEVICES: [&str; 3] = ["pkcs11", "tpm2", "yubikey"];

/// `keywright agent` on a node of its own.
pub struct Agent {
    /// The process, while it runs.
    pub process: Option<Process>,
    /// Where callers reach it.
    pub address: String,
    /// The file that holds its pod's token.
    pub token_file: PathBuf,
    command: Command,
    health: Http,
    folder: PathBuf,
    name: String,
}

impl Agent {
    /// Gives it a SoftHSM2, as the module `softhsm`.
    pub fn with_hsm(mut self, hsm: &SoftHsm) -> anyhow::Result<Self> {
        let flag = format!("--pkcs11-module=softhsm={}", softhsm::module()?.display());
        self.command.arg(flag).envs([hsm.environment()]);
        Ok(self)
    }

    /// Gives it a TPM.
    pub fn with_tpm(mut self, tpm: &Swtpm) -> Self {
        self.command.args(["--tpm", &tpm.tcti()]);
        self
    }

    /// Gives it a virtual card's pcscd.
    pub fn with_card(mut self, card: &Piv) -> Self {
        self.command.arg("--yubikeys").envs([card.environment()]);
        self
    }

    /// Gives it a SmartCard-HSM's pcscd, and OpenSC as the manual sets it up.
    pub fn with_smartcardhsm(mut self, card: &SmartCardHsm) -> Self {
        let module = format!("/usr/lib/{}-linux-gnu/opensc-pkcs11.so", std::env::consts::ARCH);
        self.command.args(["--smartcardhsm-module", &module]).envs([card.environment()]);
        self.command.env("OPENSC_CONF", repository().join("docs/backends/opensc.conf"));
        self
    }

    /// Gives it any PKCS#11 module, under the name that [`device_account`] has.
    pub fn with_module(mut self, module: &Module) -> Self {
        self.command.arg(format!("--pkcs11-module=softhsm={}", module.path.display()));
        self.command.envs(module.environment.clone());
        self
    }

    /// Starts it as the first release's chart does, whose operator shows no token.
    pub fn trusting_every_caller(mut self) -> Self {
        self.command.env_remove(CLUSTER_KEYS);
        self
    }

    /// Has it run another `keywright` from its next start on.
    pub fn use_program(&mut self, program: &Path) {
        let mut command = Command::new(program);
        command.args(self.command.get_args());
        command.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        self.command = command;
    }

    /// Kills it if it runs, starts it, and waits until it is ready.
    pub fn restart(&mut self) -> anyhow::Result<()> {
        self.process = None;
        let started = Process::start(&mut self.command, &self.folder, &self.name)?;
        self.process.insert(started).wait_until(|| self.health.get("/readyz")?.ok().map(drop))
    }

    /// The same, for a new one.
    pub fn started(mut self) -> anyhow::Result<Self> {
        self.restart().map(|()| self)
    }
}

impl Cluster {
    /// An agent with a Node and a Pod, and with no device yet. The operator must have run.
    pub fn agent(&self, node: &str) -> anyhow::Result<Agent> {
        let mut helm = self.helm()?;
        helm.args(["template", "keywright"]).arg("charts/keywright");
        helm.args(["-n", "keywright-system", "--show-only", "templates/rbac-agent.yaml"]);
        helm.args(["--set", "agent.enabled=true,agent.yubikeys=true"]);
        let roles = output(&mut helm, "")?;
        output(self.kubectl().args(["apply", "-f", "-"]), &roles)?;

        let (name, port) = (format!("agent-{node}"), free_port());
        let labels = json!({"kubernetes.io/hostname": node});
        self.api
            .post("/api/v1/nodes", &json!({"metadata": {"name": node, "labels": labels}}))?
            .ok()?;
        let (ca_file, token_file) =
            (self.folder.join(format!("{name}.ca")), self.folder.join(format!("{name}.token")));
        fs::write(&token_file, self.place_pod(&name, node, port)?)?;
        let ca = patiently(|| self.api.get(&format!("{SYSTEM}/configmaps/keywright-ca"))?.ok())?;
        fs::write(&ca_file, ca["data"]["ca.crt"].as_str().context("no ca.crt")?)?;

        let [address, health] = [port, free_port()].map(|port| format!("127.0.0.1:{port}"));
        let mut command = Command::new(binary()?);
        command.args(["agent", "--listen", &address, "--health-listen", &health]);
        command.arg("--ca-file").arg(ca_file).arg("--token-file").arg(&token_file);
        let keys_file = self.folder.join(format!("{name}.cluster-keys"));
        fs::write(&keys_file, self.api.get("/openid/v1/jwks")?.text)?;
        command.env(CLUSTER_KEYS, keys_file);
        let (health, folder) = (Http::new(&format!("http://{health}"), None)?, self.folder.clone());
        Ok(Agent { process: None, address, token_file, command, health, folder, name })
    }

    /// For `make up`: leaves an agent running with those of [`DEVICES`] that are among `backends`,
    /// and waits until each has a KeyProvider of its name that is ready.
    pub fn start_devices(&self, backends: &[&str]) -> anyhow::Result<()> {
        let wanted: Vec<&str> = DEVICES.into_iter().filter(|it| backends.contains(it)).collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let (mut agent, pids) = (self.agent("local")?, self.folder.join("pids"));
        for &backend in &wanted {
            let folder = self.folder.join(backend);
            agent = match backend {
                "pkcs11" => agent.with_hsm(&SoftHsm::create(&folder, &[TOKEN_LABEL])?)?,
                "tpm2" => {
                    let tpm = Swtpm::start_in(&folder)?;
                    let agent = agent.with_tpm(&tpm);
                    tpm.leave_running(&pids).map(|()| agent)?
                }
                _ => {
                    let card = Piv::start_in(&folder, CARD_SERIAL)?;
                    let agent = agent.with_card(&card);
                    card.leave_running(&pids).map(|()| agent)?
                }
            };
        }
        std::mem::forget(agent.started()?);
        for backend in wanted {
            self.apply_provider(backend, &device_account(backend))?;
            let wait = ["wait", "--for=condition=Ready", "--timeout=60s", "keyprovider", backend];
            output(self.kubectl().args(wait), "")?;
        }
        Ok(())
    }

    /// Does a kubelet's part, and returns the pod's token.
    fn place_pod(&self, name: &str, node: &str, port: u16) -> anyhow::Result<String> {
        let labels =
            json!({"app.kubernetes.io/name": "keywright", "app.kubernetes.io/component": "agent"});
        let ports = json!([{"name": "agent", "containerPort": port}]);
        let spec = json!({
            "nodeName": node,
            "serviceAccountName": "keywright-agent",
            "terminationGracePeriodSeconds": 0,
            "containers": [{"name": "agent", "image": "keywright", "ports": ports}],
        });
        let pod = json!({"metadata": {"name": name, "labels": labels}, "spec": spec});
        patiently(|| self.api.post(&format!("{SYSTEM}/pods"), &pod)?.ok())?;
        let status = json!({"status": {"phase": "Running", "podIP": "127.0.0.1"}});
        self.api.patch(&format!("{SYSTEM}/pods/{name}/status"), &status)?.ok()?;
        let request = json!({"spec": {
            "audiences": ["keywright-agent"],
            "expirationSeconds": 365 * 86_400,
            "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": name},
        }});
        let path = format!("{SYSTEM}/serviceaccounts/keywright-agent/token");
        let reply = self.api.post(&path, &request)?.ok()?;
        reply["status"]["token"].as_str().map(str::to_owned).context("no token")
    }
}

/// The label of the tokens that [`device_account`] names.
pub const TOKEN_LABEL: &str = "keywright";
/// The serial number of the card that it names.
pub const CARD_SERIAL: u32 = 10_000_001;

/// The KeyProvider and the Secret for one of [`DEVICES`].
pub fn device_account(backend: &str) -> Account {
    let pin = json!({"name": format!("{backend}-credentials"), "key": "pin"});
    let slots: Vec<String> = (0x82..=0x95).map(|slot| format!("{slot:x}")).collect();
    let (settings, secret) = match backend {
        "pkcs11" => (
            json!({"module": "softhsm", "tokenLabel": TOKEN_LABEL, "pinSecretRef": pin}),
            vec![("pin", softhsm::PIN)],
        ),
        "yubikey" => (
            json!({"serials": [CARD_SERIAL.to_string()], "slots": slots, "pinSecretRef": pin}),
            vec![("pin", piv::PIN), ("managementKey", piv::MANAGEMENT_KEY)],
        ),
        _ => (json!({}), Vec::new()),
    };
    Account {
        spec: json!({"backend": backend, backend: settings}),
        secret: secret.into_iter().map(|(key, value)| (key.into(), value.into())).collect(),
        environment: Default::default(),
    }
}

const CLUSTER_KEYS: &str = "KEYWRIGHT_CLUSTER_KEYS_FILE";
const SYSTEM: &str = "/api/v1/namespaces/keywright-system";
