//! The API server in memory behind a real port, on real time, for a real `keywright` to use.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use axum::{Router, body::Body, response::Response};
use futures::{StreamExt, channel::mpsc::UnboundedSender};
use http::header;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{net::TcpListener, time::Instant};

use super::{ApiServer, NOT_FOUND, Reply, Request, Resource, Watch, request::MERGE_PATCH, status};

#[derive(Default)]
pub(crate) struct Served {
    pub server: ApiServer,
    /// Those that came through the port, but for the Lease's.
    pub writes: u64,
    /// Stays set if a request has ended in a panic.
    is_in_a_request: bool,
    watches: Vec<(Watch, Instant, UnboundedSender<String>)>,
}

/// Serves on loopback until the runtime ends.
pub(crate) async fn serve(served: Arc<Mutex<Served>>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, ticking) = (listener.local_addr().unwrap(), served.clone());
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            ticking.lock().feed_watches();
        }
    });
    let router = Router::new().fallback(async move |request: axum::extract::Request| {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
        served.lock().answer(Request::from_http(&head, &body))
    });
    let listener = axum::serve::ListenerExt::tap_io(listener, |it| drop(it.set_nodelay(true)));
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}

impl Served {
    fn answer(&mut self, mut request: Request) -> Response {
        self.is_in_a_request = true;
        match request.path().contains("/leases") {
            // The election states its whole Lease, so to merge that is to apply it.
            true => request.content_type = MERGE_PATCH.into(),
            false => self.writes += u64::from(request.method != "GET"),
        }
        let now = Timestamp::now();
        let reply = match LEFT_OUT.iter().any(|word| request.target.contains(word)) {
            true => Reply::Json(404, status(NOT_FOUND)),
            false => self.server.handle(&request, now),
        };
        let (code, body) = match reply {
            Reply::Json(code, body) => (code, Body::from(body.to_string())),
            Reply::Watch(watch) => {
                let (lines, stream) = futures::channel::mpsc::unbounded();
                let end = Instant::now() + Duration::from_secs(watch.seconds());
                self.watches.push((watch, end, lines));
                (200, Body::from_stream(stream.map(Ok::<String, Infallible>)))
            }
        };
        self.feed_watches();
        self.is_in_a_request = false;
        let date = now.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string();
        Response::builder().status(code).header(header::DATE, date).body(body).unwrap()
    }

    fn feed_watches(&mut self) {
        let (server, now) = (&mut self.server, Instant::now());
        self.watches.retain_mut(|(watch, end, lines)| {
            let mut events = server.events(watch);
            let is_expired = events.last().is_some_and(|event| event["type"] == "ERROR");
            events.extend((*end <= now).then(|| watch.bookmark()));
            let is_read = events.iter().all(|it| lines.unbounded_send(format!("{it}\n")).is_ok());
            is_read && now < *end && !is_expired
        });
        server.compact_all_but(KEPT_CHANGES);
    }

    /// Whether each KeyObject and profile is Ready.
    pub(crate) fn is_ready(&self) -> bool {
        assert!(!self.is_in_a_request, "a request could not be answered");
        let objects = [Resource::SigningProfile, Resource::KeyObject].map(|it| self.server.all(it));
        objects.into_iter().flatten().all(|(_, object)| {
            let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
            conditions.any(|it| it["type"] == "Ready" && it["status"] == "True")
        })
    }
}

/// The webhook's configuration, the agents' pods, and the objects that Flux manages.
const LEFT_OUT: [&str; 3] = ["admissionregistration", "/pods", "fluxcd"];
const KEPT_CHANGES: usize = 10_000;
