//! The way to a signer behind a Service, from outside the cluster. The API server's proxy checks
//! no certificate and sees the token, so TLS is spoken here, through a port-forward.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use anyhow::{Context as _, anyhow, ensure};
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::{
    client::legacy::connect::{Connected, Connection},
    rt::TokioIo,
};
use k8s_openapi::{
    api::core::v1::{Pod, Service},
    apimachinery::pkg::util::intstr::IntOrString,
};
use keywright_keys::ObjectRef;
use keywright_store::{Error, api};
use kube::{Api, Client, ResourceExt, api::ListParams};
use tokio::io::{AsyncRead, AsyncWrite};
use tower::BoxError;

/// The running pods behind a Service, the ready ones first.
#[derive(Clone)]
pub(super) struct Tunnel {
    pods: Api<Pod>,
    /// Each pod's name and port.
    ends: Vec<(String, u16)>,
}

impl Tunnel {
    /// `None` for a URL that this process can call by itself.
    pub(super) async fn to(client: &Client, url: &Uri) -> anyhow::Result<Option<Self>> {
        let labels: Vec<&str> = url.host().unwrap_or_default().split('.').collect();
        let ([name, namespace, "svc", ..], None) =
            (&labels[..], std::env::var_os("KUBERNETES_SERVICE_HOST"))
        else {
            return Ok(None);
        };
        let (object, port) = (ObjectRef::new(namespace, name), url.port_u16().unwrap_or(443));
        let services = Api::<Service>::namespaced(client.clone(), namespace);
        let spec = api::call(services.get(name)).await.map_err(explained)?.spec.unwrap_or_default();
        let served = spec.ports.into_iter().flatten().find(|it| it.port == i32::from(port));
        let served = served.with_context(|| format!("the Service {object} has no port {port}"))?;
        let target = served.target_port.unwrap_or(IntOrString::Int(served.port));
        let selector: Vec<String> =
            spec.selector.iter().flatten().map(|(key, value)| format!("{key}={value}")).collect();
        ensure!(!selector.is_empty(), "the Service {object} has no selector; pass --signer");

        let pods = Api::<Pod>::namespaced(client.clone(), namespace);
        let running =
            ListParams::default().labels(&selector.join(",")).fields("status.phase=Running");
        let mut found = api::call(pods.list(&running)).await.map_err(explained)?.items;
        found.sort_by_key(|pod| !is_ready(pod));
        let ends: Vec<_> =
            found.iter().filter_map(|pod| Some((pod.name_any(), port_of(pod, &target)?))).collect();
        ensure!(
            !ends.is_empty(),
            "no signer runs behind the Service {object}; see: kubectl get pods -n {namespace}"
        );
        Ok(Some(Self { pods, ends }))
    }

    /// One for each pod, with its name.
    pub(super) fn split(self) -> impl Iterator<Item = (String, Self)> {
        let Self { pods, ends } = self;
        ends.into_iter()
            .map(move |end| (end.0.clone(), Self { pods: pods.clone(), ends: vec![end] }))
    }

    /// To the first pod that takes it.
    async fn open(self) -> anyhow::Result<Stream> {
        let mut failure = anyhow!("the port-forward has no stream");
        for (pod, port) in &self.ends {
            match api::call(self.pods.portforward(pod, &[*port])).await {
                Ok(mut forward) => match forward.take_stream(*port) {
                    Some(stream) => return Ok(Stream(TokioIo::new(Box::new(stream)))),
                    None => forward.abort(),
                },
                Err(error) => failure = explained(error),
            }
        }
        Err(failure)
    }
}

impl tower::Service<Uri> for Tunnel {
    type Response = Stream;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Stream, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let tunnel = self.clone();
        Box::pin(async move { Ok(tunnel.open().await?) })
    }
}

/// A forwarded port, as hyper takes a connection.
pub(super) struct Stream(TokioIo<Box<dyn Duplex>>);

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl Read for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl Write for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    pod.metadata.deletion_timestamp.is_none()
        && conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

fn port_of(pod: &Pod, target: &IntOrString) -> Option<u16> {
    let number = match target {
        IntOrString::Int(number) => *number,
        IntOrString::String(name) => {
            let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
            let mut ports = containers.flat_map(|container| container.ports.iter().flatten());
            ports.find(|port| port.name.as_ref() == Some(name))?.container_port
        }
    };
    number.try_into().ok()
}

fn explained(error: Error) -> anyhow::Error {
    match error {
        Error::Refused { code: 403, message } => anyhow!(
            "{message}; a port-forward to the signer takes get on its Service, list on pods, and \
             get and create on pods/portforward: ask to be added to rbac.cliUsers of this \
             release's chart, or pass --signer"
        ),
        other => anyhow!("no port-forward to the signer: {other}"),
    }
}
