//! One suite for every destination.

use std::{fmt::Debug, sync::Arc};

use k8s_openapi::api::core::v1::ConfigMap;
use keywright_keys::{Reason, stores::MAX_BYTES};
use keywright_providers::{
    Destination,
    bucket::{self, Bucket, Object},
};
use keywright_store::ConfigMaps;
use keywright_test_backends::Account;
use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::json;
use tokio::runtime::Runtime;

use super::Store;
use crate::lab::*;

/// `make` puts a text into what the destination holds, and `text_of` takes it out.
async fn conforms<D: Destination<Error: Debug> + ?Sized>(
    place: &D,
    name: &str,
    make: fn(&str) -> D::Content,
    text_of: fn(&D::Content) -> String,
) {
    let write = async |text: &str, version: Option<&str>| {
        let written = place.write_if_unchanged(name, &make(text), version).await;
        written.expect(text).map(|it| it.version)
    };
    let read =
        async || place.read(name).await.unwrap().map(|it| (text_of(&it.content), it.version));
    assert_eq!(read().await, None);

    let first = write("one", None).await.unwrap();
    assert_eq!(write("too late", None).await, None);
    assert_eq!(read().await, Some(("one".into(), first.clone())));

    let second = write("twö", Some(&first)).await.unwrap();
    assert_eq!(write("stale", Some(&first)).await, None);
    assert_eq!(read().await, Some(("twö".into(), second.clone())));

    let rivals = futures::future::join_all(["a", "b"].map(|it| write(it, Some(&second)))).await;
    let [winner] = &rivals.into_iter().flatten().collect::<Vec<_>>()[..] else {
        panic!("not one has won")
    };

    for _ in 0..2 {
        place.delete(name, winner).await.unwrap();
    }
    assert_eq!((read().await, write("after its end", Some(winner)).await), (None, None));
}

#[test]
fn config_maps_conform() {
    let lab = Lab::without_operator();
    Runtime::new().unwrap().block_on(async {
        let (file, options) =
            (Kubeconfig::read_from(&lab.cluster.kubeconfig), KubeConfigOptions::default());
        let config = kube::Config::from_custom_kubeconfig(file.unwrap(), &options).await.unwrap();
        let maps = ConfigMaps::new(&config.try_into().unwrap(), "default");
        let make = |text: &str| ConfigMap {
            data: Some([("a".into(), text.into())].into()),
            ..Default::default()
        };
        conforms(&maps, "set", make, |map| map.data.as_ref().unwrap()["a"].clone()).await;
    });
}

#[test]
fn ministack_conforms() {
    bucket_conforms("s3");
}

#[test]
fn fake_gcs_server_conforms() {
    bucket_conforms("gcs");
}

#[test]
fn azurite_conforms() {
    bucket_conforms("azureblob");
}

#[test]
#[ignore = "needs micromamba: make test-seaweedfs"]
fn seaweedfs_conforms() {
    bucket_conforms("seaweedfs");
}

pub fn connect(account: &Account) -> Arc<dyn Bucket> {
    let secret =
        account.secret.iter().map(|(key, text)| (key.clone(), text.clone().into_bytes().into()));
    bucket::connect(
        &serde_json::from_value(account.spec.clone()).unwrap(),
        Some(Arc::new(secret.collect())),
    )
    .unwrap()
}

fn bucket_conforms(kind: &'static str) {
    let Store { server, .. } = &Store::start(kind);
    // SeaweedFS makes its volumes at the first write, which takes longer than a call may.
    server.ask("put", json!(["huge", "x"])).unwrap();
    Runtime::new().unwrap().block_on(async {
        let (bucket, name) = (connect(&server.access.account), "a.b/c/.well-known/d");
        let text_of = |object: &Object| {
            assert_eq!(*object, Object::json(object.bytes.clone(), 7));
            String::from_utf8(object.bytes.clone()).unwrap()
        };
        conforms(&*bucket, name, |text| Object::json(text, 7), text_of).await;

        // A listing tells of a change, and so does the version.
        let mut seen = Vec::new();
        for text in ["one", "two"] {
            server.ask("put", json!([name, text])).unwrap();
            let (listed, version) =
                (bucket.list("a.b/", None).await.unwrap(), bucket.version(name).await.unwrap());
            assert_eq!(version, bucket.read(name).await.unwrap().map(|it| it.version));
            seen.extend(listed.objects);
        }
        assert!(
            matches!(&seen[..], [one, two] if one.0 == name && two.0 == name && one.1 != two.1)
        );
        assert_eq!(bucket.version("absent").await.unwrap(), None);
        server.ask("put", json!(["huge", " ".repeat(3 * MAX_BYTES)])).unwrap();
        assert_eq!(bucket.read("huge").await.unwrap().unwrap().content.bytes.len(), MAX_BYTES + 1);

        if kind == "s3" {
            server.ask("fill", json!(["many/", 1001])).unwrap();
            let first = bucket.list("many/", None).await.unwrap();
            let rest = bucket.list("many/", first.next.as_deref()).await.unwrap();
            assert_eq!((first.objects.len(), rest.objects.len(), rest.next), (1000, 1, None));
        }
        for identity in &server.access.identities {
            assert!(connect(identity).read(name).await.unwrap().is_some());
        }
        // Nothing but the server's own word makes an object absent.
        for (fault, reason) in [
            ("deny", Reason::StoreRefused),
            ("astray", Reason::StoreRefused),
            ("down", Reason::StoreUnavailable),
            ("throttle", Reason::StoreUnavailable),
            ("hang", Reason::StoreUnavailable),
        ] {
            server.inject("read", fault, 1).unwrap();
            assert_eq!(bucket.read(name).await.unwrap_err().reason, reason, "{fault}");
        }
        if kind == "seaweedfs" {
            let mut wrong = server.access.account.clone();
            wrong.secret.insert("AWS_SECRET_ACCESS_KEY".into(), "wrong".into());
            assert_has(
                connect(&wrong).read(name).await.unwrap_err().message,
                "SignatureDoesNotMatch",
            );
        }
    });
}
