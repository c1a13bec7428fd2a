//! Bringing a certificate authority, and replacing one.

use std::{
    collections::VecDeque,
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use keywright_e2e::{Http, TOKEN_LABEL, device_account};
use keywright_test_backends::softhsm::SoftHsm;
use serde_json::json;

use crate::lab::*;

/// A company's root, an authority under it for Keywright, and files that cannot serve as one.
const COMPANY: &str = r#"
    new() { name=$1; shift; openssl req -x509 -nodes -days 90 -keyout $name.key -out $name.crt "$@"; }
    curve='-newkey ec -pkeyopt ec_paramgen_curve:P-384'
    new root $curve -subj '/DC=test/DC=corp/CN=Root' -addext keyUsage=keyCertSign
    new own -newkey rsa:2048 -subj '/DC=test/DC=corp/OU=a/OU=b/CN=Keys' -CA root.crt -CAkey root.key -addext keyUsage=keyCertSign
    openssl rsa -traditional -in own.key | sed 's/$/\r/' >own.pkcs1
    cat root.crt own.crt >own.chain
    new leaf $curve -subj /CN=leaf -CA root.crt -CAkey root.key -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=clientAuth
    new bounded $curve -subj /CN=bounded -addext 'nameConstraints=permitted;DNS:corp.test'
    faketime 2020-01-01 openssl req -x509 -nodes $curve -subj /CN=ended -keyout ended.key -out ended.crt
    openssl pkey -in root.key -aes256 -passout pass:secret -out locked.key
"#;

#[test]
fn an_authority_is_brought_and_replaced_with_no_failed_request() {
    let mut lab = Lab::with_signer(&[]);
    let mut operator = lab.operator.take();
    let (team, system) = (lab.namespace("team"), lab.system());
    lab.shell(COMPANY);
    let file = |name: &str| fs::read_to_string(lab.folder.path().join(name)).unwrap();
    let hsm = SoftHsm::create(&lab.folder.path().join("hsm"), &[TOKEN_LABEL]).unwrap();
    let mut agent = lab.cluster.agent("one").unwrap().with_hsm(&hsm).unwrap().started().unwrap();
    lab.cluster.apply_provider("pkcs11", &device_account("pkcs11")).unwrap();
    team.pair("api", ES256);
    team.pair("hsm", &format!("{ES256}, providerRef: {{name: pkcs11}}"));
    let app = team.workload();
    app.sign("api");
    let published = || team.file("keywright-ca", "ca.crt");
    let first = published();
    let signs_for = |ca: &str| {
        let client = Http::trusting(&lab.signer().url, ca).unwrap().with_token(&app.token);
        client.post("/v1/namespaces/team/signingprofiles/api/sign", &json!({"claims": {}}))?.ok()
    };
    let put = |entries: &[(&str, &str)], publish_ahead: &str| {
        let data: serde_json::Map<_, _> =
            entries.iter().map(|(key, name)| (key.to_string(), json!(file(name)))).collect();
        let metadata = json!({"name": "keywright-ca", "annotations": {"keywright.dev/publish-ahead": publish_ahead}});
        let secret =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data});
        system.kubectl(&["replace", "-f", "-"], &secret.to_string()).unwrap();
    };

    let is_over = AtomicBool::new(false);
    let load = || {
        // Each request is a new connection, by a client whose mount is some requests behind.
        let mut mounts = VecDeque::from(vec![first.clone(); 5]);
        while !is_over.load(Ordering::Relaxed) {
            mounts.push_back(published());
            signs_for(&mounts.pop_front().unwrap()).unwrap();
            pause(0.1);
        }
    };
    let steps = || {
        for (certificate, key, words) in [
            ("leaf.crt", "leaf.key", "CA:TRUE"),
            ("root.crt", "leaf.key", "no certificate belongs to its key"),
            ("root.crt", "locked.key", "no password"),
            ("ended.crt", "ended.key", "expired at 2020-"),
            ("bounded.crt", "bounded.key", "name constraints"),
        ] {
            put(&[("ca.crt", certificate), ("ca.key", key)], "0s");
            eventually!(operator.as_ref().unwrap().process.log().contains(words));
        }
        let doctor = lab.cluster.keywright().unwrap().arg("doctor").output().unwrap();
        assert_has(String::from_utf8(doctor.stdout).unwrap(), "FAIL  authority");
        assert_eq!(published(), first);

        // The old key is gone from the Secret, and a replica that starts now still has it.
        put(&[("tls.crt", "own.chain"), ("tls.key", "own.pkcs1")], "1h");
        eventually!(published().contains(&file("own.crt")));
        operator = None;
        operator = Some(lab.cluster.start_operator("operator", lab.ports, &[]).unwrap());
        let late = lab.cluster.start_signer("late", keywright_e2e::free_port(), &[]).unwrap();
        Http::trusting(&late.url, &first).unwrap().get("/").unwrap();
        lab.cluster.wait_for_operator().unwrap();
        assert!(signs_for(&file("root.crt")).is_err());

        system.annotate("secrets", "keywright-ca", "keywright.dev/publish-ahead", "5s");
        eventually!(!published().contains(&first));
        assert!(signs_for(&first).is_err());
        signs_for(&file("root.crt")).unwrap();
        lab.cluster.wait_for_operator().unwrap();
        fs::write(lab.folder.path().join("agent-one.ca"), published()).unwrap();
        let (signer, webhook) = (lab.ports.signer, lab.ports.webhook);
        for port in [signer, webhook] {
            let verify = "-verify_return_error -x509_strict -CAfile agent-one.ca";
            assert_has(
                lab.shell(&format!("openssl s_client -connect 127.0.0.1:{port} {verify}")),
                "Verification: OK",
            );
        }

        // The agent takes our authority's clients, and not the rest of the company's.
        agent.restart().unwrap();
        app.sign("hsm");
        lab.shell(&format!(
            "openssl s_client -connect {} -cert leaf.crt -key leaf.key || true",
            agent.address
        ));
        eventually!(agent.process.as_ref().unwrap().log().contains("UnknownIssuer"));

        system.delete("secrets", "keywright-ca");
        eventually_eq!(published().matches("BEGIN").count(), 3);
        system.annotate("secrets", "keywright-ca", "keywright.dev/publish-ahead", "5s");
        eventually_eq!(published().matches("BEGIN").count(), 1);
    };
    thread::scope(|scope| {
        let (load, result) = (scope.spawn(load), scope.spawn(steps).join());
        is_over.store(true, Ordering::Relaxed);
        result.and(load.join()).unwrap();
    });

    // After a leak, as the manual says.
    let leaked = published();
    let at_once =
        json!({"metadata": {"annotations": {"keywright.dev/publish-ahead": "0s"}}, "data": null});
    system.patch("secrets", "keywright-ca", at_once);
    eventually!(!published().contains(&leaked));
    eventually!(signs_for(&published()).is_ok());
    assert!(signs_for(&leaked).is_err());
}
