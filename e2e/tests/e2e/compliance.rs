//! The presets `fips`, `pq`, `sm` and `gost`.

use std::{fs, process::Command};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_e2e::output;
use serde_json::{Value, json};

use crate::{
    import_export::openssl,
    interop::{exported, python},
    lab::*,
};

#[test]
fn sm2_and_gost_tokens_pass_both_ways_between_keywright_and_openssl() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    team.pair("usual", ES256);
    for line in [
        "create role kits --verb=create --resource=signingprofiles.keywright.dev/sign-payload",
        "create rolebinding kits --role=kits --serviceaccount=keywright-system:keywright-cli",
    ] {
        team.kubectl(&line.split(' ').collect::<Vec<_>>(), "").unwrap();
    }
    for (algorithm, preset, curve, key_options) in [
        ("SM2", "sm", "SM2", "SM2"),
        ("GOST256", "gost", "GC256A", "gost2012_256 -pkeyopt paramset:A"),
        ("GOST512", "gost", "GC512A", "gost2012_512 -pkeyopt paramset:C"),
    ] {
        let (name, old) = (algorithm.to_lowercase(), format!("old-{}", algorithm.to_lowercase()));
        let (set, tool) = (format!("{name}-jwks"), Tool { lab: &lab, algorithm });
        team.apply(&[
            key_object(&name, &format!("keys: [{{algorithm: {algorithm}}}, {{algorithm: ES256}}], export: {{secretName: {name}}}")),
            profile(&name, &format!("keyObjects: [{{name: {name}}}], compliance: {preset}")),
        ].concat());
        team.await_ready(PROFILES, &name);

        // Ours, checked by OpenSSL with what is published.
        app.sign(&name);
        let token =
            team.keywright(&["sign", &name, "--claim", "sub=alice"], "").unwrap().trim().to_owned();
        assert_eq!(part(&token, 0)["alg"], algorithm);
        tool.write("public", team.file(&set, "keys.pem"));
        assert!(tool.verifies(&token));
        let forged = token.replacen(token.split('.').nth(1).unwrap(), &base64url("{}"), 1);
        assert!(!tool.verifies(&forged));
        assert_eq!(
            [&token, &forged].map(|token| app.verdict(&name, token)),
            ["valid", "BadSignature"]
        );

        // And by a kit that the same key has signed.
        let [kit, trust] =
            ["kit", "trust"].map(|it| lab.folder.path().join(format!("{name}.{it}")));
        std::fs::write(&trust, team.file(&set, "jwks.json")).unwrap();
        let [kit, trust] = [&kit, &trust].map(|path| path.to_str().unwrap());
        team.keywright(&["kit", "export", kit, "--profile", &name, "--signed-by", &name], "")
            .unwrap();
        let offline =
            |token| team.keywright(&["verify", "--kit", kit, "--trust", trust, &name, token], "");
        assert_has(offline(&token).unwrap(), "alice");
        assert!(offline(&forged).is_err());

        // The JWK has the numbers that OpenSSL sees.
        let (keys, kid) = (
            serde_json::from_str::<Value>(&team.file(&set, "jwks.json")).unwrap(),
            team.signing_kid(&name),
        );
        assert!(
            items(&keys["keys"]).iter().all(|key| key["alg"] == algorithm && key["crv"] == curve)
        );
        let jwk = items(&keys["keys"]).iter().find(|key| key["kid"] == kid).unwrap();
        let [x, y] = ["x", "y"].map(|member| keywright_keys::hex(&decoded(&text(&jwk[member]))));
        let dump = tool
            .run("pkey", "-pubin -in public -text -noout")
            .unwrap()
            .to_lowercase()
            .replace([' ', '\n', ':'], "");
        let [short_x, short_y] = [&x, &y].map(|number| number.trim_start_matches('0'));
        assert!(
            dump.contains(&format!("04{x}{y}"))
                || dump
                    .replace("x0", "x")
                    .replace("y0", "y")
                    .contains(&format!("x{short_x}y{short_y}")),
            "{dump}"
        );
        eventually!(kids(&team.file("keywright-jwks", "all.jwks.json")).contains(&kid));
        assert!(!team.kids("keywright-jwks").contains(&kid));

        // OpenSSL's, with our exported key and with a key of its own that we import.
        tool.write("key", exported(&team, &name, &format!("{name}.key")));
        assert_has(team.keywright(&["verify", &name, &tool.token(&kid)], "").unwrap(), "openssl");
        let theirs = tool.run("genpkey", &format!("-algorithm {key_options}")).unwrap();
        tool.write("key", &theirs);
        team.keywright(&["import", "-", "--name", &old, "--kid", &old], &theirs).unwrap();
        team.apply(&profile(
            &old,
            &format!("keyObjects: [{{name: {old}}}], algorithms: [{algorithm}]"),
        ));
        team.await_ready(PROFILES, &old);
        eventually_eq!(app.verdict(&old, &tool.token(&old)), "valid");

        team.keywright(&["revoke", &name, "--reason", "compromised", "--", &kid], "").unwrap();
        eventually_eq!(app.verdict(&name, &token), "Revoked");
        assert_eq!(app.verdict(&name, &app.sign(&name)), "valid");
    }
    team.apply(&profile("unnamed", "keyObjects: [{name: old-sm2}, {name: old-gost256}]"));
    team.await_condition(PROFILES, "unnamed", "Stalled", "NoUsableKey");

    let mut without_engine = lab.cluster.keywright().unwrap();
    without_engine.env("OPENSSL_ENGINES", lab.folder.path()).args(["import", "--dry-run"]);
    let refusal = output(without_engine.arg(lab.folder.path().join("key")), "").unwrap_err();
    assert_has(refusal.to_string(), "libengine-gost-openssl");
}

