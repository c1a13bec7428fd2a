//! Carries each call from a process to the API server, a backend or the bucket, and decides its fate.

use std::{
    convert::Infallible,
    io,
    sync::mpsc::{Receiver, Sender},
    time::Duration,
};

use axum::body::Body;
use futures::{StreamExt, channel::mpsc::UnboundedSender};
use http::{Response, header};
use http_body_util::BodyExt;
use keywright_keys::{Problem, Reason};
use keywright_providers::Error;
use kube::Client;
use serde_json::Value;
use tokio::sync::oneshot;

use crate::{
    Sim,
    api_server::{Reply, Request, Watch, status},
    backend::Backend,
    bucket::Objects,
    faults::Fault,
    process::Who,
    time::{Millis, SECOND, timestamp},
};

/// One process's way out.
#[derive(Clone)]
pub(crate) struct Link(pub Who, pub Sender<(Who, Call)>);

pub(crate) enum Call {
    Api(Request, oneshot::Sender<Response<Body>>),
    Backend(Work<Backend>),
    Bucket(Work<Objects>),
}

/// It is told whether its reply gets through.
type Work<T> = Box<dyn FnOnce(&mut T, bool) + Send>;

/// What is under way.
pub(crate) struct Network {
    pub sender: Sender<(Who, Call)>,
    sent: Receiver<(Who, Call)>,
    delayed: Vec<(Millis, Who, Call)>,
    watches: Vec<OpenWatch>,
    /// Until when no API server is running.
    pub stopped_until: Millis,
}

struct OpenWatch {
    who: Who,
    watch: Watch,
    lines: UnboundedSender<String>,
    ends_at: Millis,
    held_until: Option<Millis>,
}

impl Link {
    pub(crate) fn client(&self) -> Client {
        let link = self.clone();
        Client::new(tower::service_fn(move |request| link.clone().ask_api(request)), "default")
    }

    async fn ask_api(
        self,
        request: http::Request<kube::client::Body>,
    ) -> io::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        let request = Request::from_http(&head, &body);
        let (sender, reply) = oneshot::channel();
        let _ = self.1.send((self.0, Call::Api(request, sender)));
        reply.await.map_err(|_| io::ErrorKind::ConnectionReset.into())
    }

    pub(crate) async fn ask_backend<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Backend) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let reply = self.ask(Call::Backend, work, Duration::from_secs(10)).await;
        reply.unwrap_or_else(|| Err(Error::Retry("the backend does not answer".into())))
    }

    pub(crate) async fn ask_bucket<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Objects) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let reply = self.ask(Call::Bucket, work, Duration::from_secs(5)).await;
        reply.ok_or_else(|| Problem::new(Reason::StoreUnavailable, "the bucket is unavailable"))
    }

    async fn ask<S, T: Send + 'static>(
        &self,
        kind: fn(Work<S>) -> Call,
        work: impl FnOnce(&mut S) -> T + Send + 'static,
        deadline: Duration,
    ) -> Option<T> {
        let (sender, reply) = oneshot::channel();
        let call = move |server: &mut S, is_answered: bool| {
            let result = work(server);
            drop(is_answered.then(|| sender.send(result)));
        };
        let _ = self.1.send((self.0, kind(Box::new(call))));
        tokio::time::timeout(deadline, reply).await.ok()?.ok()
    }
}

impl Network {
    pub(crate) fn new() -> Self {
        let (sender, sent) = std::sync::mpsc::channel();
        Self { sender, sent, delayed: Vec::new(), watches: Vec::new(), stopped_until: 0 }
    }

    /// Breaks every connection, as a restart of the API server does.
    pub(crate) fn reset(&mut self) {
        self.watches.clear();
        self.delayed.retain(|(_, _, call)| !matches!(call, Call::Api(..)));
    }
}

impl Sim {
    /// Delivers what is due, and says whether there was anything.
    pub(crate) fn deliver(&mut self) -> bool {
        let now = self.now;
        let late: Vec<_> = self.network.delayed.extract_if(.., |(at, ..)| *at <= now).collect();
        let mut is_busy = !late.is_empty();
        for (_, who, call) in late {
            self.count("calls that land late");
            self.land(who, call, true);
        }
        while let Ok((who, call)) = self.network.sent.try_recv() {
            is_busy = true;
            self.route(who, call);
        }
        self.feed_watches() || is_busy
    }

