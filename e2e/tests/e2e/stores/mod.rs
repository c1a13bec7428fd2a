//! JWKSStores, on other people's servers. What depends on time is in the simulation's tests.

mod conformance;
mod peers;
mod troubles;

use std::{collections::BTreeSet, fs, time::Instant};

use keywright_e2e::{Http, Reply};
use keywright_test_backends::{Account, Server};
use serde_json::{Value, json};

pub use self::conformance::connect;
use crate::{interop::go, lab::*};

/// A bucket behind the fault proxy, and its public URL.
pub struct Store {
    pub server: Server,
    pub url: String,
    pub ca: String,
    kind: &'static str,
    public: Http,
}

impl Store {
    pub fn start(kind: &'static str) -> Self {
        keywright_test_backends::install(kind).unwrap();
        let server = Server::start(kind).unwrap();
        let spec = server.access.account.spec.as_object().unwrap();
        let ca = text(&spec.values().find(|block| block.is_object()).unwrap()["caBundle"]);
        let url = text(&spec["publicURL"]);
        Self { public: Http::trusting(&url, &ca).unwrap(), server, url, ca, kind }
    }

    /// Applies it under this name, with a `maxAge` of a second and these other fields.
    pub fn apply(&self, lab: &Lab, name: &str, more: Value) {
        let mut account: Account = self.server.access.account.clone();
        account.spec["maxAge"] = json!("1s");
        account.spec.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
        lab.cluster.apply_store(name, self.kind, &account).unwrap();
    }

    pub fn get(&self, name: &str) -> Reply {
        self.public.get(&format!("/{name}")).unwrap()
    }

    pub fn kids(&self) -> BTreeSet<String> {
        kids(&self.get(SET).text)
    }

    pub fn put(&self, name: &str, text: &str) {
        self.server.ask("put", json!([name, text])).unwrap();
    }

    /// Whether go-oidc takes a token, knowing only its issuer.
    pub fn go_oidc_accepts(&self, token: &str) -> bool {
        let job = json!({"URL": format!("{}/shop/api", self.url), "Root": self.ca, "Token": token});
        go("oidc", job).is_ok_and(|subject| subject == "alice")
    }

    /// A KeyObject and a profile `api` that publishes to these stores.
    pub fn pair(&self, stores: &[&str]) -> String {
        let stores = json!(stores.iter().map(|name| json!({"name": name})).collect::<Vec<_>>());
        let token = format!(
            "token: {{issuer: '{}/shop/api', audiences: [cluster], maxTTL: 10m}}",
            self.url
        );
        key_object("api", "keys: [{algorithm: ES256}], rotation: {publishAhead: 1s}")
            + &profile(
                "api",
                &format!("keyObjects: [{{name: api}}], {token}, publish: {{stores: {stores}}}"),
            )
    }
}

pub const SET: &str = "shop/api/jwks.json";

pub fn store_status(lab: &Lab, name: &str) -> Value {
    lab.cluster.api.get(&format!("/apis/keywright.dev/v1/jwksstores/{name}")).unwrap().json()["status"].take()
}

/// The reason of a store's `Ready` condition.
pub fn store_state(lab: &Lab, name: &str) -> String {
    text(&store_status(lab, name)["conditions"][0]["reason"])
}

/// What a command that answers no has said.
#[track_caller]
pub fn refusal(space: &Space<'_>, line: &str) -> String {
    let mut command = space.lab.cluster.keywright().unwrap();
    let ended = command.args(["-n", &space.name]).args(line.split(' ')).output().unwrap();
    let said = String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap();
    assert_eq!(ended.status.code(), Some(1), "{said}");
    said
}

#[test]
fn ministack_has_the_config_maps_bytes_through_a_keys_life() {
    a_keys_life("s3");
}

#[test]
fn fake_gcs_server_has_the_config_maps_bytes_through_a_keys_life() {
    a_keys_life("gcs");
}

#[test]
fn azurite_has_the_config_maps_bytes_through_a_keys_life() {
    a_keys_life("azureblob");
}

#[test]
#[ignore = "needs micromamba: make test-seaweedfs"]
fn seaweedfs_has_the_config_maps_bytes_through_a_keys_life() {
    a_keys_life("seaweedfs");
}

