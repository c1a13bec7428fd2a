//! The verbs that need no cluster.
#![allow(clippy::unwrap_used)]

use std::{fs, net::TcpListener, process::Command};

use serde_json::{Value, json};

fn keywright(arguments: &[&str]) -> (i32, String) {
    let ended = Command::new(env!("CARGO_BIN_EXE_keywright"))
        .args(arguments)
        .env_clear()
        .env("KUBECONFIG", "/nonexistent")
        .output()
        .unwrap();
    (
        ended.status.code().unwrap(),
        String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap(),
    )
}

fn lint(bytes: impl AsRef<[u8]>) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    keywright(&["lint", "-f", file.path().to_str().unwrap()])
}

fn manifest(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: keywright.dev/v1\nkind: {kind}\nmetadata:\n  name: {name}\nspec: {{{spec}}}\n"
    )
}

#[test]
fn the_examples_pass_lint() {
    let examples = ["minimal", "ring", "sharing", "tenants"]
        .map(|name| format!("{}/../examples/{name}.yaml", env!("CARGO_MANIFEST_DIR")));
    let (code, said) = keywright(
        &[&["lint", "--strict", "-o", "json", "-f"], &examples.each_ref().map(String::as_str)[..]]
            .concat(),
    );
    assert_eq!(
        (code, &serde_json::from_str::<Value>(&said).unwrap()["objects"]),
        (0, &Value::from(10)),
        "{said}"
    );
}

#[test]
fn lint_refuses_what_the_cluster_would() {
    let key =
        |spec: &str| manifest("KeyObject", "api", &format!("keys: [{{algorithm: ES256}}], {spec}"));
    for (manifests, words) in [
        (key("keyID: api"), "InvalidKeyIDFormat: spec.keyID"),
        (key("keyID: 'vault:api', providerRef: {name: software}"), "BackendMismatch"),
        (
            key("")
                + &manifest("KeyObject", "b", "keys: [{algorithm: oct}], keyID: 'software:api'"),
            "DuplicateKeyID",
        ),
        (key("rotation: {every: 90}"), "spec.rotation.every: \"90\" lacks a unit"),
        (key("rotation: {every: 3M}"), "3m for minutes or 90d"),
        (key("rotation: {evry: 1d}"), "spec.rotation.evry: unknown field"),
        (key("suspend: 'true'"), "spec.suspend: it must be true or false"),
        (key("shareWith: [Team A]"), "spec.shareWith[0]"),
        (key("") + &key(""), "defined twice"),
        (key("").replace("keywright", "keywrigth"), "write keywright.dev/v1"),
        (key("").replace("name: api", "name: api-"), "metadata.name"),
        (key("").replace("name: api", "name: api\n  lables: {}"), "metadata.lables: unknown field"),
        (key("").replace("name: api", "name: api\n  labels: {a: b c}"), "metadata.labels.a"),
        (key("").replace("name: api", "name: api\n  namespace: Team_A"), "metadata.namespace"),
        (key("").replace("/v1", "/v2"), "write keywright.dev/v1"),
        (manifest("KeyObject", "api", ""), "spec.keys: it is required"),
        (manifest("KeyObject", "api", "keys: [{algorithm: es256}]"), "use one of ES256"),
        (
            key("")
                + &manifest(
                    "SigningProfile",
                    "api",
                    "keyObjects: [{name: api}], token: {maxTTL: 8d}",
                ),
            "RetentionTooShort",
        ),
        (manifest("SigningProfile", "api", "keyObjects: [{}]"), "either name or selector"),
        ("kind: [".into(), "Unreadable"),
    ] {
        let (code, said) = lint(&manifests);
        assert!(code == 1 && said.contains(words), "{manifests}\n{said}");
    }
    let (code, said) = lint(manifest("SigningProfile", "api", "keyObjects: [{name: later}]"));
    assert!(code == 0 && said.contains("warning: KeyNotFound"), "{said}");
}

#[test]
fn lint_reads_manifests_as_editors_save_them() {
    let plain = manifest("KeyObject", "api", "keys: [{algorithm: ES256}], rotation: null");
    let utf16: Vec<u8> =
        format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let list = r#"{"kind": "List", "items": [{"apiVersion": "keywright.dev/v1", "kind": "KeyObject",
        "metadata": {"name": "api"}, "spec": {"keys": [{"algorithm": "ES256"}]}}]}"#;
    let padded =
        format!("\u{feff}# none\n---\n---\nkind: Service\n{plain}---\n").replace('\n', "\r\n");
    let crowded = "---\nkind: ConfigMap\n".repeat(2000) + &plain;
    for bytes in [crowded.into_bytes(), utf16, list.into(), padded.into_bytes()] {
        assert_eq!(lint(bytes), (0, "1 Keywright objects, 0 errors, 0 warnings\n".into()));
    }
}

