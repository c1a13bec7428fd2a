//! Finds the route, the namespace and the key in a path of the transit API.

use axum::http::{Method, StatusCode, Uri};

use super::auth::Page;
use crate::service::Operation;

/// What a request is for.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Target<'a> {
    Served {
        route: Route<'a>,
        namespace: Option<&'a str>,
        name: Name<'a>,
    },
    /// It needs no token.
    Status(Page),
    /// With what to do in its place.
    Unsupported(StatusCode, String),
}

/// The text in a variant is the hash that the path names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route<'a> {
    Login,
    LookupSelf,
    RenewSelf,
    RevokeSelf,
    List,
    Read,
    Create,
    Sign(Option<&'a str>),
    Hmac(Option<&'a str>),
    Verify(Option<&'a str>),
    Encrypt,
    Decrypt,
    Rewrap,
    DataKey { shows_key: bool },
}

/// `<object>`, or `<object>_<key>` for one key of a ring. No object's name has an underscore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Name<'a> {
    pub whole: &'a str,
    pub object: &'a str,
    pub key: Option<&'a str>,
}

impl<'a> Target<'a> {
    /// `None` if the path is not the transit API's.
    pub(super) fn parse(method: &Method, uri: &'a Uri) -> Option<Self> {
        let path = uri.path().strip_prefix("/v1/")?.trim_end_matches('/');
        let segments: Vec<&str> = path.splitn(7, '/').collect();
        let asks_list = |pair: &str| ["list=true", "list=True", "list=1"].contains(&pair);
        let verb = match method.as_str() {
            "GET" if uri.query().is_some_and(|query| query.split('&').any(asks_list)) => Verb::List,
            "GET" | "HEAD" => Verb::Read,
            "LIST" => Verb::List,
            "PUT" | "POST" => Verb::Write,
            _ => Verb::Other,
        };
        let own = |route| Self::Served { route, namespace: None, name: Name::default() };
        Some(match (verb, &segments[..]) {
            // No route starts with `transit`, so a namespace may have that name too.
            (_, [namespace, "transit", rest @ ..]) => Self::in_mount(verb, Some(namespace), rest),
            (_, ["transit", rest @ ..]) => Self::in_mount(verb, None, rest),
            (Verb::Read | Verb::Write, ["auth", "token", "lookup-self"]) => own(Route::LookupSelf),
            (Verb::Write, ["auth", "token", "renew-self"]) => own(Route::RenewSelf),
            (Verb::Write, ["auth", "token", "revoke-self"]) => own(Route::RevokeSelf),
            (Verb::Write, ["auth", _, .., "login"]) => own(Route::Login),
            (Verb::Read, ["sys", "health"]) => Self::Status(Page::Health),
            (Verb::Read, ["sys", "seal-status"]) => Self::Status(Page::Seal),
            (Verb::Read, ["sys", "leader"]) => Self::Status(Page::Leader),
            (_, ["auth" | "sys", ..]) => Self::no_route(),
            _ => return None,
        })
    }

    fn in_mount(verb: Verb, namespace: Option<&'a str>, segments: &[&'a str]) -> Self {
        let (route, name) = match (verb, segments) {
            (Verb::List, ["keys"]) => (Route::List, ""),
            (Verb::Read, ["keys", name]) => (Route::Read, *name),
            (Verb::Write, ["keys", name]) => (Route::Create, *name),
            (_, ["keys", name, rest @ ..]) => return Self::managed(Name::new(name), rest),
            (Verb::Write, [route @ ("sign" | "hmac" | "verify"), name, hash @ ..])
                if hash.len() < 2 =>
            {
                let route = match *route {
                    "sign" => Route::Sign,
                    "hmac" => Route::Hmac,
                    _ => Route::Verify,
                };
                (route(hash.first().copied()), *name)
            }
            (Verb::Write, ["encrypt", name]) => (Route::Encrypt, *name),
            (Verb::Write, ["decrypt", name]) => (Route::Decrypt, *name),
            (Verb::Write, ["rewrap", name]) => (Route::Rewrap, *name),
            (Verb::Write, ["datakey", kind @ ("plaintext" | "wrapped"), name]) => {
                (Route::DataKey { shows_key: *kind == "plaintext" }, *name)
            }
            (_, ["sign" | "hmac" | "verify" | "encrypt" | "decrypt" | "rewrap", _]) => {
                return Self::refused("this route takes PUT or POST".into());
            }
            (_, ["export" | "byok-export" | "backup" | "restore", ..]) => {
                let advice = "keys do not leave by this API; set the KeyObject's spec.export, or \
                              run: keywright backup";
                return Self::refused(advice.into());
            }
            _ => return Self::no_route(),
        };
        let name = Name::new(name);
        // A colon would make it a Key ID, and no name at all would ask RBAC about every object.
        if name.whole.contains(':') || name.object.is_empty() && route != Route::List {
            return Self::no_route();
        }
        Self::Served { route, namespace, name }
    }

    fn managed(name: Name<'_>, rest: &[&str]) -> Self {
        // The advice is pasted into a shell.
        let name = Some(name.object).filter(|it| keywright_keys::is_name(it)).unwrap_or("NAME");
        let advice = match rest {
            [] | ["soft-delete"] => format!("run: kubectl delete keyobject {name}"),
            ["rotate"] => format!("change spec.rotation.trigger, or run: keywright rotate {name}"),
            ["import" | "import_version"] => {
                "set spec.keys[].import, or run: keywright import".into()
            }
            _ => format!(
                "set spec.rotation.every, spec.rotation.retainFor or spec.revoke of the KeyObject {name}"
            ),
        };
        Self::refused(format!("Keywright's keys are managed by manifests; {advice}"))
    }

    fn refused(advice: String) -> Self {
        Self::Unsupported(StatusCode::METHOD_NOT_ALLOWED, advice)
    }

    fn no_route() -> Self {
        let advice = "unsupported path; Keywright has the transit routes keys, sign, verify, hmac, \
                      encrypt, decrypt, rewrap and datakey";
        Self::Unsupported(StatusCode::NOT_FOUND, advice.into())
    }
}

