//! Keeps the API server's public keys where agents can mount them. See [`crate::proof`].

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::ConfigMap;
use keywright_crds::names;
use keywright_keys::ObjectRef;
use keywright_store::{Error, World, api, own_metadata};
use kube::{Api, api::PostParams};
use serde_json::{Value, json};

/// For the operator. It begins once a KeyProvider has a device backend.
pub async fn publish_cluster_keys(world: Arc<World>) {
    super::wanted(&world).await;
    let mut delays = api::backoff(CHECK_EVERY);
    loop {
        let pause = match publish(&world).await {
            Ok(()) => CHECK_EVERY,
            Err(error) => {
                tracing::warn!(%error, "the ConfigMap {} is not written", names::CLUSTER_KEYS);
                delays.next().unwrap_or(CHECK_EVERY)
            }
        };
        tokio::time::sleep(pause).await;
    }
}

async fn publish(world: &World) -> Result<(), Error> {
    let mut request = http::Request::new(Vec::new());
    *request.uri_mut() = http::Uri::from_static("/openid/v1/jwks");
    let set: Value = api::call(world.client.request(request)).await?;
    // Each of several API servers may have its own order.
    let mut keys = set["keys"].as_array().cloned().unwrap_or_default();
    keys.sort_by_cached_key(Value::to_string);
    let data = Some([("jwks.json".into(), json!({"keys": keys}).to_string())].into());

    let (maps, params) = (
        Api::<ConfigMap>::namespaced(world.client.clone(), &world.namespace),
        PostParams::default(),
    );
    match api::find(maps.get(names::CLUSTER_KEYS)).await? {
        Some(map) if map.data == data => Ok(()),
        Some(map) => {
            api::call(maps.replace(names::CLUSTER_KEYS, &params, &ConfigMap { data, ..map }))
                .await
                .map(drop)
        }
        None => {
            let metadata = own_metadata(
                &ObjectRef::new(&world.namespace, names::CLUSTER_KEYS),
                "cluster-keys",
                None,
            );
            api::call(maps.create(&params, &ConfigMap { metadata, data, ..ConfigMap::default() }))
                .await
                .map(drop)
        }
    }
}

const CHECK_EVERY: Duration = Duration::from_secs(60);
