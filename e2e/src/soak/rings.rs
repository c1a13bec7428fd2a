//! The KeyObjects of a soak, each with a profile.

use anyhow::ensure;
use serde_json::json;

use super::{
    PUBLISH_AHEAD,
    stage::{DEVICES, STORE, Stage},
};
use crate::{Cluster, in_parallel, patiently};

pub(super) struct Ring {
    pub namespace: String,
    pub name: String,
    pub provider: &'static str,
    /// Its signing key is revoked now and then.
    pub gets_revoked: bool,
    /// It has a key for data too, which must open its ciphertexts at the end.
    pub encrypts: bool,
    /// Its profile publishes to the JWKSStore too.
    pub has_store: bool,
}

impl Ring {
    pub(super) fn api_path(&self, resource: &str) -> String {
        format!("/apis/keywright.dev/v1/namespaces/{}/{resource}/{}", self.namespace, self.name)
    }

    pub(super) fn signer_path(&self, resource: &str, verb: &str) -> String {
        format!("/v1/namespaces/{}/{resource}/{}/{verb}", self.namespace, self.name)
    }

    pub(super) fn public_path(&self) -> String {
        format!("/{}/{}/jwks.json", self.namespace, self.name)
    }

    pub(super) fn union_path(&self) -> String {
        format!("/api/v1/namespaces/{}/configmaps/keywright-jwks", self.namespace)
    }

    pub(super) fn config_map_path(&self) -> String {
        format!("/api/v1/namespaces/{}/configmaps/{}-jwks", self.namespace, self.name)
    }
}

/// Waits until each can sign. Half are in software, and the other backends share the rest.
pub(super) fn create(stage: &Stage, count: usize) -> anyhow::Result<Vec<Ring>> {
    let (cluster, others) = (&stage.cluster, stage.backends.iter().map(|(name, _)| *name));
    let providers = others.chain(DEVICES).flat_map(|other| ["software", other]).cycle();
    let rings = (0..count).zip(providers).map(|(number, provider)| Ring {
        namespace: format!("team-{}", number / 10),
        name: format!("{provider}-{number}"),
        provider,
        gets_revoked: number % 5 == 4,
        has_store: [0, 4].contains(&(number % 10)),
        encrypts: number % 9 == 0 && ["software", "vault", "pkcs11"].contains(&provider),
    });
    let rings: Vec<Ring> = rings.collect();
    rings.iter().step_by(10).try_for_each(|ring| cluster.create_namespace(&ring.namespace))?;
    in_parallel(count, |number| {
        let ring = &rings[number];
        // A revoked key is tried with a token that has long to live.
        let (every, lifetime) = if ring.gets_revoked { ("20s", "2m") } else { ("8s", "10s") };
        let algorithms = ["ES256"].into_iter().chain(ring.encrypts.then_some("A256GCM"));
        let key_object = json!({
            "providerRef": {"name": ring.provider},
            "keys": algorithms.map(|name| json!({"algorithm": name})).collect::<Vec<_>>(),
            "rotation": {"every": every, "publishAhead": format!("{PUBLISH_AHEAD}s"), "retainFor": lifetime},
        });
        let stores = Vec::from_iter(ring.has_store.then(|| json!({"name": STORE})));
        cluster.create_pair(
            &ring.namespace,
            &ring.name,
            key_object,
            json!({"publish": {"stores": stores}}),
        )
    })?;
    for ring in &rings {
        patiently(|| {
            let profile = cluster.api.get(&ring.api_path("signingprofiles"))?.ok()?;
            let status = &profile["status"];
            let is_published = !ring.has_store || status["stores"][0]["state"] == "Published";
            ensure!(
                status["signingKey"].is_object() && is_published,
                "it does not sign: {profile}"
            );
            Ok(())
        })?;
    }
    Ok(rings)
}

/// Once the faults are over, the store has each ConfigMap's own set, and so no revoked key.
pub(super) fn compare_store(stage: &Stage, rings: &[Ring]) -> anyhow::Result<()> {
    let public = stage.public()?;
    rings.iter().filter(|ring| ring.has_store).try_for_each(|ring| {
        patiently(|| {
            let map = stage.cluster.api.get(&ring.config_map_path())?.ok()?;
            let set = public.get(&ring.public_path())?.text;
            ensure!(map["data"]["jwks.json"] == set, "the store has another set of {}", ring.name);
            Ok(())
        })
    })
}

pub(super) fn suspend(cluster: &Cluster, rings: &[Ring]) -> anyhow::Result<()> {
    let change = json!({"spec": {"suspend": true}});
    in_parallel(rings.len(), |number| {
        patiently(|| {
            cluster.api.patch(&rings[number].api_path("keyobjects"), &change)?.ok().map(drop)
        })
    })
}
