//! The CLI's way to a signer behind a Service. The API server is real, and its kubelet is a stand-in
//! that forwards ports on loopback; `make test-node` has a real one.

use std::sync::Arc;

use futures::{SinkExt, StreamExt};
use keywright_e2e::{free_port, output};
use rustls::{ServerConfig, crypto::aws_lc_rs::default_provider, pki_types::PrivatePkcs8KeyDer};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime::Runtime,
};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::{
    Message,
    handshake::server::{Request, Response},
};

use crate::{cli::expect, lab::*, waits::Lagging};

const HOST: &str = "keywright-signer.keywright-system.svc";

#[test]
fn the_cli_checks_the_certificate_of_a_signer_behind_a_service_and_asks_each_pod() {
    let host = format!("--host={HOST}");
    let lab = Lab::with_signer(&[&host]);
    let (team, system) = (lab.namespace("team"), lab.system());
    team.pair("api", ES256);
    let runtime = Runtime::new().unwrap();
    let kubelet = runtime.block_on(start_kubelet());
    let status = json!({
        "addresses": [{"type": "InternalIP", "address": "127.0.0.1"}],
        "daemonEndpoints": {"kubeletEndpoint": {"Port": kubelet}},
    });
    let node = json!({"metadata": {"name": "node"}, "status": status});
    lab.cluster.api.post("/api/v1/nodes", &node).unwrap().ok().unwrap();
    system.apply(
        "apiVersion: v1\nkind: Service\nmetadata: {name: keywright-signer}\n\
         spec: {clusterIP: None, selector: {app: signer}, ports: [{port: 443, targetPort: https}]}",
    );
    let url = format!("--signer=https://{HOST}");
    expect(&team, &["sign", "api", &url], 3, &["no signer runs behind the Service"]);

    // Whatever else answers there gets no token.
    add_pod(&system, "impostor", kubelet);
    expect(&team, &["sign", "api", &url], 3, &["certificate"]);
    system.kubectl(&["label", "pod", "impostor", "app-"], "").unwrap();

    add_pod(&system, "first", lab.ports.signer);
    let token = team.keywright(&["sign", "api", &url], "").unwrap();
    expect(&team, &["verify", "api", token.trim(), &url], 0, &[]);
    let other = format!("--ca={}", lab.folder.path().join("other.crt").display());
    lab.shell(
        "openssl req -x509 -newkey ed25519 -nodes -keyout /dev/null -subj /CN=other -out other.crt",
    );
    expect(&team, &["sign", "api", &url, &other], 3, &["certificate"]);

    // The chart's role is enough for one who is no administrator.
    let app = lab.folder.path().join("app");
    std::fs::write(&app, team.workload().token).unwrap();
    let as_user = || {
        let mut command = lab.cluster.keywright().unwrap();
        command.env("KUBECONFIG", lab.cluster.kubeconfig_of("team", "app").unwrap());
        command.args(["sign", "api", "-n", "team", &url, "--token-file"]).arg(&app);
        output(command.arg("--ca").arg(&lab.signer().ca), "")
    };
    assert_has(as_user().unwrap_err().to_string(), "rbac.cliUsers");
    let users = r#"rbac.cliUsers=[{"kind":"ServiceAccount","name":"app","namespace":"team"}]"#;
    let mut helm = lab.cluster.helm().unwrap();
    helm.args(["template", "keywright", "charts/keywright", "-n", "keywright-system"]);
    helm.args(["--set-json", users, "-s", "templates/rbac-callers.yaml"]);
    system.apply(&output(&mut helm, "").unwrap());
    keywright_e2e::patiently(as_user).unwrap();

    let port = free_port();
    let second = Lagging::start(&lab, port, &[&host]);
    add_pod(&system, "second", port);
    second.hold(true);
    let revoke = ["revoke", "api", "--all", "--reason=compromised", &url, "--wait", "--timeout=8s"];
    expect(&team, &revoke, 1, &["Behind: the signer second still publishes"]);
}

fn add_pod(system: &Space<'_>, name: &str, port: u16) {
    let restricted = json!({
        "allowPrivilegeEscalation": false, "runAsNonRoot": true,
        "capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"},
    });
    let ports = json!([{"name": "https", "containerPort": port}]);
    let container =
        json!({"name": "signer", "image": "none", "ports": ports, "securityContext": restricted});
    let pod = json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": {"app": "signer"}},
        "spec": {"nodeName": "node", "serviceAccountName": "keywright-signer", "containers": [container]},
    });
    system.apply(&pod.to_string());
    system.patch("pods", &format!("{name}/status"), json!({"status": {"phase": "Running"}}));
}

async fn start_kubelet() -> u16 {
    let own = rcgen::generate_simple_self_signed([HOST.to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![own.cert.der().clone()], key.into());
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(forward(acceptor.clone(), stream));
        }
    });
    port
}

/// `v4.channel.k8s.io`: a frame's first byte is its channel, and each channel opens with the port.
#[allow(clippy::result_large_err)]
async fn forward(acceptor: TlsAcceptor, stream: TcpStream) -> anyhow::Result<()> {
    let mut port = 0u16;
    let agree = |request: &Request, mut response: Response| {
        port = request.uri().query().unwrap().strip_prefix("port=").unwrap().parse().unwrap();
        response
            .headers_mut()
            .insert("sec-websocket-protocol", "v4.channel.k8s.io".parse().unwrap());
        Ok(response)
    };
    let mut socket =
        tokio_tungstenite::accept_hdr_async(acceptor.accept(stream).await?, agree).await?;
    let frame = |channel: u8, bytes: &[u8]| Message::binary([&[channel], bytes].concat());
    for channel in [0, 1] {
        socket.send(frame(channel, &port.to_le_bytes())).await?;
    }
    let (mut pod, mut buffer) =
        (TcpStream::connect(("127.0.0.1", port)).await?, vec![0; 16 * 1024]);
    loop {
        tokio::select! {
            message = socket.next() => match message.transpose()? {
                Some(Message::Binary(bytes)) => pod.write_all(&bytes[1..]).await?,
                _ => return Ok(()),
            },
            length = pod.read(&mut buffer) => match length? {
                0 => return Ok(socket.close(None).await?),
                length => socket.send(frame(0, &buffer[..length])).await?,
            },
        }
    }
}
