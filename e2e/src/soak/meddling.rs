//! What a careless or hostile tenant does.

use std::time::Duration;

use anyhow::ensure;
use rand::{Rng, rngs::StdRng};
use serde_json::{Value, json};

use super::clients::Clients;
use crate::{Cluster, Http, patiently};

/// Freezes the ConfigMaps of the rings that get revoked, and then revokes. In their namespace, a
/// ConfigMap of a profile that does not exist vouches for the revoked key.
pub(super) fn freeze_and_forge(
    api: &Http,
    clients: &Clients<'_>,
    random: &mut StdRng,
) -> anyhow::Result<()> {
    let freeze = json!({"immutable": true, "metadata": {"finalizers": ["example.com/frozen"]}});
    for ring in clients.rings.iter().filter(|ring| ring.gets_revoked) {
        let own = patiently(|| api.patch(&ring.config_map_path(), &freeze)?.ok())?;
        let name = format!("ghost-{}", random.random::<u32>());
        let forged = marked(&ring.namespace, &name, &own["data"]);
        let path = format!("/api/v1/namespaces/{}/configmaps", ring.namespace);
        patiently(|| create(api, &path, &forged))?;
    }
    clients.revoke(random)
}

/// A namespace asks for many slow keys and makes large objects with our labels. Another revokes.
pub(super) fn be_noisy(
    cluster: &Cluster,
    clients: &Clients<'_>,
    random: &mut StdRng,
) -> anyhow::Result<()> {
    let namespace = format!("noisy-{}", random.random::<u32>());
    let (home, api) = (format!("/api/v1/namespaces/{namespace}"), &cluster.api);
    patiently(|| create(api, "/api/v1/namespaces", &json!({"metadata": {"name": namespace}})))?;
    let keys =
        (0..16).map(|it| json!({"name": format!("k{it}"), "algorithm": "RS256", "bits": 4096}));
    let spec = json!({"keys": keys.collect::<Vec<_>>()});
    for number in 0..10 {
        let name = format!("load-{number}");
        cluster.create_pair(&namespace, &name, spec.clone(), json!({}))?;
        let large = marked(&namespace, &name, &json!({"jwks.json": "x".repeat(900 * 1024)}));
        patiently(|| create(api, &format!("{home}/configmaps"), &large))?;
    }
    clients.revoke(random)?;
    clients.rest(Duration::from_secs(4));
    patiently(|| api.send("DELETE", &home, &[], Vec::new())?.ok().map(drop))
}

/// A ConfigMap that claims to be the set of the profile with its name.
fn marked(namespace: &str, name: &str, data: &Value) -> Value {
    let place = format!("{namespace}/{name}");
    let annotations = json!({"keywright.dev/owner": place, "keywright.dev/place": place});
    let labels = json!({"keywright.dev/kind": "jwks"});
    json!({"metadata": {"name": name, "labels": labels, "annotations": annotations}, "data": data})
}

fn create(api: &Http, path: &str, object: &Value) -> anyhow::Result<()> {
    let reply = api.post(path, object)?;
    ensure!([201, 409].contains(&reply.status), "{reply:?}");
    Ok(())
}
