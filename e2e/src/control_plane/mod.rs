mod etcd_faults;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Seek, SeekFrom},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, ensure};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::{Value, json};

pub use self::etcd_faults::SecondServer;
use crate::{Http, Process, free_port, output, relay, repository};

/// etcd, kube-apiserver and kube-controller-manager, with RBAC on.
pub struct Cluster {
    /// The files and logs of what is started against it.
    pub folder: PathBuf,
    /// Its own files and logs.
    home: PathBuf,
    /// How much of the audit log is about earlier users.
    audited_before: u64,
    /// Holds kubectl and the servers.
    pub tools: PathBuf,
    /// The administrator's kubeconfig.
    pub kubeconfig: PathBuf,
    /// The API server, as the administrator.
    pub api: Http,
    /// Added to the environment of each `keywright` that is started from now on.
    pub environment: BTreeMap<String, String>,
    /// The `keywright` that is started from now on, if it is not [`crate::binary`].
    pub program: Option<PathBuf>,
    /// etcd's own API, as JSON.
    pub etcd: Http,
    /// The API server, as ServiceAccounts reach it.
    pods_url: String,
    etcd_command: Command,
    api_server_command: Command,
    // Dropped in this order: an API server lingers if etcd goes first.
    controller_manager: Option<Process>,
    api_server: Option<Process>,
    etcd_process: Option<Process>,
}

impl Cluster {
    /// Starts a new one in an empty folder. `flags` are added to the API server's.
    pub fn start(folder: &Path, flags: &[&str]) -> anyhow::Result<Self> {
        let tools = tools(&[])?;
        let (ca, token) = write_credentials(folder)?;
        let file = |name: &str| folder.join(name).display().to_string();
        let (store, peer) = (
            format!("http://127.0.0.1:{}", free_port()),
            format!("http://127.0.0.1:{}", free_port()),
        );
        let mut etcd_command = go_program(&tools, "etcd");
        etcd_command
            .args(["--data-dir", &file("etcd"), "--unsafe-no-fsync", "--log-level=warn"])
            .args(["--listen-client-urls", &store, "--advertise-client-urls", &store])
            .args([
                "--listen-peer-urls",
                &peer,
                "--initial-advertise-peer-urls",
                &peer,
                "--initial-cluster",
                &format!("default={peer}"),
            ]);
        let mut etcd = Process::start(&mut etcd_command, folder, "etcd")?;
        let health = Http::new(&store, None)?;
        etcd.wait_until(|| health.get("/health")?.ok().map(drop))?;

        let port = free_port();
        let mut api_server_command = go_program(&tools, "kube-apiserver");
        api_server_command
            .args([
                "--etcd-servers",
                &store,
                "--bind-address=127.0.0.1",
                "--advertise-address=127.0.0.1",
                "--secure-port",
                &port.to_string(),
            ])
            .args([
                "--tls-cert-file",
                &file("server.crt"),
                "--tls-private-key-file",
                &file("server.key"),
            ])
            .args([
                "--token-auth-file",
                &file("tokens.csv"),
                "--authorization-mode=Node,RBAC",
                "--endpoint-reconciler-type=none",
            ])
            .args([
                "--service-account-issuer=https://kubernetes.default.svc",
                "--service-cluster-ip-range=10.96.0.0/16",
            ])
            .args([
                "--service-account-key-file",
                &file("accounts.key"),
                "--service-account-signing-key-file",
                &file("accounts.key"),
            ])
            .args([
                "--audit-policy-file",
                &file("audit-policy.json"),
                "--audit-log-path",
                &file("audit.log"),
            ])
            .args(flags);
        let url = format!("https://127.0.0.1:{port}");
        let api = Http::new(&url, Some(ca))?.with_token(&token);
        let kubeconfig = folder.join("kubeconfig");
        let mut cluster = Self {
            folder: folder.into(),
            home: folder.into(),
            audited_before: 0,
            tools,
            kubeconfig,
            api,
            etcd: health,
            pods_url: format!("https://127.0.0.1:{}", relay::port_to(port)?),
            api_server_command,
            controller_manager: None,
            api_server: None,
            etcd_process: Some(etcd),
            etcd_command,
            environment: BTreeMap::new(),
            program: None,
        };
        cluster.write_kubeconfig(&cluster.kubeconfig, &url, &token)?;
        cluster.start_api_server()?;

        let mut manager = go_program(&cluster.tools, "kube-controller-manager");
        manager
            .args([
                "--kubeconfig",
                &file("kubeconfig"),
                "--secure-port=0",
                "--leader-elect=false",
                "--kube-api-qps=500",
                "--kube-api-burst=500",
            ])
            .args([
                "--root-ca-file",
                &file("ca.crt"),
                "--service-account-private-key-file",
                &file("accounts.key"),
            ])
            .arg("--controllers=namespace,garbagecollector,serviceaccount,clusterrole-aggregation");
        cluster.controller_manager =
            Some(Process::start(&mut manager, folder, "kube-controller-manager")?);
        Ok(cluster)
    }

    /// Begins anew for another user: with its own folder, no variables and no writes counted.
    pub fn begin_in(&mut self, folder: &Path) -> anyhow::Result<()> {
        self.folder = folder.into();
        self.environment.clear();
        self.program = None;
        self.audited_before = fs::metadata(self.home.join("audit.log"))?.len();
        Ok(())
    }

    /// helm, as the administrator.
    pub fn helm(&self) -> anyhow::Result<Command> {
        let mut helm = Command::new(tools(&["helm"])?.join("helm"));
        helm.env("KUBECONFIG", &self.kubeconfig).current_dir(repository());
        Ok(helm)
    }

    /// Kills etcd. Its data stays.
    pub fn stop_etcd(&mut self) {
        self.etcd_process = None;
    }