#[test]
fn fips_and_pq_take_only_their_own_keys() {
    fips_and_pq(false);
}

#[test]
#[ignore = "`make test-fips` runs it, with its own build"]
fn a_fips_build_says_so() {
    fips_and_pq(true);
}

#[test]
#[ignore = "`make test-vectors` runs it, with KEYWRIGHT_VECTORS"]
fn the_ml_dsa_vectors_pass_through_a_pq_profile() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    let folder = std::env::var("KEYWRIGHT_VECTORS").unwrap();
    for level in [44, 65, 87] {
        let (name, file) =
            (format!("level{level}"), format!("{folder}/ml-dsa/ML_DSA_{level}.jose.json"));
        let example: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        let mut jwk = example["jwk"].clone();
        let kid = jwk.as_object_mut().unwrap().remove("kid").unwrap();
        team.keywright(&["import", "-", "--name", &name, "--no-rotate"], &jwk.to_string()).unwrap();
        team.apply(&profile(
            &name,
            &format!("keyObjects: [{{name: {name}}}], compliance: pq, kid: Thumbprint"),
        ));
        team.await_ready(PROFILES, &name);
        let theirs = json!({"keys": [{"kty": "AKP", "alg": jwk["alg"], "pub": jwk["pub"], "kid": kid, "use": "sig"}]});
        let published = team.file(&format!("{name}-jwks"), "jwks.json");
        assert_eq!(serde_json::from_str::<Value>(&published).unwrap(), theirs);

        let job = json!({"jwks": theirs.to_string(), "token": app.sign(&name), "alg": jwk["alg"]});
        assert_eq!(python("jwcrypto_verify", job).unwrap()["sub"], "alice");
        // Its payload is no set of claims, so the example goes to the raw route.
        let (message, signature) = example["jws"].as_str().unwrap().rsplit_once('.').unwrap();
        for (data, is_valid) in [(message, true), (&message[1..], false)] {
            let request = json!({"data": base64url(data), "signature": signature});
            assert_eq!(app.post(&format!("keyobjects/{name}/verify"), request)["valid"], is_valid);
        }
    }
}

fn fips_and_pq(has_module: bool) {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    team.apply(&[
        key_object("ring", "keys: [{algorithm: ES256K}, {algorithm: ES384}, {algorithm: ML-DSA-65}], rotation: {publishAhead: 1s}"),
        profile("fips", "keyObjects: [{name: ring}], compliance: fips, algorithms: [ES256K, ES384]"),
        profile("pq", "keyObjects: [{name: ring}], compliance: pq"),
    ].concat());
    for (name, algorithm, module) in
        [("fips", "ES384", json!(has_module)), ("pq", "ML-DSA-65", Value::Null)]
    {
        team.await_ready(PROFILES, name);
        let status = team.get(PROFILES, name)["status"].take();
        assert_eq!(status["fipsModule"], module);
        assert!(items(&status["keys"]).iter().all(|key| key["algorithm"] == algorithm));
        assert_eq!(part(&app.sign(name), 0)["alg"], algorithm);
    }
    assert_has(
        app.refusal("signingprofiles/fips/sign", json!({"claims": {}, "alg": "ES256K"})),
        "400",
    );
    for algorithm in ["ES256K", "SM2", "GOST256"] {
        let spec =
            format!("keyObjects: [{{name: ring}}], compliance: fips, algorithms: [{algorithm}]");
        assert_has(team.refusal(&profile("none", &spec)), "allows none");
    }

    let before = app.sign("pq");
    team.keywright(&["rotate", "ring", "--wait"], "").unwrap();
    eventually!(part(&app.sign("pq"), 0)["kid"] != part(&before, 0)["kid"]);
    for token in [before, app.sign("pq")] {
        assert_has(team.keywright(&["verify", "pq", &token], "").unwrap(), "alice");
        let job =
            json!({"jwks": team.file("pq-jwks", "jwks.json"), "token": token, "alg": "ML-DSA-65"});
        assert_eq!(python("jwcrypto_verify", job).unwrap()["sub"], "alice");
    }

    // The module itself refuses such a key.
    if !has_module {
        let key = openssl("genrsa -3 2048", "");
        team.keywright(&["import", "-", "--name", "weak"], &key).unwrap();
        team.apply(&profile("strict", "keyObjects: [{name: weak}], compliance: fips"));
        assert_has(team.await_condition(PROFILES, "strict", "Stalled", "WeakKey"), "65537");
        assert!(team.signing_kid("strict").is_empty());
        team.keywright(&["rotate", "weak", "--now"], "").unwrap();
        team.await_ready(PROFILES, "strict");
        assert_eq!(app.verdict("strict", &app.sign("strict")), "valid");
    }
}

