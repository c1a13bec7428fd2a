//! The simulation's API server in memory answers as a real one does.

use jiff::Timestamp;
use keywright_e2e::Http;
use keywright_sim::api_server::{ApiServer, Reply, Request};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

use crate::lab::{Lab, items, text};

const COLLECTIONS: [(&str, &str, &str); 3] = [
    ("/api/v1/namespaces/twin/secrets", "v1", "Secret"),
    ("/api/v1/namespaces/twin/configmaps", "v1", "ConfigMap"),
    ("/apis/keywright.dev/v1/namespaces/twin/keyobjects", "keywright.dev/v1", "KeyObject"),
];
const SELECTORS: [&str; 4] = [
    "labelSelector=test%3Dtwin",
    "labelSelector=test%3Dtwin,colour+in+%28red,green%29",
    "labelSelector=test%3Dtwin,%21colour",
    "fieldSelector=metadata.name%3Da",
];
const METADATA: &str = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1";

#[test]
fn random_requests_get_the_same_replies_and_watch_events_from_both() {
    let mut lab = Lab::new();
    lab.kill_operator();
    let mut twins = Twins::new(Server::Real(lab.cluster.api.clone()));
    let namespace = json!({"metadata": {"name": "twin"}});
    for side in &mut twins.sides {
        side.send(&Request::new("POST", "/api/v1/namespaces", namespace.clone()));
    }
    let starts = twins.sides.each_mut().map(|side| {
        let list = side.send(&Request::new("GET", COLLECTIONS[2].0, Value::Null)).1;
        text(&list["metadata"]["resourceVersion"])
    });

    let mut rng = StdRng::seed_from_u64(1);
    (0..900).for_each(|_| twins.something(&mut rng));
    twins.codes.sort();
    twins.codes.dedup();
    assert_eq!(twins.codes, [200, 201, 404, 409, 422]);

    for (path, selector) in COLLECTIONS.iter().flat_map(|it| SELECTORS.map(|all| (it.0, all))) {
        let [real, ours] = [0, 1].map(|at| {
            let query = format!("watch=true&timeoutSeconds=1&resourceVersion={}", starts[at]);
            let request = Request::new("GET", &format!("{path}?{selector}&{query}"), Value::Null);
            twins.sides[at].ask(&request).1
        });
        assert!(items(&real).iter().any(|event| event["type"] == "DELETED"), "{path}?{selector}");
        items(&real).iter().zip(items(&ours)).for_each(|(real, ours)| assert_eq!(real, ours));
        assert_eq!(items(&real).len(), items(&ours).len());
    }
}

struct Twins {
    sides: [Side; 2],
    codes: Vec<u16>,
}

struct Side {
    server: Server,
    /// The UIDs and resource versions that it has given out. The test knows each as `#<index>`.
    names: Vec<Value>,
}

enum Server {
    Real(Http),
    Memory(ApiServer),
}

impl Twins {
    fn new(real: Server) -> Self {
        let servers = [real, Server::Memory(ApiServer::default())];
        Self { sides: servers.map(|server| Side { server, names: Vec::new() }), codes: Vec::new() }
    }

    fn something(&mut self, rng: &mut StdRng) {
        let (collection, version, kind) = *COLLECTIONS.choose(rng).unwrap();
        let name = *["a", "b", "c", "d"].choose(rng).unwrap();
        let path = format!("{collection}/{name}");
        let mut read = Request::new("GET", &path, Value::Null);
        if rng.random_ratio(1, 4) {
            read.accept = METADATA.into();
        }
        let present = self.both(&read);
        let mut precondition = |field: &str| match rng.random_range(0..6) {
            0 => Value::Null,
            1 if field == "uid" => "another".into(),
            1 => "1".into(),
            _ => present["metadata"][field].clone(),
        };
        let (uid, resource_version) = (precondition("uid"), precondition("resourceVersion"));
        let mut object = some_object(rng, kind);
        (object["apiVersion"], object["kind"]) = (version.into(), kind.into());
        object["metadata"]["name"] = name.into();
        let fresh = object.clone();
        object["metadata"]["resourceVersion"] = resource_version.clone();
        let preconditions = json!({"uid": uid, "resourceVersion": resource_version});
        let delete = Request::new("DELETE", &path, json!({"preconditions": preconditions}));
        let request = match rng.random_range(0..9) {
            0 | 1 => Request::new("POST", collection, fresh),
            2 => Request::new("PUT", &path, object),
            3 => Request::new("PUT", &path, with_kind(present, version, kind, &fresh)),
            4 if kind == "KeyObject" => {
                Request::new("PATCH", &format!("{path}/status"), patch(object))
            }
            4 | 5 => Request::new("PATCH", &path, patch(object)),
            6 | 7 => delete,
            _ => {
                return self
                    .list(&format!("{collection}?{}", SELECTORS.choose(rng).unwrap()), &delete);
            }
        };
        self.both(&request);
        if self.codes.last() == Some(&201) {
            self.stop_tracking_fields(&path);
        }
    }

    /// A real server stores a write that changes only `managedFields`, which ours does not keep.
    /// Once they are cleared, it keeps none either.
    fn stop_tracking_fields(&mut self, path: &str) {
        let mut patch = json!({"metadata": {"labels": {"new": "yes"}}});
        let ours = self.sides[1].ask(&Request::new("PATCH", path, patch.clone()));
        patch["metadata"]["managedFields"] = json!([{}]);
        assert_eq!(self.sides[0].ask(&Request::new("PATCH", path, patch)), ours);
    }

