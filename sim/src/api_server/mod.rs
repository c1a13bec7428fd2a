//! A Kubernetes API server in memory, with the requests that Keywright makes and no others.
//!
//! An end-to-end test sends the same requests to this one and to a real one, and compares the
//! replies. Admission, validation rules and RBAC are left out.

pub(crate) mod http;
mod list;
mod request;
mod selector;
mod write;

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde_json::{Value, json};

pub(crate) use self::request::{Place, Resource};
pub use self::{list::Watch, request::Request};

/// The objects, and each change to them.
#[derive(Clone, Default)]
pub struct ApiServer {
    objects: BTreeMap<Place, Arc<Value>>,
    /// The changes after `compacted`, one for each revision.
    log: Vec<Change>,
    compacted: u64,
    uids: u64,
}

/// One write. A deletion has no `new`.
#[derive(Clone)]
pub(crate) struct Change {
    pub place: Place,
    pub old: Option<Arc<Value>>,
    pub new: Option<Arc<Value>>,
}

/// What a request gets.
#[non_exhaustive]
pub enum Reply {
    /// A status code and a body.
    Json(u16, Value),
    /// A stream, which is read with [`ApiServer::events`].
    Watch(Watch),
}

/// A status code, and the `reason` that goes with it.
type Refusal = (u16, &'static str);

const NOT_FOUND: Refusal = (404, "NotFound");
const CONFLICT: Refusal = (409, "Conflict");
const EXPIRED: Refusal = (410, "Expired");
const INVALID: Refusal = (422, "Invalid");

impl ApiServer {
    /// Answers a request. One of a kind that it does not know is a panic, since a wrong answer
    /// would pass unseen.
    pub fn handle(&mut self, request: &Request, now: Timestamp) -> Reply {
        if let Some(body) = stateless(request) {
            return Reply::Json(200, body);
        }
        let (place, is_status) = request.place();
        let answer = match (request.method.as_str(), place.name.is_empty()) {
            ("GET", true) if request.parameter("watch").is_some() => {
                return Reply::Watch(Watch::new(place, request));
            }
            ("GET", true) => self.list(&place, request),
            ("GET", false) => self.get(&place).map(|it| request.shape(it)).ok_or(NOT_FOUND),
            ("POST", true) => self.create(place, request.body.clone(), now),
            ("PUT", false) => self.replace(place, request.body.clone(), is_status),
            ("PATCH", false) => self.patch(place, request, is_status),
            ("DELETE", false) => self.delete(place, &request.body["preconditions"], now),
            _ => panic!("the API server in memory has no {request}"),
        };
        match answer {
            Ok(body) => Reply::Json(if request.method == "POST" { 201 } else { 200 }, body),
            Err(refusal) => Reply::Json(refusal.0, status(refusal)),
        }
    }

    /// How many writes there have been.
    pub fn revision(&self) -> u64 {
        self.compacted + self.log.len() as u64
    }

    pub(crate) fn get(&self, place: &Place) -> Option<&Value> {
        self.objects.get(place).map(|object| &**object)
    }

    pub(crate) fn all(&self, resource: Resource) -> impl Iterator<Item = (&Place, &Value)> {
        let from = self.objects.range(resource.at("", "")..);
        from.take_while(move |(place, _)| place.resource == resource).map(|(it, all)| (it, &**all))
    }

    /// The writes after this revision, which must not be compacted.
    pub(crate) fn changes_since(&self, revision: u64) -> &[Change] {
        self.log.get((revision - self.compacted) as usize..).unwrap_or_default()
    }

    /// Forgets the past, so that a watch or a list that is behind must begin again.
    pub(crate) fn compact(&mut self) {
        self.compacted = self.revision();
        self.log.clear();
    }

    /// The same, now and then, for all but the latest changes.
    fn compact_all_but(&mut self, kept: usize) {
        if self.log.len() > 2 * kept {
            self.compacted += self.log.drain(..self.log.len() - kept).len() as u64;
        }
    }

    /// So that two clusters have no UID in common.
    pub(crate) fn count_uids_from(&mut self, first: u64) {
        self.uids = first;
    }

    /// Gives an object other data under the same resource version, as a restore of etcd can.
    #[cfg(test)]
    pub(crate) fn alter_unseen(&mut self, place: &Place, data: Value) {
        Arc::make_mut(self.objects.get_mut(place).unwrap())["data"] = data;
    }

    /// Goes back to an earlier copy of itself, as when etcd is restored.
    pub(crate) fn restore(&mut self, earlier: &Self) {
        *self = Self { uids: self.uids, ..earlier.clone() };
        self.compact();
    }
}

/// The replies that depend on no object. Every token is good, and may do everything.
fn stateless(request: &Request) -> Option<Value> {
    let with = |status| json!({"spec": request.body["spec"], "status": status});
    Some(match request.path().rsplit('/').next()? {
        "version" => json!({}),
        "jwks" if request.path().starts_with("/openid") => json!({"keys": []}),
        "events" => request.body.clone(),
        "subjectaccessreviews" => with(json!({"allowed": true})),
        "tokenreviews" => with(json!({
            "authenticated": true,
            "audiences": request.body["spec"]["audiences"],
            "user": {"username": "system:serviceaccount:team:default"},
        })),
        _ => return None,
    })
}

/// The body of a refusal.
pub(crate) fn status((code, reason): Refusal) -> Value {
    json!({
        "apiVersion": "v1", "kind": "Status", "metadata": {}, "status": "Failure",
        "code": code, "reason": reason, "message": reason,
    })
}
