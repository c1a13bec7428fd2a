//! The manual's policies. Vault applies them itself, and the other servers' proxies compare each
//! call with them.

use std::sync::Arc;

use keywright_keys::{Algorithm::*, Backend, Reason};
use parking_lot::Mutex;
use serde_json::json;

use super::{Rig, assert_stalls, settings, subject};
use crate::uses::Specimen;

pub async fn are_just_enough(rig: &Rig) {
    let signer = settings(rig.server.access.signer.as_ref().unwrap());
    let (operator, signer) = (&rig.subject, subject(&Arc::new(Mutex::new(signer))));
    // With so many keys, AWS's aliases are listed.
    let others = if operator.backend == Backend::AwsKms { 25 } else { 1 };
    let foreign: Vec<_> =
        (0..others).map(|it| rig.admin("make_key", &format!("legacy-{it}"))).collect();
    operator.provider.adopt(Es256.into(), foreign[0].as_str().unwrap()).await.unwrap();

    let tried = [Rs384, Hs256, A256Gcm, RsaOaep256];
    for spec in operator.specs.iter().filter(|spec| tried.contains(&spec.algorithm)) {
        let key = operator.blueprint(*spec);
        let made = operator.create(&key).await.unwrap();
        let open = signer.open(&key, &made).await.unwrap();
        Specimen { key: &key, made: &made, open: &*open }.does_its_job_and_no_other().await;
        operator.provider.disable(&key, &made.handle).await.unwrap();
        operator.provider.enable(&key, &made.handle).await.unwrap();
        operator.provider.destroy(&key, &made.handle).await.unwrap();
    }
    for role in ["operator", "signer"] {
        assert_eq!(rig.admin("unused_rights", role), json!([]), "{role}");
    }

    let (key, made) = rig.key().await;
    assert_stalls(signer.create(&signer.blueprint(Es256)).await, Reason::BackendRefused);
    assert_stalls(signer.provider.disable(&key, &made.handle).await, Reason::BackendRefused);
    assert_stalls(signer.provider.destroy(&key, &made.handle).await, Reason::BackendRefused);
    assert!(signer.works(&key, &made).await);
    if operator.backend == Backend::Vault {
        nobody_gets_a_key_out_of_vault(rig, &key.backend_name());
    }
}

fn nobody_gets_a_key_out_of_vault(rig: &Rig, name: &str) {
    for (method, path, body, is_the_operators) in [
        ("POST", "keys/KEY/config", json!({"exportable": true}), false),
        ("POST", "keys/KEY/config", json!({"allow_plaintext_backup": true}), false),
        ("POST", "keys/KEY/trim", json!({"min_available_version": 1}), false),
        ("GET", "export/signing-key/KEY", json!({}), false),
        ("GET", "backup/KEY", json!({}), false),
        ("POST", "keys/KEY/rotate", json!({}), true),
        ("POST", "keys/KEY/config", json!({"deletion_allowed": true}), true),
        ("DELETE", "keys/KEY", json!({}), true),
    ] {
        let is_denied = |policy: &str| {
            let call = json!([policy, method, path.replace("KEY", name), body]);
            rig.server.ask("status_for", call).unwrap() == 403
        };
        assert!(is_denied("keywright-signer"), "{path}");
        assert_eq!(is_denied("keywright"), !is_the_operators, "{path} {body}");
    }
}
