//! The client libraries in `clients/`, against a real signer.

use std::{fs, path::PathBuf, process::Command, time::Duration};

use keywright_client::{Client, Credential, Kind, State};
use keywright_e2e::{Signer, binary, free_port, output, repository};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::lab::*;

/// Applies the keys that the clients' tests use, and returns what the kubelet would mount.
fn prepare(lab: &Lab) -> (Workload, PathBuf) {
    let team = lab.namespace("team");
    team.pair("api", ES256);
    team.quick_keys("data", "{algorithm: A256GCM}");
    team.quick_keys("pinned", "{algorithm: ES256}, {algorithm: RSA-OAEP-256}");
    let (app, mount) = (team.workload(), lab.folder.path().join("mount"));
    app.sign("api");
    app.post("keyobjects/pinned/encrypt", json!({"plaintext": ""}));
    fs::create_dir(&mount).unwrap();
    fs::write(mount.join("token"), &app.token).unwrap();
    for file in ["url", "ca.crt"] {
        fs::write(mount.join(file), team.file("keywright-ca", file)).unwrap();
    }
    (app, mount)
}

fn slow_signer(lab: &Lab) -> Signer {
    lab.cluster
        .start_signer("slow", free_port(), &["--rate-limit=1", "--signer-staleness=5m"])
        .unwrap()
}

