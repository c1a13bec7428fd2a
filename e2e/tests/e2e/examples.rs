//! The manifests that the manual shows.

use std::fs;

use keywright_e2e::repository;

use crate::lab::*;

#[test]
fn every_example_becomes_ready() {
    let lab = Lab::new();
    let files =
        fs::read_dir(repository().join("examples")).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|extension| extension == "yaml"))
        .collect();
    assert!(files.len() >= 4);
    for file in &files {
        lab.kubectl(&["apply", "-f", file.to_str().unwrap()]);
    }
    lab.kubectl(&[
        "wait",
        "--for=condition=Ready",
        "--timeout=90s",
        "--all",
        "--all-namespaces",
        "keyproviders,keyobjects,signingprofiles",
    ]);
    eventually_eq!(
        lab.namespace("shop").kids("login-jwks"),
        lab.namespace("identity").kids("login-jwks")
    );
    assert_has(
        lab.kubectl(&["explain", "keyobject.spec.rotation.publishAhead"]),
        "before it signs",
    );
}