#[test]
fn lint_holds_the_limits_that_no_schema_states() {
    let key =
        |spec: &str| manifest("KeyObject", "api", &format!("keys: [{{algorithm: ES256}}], {spec}"));
    let profile = |name: &str, spec: &str| {
        manifest("SigningProfile", name, &format!("keyObjects: [{{name: api}}], {spec}"))
    };
    let provider =
        |spec: &str| manifest("KeyProvider", "own", &format!("backend: software, {spec}"));
    let kek = "keks: [{name: a, passphrase: {secretRef: {name: a, key: a}, rotateEvery: EDGE}}]";
    let import = "keys: [{algorithm: ES256, import: {secretRef: {name: old}, kid: EDGE}}]";
    let (name, kid) = ("n".repeat(248), "é".repeat(256));
    let second = ("1s", "999ms", "the least is 1s");
    let (header, value) = ("h".repeat(64), "é".repeat(512));
    let store =
        "gcs: {bucket: keys, auth: {gke: {}}}, publicURL: 'https://keys.example', maxAge: EDGE";
    for (manifest, (edge, past, words)) in [
        (key("rotation: {every: EDGE}"), second),
        (key("rotation: {retainFor: EDGE}"), second),
        (key("expireAfter: EDGE"), second),
        (profile("api", "token: {maxTTL: EDGE}"), second),
        (provider("checkEvery: EDGE"), second),
        (provider(kek), second),
        (key("expireAfter: EDGE"), ("36500d", "36500d1ms", "the most is 36500d")),
        (profile("api", "token: {backdate: EDGE}"), ("1h", "1h1ms", "the most is 1h")),
        (manifest("JWKSStore", "public", store), ("1d", "86401s", "up to 1d")),
        (
            profile("api", "token: {headers: {EDGE: a}}"),
            (header.as_str(), format!("{header}h").as_str(), "1 to 64 characters"),
        ),
        (
            profile("api", "token: {headers: {a: EDGE}}"),
            (value.as_str(), format!("{value}v").as_str(), "over 1024 bytes"),
        ),
        (
            profile("EDGE", ""),
            (name.as_str(), format!("{name}n").as_str(), "at most 253 characters"),
        ),
        (
            manifest("KeyObject", "api", import),
            (kid.as_str(), format!("{kid}k").as_str(), "1 to 512 bytes"),
        ),
    ] {
        let [at_edge, past_edge] = [edge, past].map(|value| lint(manifest.replace("EDGE", value)));
        assert_eq!((at_edge.0, past_edge.0), (0, 1), "{at_edge:?} {past_edge:?}");
        assert!(past_edge.1.contains(words), "{past_edge:?}");
    }
}

#[test]
fn lint_reads_only_so_much_yaml() {
    let nested = |levels: usize| format!("a: {}{}", "[".repeat(levels - 1), "]".repeat(levels - 1));
    assert_eq!(lint(nested(64)).0, 0);
    let level = |n: u32| format!("k{n}: &k{n} [{}]\n", format!("*k{},", n - 1).repeat(9));
    let bomb = format!("k0: &k0 x\n{}", (1..12).map(level).collect::<String>());
    for yaml in [&*bomb, "~: 1", "a: !!binary /w=="] {
        let (code, said) = lint(yaml);
        assert!(code == 1 && !said.contains('{') && !said.contains("Option"), "{said}");
    }
    for (yaml, words) in
        [(nested(65), "over 64 levels"), ("---\na\n".repeat(100_001), "over 100000 documents")]
    {
        let (code, said) = lint(yaml);
        assert!(code == 1 && said.contains("Unreadable") && said.contains(words), "{said}");
    }
}

#[test]
fn lint_takes_no_larger_object_than_etcd_does() {
    let object = |padding: usize| {
        let metadata = json!({"name": "api", "annotations": {"a": "x".repeat(padding)}});
        json!({"apiVersion": "keywright.dev/v1", "kind": "KeyObject", "metadata": metadata})
            .to_string()
    };
    let is_too_large =
        |size: usize| lint(object(size - object(0).len())).1.contains("more than etcd takes");
    assert_eq!([1_572_864, 1_572_865].map(is_too_large), [false, true]);
}

