//! The how-to pages about JWKSStores.

use serde_json::json;

use super::{Reader, rotate_and_restart};
use crate::{lab::*, stores::Store};

/// What the pages ask the reader to have: a bucket, its public URL and credentials.
fn prepare(lab: &Lab, reader: &Reader, store: &Store) {
    let account = &store.server.access.account;
    let data = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s3-credentials"}, "stringData": account.secret});
    lab.system().apply(&data.to_string());
    reader.run(&format!("S3='{}' URL={}", account.spec["s3"], store.url));
}

#[test]
fn a_cloud_can_read_the_issuer_through_a_rotation_and_a_restart() {
    let (store, mut lab) = (Store::start("s3"), Lab::with_signer(&[]));
    let mut reader = Reader::open(&lab, "federate.md");
    prepare(&lab, &reader, &store);
    reader.follow_through("4. Get a token");
    let before = reader.run("cat token");
    // The first standby must also outlast the page's `maxAge`.
    lab.kubectl(&[
        "patch",
        "jwksstore",
        "public",
        "--type=merge",
        "-p",
        r#"{"spec":{"maxAge":"1s"}}"#,
    ]);
    lab.namespace("shop").keywright(&["rotate", "api", "--now", "--wait"], "").unwrap();
    lab.restart();
    reader.repeat("4. Get a token");
    let after = reader.run("cat token");
    assert!(
        kid(&before) != kid(&after)
            && store.go_oidc_accepts(&before)
            && store.go_oidc_accepts(&after)
    );
}

#[test]
fn two_regions_verify_each_others_tokens_through_a_rotation_and_a_restart() {
    let (store, mut eu, us) = (Store::start("s3"), Lab::with_signer(&[]), Lab::with_signer(&[]));
    let (mut reader, other) =
        (Reader::open(&eu, "two-regions.md"), Reader::open(&us, "glossary.md"));
    prepare(&eu, &reader, &store);
    prepare(&us, &other, &store);
    // The page has a kubeconfig for each cluster, and finds its signer through that.
    let with = |lab: &Lab, name: &str| {
        let env = lab.folder.path().join(".dev/env");
        format!(
            "printf '#!/bin/sh\\n. %s\\nexec \"$@\"\\n' {} >.dev/bin/{name}; chmod +x .dev/bin/{name}",
            env.display()
        )
    };
    reader.run(&[with(&eu, "eu"), with(&us, "us"), "MAX_AGE=1s AHEAD=1s".into()].join("\n"));
    reader.follow_through("4. Check");
    rotate_and_restart(&mut eu, "shop");
    reader.run(&format!("rm .dev/bin/eu; {}", with(&eu, "eu")));
    reader.repeat("4. Check");
    reader.follow_through("Revoke a key");
    let theirs = reader.run("us keywright sign api -n shop");
    reader.follow_through("Drop a peer");
    eu.namespace("shop").rotate("api");
    assert_eq!(eu.namespace("shop").workload().verdict("api", &theirs), "valid");
}