fn a_keys_life(kind: &'static str) {
    let (store, mut lab) = (Store::start(kind), Lab::with_signer(&[]));
    store.apply(&lab, "public", json!({}));
    let shop = lab.namespace("shop");
    shop.apply(&store.pair(&["public"]));
    shop.await_ready(PROFILES, "api");
    let is_the_same = |shop: &Space<'_>| {
        let discovery = ("openid-configuration", ".well-known/openid-configuration");
        [("jwks.json", "jwks.json"), ("revocations.json", "revocations.json"), discovery]
            .iter()
            .all(|(file, name)| {
                store.get(&format!("shop/api/{name}")).text == shop.file("api-jwks", file)
            })
    };
    assert!(is_the_same(&shop));
    let headers = store.get(SET).headers;
    assert_eq!(headers["content-type"], "application/json");
    assert_eq!(headers["cache-control"], "public, max-age=1");
    assert_has(shop.keywright(&["status", "api"], "").unwrap(), &format!("{}/shop/api", store.url));

    let app = shop.workload();
    let first = app.sign("api");
    shop.rotate("api");
    let second = app.sign("api");
    assert!(
        kid(&first) != kid(&second)
            && store.go_oidc_accepts(&first)
            && store.go_oidc_accepts(&second)
    );

    shop.keywright(&["revoke", "--reason=compromised", "--wait", "--", &kid(&first)], "").unwrap();
    assert!(!store.go_oidc_accepts(&first) && is_the_same(&shop));
    assert_has(
        shop.keywright(&["doctor"], "").unwrap_or_else(|error| error.to_string()),
        "ok    stores",
    );

    // A new operator finds what was changed meanwhile, and writes nothing else.
    lab.settle();
    lab.kill_operator();
    store.put("shop/api/revocations.json", "{}");
    let writes = store.server.calls("write").unwrap();
    lab.start_operator();
    let shop = lab.namespace("shop");
    eventually!(shop.events("api").iter().any(|event| event.starts_with("StoreRepaired")));
    lab.settle();
    // Two are the probe's, and are refused.
    assert_eq!((is_the_same(&shop), store.server.calls("write").unwrap() - writes), (true, 3));

    shop.keywright(&["revoke", "api", "--all", "--reason=superseded", "--wait"], "").unwrap();
    shop.patch(PROFILES, "api", json!({"spec": {"publish": null}}));
    eventually_eq!(shop.get(PROFILES, "api")["status"]["stores"][0]["state"], "Leaving");
    assert_eq!(store.get(SET).status, 200);
}

#[test]
fn an_api_server_that_knows_only_the_issuer_takes_tokens_through_rotations() {
    let (store, settings) = (Store::start("gcs"), tempfile::NamedTempFile::new().unwrap());
    let configure = |jwt: Value| {
        let version = "apiserver.config.k8s.io/v1beta1";
        let file =
            json!({"apiVersion": version, "kind": "AuthenticationConfiguration", "jwt": jwt});
        fs::write(&settings, file.to_string()).unwrap();
    };
    configure(json!([]));
    let mut lab =
        Lab::on_own_cluster(&["--authentication-config", settings.path().to_str().unwrap()]);
    lab.restart();
    store.apply(&lab, "public", json!({}));
    let shop = lab.namespace("shop");
    shop.apply(&store.pair(&["public"]));
    shop.await_ready(PROFILES, "api");
    let issuer = format!("{}/shop/api", store.url);
    configure(json!([{
        "issuer": {"url": issuer, "audiences": ["cluster"], "certificateAuthority": store.ca},
        "claimMappings": {"username": {"claim": "sub", "prefix": "keywright:"}},
    }]));
    let is_known = |token: &String| {
        let api = lab.cluster.api.with_token(token);
        let reply = api.post("/apis/authentication.k8s.io/v1/selfsubjectreviews", &json!({}));
        reply.unwrap().json()["status"]["userInfo"]["username"] == "keywright:alice"
    };
    let app = shop.workload();
    eventually!(is_known(&app.sign("api")));

    let mut tokens = Vec::new();
    for _ in 0..3 {
        shop.rotate("api");
        tokens.push(app.sign("api"));
        assert!(tokens.iter().all(is_known));
    }
    assert_eq!(tokens.iter().map(|token| kid(token)).collect::<BTreeSet<_>>().len(), 3);
}

/// Prints how long revocations take to reach a store, for `docs/performance.md`.
#[test]
#[ignore = "a measurement"]
fn measure_revocations() {
    let store = Store::start("s3");
    let labs = peers::federation(&store, 2);
    let shops = [labs[0].namespace("shop"), labs[1].namespace("shop")];
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..20 {
        pause(f64::from(round % 5) * 0.8);
        let kid = shops[0].signing_kid("api");
        eventually!(shops[1].kids("api-jwks").contains(&kid));
        let began = Instant::now();
        shops[0].annotate(
            KEY_OBJECTS,
            "api",
            "keywright.dev/revoke",
            json!([{"kid": kid}]).to_string(),
        );
        let checks: [&dyn Fn() -> BTreeSet<String>; 2] =
            [&|| store.kids(), &|| shops[1].kids("api-jwks")];
        for (times, kids) in times.iter_mut().zip(checks) {
            while kids().contains(&kid) {
                assert!(began.elapsed().as_secs() < 60);
                pause(0.005);
            }
            times.push(began.elapsed());
        }
        eventually!(shops[0].signing_kid("api") != kid);
    }
    for (mut times, place) in times.into_iter().zip(["the store", "the peer's ConfigMap"]) {
        times.sort();
        println!("{place}: median {:?}, longest {:?}", times[10], times[19]);
    }
}