    /// Reads a list in pages, with a write after the first.
    fn list(&mut self, target: &str, write: &Request) {
        let [real, ours] = self.sides.each_mut().map(|side| {
            let (mut all, mut token) = (Vec::new(), None::<String>);
            while token.as_deref() != Some("") {
                let rest = token.as_deref().unwrap_or_default();
                let more =
                    if rest.is_empty() { String::new() } else { format!("&continue={rest}") };
                let page = side
                    .send(&Request::new("GET", &format!("{target}&limit=2{more}"), Value::Null))
                    .1;
                all.extend(items(&page["items"]).iter().cloned());
                if token.replace(text(&page["metadata"]["continue"])).is_none() {
                    side.ask(write);
                }
            }
            side.generalise(all.into())
        });
        assert_eq!(real, ours, "{target}");
    }

    fn both(&mut self, request: &Request) -> Value {
        let [real, ours] = self.sides.each_mut().map(|side| side.ask(request));
        assert_eq!(real, ours, "{request:?}");
        self.codes.push(real.0);
        real.1
    }
}

impl Side {
    /// Sends a request that has the test's names, and returns the reply with those names.
    fn ask(&mut self, request: &Request) -> (u16, Value) {
        let mut request = request.clone();
        for parent in ["metadata", "preconditions"] {
            for value in request
                .body
                .get_mut(parent)
                .and_then(Value::as_object_mut)
                .into_iter()
                .flat_map(|it| it.values_mut())
            {
                let index =
                    value.as_str().and_then(|it| it.strip_prefix('#')?.parse::<usize>().ok());
                index.into_iter().for_each(|index| *value = self.names[index].clone());
            }
        }
        let (code, body) = self.send(&request);
        (code, self.generalise(body))
    }

    fn send(&mut self, request: &Request) -> (u16, Value) {
        match &mut self.server {
            Server::Real(api) => {
                let headers =
                    [("accept", &*request.accept), ("content-type", &*request.content_type)];
                let body =
                    if request.body.is_null() { String::new() } else { request.body.to_string() };
                let reply =
                    api.send(&request.method, &request.target, &headers, body.into()).unwrap();
                let events = || reply.text.lines().map(|it| it.parse::<Value>().unwrap()).collect();
                (
                    reply.status,
                    if request.target.contains("watch=") { events() } else { reply.json() },
                )
            }
            Server::Memory(server) => match server.handle(request, Timestamp::UNIX_EPOCH) {
                Reply::Json(code, body) => (code, body),
                Reply::Watch(mut watch) => (200, server.events(&mut watch).into()),
                _ => unreachable!(),
            },
        }
    }

    /// Takes out what two servers cannot agree on: times, wording, and their own names for things.
    fn generalise(&mut self, value: Value) -> Value {
        match value {
            Value::Array(all) => all.into_iter().map(|item| self.generalise(item)).collect(),
            status if status["kind"] == "Status" => json!([status["status"], status["reason"]]),
            Value::Object(fields) => (fields.into_iter())
                .filter(|(name, _)| !["managedFields", "apiVersion", "kind"].contains(&&**name))
                .map(|(name, value)| match &*name {
                    "uid" | "resourceVersion" => {
                        self.names
                            .extend(Some(value.clone()).filter(|it| !self.names.contains(it)));
                        let index = self.names.iter().position(|known| *known == value).unwrap();
                        (name, format!("#{index}").into())
                    }
                    "creationTimestamp" | "deletionTimestamp" => {
                        (name, "2030-01-01T00:00:00Z".into())
                    }
                    _ => (name, self.generalise(value)),
                })
                .collect(),
            other => other,
        }
    }
}

fn some_object(rng: &mut StdRng, kind: &str) -> Value {
    let mut pick = |choices: Value| items(&choices).choose(rng).unwrap().clone();
    let mut object = json!({"metadata": {
        "labels": pick(json!([{"test": "twin"}, {"test": "twin", "colour": "red"}, {"test": "twin", "colour": "blue"}])),
        "annotations": pick(json!([null, {}, {"note": "x"}])),
        "finalizers": pick(json!([null, null, [], ["example.com/hold"]])),
    }});
    if kind == "KeyObject" {
        object["spec"] =
            json!({"keys": [{"algorithm": "ES256"}], "suspend": pick(json!([null, true]))});
        object["status"] = json!({"keyID": pick(json!([null, "software:a", "software:b"]))});
    } else {
        let large = "AAAA".repeat(350_000);
        let data = pick(json!([null, {"a": "AAAA"}, {"a": "BBBB"}, {"b": "AAAA"}]));
        object["immutable"] = pick(json!([null, null, null, null, true]));
        if kind == "Secret" {
            object["type"] = pick(json!([null, null, "Opaque", "keywright.dev/test"]));
        }
        object["data"] = if rng.random_ratio(1, 40) { json!({"a": large}) } else { data };
    }
    object
}

/// An object as it was read, to write back unchanged. If there is none, `otherwise`.
fn with_kind(mut object: Value, version: &str, kind: &str, otherwise: &Value) -> Value {
    if object.as_object().is_none_or(|fields| fields.len() == 1) {
        return otherwise.clone();
    }
    (object["apiVersion"], object["kind"]) = (version.into(), kind.into());
    object
}

/// The operator's patches either name a resource version or leave it alone.
fn patch(mut object: Value) -> Value {
    let metadata = object["metadata"].as_object_mut().unwrap();
    metadata.retain(|name, value| name != "resourceVersion" || !value.is_null());
    object
}
