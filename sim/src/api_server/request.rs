//! A request, and the object or collection that its path names.

use std::fmt;

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

/// The parts of an HTTP request that the API server reads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// `GET`, for example.
    pub method: String,
    /// The path and the query.
    pub target: String,
    /// The `Accept` header.
    pub accept: String,
    /// The `Content-Type` header.
    pub content_type: String,
    /// Null if there is none.
    pub body: Value,
}

/// The kinds of object that are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    Namespace,
    Secret,
    ConfigMap,
    Lease,
    KeyProvider,
    KeyObject,
    SigningProfile,
    JWKSStore,
    KeyPolicy,
}

/// Where an object is. With an empty name, it stands for a collection.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub resource: Resource,
    pub namespace: String,
    pub name: String,
}

impl Request {
    /// A request for whole objects, in JSON. A patch is a merge patch.
    pub fn new(method: &str, target: &str, body: Value) -> Self {
        let content_type = if method == "PATCH" { MERGE_PATCH } else { "application/json" };
        Self {
            method: method.into(),
            target: target.into(),
            accept: "application/json".into(),
            content_type: content_type.into(),
            body,
        }
    }

    pub(crate) fn from_http(head: &http::request::Parts, body: &[u8]) -> Self {
        let text = |name| head.headers.get(name).map_or("", |it| it.to_str().unwrap()).to_owned();
        Self {
            method: head.method.to_string(),
            target: head.uri.to_string(),
            accept: text(http::header::ACCEPT),
            content_type: text(http::header::CONTENT_TYPE),
            body: serde_json::from_slice(body).unwrap_or_default(),
        }
    }

    pub(crate) fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        let (_, value) = self.parameters().find(|(key, _)| *key == name)?;
        Some(percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned())
    }

    fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        self.target.split(['?', '&']).skip(1).filter_map(|pair| pair.split_once('='))
    }

    /// What the path names, and whether that is its status.
    pub(super) fn place(&self) -> (Place, bool) {
        let is_known = self.parameters().all(|(name, _)| PARAMETERS.contains(&name));
        let place = Resource::ALL.into_iter().filter(|_| is_known).find_map(|resource| {
            let rest = self.path().strip_prefix(&resource.root())?;
            let (namespace, rest) = match rest.split('/').collect::<Vec<_>>()[..] {
                ["namespaces", namespace, plural, ref rest @ ..] if plural == resource.plural() => {
                    (namespace, rest.to_vec())
                }
                [plural, ref rest @ ..] if plural == resource.plural() => ("", rest.to_vec()),
                _ => return None,
            };
            match rest[..] {
                [] => Some((resource.at(namespace, ""), false)),
                [name] => Some((resource.at(namespace, name), false)),
                [name, "status"] if resource.is_custom() => {
                    Some((resource.at(namespace, name), true))
                }
                _ => None,
            }
        });
        place.unwrap_or_else(|| panic!("the API server in memory has no {self}"))
    }

    pub(super) fn wants_metadata(&self) -> bool {
        self.accept.contains("as=PartialObjectMetadata")
    }

    /// The object, or its metadata alone if that is what was asked for.
    pub(super) fn shape(&self, object: &Value) -> Value {
        match self.wants_metadata() {
            true => json!({
                "apiVersion": "meta.k8s.io/v1",
                "kind": "PartialObjectMetadata",
                "metadata": object["metadata"],
            }),
            false => object.clone(),
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.path())?;
        self.parameters().try_for_each(|(name, _)| write!(f, " +{name}"))
    }
}

impl Resource {
    const ALL: [Self; 9] = [
        Self::Namespace,
        Self::Secret,
        Self::ConfigMap,
        Self::Lease,
        Self::KeyProvider,
        Self::KeyObject,
        Self::SigningProfile,
        Self::JWKSStore,
        Self::KeyPolicy,
    ];

    pub(crate) fn at(self, namespace: &str, name: &str) -> Place {
        Place { resource: self, namespace: namespace.into(), name: name.into() }
    }

    pub(super) fn is_custom(self) -> bool {
        self >= Self::KeyProvider
    }

    pub(super) fn api_version(self) -> &'static str {
        match self {
            Self::Namespace | Self::Secret | Self::ConfigMap => "v1",
            Self::Lease => "coordination.k8s.io/v1",
            _ => "keywright.dev/v1",
        }
    }

    fn root(self) -> String {
        match self.api_version() {
            "v1" => "/api/v1/".into(),
            other => format!("/apis/{other}/"),
        }
    }

    fn plural(self) -> &'static str {
        match self {
            Self::Namespace => "namespaces",
            Self::Secret => "secrets",
            Self::ConfigMap => "configmaps",
            Self::Lease => "leases",
            Self::KeyProvider => "keyproviders",
            Self::KeyObject => "keyobjects",
            Self::SigningProfile => "signingprofiles",
            Self::JWKSStore => "jwksstores",
            Self::KeyPolicy => "keypolicies",
        }
    }
}

impl Place {
    /// Its path, or its collection's if it has no name.
    pub(crate) fn path(&self) -> String {
        let Self { resource, namespace, name } = self;
        let within =
            if namespace.is_empty() { String::new() } else { format!("namespaces/{namespace}/") };
        let path = format!("{}{within}{}/{name}", resource.root(), resource.plural());
        path.trim_end_matches('/').into()
    }

    /// Whether this collection has a place for `other`.
    pub(super) fn contains(&self, other: &Self) -> bool {
        self.resource == other.resource
            && (self.namespace.is_empty() || self.namespace == other.namespace)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}/{}", self.resource, self.namespace, self.name)
    }
}

pub(super) const MERGE_PATCH: &str = "application/merge-patch+json";
const PARAMETERS: [&str; 9] = [
    "allowWatchBookmarks",
    "continue",
    "fieldManager",
    "fieldSelector",
    "labelSelector",
    "limit",
    "resourceVersion",
    "timeoutSeconds",
    "watch",
];
