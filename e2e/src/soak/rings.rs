//! The KeyObjects of a soak, each with a profile.

use anyhow::ensure;
use serde_json::json;

use super::{
    PUBLISH_AHEAD,
    stage::{DEVICES, Stage},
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
}

impl Ring {
    pub(super) fn api_path(&self, resource: &str) -> String {
        format!("/apis/keywright.dev/v1/namespaces/{}/{resource}/{}", self.namespace, self.name)
    }

    pub(super) fn signer_path(&self, resource: &str, verb: &str) -> String {
        format!("/v1/namespaces/{}/{resource}/{}/{verb}", self.namespace, self.name)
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
        cluster.create_pair(&ring.namespace, &ring.name, key_object, json!({}))
    })?;
    for ring in &rings {
        patiently(|| {
            let profile = cluster.api.get(&ring.api_path("signingprofiles"))?.ok()?;
            ensure!(profile["status"]["signingKey"].is_object(), "it does not sign: {profile}");
            Ok(())
        })?;
    }
    Ok(rings)
}

pub(super) fn suspend(cluster: &Cluster, rings: &[Ring]) -> anyhow::Result<()> {
    let change = json!({"spec": {"suspend": true}});
    in_parallel(rings.len(), |number| {
        patiently(|| {
            cluster.api.patch(&rings[number].api_path("keyobjects"), &change)?.ok().map(drop)
        })
    })
}
