//! Flux's own kustomize-controller. In place of source-controller, each commit is a tarball that is
//! served on loopback and named in a GitRepository's status.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    path::PathBuf,
    sync::atomic::{AtomicU32, Ordering},
};

use aws_lc_rs::digest::{SHA256, digest};
use keywright_e2e::{Process, free_port, repository};
use keywright_keys::hex;

use super::*;

/// One Kustomization, with `prune` and `wait`, of one repository.
pub struct Flux<'a> {
    lab: &'a Lab,
    controller: Process,
    url: String,
}

/// The folder with `kustomize-controller` and `health`.
pub fn gitops_tools() -> PathBuf {
    let script = repository().join("e2e/gitops/tools.sh");
    output(Command::new("bash").arg(script), "").unwrap().trim().into()
}

impl<'a> Flux<'a> {
    /// Objects that name no namespace go to `namespace`, if it is given.
    pub fn start(lab: &'a Lab, namespace: Option<&str>) -> Self {
        Self::start_with(lab, namespace, |_, _| {})
    }

    /// `adjust` may change the controller's command and the Kustomization's spec.
    pub fn start_with(
        lab: &'a Lab,
        namespace: Option<&str>,
        adjust: impl FnOnce(&mut Command, &mut Value),
    ) -> Self {
        let (tools, home) = (gitops_tools(), lab.namespace("flux-system"));
        let sources = [
            ("GitRepository", "gitrepositories"),
            ("OCIRepository", "ocirepositories"),
            ("Bucket", "buckets"),
        ];
        let definitions = sources.map(|(kind, plural)| source_definition(kind, plural)).concat();
        home.apply(&(fs::read_to_string(tools.join("crd.yaml")).unwrap() + &definitions));
        lab.kubectl(&["wait", "--for=condition=Established", "--timeout=90s", "crd", "--all"]);
        let mut spec = json!({
            "interval": "1h",
            "retryInterval": "1s",
            "timeout": "30s",
            "prune": true,
            "wait": true,
            "targetNamespace": namespace,
            "sourceRef": {"kind": "GitRepository", "name": "git"},
        });
        let mut command = Command::new(tools.join("kustomize-controller"));
        adjust(&mut command, &mut spec);
        home.apply(&format!(
            "---\n{{apiVersion: source.toolkit.fluxcd.io/v1, kind: GitRepository, metadata: {{name: git}}, spec: {{}}}}\n\
             ---\n{{apiVersion: kustomize.toolkit.fluxcd.io/v1, kind: Kustomization, metadata: {{name: keys}}, spec: {spec}}}\n"
        ));
        command.env("KUBECONFIG", &lab.cluster.kubeconfig).env("RUNTIME_NAMESPACE", "flux-system");
        command.env("TMPDIR", lab.folder.path());
        for flag in ["--health-addr", "--metrics-addr"] {
            command.arg(format!("{flag}=127.0.0.1:{}", free_port()));
        }
        let controller = Process::start(&mut command, lab.folder.path(), "flux").unwrap();
        Self { lab, controller, url: serve(lab.folder.path()) }
    }

    /// Commits these manifests, and waits until Flux has applied them and finds them healthy.
    #[track_caller]
    pub fn commit(&self, manifests: &str) {
        let revision = self.push(manifests);
        self.await_status(|status| {
            status["lastAppliedRevision"] == revision && ready(status)["status"] == "True"
        });
    }

    /// Commits these manifests, and returns the revision.
    pub fn push(&self, manifests: &str) -> String {
        static COMMITS: AtomicU32 = AtomicU32::new(1);
        let (folder, number) = (self.lab.folder.path(), COMMITS.fetch_add(1, Ordering::Relaxed));
        let (archive, revision) = (format!("{number}.tar.gz"), format!("main@sha1:{number:040}"));
        fs::write(folder.join("keys.yaml"), manifests).unwrap();
        output(Command::new("tar").current_dir(folder).args(["czf", &archive, "keys.yaml"]), "")
            .unwrap();
        let sum = digest(&SHA256, &fs::read(folder.join(&archive)).unwrap());
        let artifact = json!({
            "url": format!("{}/{archive}", self.url),
            "path": archive,
            "digest": format!("sha256:{}", hex(sum.as_ref())),
            "revision": revision,
            "lastUpdateTime": format!("{:.0}", Timestamp::now()),
        });
        let status = json!({"status": {"artifact": artifact}});
        self.lab.cluster.api.patch(SOURCE_STATUS, &status).unwrap().ok().unwrap();
        revision
    }

    /// Does what `flux reconcile` does, and returns the message of `Ready` if that is not true then.
    #[track_caller]
    pub fn sync(&self) -> Result<(), String> {
        let now = Timestamp::now().to_string();
        let request =
            json!({"metadata": {"annotations": {"reconcile.fluxcd.io/requestedAt": now}}});
        self.lab.cluster.api.patch(KUSTOMIZATION, &request).unwrap().ok().unwrap();
        let status = self.await_status(|status| {
            status["lastHandledReconcileAt"] == now && ready(status)["status"] != "Unknown"
        });
        let ready = ready(&status);
        if ready["status"] == "True" { Ok(()) } else { Err(text(&ready["message"])) }
    }

    #[track_caller]
    pub fn await_status(&self, is_it: impl Fn(&Value) -> bool) -> Value {
        let status = patiently(|| {
            let status = self.lab.cluster.api.get(KUSTOMIZATION)?.ok()?["status"].take();
            ensure!(is_it(&status), "Flux says {}", status["conditions"]);
            Ok(status)
        });
        status.with_context(|| self.controller.log()).unwrap()
    }
}

fn ready(status: &Value) -> Value {
    items(&status["conditions"])
        .iter()
        .find(|it| it["type"] == "Ready")
        .cloned()
        .unwrap_or_default()
}

fn source_definition(kind: &str, plural: &str) -> String {
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let definition = json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{plural}.source.toolkit.fluxcd.io")},
        "spec": {
            "group": "source.toolkit.fluxcd.io",
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": "v1", "served": true, "storage": true, "subresources": {"status": {}}, "schema": schema}],
        },
    });
    format!("\n---\n{definition}\n")
}

/// Serves a folder's files until the tests end, and returns its URL.
fn serve(folder: &Path) -> String {
    let (listener, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), folder.to_owned());
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
            let name = head.first().and_then(|line| line.split([' ', '/']).nth(2));
            let body = fs::read(folder.join(name.unwrap_or_default())).unwrap_or_default();
            let _ = stream.write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &body[..]].concat());
        }
    });
    url
}

const SOURCE_STATUS: &str =
    "/apis/source.toolkit.fluxcd.io/v1/namespaces/flux-system/gitrepositories/git/status";
const KUSTOMIZATION: &str =
    "/apis/kustomize.toolkit.fluxcd.io/v1/namespaces/flux-system/kustomizations/keys";
