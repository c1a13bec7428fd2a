//! Carries the client library's requests over kube's client, which knows tunnels and proxies.

use async_trait::async_trait;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use keywright_client::{Error, MAX_REPLY_BYTES, Transport};
use keywright_store::api;
use kube::{Client, client::Body};

pub(super) struct Kube(pub Client);

#[async_trait]
impl Transport for Kube {
    async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Error> {
        let sent = self.0.send(request.map(Body::from)).await;
        let unreachable =
            |error: kube::Error| Error::Unreachable(api::root_cause(&error).to_string());
        let (head, body) = sent.map_err(unreachable)?.into_parts();
        let cut = |error| Error::Unreachable(format!("its reply was cut short: {error}"));
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(cut)?;
        Ok(Response::from_parts(head, body.to_bytes().into()))
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;

    #[tokio::test]
    async fn a_signers_reply_may_have_32_mib() {
        let receive = async |length: usize| {
            let signer = tower::service_fn(move |_: Request<Body>| async move {
                Ok::<_, Infallible>(Response::new(Body::from(vec![0; length])))
            });
            let reply = Kube(Client::new(signer, "default")).send(Request::default()).await;
            reply.map(|reply| reply.body().len()).map_err(|error| error.to_string())
        };
        assert_eq!(receive(32 << 20).await, Ok(32 << 20));
        assert!(receive((32 << 20) + 1).await.unwrap_err().contains("length limit exceeded"));
    }
}