    /// Starts etcd again, and waits until the API server has found it.
    pub fn start_etcd(&mut self) -> anyhow::Result<()> {
        let etcd =
            self.etcd_process.insert(Process::start(&mut self.etcd_command, &self.home, "etcd")?);
        etcd.wait_until(|| self.api.get("/api/v1/namespaces/default")?.ok().map(drop))
    }

    /// Starts both again.
    pub(crate) fn start_control_plane(&mut self) -> anyhow::Result<()> {
        self.etcd_process = Some(Process::start(&mut self.etcd_command, &self.home, "etcd")?);
        self.start_api_server()
    }

    /// How much processor time the API server has used.
    pub fn api_server_time(&self) -> anyhow::Result<std::time::Duration> {
        self.api_server.as_ref().context("the API server is stopped")?.cpu_time()
    }

    /// Kills the API server. Its data stays.
    pub fn stop_api_server(&mut self) {
        self.api_server = None;
    }

    /// Starts the API server, and waits until it is ready.
    pub fn start_api_server(&mut self) -> anyhow::Result<()> {
        let server = self.api_server.insert(Process::start(
            &mut self.api_server_command,
            &self.home,
            "kube-apiserver",
        )?);
        server.wait_until(|| {
            ["/readyz", "/api/v1/namespaces/default"]
                .iter()
                .try_for_each(|path| self.api.get(path)?.ok().map(drop))
        })
    }

    /// kubectl, as the administrator.
    pub fn kubectl(&self) -> Command {
        let mut kubectl = go_program(&self.tools, "kubectl");
        kubectl
            .env("KUBECONFIG", &self.kubeconfig)
            .env("KUBECACHEDIR", self.home.join("kubectl-cache"));
        kubectl
    }

    /// A token of a ServiceAccount. With no audience it is for the API server.
    pub fn token(
        &self,
        namespace: &str,
        account: &str,
        audiences: &[&str],
    ) -> anyhow::Result<String> {
        let request = json!({"spec": {"audiences": audiences, "expirationSeconds": 365 * 86_400}});
        let reply = self
            .api
            .post(
                &format!("/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token"),
                &request,
            )?
            .ok()?;
        reply["status"]["token"].as_str().map(str::to_owned).context("no token")
    }

    /// A kubeconfig that has only a ServiceAccount's rights.
    pub fn kubeconfig_of(&self, namespace: &str, account: &str) -> anyhow::Result<PathBuf> {
        let path = self.folder.join(format!("kubeconfig-{namespace}-{account}"));
        self.write_kubeconfig(&path, &self.pods_url, &self.token(namespace, account, &[])?)?;
        Ok(path)
    }

    /// The audit log's entry for each write that Keywright has tried, but for its Lease.
    pub fn writes(&self) -> anyhow::Result<Vec<Value>> {
        Ok(self.audit_log()?.lines().filter_map(|line| serde_json::from_str(line).ok()).collect())
    }

    /// How many of those there are.
    pub fn count_writes(&self) -> anyhow::Result<usize> {
        Ok(self.audit_log()?.lines().count())
    }

    fn audit_log(&self) -> anyhow::Result<String> {
        let mut log = File::open(self.home.join("audit.log"))?;
        log.seek(SeekFrom::Start(self.audited_before))?;
        Ok(io::read_to_string(log)?)
    }

    fn write_kubeconfig(&self, path: &Path, url: &str, token: &str) -> anyhow::Result<()> {
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": {"server": url, "certificate-authority": self.home.join("ca.crt")}}],
            "users": [{"name": "local", "user": {"token": token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "local"}}],
            "current-context": "local",
        });
        Ok(fs::write(path, config.to_string())?)
    }
}

/// For tests it trades memory for time. Benchmarks, which are release builds, keep Go's defaults.
fn go_program(tools: &Path, name: &str) -> Command {
    let mut command = Command::new(tools.join(name));
    if cfg!(debug_assertions) {
        command.env("GOGC", "300");
    }
    command
}

fn tools(programs: &[&str]) -> anyhow::Result<PathBuf> {
    let found = Command::new("bash")
        .arg(repository().join("e2e/cluster/tools.sh"))
        .args(programs)
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(found.status.success(), "the cluster's programs are missing");
    Ok(String::from_utf8(found.stdout)?.trim_end().into())
}

/// Returns the CA's DER and the administrator's token.
fn write_credentials(folder: &Path) -> anyhow::Result<(Vec<u8>, String)> {
    output(Command::new("chmod").arg("700").arg(folder), "")?;
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "local cluster");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
    let key = KeyPair::generate()?;
    let certificate =
        CertificateParams::new(["127.0.0.1".into(), "localhost".into()])?.signed_by(&key, &ca)?;
    let token = keywright_providers::random_id();
    let policy = json!({
        "apiVersion": "audit.k8s.io/v1",
        "kind": "Policy",
        "omitStages": ["RequestReceived"],
        "rules": [
            {"level": "None", "resources": [{"group": "coordination.k8s.io"}]},
            {
                "level": "Metadata",
                "userGroups": ["system:serviceaccounts:keywright-system"],
                "verbs": ["create", "update", "patch", "delete", "deletecollection"],
            },
        ],
    });
    for (name, contents) in [
        ("ca.crt", ca.pem()),
        ("server.crt", certificate.pem()),
        ("server.key", key.serialize_pem()),
        (
            "accounts.key",
            KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, rcgen::RsaKeySize::_2048)?
                .serialize_pem(),
        ),
        ("tokens.csv", format!("{token},admin,admin,system:masters\n")),
        ("audit-policy.json", policy.to_string()),
    ] {
        fs::write(folder.join(name), contents)?;
    }
    Ok((ca.der().to_vec(), token))
}