#[derive(Clone, Copy)]
enum Verb {
    Read,
    List,
    Write,
    Other,
}

impl Route<'_> {
    pub(super) fn operation(self) -> Operation {
        match self {
            Self::Login | Self::LookupSelf | Self::RenewSelf | Self::RevokeSelf => {
                Operation::Identify
            }
            Self::List => Operation::List,
            Self::Read | Self::Create => Operation::Versions,
            Self::Sign(_) => Operation::Sign,
            Self::Hmac(_) => Operation::Mac,
            Self::Verify(_) => Operation::Verify,
            Self::Encrypt => Operation::Encrypt,
            Self::Decrypt => Operation::Decrypt,
            Self::Rewrap => Operation::Rewrap,
            Self::DataKey { .. } => Operation::DataKey,
        }
    }
}

impl<'a> Name<'a> {
    fn new(whole: &'a str) -> Self {
        let (object, key) = whole.split_once('_').unzip();
        Self { whole, object: object.unwrap_or(whole), key }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(method: &str, path: &'static str) -> String {
        match Target::parse(&method.parse().unwrap(), &Uri::from_static(path)) {
            Some(Target::Served { route, namespace, name }) => {
                format!("{route:?} {namespace:?} {} {:?}", name.object, name.key).replace('"', "")
            }
            Some(Target::Unsupported(status, _)) => status.as_str().into(),
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn a_path_gives_its_route_its_namespace_and_its_key() {
        for (method, path, expected) in [
            ("PUT", "/v1/transit/sign/api/sha2-256", "Sign(Some(sha2-256)) None api None"),
            ("POST", "/v1/shop/transit/encrypt/ring_a_b", "Encrypt Some(shop) ring Some(a_b)"),
            ("GET", "/v1/transit/transit/keys/keys", "Read Some(transit) keys None"),
            ("GET", "/v1/transit/keys/transit", "Read None transit None"),
            ("GET", "/v1/sys/transit/keys/?list=true", "List Some(sys)  None"),
            ("LIST", "/v1/transit/keys", "List None  None"),
            ("PUT", "/v1/auth/eu/cluster/login", "Login None  None"),
            ("PUT", "/v1/transit/keys/api/rotate", "405"),
            ("DELETE", "/v1/transit/keys/api", "405"),
            ("PUT", "/v1/transit/sign/_key", "404"),
            ("PUT", "/v1/transit/sign/software:api", "404"),
            ("PUT", "/v1/other/sign/api", "None"),
        ] {
            assert_eq!(parsed(method, path), expected, "{method} {path}");
        }
    }
}