#[test]
fn a_large_file_costs_memory_by_its_size() {
    let within = |mib: u32, verb: &str, contents: String| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, contents).unwrap();
        let script = format!(r#"ulimit -d {}; exec "$0" {verb} "$1""#, mib << 10);
        let ended = Command::new("/bin/sh")
            .args(["-c", &script, env!("CARGO_BIN_EXE_keywright")])
            .arg(file.path())
            .env_clear()
            .envs([("KUBECONFIG", "/nonexistent"), ("TOKIO_WORKER_THREADS", "1")])
            .output()
            .unwrap();
        String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap()
    };
    let lines = "- {a: 1}\n".repeat(200_000);
    let ours = "apiVersion: keywright.dev/v1\nkind: KeyObject\nspec:\n";
    let junk = format!(r#"{{"format":1,"record":{{"x":"{}"}}}}"#, "a".repeat(40 << 20));
    for (said, words) in [
        (within(96, "lint -f", lines.clone()), "0 Keywright objects, 0 errors"),
        (within(96, "lint -f", format!("{ours}{lines}")), "more than etcd takes"),
        (within(96, "restore", junk), "a field or a value that this release does not know"),
    ] {
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn lint_finds_what_a_selector_takes_and_who_has_a_config_map() {
    let ring = manifest("KeyObject", "k", "keys: [{algorithm: ES256}], rotation: {retainFor: 1h}")
        .replace("  name: k\n", "  name: k\n  labels: {a: x, b: z}\n");
    let profile = |name: &str, more: &str| manifest("SigningProfile", name, more);
    for (selector, code) in [
        ("matchLabels: {b: z}", 1),
        ("matchLabels: {a: x, b: z}", 1),
        ("matchExpressions: [{key: a, operator: Exists}]", 1),
        ("matchLabels: {b: z}, matchExpressions: [{key: a, operator: In, values: [x]}]", 1),
        ("matchExpressions: [{key: a, operator: In, values: [w, x]}]", 1),
        ("matchLabels: {a: x, b: other}", 0),
    ] {
        let spec = format!("keyObjects: [{{selector: {{{selector}}}}}], token: {{maxTTL: 2h}}");
        for more in ["", "c: c, d: d, e: e, f: f, g: g, h: h, i: i, "] {
            let ring = ring.replace("labels: {", &format!("labels: {{{more}"));
            let (seen, said) = lint(ring + &profile("p", &spec));
            assert_eq!((seen, said.contains("KeyObject default/k")), (code, code == 1), "{said}");
        }
    }
    let usual = "keyObjects: [{name: k}]";
    let stated = format!("{usual}, publish: {{configMapName: p-jwks}}");
    let (_, said) = lint([profile("p", usual), profile("q", &stated)].concat());
    assert_eq!(said.matches("ConfigMapConflict").count(), 2, "{said}");
}

#[test]
fn a_flag_past_its_range_is_refused() {
    for (arguments, words) in [
        (["operator", "--lease-duration=1999ms"], "from 2s to 1h"),
        (["operator", "--lease-duration=3601s"], "from 2s to 1h"),
        (["signer", "--login-lifetime=999ms"], "1s to 24h"),
        (["signer", "--login-lifetime=24h1ms"], "1s to 24h"),
        (["signer", "--signer-staleness=999ms"], "1s"),
        (["signer", "--certificate-lifetime=999ms"], "1s"),
        (["signer", "--max-connections=0"], "zero"),
        (["signer", "--usage-interval=999ms"], "1s to 1h"),
        (["signer", "--usage-interval=1h1ms"], "1s to 1h"),
        (["operator", "--namespace-records=0"], "1..=65536"),
        (["operator", "--namespace-records=65537"], "1..=65536"),
    ] {
        let (code, said) = keywright(&arguments);
        assert!(code != 0 && said.contains(words), "{arguments:?}: {said}");
    }
}

#[test]
fn a_file_past_its_limit_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let kit = concat!(env!("CARGO_MANIFEST_DIR"), "/../bundle/tests/fixtures/kit-1.json");
    let key = concat!(env!("CARGO_MANIFEST_DIR"), "/../keyfile/tests/fixtures/cosign.pub");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let signer = format!("https://{}", silent.local_addr().unwrap());
    for (command, limit) in [
        ("lint -f FILE", 32 << 20),
        ("import FILE", 256 << 10),
        ("import KIT --password-file FILE", 4096),
        ("encrypt api FILE", 10 << 20),
        ("decrypt api FILE", 14 << 20),
        ("restore KIT --identity FILE", 64 << 10),
        ("jwks --kit KIT --trust FILE", 256 << 10),
        ("jwks --kit FILE --trust KIT", 16 << 20),
        ("jwks --kit KIT --trust KEY --state FILE", 1 << 20),
        ("verify-file api KIT --signature FILE", 64 << 10),
        ("sign api --claim a=b --signer SIGNER --ca KIT --token-file FILE", 64 << 10),
        ("login ci --signer SIGNER --ca FILE", 1 << 20),
    ] {
        file.as_file().set_len(limit + 1).unwrap();
        let arguments = command.split(' ').map(|word| match word {
            "FILE" => path,
            "KIT" => kit,
            "KEY" => key,
            "SIGNER" => signer.as_str(),
            word => word,
        });
        let (code, said) = keywright(&arguments.collect::<Vec<_>>());
        let words = format!("over the limit of {limit} bytes");
        assert!(code == 3 && said.contains(&words), "{command}: {said}");
    }
}

#[test]
fn standard_input_and_the_saved_login_are_refused_past_their_limits() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (command, limit, at_edge) in
        [("inspect", 256 << 10, "Malformed"), ("sign api --claim a=b", 2 << 20, "is damaged")]
    {
        let past_edge = format!("over the limit of {limit} bytes");
        for (length, words) in [(limit, at_edge), (limit + 1, &past_edge)] {
            fs::write(&file, "x".repeat(length)).unwrap();
            let ended = Command::new(env!("CARGO_BIN_EXE_keywright"))
                .args(command.split(' '))
                .env_clear()
                .env("KUBECONFIG", "/nonexistent")
                .env("KEYWRIGHT_LOGIN", file.path())
                .stdin(file.reopen().unwrap())
                .output()
                .unwrap();
            let said = String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap();
            assert!(said.contains(words), "{command}: {said}");
            assert!(length == limit || ended.status.code() == Some(3), "{command}");
        }
    }
}