#[test]
fn the_go_client_passes_its_tests_and_installs_from_git() {
    let lab = Lab::with_signer(&[]);
    let ((app, mount), slow) = (prepare(&lab), slow_signer(&lab));
    let ring = ["ES256", "ES384", "ES512", "EdDSA", "PS256", "RS256"];
    lab.namespace("team")
        .quick_keys("ring", &ring.map(|it| format!("{{algorithm: {it}}}")).join(", "));
    ring.iter()
        .for_each(|alg| drop(app.post("keyobjects/ring/sign", json!({"data": "", "alg": alg}))));
    let source = repository().join("clients/go");
    let run = |script: &str| {
        let mut shell = Command::new("bash");
        shell
            .args([
                "-ec",
                &format!("{{ {script}\n}} >&2; cat '{}/printed'", lab.folder.path().display()),
            ])
            .current_dir(&lab.folder);
        shell.env("SOURCE", &source).env("MOUNT", &mount).env("NAMESPACE", "team");
        shell.env("KEYWRIGHT", binary().unwrap()).env("KUBECONFIG", &lab.cluster.kubeconfig);
        output(shell.env("SLOW_SIGNER", &slow.url), "").unwrap()
    };
    assert_has(
        run(r#"go test -C "$SOURCE" -count=1 -v . | tee printed; test ${PIPESTATUS[0]} = 0"#),
        "--- PASS: TestData",
    );

    // The commands of its README, with a repository that has this tree's files.
    let readme = fs::read_to_string(source.join("README.md")).unwrap();
    let install = readme.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let token = run(&format!(
        r#"export GIT_CONFIG_GLOBAL=$PWD/gitconfig GIT_ALLOW_PROTOCOL=file:https https_proxy=http://127.0.0.1:1 CLONE=$PWD/clone GOFLAGS=-modcacherw
           export GOPROXY=file://$(go env GOMODCACHE)/cache/download GOMODCACHE=$PWD/modules GOSUMDB=off
           mkdir -p clone/clients shop; cp -R "$SOURCE" clone/clients/go
           git -C clone init -qb main; git -C clone add .
           git -C clone -c user.name=test -c user.email=test@localhost commit -qm "The client"
           cd shop; go mod init shop; cp "$SOURCE/example/main.go" .
           {install}
           go run . >../printed"#
    ));
    assert_eq!(app.verdict("api", token.trim()), "valid");
}

#[test]
fn the_rust_client_signs_encrypts_pins_and_follows_its_files() {
    let mut lab = Lab::with_signer(&[]);
    let ((app, mount), slow) = (prepare(&lab), slow_signer(&lab));
    let (runtime, client) = (Runtime::new().unwrap(), Client::from_mount(&mount).unwrap());
    macro_rules! wait {
        ($call:expr) => {
            runtime.block_on($call)
        };
    }
    let mut example = Command::new(binary().unwrap().with_file_name("examples").join("token"));
    let printed = output(example.env("MOUNT", &mount).env("NAMESPACE", "team"), "").unwrap();
    assert_eq!(app.verdict("api", printed.trim()), "valid");

    let profile = client.profile("team", "api");
    let source = profile.token_source(json!({"sub": "alice"}), None);
    let token = wait!(source.token()).unwrap().token;
    assert_eq!(wait!(source.token()).unwrap().token, token);
    assert_eq!(wait!(profile.verify(&token, None)).unwrap().claims.unwrap()["sub"], "alice");
    let brief = profile.token_source(json!({}), Some(Duration::from_secs(1)));
    let first = wait!(brief.token()).unwrap().token;
    eventually!(wait!(brief.token()).unwrap().token != first);

    let data = client.key("team", "data");
    let made = wait!(data.data_key(32, b"row")).unwrap();
    let moved = wait!(data.rewrap(&made.ciphertext, None)).unwrap().ciphertext;
    assert_eq!(wait!(data.decrypt(&moved, b"row")).unwrap(), made.plaintext);
    let sealed = wait!(data.encrypt(b"secret", b"")).unwrap().ciphertext;
    for (key, aad, kind) in [
        (data.clone(), &b"row"[..], Kind::Undecryptable),
        (client.key("team", "absent"), b"", Kind::NotFound),
        (client.key("other", "data"), b"", Kind::Forbidden),
        (client.key("team", "data/decrypt?"), b"", Kind::Invalid),
    ] {
        assert_eq!(wait!(key.decrypt(&sealed, aad)).unwrap_err().kind(), Some(kind));
    }

    let (signer, version) = wait!(client.key("team", "pinned").pin()).unwrap();
    let (decrypter, oaep) =
        wait!(client.key("team", "pinned").named(Some("rsa-oaep-256")).pin()).unwrap();
    assert_eq!(
        (version.state, wait!(signer.sign(b"hi")).unwrap().key_id),
        (State::Active, version.key_id)
    );
    fs::write(lab.folder.path().join("oaep.pem"), oaep.public_key.unwrap()).unwrap();
    lab.shell(
        "printf secret | openssl pkeyutl -encrypt -pubin -inkey oaep.pem -pkeyopt rsa_padding_mode:oaep \
         -pkeyopt rsa_oaep_md:sha256 -out block",
    );
    lab.namespace("team").rotate("pinned");
    assert_eq!(wait!(signer.sign(b"hi")).err().unwrap().kind(), Some(Kind::NotActive));
    assert_eq!(
        *wait!(decrypter.unwrap(&fs::read(lab.folder.path().join("block")).unwrap())).unwrap(),
        b"secret"
    );

    let hasty = client.clone().with_retries(0).profile("team", "api");
    let stranger =
        lab.shell("openssl req -x509 -newkey ed25519 -nodes -keyout /dev/null -subj /CN=stranger");
    for (file, contents, kind) in
        [("token", "stale", Some(Kind::Unauthenticated)), ("ca.crt", &stranger, None)]
    {
        let good = fs::read(mount.join(file)).unwrap();
        fs::write(mount.join(file), contents).unwrap();
        assert_eq!(wait!(hasty.verify(&token, None)).unwrap_err().kind(), kind);
        fs::write(mount.join(file), good).unwrap();
        assert!(wait!(hasty.verify(&token, None)).unwrap().valid);
    }

    let limited = Client::new(&slow.url, &slow.ca, Credential::File(mount.join("token"))).unwrap();
    let hasty = limited.clone().with_retries(0).profile("team", "api");
    eventually!(
        wait!(hasty.verify(&token, None)).is_err_and(|it| it.kind() == Some(Kind::RateLimited))
    );
    assert!(wait!(limited.profile("team", "api").verify(&token, None)).unwrap().valid);
    lab.signer = None;
    assert!(wait!(profile.verify(&token, None)).unwrap_err().is_temporary());
}
