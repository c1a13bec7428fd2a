//! The verbs that need no cluster.
#![allow(clippy::unwrap_used)]

use std::{fs, process::Command};

use serde_json::Value;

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
    assert_eq!(definitions.len(), 3);
    for definition in definitions {
        assert_eq!(
            undescribed(&definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"], ""),
            [] as [String; 0]
        );
    }
}
