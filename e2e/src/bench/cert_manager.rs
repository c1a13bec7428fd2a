//! The operator's peer, with a self-signed P-256 Certificate in place of each pair.

use std::{env, process::Command};

use serde_json::json;

use super::{
    Bench,
    reconciling::{ColdStart, Size, Start},
    until,
};
use crate::{Http, Process, free_port, in_parallel, output};

/// `None` unless its controller and the folder of its CRDs are given.
pub(super) fn cold_start(size: Size) -> anyhow::Result<Option<ColdStart>> {
    let Some((controller, crds)) =
        env::var_os("CERT_MANAGER").zip(env::var_os("CERT_MANAGER_CRDS"))
    else {
        return Ok(None);
    };
    let bench = Bench::new()?;
    output(bench.kubectl().args(["create", "-f"]).arg(crds), "")?;
    // The audit log has the writes of this namespace's accounts.
    for arguments in [
        "wait --for=condition=Established crd --all",
        "create serviceaccount peer -n keywright-system",
        "create clusterrolebinding peer --clusterrole=cluster-admin --serviceaccount=keywright-system:peer",
    ] {
        output(bench.kubectl().args(arguments.split(' ')), "")?;
    }
    let create = |path: &str, kind: &str, name: &str, spec| {
        let object = json!({"apiVersion": "cert-manager.io/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        bench.api.post(&format!("/apis/cert-manager.io/v1/{path}"), &object)?.ok().map(drop)
    };
    create("clusterissuers", "ClusterIssuer", "self", json!({"selfSigned": {}}))?;
    size.create_namespaces(&bench)?;
    in_parallel(size.pairs, |number| {
        let name = format!("key-{number}");
        let spec = json!({
            "secretName": name,
            "commonName": name,
            "privateKey": {"algorithm": "ECDSA", "size": 256},
            "issuerRef": {"kind": "ClusterIssuer", "name": "self"},
        });
        let path = format!("namespaces/{}/certificates", size.namespace_of(number));
        create(&path, "Certificate", &name, spec)
    })?;

    let [metrics, health] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    let mut command = Command::new(controller);
    command.arg("--kubeconfig").arg(bench.kubeconfig_of("keywright-system", "peer")?);
    command.args(["--leader-elect=false", "--kube-api-qps=10000", "--kube-api-burst=10000"]);
    command.args([
        "--metrics-listen-address",
        &metrics,
        "--internal-healthz-listen-address",
        &health,
    ]);
    let (start, metrics) = (Start::now(&bench)?, Http::new(&format!("http://{metrics}"), None)?);
    let mut process = Process::start(&mut command, &bench.folder, "cert-manager")?;
    process.wait_until(|| metrics.get("/metrics").map(drop))?;
    let is_ready = |line: &&str| {
        line.starts_with(r#"certmanager_certificate_ready_status{condition="True""#)
            && line.ends_with(" 1")
    };
    // Its metrics have lines for each object, so a look costs more.
    until(size.pace() * 6, || {
        Ok(metrics.get("/metrics")?.text.lines().filter(is_ready).count() == size.pairs)
    })?;
    ColdStart::since(start, &bench, &process, size).map(Some)
}
