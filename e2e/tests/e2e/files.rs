//! `sign-file`, `verify-file`, `public-key`, `datakey` and `rewrap`.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use keywright_e2e::output;
use serde_json::{Value, json};

use crate::lab::*;

/// A shell in the lab's folder, where `sign` is `sign-file` as a ServiceAccount that may.
struct Shell<'a>(&'a Lab);

impl<'a> Shell<'a> {
    fn new(lab: &'a Lab) -> Self {
        lab.cluster.write_shell_env(&lab.folder.path().join(".dev"), lab.signer()).unwrap();
        lab.namespace("default").account_with("ci", &["sign-raw"]);
        Self(lab)
    }

    /// The exit code, and both outputs.
    fn run(&self, script: &str) -> String {
        let setup = r#". .dev/env; sign() { keywright sign-file --service-account ci "$@"; }"#;
        let script =
            format!("{setup}; (set -eo pipefail; {script}) >printed 2>&1; echo $? $(cat printed)");
        output(Command::new("bash").args(["-c", &script]).current_dir(&self.0.folder), "").unwrap()
    }

    #[track_caller]
    fn expect(&self, script: &str, code: u8, part: &str) {
        let printed = self.run(script);
        assert!(
            printed.starts_with(&code.to_string()) && printed.contains(part),
            "{script}: {printed}"
        );
    }

    /// Waits until the signer has the key.
    fn await_key(&self, name: &str) {
        eventually!(self.run(&format!("keywright public-key {name}")).starts_with('0'));
    }
}

#[test]
fn openssl_verifies_a_file_of_each_algorithm_and_a_signature_is_read_as_people_save_it() {
    let lab = Lab::with_signer(&[]);
    let (home, shell) = (lab.namespace("default"), Shell::new(&lab));
    let ring =
        ["ES256", "ES384", "ES512", "ES256K", "RS256", "PS384", "EdDSA", "ML-DSA-44", "HS256"];
    home.quick_keys("ring", &ring.map(|it| format!("{{algorithm: {it}}}")).join(", "));
    shell.await_key("ring --key ml-dsa-44");
    lab.shell("head -c 700000 /dev/urandom >file; echo other >other; truncate -s 10485761 large");
    let dgst =
        |options: &str| format!("openssl dgst {options} -verify key.pem -signature file.sig file");
    for (key, check) in [
        ("es256", dgst("-sha256")),
        ("es384", dgst("-sha384")),
        ("es512", dgst("-sha512")),
        ("es256k", dgst("-sha256")),
        ("rs256", dgst("-sha256")),
        ("ps384", dgst("-sha384 -sigopt rsa_padding_mode:pss")),
        (
            "eddsa",
            "openssl pkeyutl -verify -pubin -inkey key.pem -rawin -in file -sigfile file.sig"
                .into(),
        ),
        ("ml-dsa-44", "test $(wc -c <file.sig) = 2420".into()),
    ] {
        let which = format!("ring --key {key}");
        shell.expect(&format!("cat file | sign {which} - >file.sig; keywright public-key {which} >key.pem; {check}"), 0, "Signed by");
        shell.expect(
            &format!("keywright verify-file {which} file --signature file.sig"),
            0,
            "valid: signed by",
        );
        shell.expect(
            &format!("keywright verify-file {which} other --signature file.sig"),
            1,
            "invalid",
        );
    }
    shell.expect("sign ring --key rs256 file --base64 --signature text.sig", 0, "Signed by");
    for save in
        ["cat", "fold -w 64 | sed 's/$/\\r/'", "iconv -t UTF-16", "sed '1s/^/\\xef\\xbb\\xbf/'"]
    {
        shell.expect(
            &format!(
                "cat text.sig | {save} | keywright verify-file ring --key rs256 file --signature -"
            ),
            0,
            "valid",
        );
    }
    shell.expect("keywright verify-file ring file --signature /dev/null", 1, "is empty");
    shell.expect("sign ring --key es256 large >large.sig", 0, "Signed by");
    shell.expect("sign ring --key eddsa large", 3, "at most 10 MiB");
    shell.expect("sign ring --key hs256 file", 3, "does not sign files");
    shell.expect("sign ring file", 3, "several keys of the ring fit");
    shell.expect("sign ring --key es256 file --signature ./file", 3, "the file itself");
    shell.expect("keywright sign-file ring --key es256 file", 3, "pass --service-account");
    shell.expect(
        "keywright verify-file software:ring-rs256-v2 file --signature text.sig",
        1,
        "invalid",
    );
    shell.expect("keywright verify-file ring --help --signature file.sig", 2, "Usage");
}