    fn route(&mut self, who: Who, call: Call) {
        let (is_down, is_flaky, latest) = match &call {
            Call::Api(..) => (self.has(&Fault::Cut(who)), self.has(&Fault::Flaky(who)), 40),
            Call::Backend(_) => (self.has(&Fault::BackendDown), self.has(&Fault::BackendFlaky), 20),
            Call::Bucket(_) => (self.has(&Fault::StoreCut), self.has(&Fault::StoreFlaky), 20),
        };
        self.spring_trap(who);
        match if is_flaky { self.rng.u8(..12) } else { u8::MAX } {
            _ if self.now < self.network.stopped_until && matches!(call, Call::Api(..)) => {
                self.count("calls to what is down");
            }
            // A server that has lost etcd still takes a watch, and tells nothing on it.
            _ if is_down
                && matches!(&call, Call::Api(it, _) if it.target.contains("watch=true")) =>
            {
                self.land(who, call, true);
            }
            _ if is_down => self.count("calls to what is down"),
            _ if self.has(&Fault::Slow(who)) && matches!(call, Call::Api(..)) => {
                self.network.delayed.push((self.now + 30 * SECOND, who, call));
            }
            0 => self.count("calls that fail"),
            1 => {
                self.count("replies lost");
                self.land(who, call, false);
            }
            2 => {
                let at = self.now + self.some_time(latest * SECOND);
                self.network.delayed.push((at, who, call));
            }
            _ => self.land(who, call, true),
        }
    }

    fn land(&mut self, who: Who, call: Call, is_answered: bool) {
        let (mut request, sender) = match call {
            Call::Api(request, sender) => (request, sender),
            Call::Backend(work) => {
                work(&mut self.backend.lock(), is_answered);
                return self.check_backend(who);
            }
            Call::Bucket(work) => {
                work(&mut self.membership().issuer.borrow_mut().objects, is_answered);
                return self.check_bucket(who);
            }
        };
        self.sabotage_request(&mut request);
        self.check_for_secrets(who, &request);
        self.mutate(&mut request);
        let reply = match self.refused_place(&request) {
            Some(place) => {
                self.note_refusal(&place, &request.body);
                Reply::Json(403, status((403, "Forbidden")))
            }
            None => self.send(Some(who), &request),
        };
        let (code, body) = match reply {
            Reply::Json(code, body) => (code, Body::from(body.to_string())),
            Reply::Watch(watch) => {
                let (lines, stream) = futures::channel::mpsc::unbounded();
                let ends_at = self.now + watch.seconds() * SECOND;
                let open = OpenWatch { who, watch, lines, ends_at, held_until: None };
                self.network.watches.push(open);
                (200, Body::from_stream(stream.map(Ok::<String, Infallible>)))
            }
        };
        if code == 409 {
            self.count("conflicts");
        }
        let mut response = Response::builder().status(code);
        if request.path() == "/version" {
            let date = timestamp(self.now).strftime("%a, %d %b %Y %H:%M:%S GMT");
            response = response.header(header::DATE, date.to_string());
        }
        drop(is_answered.then(|| sender.send(response.body(body).unwrap())));
    }

    /// Hands a request to the API server, and checks what it has written. People are `None`.
    pub(crate) fn send(&mut self, who: Option<Who>, request: &Request) -> Reply {
        let before = self.server.revision();
        let reply = self.server.handle(request, timestamp(self.now));
        if let Some(change) = self.server.changes_since(before).first().cloned() {
            self.check_write(who, &change);
        }
        reply
    }

    fn feed_watches(&mut self) -> bool {
        let (now, mut is_busy) = (self.now, false);
        let mut watches = std::mem::take(&mut self.network.watches);
        watches.retain_mut(|open| {
            let mut events: Vec<Value> = Vec::new();
            if open.watch.is_behind(&self.server) && !self.has(&Fault::Cut(open.who)) {
                if open.held_until.is_none() && self.has(&Fault::Lagging(open.who)) {
                    self.count("watches held back");
                    open.held_until = Some(now + self.some_time(30 * SECOND));
                }
                if open.held_until.is_none_or(|until| until <= now) {
                    open.held_until = None;
                    events = self.server.events(&mut open.watch);
                }
            }
            let is_expired = events.last().is_some_and(|event| event["type"] == "ERROR");
            let is_over = open.ends_at <= now;
            // Where etcd does not report its progress, there are no bookmarks.
            events.extend((is_over && self.has_bookmarks).then(|| open.watch.bookmark()));
            is_busy |= is_over || !events.is_empty();
            let is_read =
                events.iter().all(|it| open.lines.unbounded_send(format!("{it}\n")).is_ok());
            is_read && !is_over && !is_expired
        });
        self.network.watches = watches;
        is_busy
    }
}