#[test]
#[ignore = "e2e/packaging/install.sh runs it, with a build that has the default features"]
fn a_build_without_sm_and_gost_refuses_them() {
    let mut lab = Lab::without_operator();
    let ring = |algorithm| key_object("ring", &format!("keys: [{{algorithm: {algorithm}}}]"));
    let preset =
        |name| profile("preset", &format!("keyObjects: [{{name: ring}}], compliance: {name}"));
    lab.namespace("early").apply(&(ring("SM2") + &preset("gost")));
    lab.start_operator();
    let (early, team) = (lab.namespace("early"), lab.namespace("team"));
    for (resource, name, feature) in [(KEY_OBJECTS, "ring", "sm"), (PROFILES, "preset", "gost")] {
        let message = early.await_condition(resource, name, "Stalled", "UnsupportedAlgorithm");
        assert_has(message, &format!("--features {feature}"));
    }
    for (algorithm, feature) in [("SM2", "sm"), ("GOST256", "gost"), ("GOST512", "gost")] {
        for manifest in [ring(algorithm), preset(feature)] {
            assert_has(team.refusal(&manifest), &format!("--features {feature}"));
        }
    }
    let import =
        team.keywright(&["import", "-", "--name", "old"], &openssl("genpkey -algorithm SM2", ""));
    assert_has(import.unwrap_err().to_string(), "--features sm");
    let offered =
        lab.kubectl(&["get", "keyprovider", "software", "-o", "jsonpath={.status.algorithms}"]);
    assert!(offered.contains("ES256") && !offered.contains("SM2") && !offered.contains("GOST"));
}

/// The `openssl` command, in the lab's folder.
struct Tool<'a> {
    lab: &'a Lab,
    algorithm: &'a str,
}

impl Tool<'_> {
    fn verifies(&self, token: &str) -> bool {
        let (message, signature) = token.rsplit_once('.').unwrap();
        self.write("message", message);
        self.write("signature", decoded(signature));
        if self.algorithm == "SM2" {
            let hex = keywright_keys::hex(&decoded(signature));
            let (r, s) = hex.split_at(64);
            self.write(
                "numbers",
                format!("asn1=SEQUENCE:a\n[a]\nr=INTEGER:0x{r}\ns=INTEGER:0x{s}\n"),
            );
            self.run("asn1parse", "-genconf numbers -out signature").unwrap();
        }
        self.run("dgst", &format!("{} -verify public -signature signature message", self.digest()))
            .is_ok()
    }

    fn token(&self, kid: &str) -> String {
        let header = json!({"alg": self.algorithm, "kid": kid}).to_string();
        let message = format!("{}.{}", base64url(header), base64url(r#"{"sub":"openssl"}"#));
        self.write("message", &message);
        self.run("dgst", &format!("{} -sign key -out signature message", self.digest())).unwrap();
        let mut signature = fs::read(self.lab.folder.path().join("signature")).unwrap();
        if self.algorithm == "SM2" {
            let dump = self.run("asn1parse", "-inform DER -in signature").unwrap();
            let numbers = dump
                .lines()
                .skip(1)
                .map(|line| format!("{:0>64}", line.rsplit(':').next().unwrap()));
            let hex: String = numbers.collect();
            signature =
                (0..64).map(|at| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap()).collect();
        }
        format!("{message}.{}", base64url(signature))
    }

    fn digest(&self) -> &str {
        match self.algorithm {
            "SM2" => "-sm3 -sigopt distid:1234567812345678",
            "GOST256" => "-md_gost12_256",
            _ => "-md_gost12_512",
        }
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.lab.folder.path().join(name), bytes).unwrap();
    }

    fn run(&self, verb: &str, arguments: &str) -> anyhow::Result<String> {
        let engine: &[&str] = if self.algorithm == "SM2" { &[] } else { &["-engine", "gost"] };
        let mut command = Command::new("openssl");
        output(
            command.current_dir(&self.lab.folder).arg(verb).args(engine).args(arguments.split(' ')),
            "",
        )
    }
}

fn decoded(text: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(text).unwrap()
}