#[test]
fn an_expired_version_still_gives_its_public_key_even_from_the_archive() {
    let lab = Lab::with_signer(&[]);
    let (home, shell) = (lab.namespace("default"), Shell::new(&lab));
    // Its keys are so large that a score of them fill a segment.
    let spec = "keys: [{algorithm: ML-DSA-87}], rotation: {publishAhead: 0s, retainFor: 1s}";
    home.apply(&key_object("api", spec));
    shell.await_key("api");
    shell.expect(
        "echo old >file; sign api file >file.sig; keywright public-key api >first.pem",
        0,
        "-v1",
    );
    home.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"every": "1s"}}}));
    eventually_eq!(home.version("api", 1)["state"], "Expired");
    let verify = "keywright verify-file api file --signature file.sig";
    eventually!(shell.run(verify).contains("pass --version"));
    shell.expect(&format!("{verify} --version 1"), 0, "v1");
    eventually!(home.ledgers("api")[0]["segments"] != 0);
    home.patch(
        KEY_OBJECTS,
        "api",
        json!({"spec": {"rotation": {"every": "never", "retainFor": "1h"}}}),
    );
    lab.settle();
    shell.expect("keywright public-key api --version 1 | cmp - first.pem", 0, "");
    shell.expect("keywright public-key api --version 999", 3, "no version 999");

    shell.expect("sign api file >file.sig", 0, "Signed by");
    let number: u64 = home.active("api").rsplit('v').next().unwrap().parse().unwrap();
    home.patch(
        KEY_OBJECTS,
        "api",
        json!({"spec": {"revoke": [{"kid": home.version("api", number)["id"]}]}}),
    );
    eventually!(shell.run(verify).starts_with('1'));
    shell.expect(&format!("{verify} --version {number}"), 1, "is revoked");
    shell.expect(&format!("keywright public-key api --version {number}"), 3, "is revoked");
}

#[test]
fn rewrap_keeps_every_line_and_a_file_is_replaced_whole_or_not_at_all() {
    let lab = Lab::with_signer(&[]);
    let (home, shell) = (lab.namespace("default"), Shell::new(&lab));
    home.quick_keys("data", "{algorithm: A256GCM}");
    let app = home.workload();
    let encrypt = |aad: &str| {
        text(
            &app.post("keyobjects/data/encrypt", json!({"plaintext": "aGk", "aad": aad}))["ciphertext"],
        )
    };
    let made: Value =
        serde_json::from_str(&home.keywright(&["datakey", "data", "--bytes=16"], "").unwrap())
            .unwrap();
    let lines = [
        format!("\u{FEFF}{}\r\n", encrypt("")),
        "\n".into(),
        "not one\n".into(),
        format!("{}\n", encrypt("cm93")),
        text(&made["ciphertext"]),
    ];
    let file = lab.folder.path().join("rows");
    fs::write(&file, lines.concat()).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    home.rotate("data");

    shell.expect(
        "keywright rewrap data --in-place rows --service-account ci",
        3,
        "may not create keyobjects/rewrap",
    );
    assert_eq!(fs::read_to_string(&file).unwrap(), lines.concat());
    shell.expect("iconv -t UTF-16 rows | keywright rewrap data", 3, "save it as UTF-8");
    shell.expect("keywright rewrap data --in-place rows", 1, "rows:3: Malformed");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    let after = fs::read_to_string(&file).unwrap();
    let after: Vec<&str> = after.split_inclusive('\n').collect();
    assert!(
        after[0].starts_with('\u{FEFF}') && after[0].ends_with("\r\n") && !after[4].ends_with('\n')
    );
    assert_eq!(after[1..3], lines[1..3]);
    for (index, plaintext) in [(0, json!("aGk")), (3, json!("aGk")), (4, made["plaintext"].clone())]
    {
        let reply = app.post(
            "keyobjects/data/decrypt",
            json!({"ciphertext": after[index].trim_start_matches('\u{FEFF}')}),
        );
        assert_eq!(
            (&reply["plaintext"], text(&reply["keyID"])),
            (&plaintext, "software:data-a256gcm-v2".into())
        );
    }
    shell.expect(
        "for i in $(seq 300); do head -1 rows; done | keywright rewrap data | sort -u | wc -l",
        0,
        "300",
    );
    shell.expect(
        "truncate -s 14680065 long; keywright rewrap data long",
        3,
        "a line is over 14680064 bytes",
    );
    app.post("keyobjects/data/datakey", json!({"bytes": 1024}));
    for bytes in [15, 1025] {
        assert_has(
            app.refusal("keyobjects/data/datakey", json!({"bytes": bytes})),
            "from 16 to 1024",
        );
    }
}

#[test]
#[ignore = "make test-clients"]
fn a_file_of_5_gib_is_signed_within_a_memory_limit_and_with_a_progress_bar() {
    let lab = Lab::with_signer(&[]);
    let (home, shell) = (lab.namespace("default"), Shell::new(&lab));
    home.quick_keys("api", "{algorithm: ES256}");
    shell.await_key("api");
    let sign =
        "ulimit -d 262144; keywright sign-file api huge --service-account ci --signature huge.sig";
    // `script` gives it a terminal.
    let on_terminal = format!(
        "truncate -s 5G huge; echo end >>huge; TERM=xterm script -qec 'stty cols 80; {sign}' /dev/null | tr -d '\\033'"
    );
    shell.expect(&on_terminal, 0, "of 5.00 GiB");
    shell.expect("keywright public-key api >key.pem; openssl dgst -sha256 -verify key.pem -signature huge.sig huge", 0, "Verified OK");
    shell.expect("keywright verify-file api huge --signature huge.sig", 0, "valid");
}