#[test]
fn failures_have_their_own_exit_codes() {
    assert_eq!(keywright(&["rotate"]).0, 2);
    let (_, unread) = std::io::pipe().unwrap();
    let mut inspect = Command::new(env!("CARGO_BIN_EXE_keywright"));
    assert_eq!(
        inspect.args(["inspect", "junk"]).stdout(unread).status().unwrap().code(),
        Some(1),
        "a closed pipe is no yes"
    );
    let (code, said) = keywright(&["status"]);
    assert!(code == 3 && said.contains("KUBECONFIG"), "{said}");
    assert!(keywright(&["completions", "zsh"]).1.contains("revoke"));
}

#[test]
fn every_field_of_every_resource_has_a_description() {
    fn undescribed(schema: &Value, path: &str) -> Vec<String> {
        let fields = schema["properties"].as_object().into_iter().flatten();
        let below = fields.flat_map(|(name, field)| {
            let path = format!("{path}.{name}");
            field["description"]
                .is_null()
                .then(|| path.clone())
                .into_iter()
                .chain(undescribed(field, &path))
        });
        below
            .chain(schema.get("items").into_iter().flat_map(|items| undescribed(items, path)))
            .collect()
    }
    let definitions: Vec<Value> = serde_saphyr::from_multiple(&keywright(&["crds"]).1).unwrap();
    assert_eq!(definitions.len(), 5);
    for definition in definitions {
        assert_eq!(
            undescribed(&definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"], ""),
            [] as [String; 0]
        );
    }
}

#[test]
fn a_token_that_asks_for_help_is_not_taken_for_valid() {
    assert_eq!(keywright(&["verify", "--help"]).0, 0);
    for token in ["-h", "--help"] {
        assert_eq!(keywright(&["verify", "api", token]).0, 2);
        assert_eq!(keywright(&["verify", "--kit=k", "--trust=t", token]).0, 2);
    }
}

#[test]
fn license_prints_the_terms_of_the_libraries() {
    let (code, text) = keywright(&["license"]);
    assert!(code == 0 && text.contains("Apache License"));
    for library in ["aws-lc-sys", "kube-client", "rustls", "tokio", "cryptoki", "tss-esapi"] {
        assert!(text.contains(library), "{library}");
    }
}
