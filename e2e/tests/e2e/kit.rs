//! Offline kits, made in a cluster and read with none.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use keywright_e2e::{binary, output, repository};
use serde_json::{Value, json};

use crate::{interop::python, lab::*};

/// The exit code, and what was said.
fn run(command: &mut Command, folder: &Path, line: &str) -> (i32, String) {
    let ended = command.args(line.split_whitespace()).current_dir(folder).output().unwrap();
    (
        ended.status.code().unwrap(),
        String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap(),
    )
}

#[test]
fn a_kit_verifies_tokens_with_no_cluster_across_rotations_of_its_key() {
    let mut lab = Lab::with_signer(&[]);
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name);
    let offline = || {
        let mut command = Command::new(binary().unwrap());
        command.env_clear().env("KUBECONFIG", "/nonexistent").current_dir(&folder);
        command
    };
    let verify = |line: &str| run(&mut offline(), folder.path(), &format!("verify {line}"));
    let refusal = |line: &str| {
        let (code, said) = verify(line);
        assert_eq!(code, 1, "{line}: {said}");
        said.split(':').nth(1).unwrap().trim().to_owned()
    };
    let export_from = |lab: &Lab, line: &str| {
        let line = format!("kit export -n team --signed-by kits/kit {line}");
        run(&mut lab.cluster.keywright().unwrap(), folder.path(), &line)
    };
    let export = |line: &str| {
        let (code, said) = export_from(&lab, &format!("--profile api {line}"));
        assert_eq!(code, 0, "{line}: {said}");
        said
    };

    let example = repository().join("examples/offline-kit.yaml");
    lab.kubectl(&["apply", "-f", example.to_str().unwrap()]);
    let (team, kits) = (lab.namespace("team"), lab.namespace("kits"));
    team.apply(&key_object(
        "api",
        "keys: [{algorithm: ES256}, {algorithm: PS256}, {algorithm: ML-DSA-44}], rotation: {publishAhead: 1s}",
    ));
    let rules =
        "algorithms: [ES256, PS256, ML-DSA-44], token: {issuer: 'https://id', audiences: [shop]}";
    team.apply(&profile("api", &format!("keyObjects: [{{name: api}}], {rules}")));
    team.pair("other", ES256);
    kits.await_ready(PROFILES, "kit");
    eventually_eq!(team.kids("api-jwks").len(), 6);
    let app = team.workload();
    let sign = |body: Value| text(&app.post("signingprofiles/api/sign", body)["token"]);
    let last = json!({"claims": {}, "alg": "PS256"});
    eventually_eq!(app.try_post("signingprofiles/api/sign", last.clone()).0, 200);
    let leaked = app.sign("api");
    let kid = text(&part(&leaked, 0)["kid"]);
    team.keywright(&["revoke", "api", "--reason=compromised", "--wait", "--", &kid], "").unwrap();
    lab.settle();
    // The first block is the active key alone, without the standby.
    let pem = kits.file("kit-jwks", "keys.pem");
    fs::write(file("first.pem"), pem.split_inclusive("END PUBLIC KEY-----\n").next().unwrap())
        .unwrap();

    // The same request gives the same bytes.
    assert_has(export("1 --profile other --expires 2100-01-01"), "keywright jwks kit -n kits");
    export("again --profile team/other --profile api --expires 2100-01-01T01:00:00+01:00");
    assert_eq!(fs::read(file("1")).unwrap(), fs::read(file("again")).unwrap());
    assert_eq!(fs::metadata(file("1")).unwrap().permissions().mode() & 0o777, 0o600);
    let kit: Value = serde_json::from_slice(&fs::read(file("1")).unwrap()).unwrap();
    let payload = base64url(keywright_keys::jwks::canonical(&kit["signed"]["manifest"]));
    let jws = text(&kit["signed"]["signature"]).replace("..", &format!(".{payload}."));
    let job = json!({"jwks": kits.file("kit-jwks", "jwks.json"), "token": jws, "alg": "EdDSA"});
    assert_eq!(python("jwcrypto_verify", job).unwrap()["sequence"], 1);
    let set = output(offline().args(["jwks", "api", "--kit=1", "--trust=first.pem"]), "").unwrap();
    assert_eq!(set.trim_end(), team.file("api-jwks", "jwks.json"));

    // It says of each token what the signer says.
    let good = app.sign("api");
    let forged = format!(
        "{}.{}",
        app.sign("api").rsplit_once('.').unwrap().0,
        good.rsplit_once('.').unwrap().1
    );
    let unsigned = format!(
        "{}.e30.",
        base64url(json!({"alg": "none", "kid": part(&good, 0)["kid"]}).to_string())
    );
    let (_, unnamed) = good.split_once('.').unwrap();
    let unnamed = format!("{}.{unnamed}", base64url(json!({"alg": "ES256"}).to_string()));
    let imported = format!("--imported-kid {}", text(&part(&good, 0)["kid"]));
    assert_eq!(
        refusal(&format!("--kit 1 --trust first.pem {imported} api {unnamed}")),
        "BadSignature"
    );
    let brief = sign(json!({"claims": {}, "ttl": "1s"}));
    eventually_eq!(app.verdict("api", &brief), "Expired");
    let later = jiff::Timestamp::now().as_second() + 600;
    for (token, audience, reason) in [
        (good.clone(), None, ""),
        (sign(json!({"claims": {}, "alg": "PS256"})), Some("shop"), ""),
        (sign(json!({"claims": {}, "alg": "ML-DSA-44"})), None, ""),
        (good.clone(), Some("bank"), "WrongAudience"),
        (leaked, None, "Revoked"),
        (app.sign("other"), None, "UnknownKid"),
        (unnamed, None, "UnknownKid"),
        (forged, None, "BadSignature"),
        (unsigned, None, "BadSignature"),
        (brief, None, "Expired"),
        (sign(json!({"claims": {"nbf": later}})), None, "NotYetValid"),
        ("junk".into(), None, "Malformed"),
    ] {
        let flag = audience.map(|audience| format!("--audience {audience}")).unwrap_or_default();
        let (code, said) = verify(&format!("--kit 1 --trust first.pem -o json {flag} api {token}"));
        let verdict: Value = serde_json::from_str(&said).unwrap();
        assert_eq!(
            (code, text(&verdict["reason"])),
            (i32::from(!reason.is_empty()), reason.into())
        );
        assert_eq!(
            verdict,
            app.post("signingprofiles/api/verify", json!({"token": token, "audience": audience}))
        );
    }
    assert_has(verify(&format!("--kit 1 --trust first.pem {good}")).1, "team/api, team/other");
    assert_has(verify("--kit 1 --trust first.pem --state state").1, "No token was given");
    assert_eq!(refusal("--kit 1 --trust first.pem api"), "Malformed");

    fs::write(file("altered"), fs::read_to_string(file("1")).unwrap().replace(&kid, "other"))
        .unwrap();
    assert_eq!(refusal("--kit altered --trust first.pem"), "KitAltered");
    fs::write(file("foreign.json"), team.file("other-jwks", "jwks.json")).unwrap();
    assert_eq!(refusal("--kit 1 --trust foreign.json"), "KitUntrusted");
    export("brief --valid-for 2s");
    eventually!(verify("--kit brief --trust first.pem").1.contains("KitExpired"));

    // Trust in the first key carries over three rotations.
    let rotate = || {
        kits.keywright(&["rotate", "kit", "--now", "--wait"], "").unwrap();
        lab.settle();
    };
    let first = kits.signing_kid("kit");
    for number in 2..=4 {
        rotate();
        export(&format!("{number} --previous {}", number - 1));
    }
    let piped =
        output(offline().args(["verify", "--kit=4", "--trust=first.pem", "--state=state"]), &good);
    assert_has(piped.unwrap(), r#""sub":"alice""#);
    assert_eq!(refusal("--kit 3 --trust first.pem --state state"), "KitSuperseded");
    assert_eq!(refusal("--kit 3 --trust first.pem --min-sequence 4"), "KitSuperseded");
    assert_has(export_from(&lab, "4 --profile api --previous 1").1, "must not replace");
    assert_has(export_from(&lab, "5 --profile api --previous 1").1, "--new-trust");
    assert_has(export_from(&lab, "first.pem --profile api").1, "it is not a kit");

    // It does not survive that key's revocation, unless the verifier had moved on before.
    kits.keywright(&["revoke", "kit", "--reason=compromised", "--wait", "--", &first], "").unwrap();
    lab.settle();
    assert_has(export("4"), "has been revoked");
    assert_eq!(refusal("--kit 4 --trust first.pem --state fresh"), "TrustRevoked");
    assert_eq!(verify("--kit 1 --trust first.pem --state fresh").0, 1);
    assert_has(verify("--kit 4 --trust first.pem --state state").1, "Kit 5 is sound");
    fs::write(file("trust.json"), kits.keywright(&["jwks", "kit"], "").unwrap()).unwrap();
    assert_eq!(verify(&format!("--kit 4 --trust trust.json --state fresh {good}")).0, 0);

    // A key that someone has put into a ConfigMap is not signed into a kit.
    assert_has(
        team.keywright(
            &["kit", "export", file("x").to_str().unwrap(), "--profile=api", "--signed-by=other"],
            "",
        )
        .unwrap_err()
        .to_string(),
        "no ready-made role",
    );
    lab.kill_operator();
    let planted = json!({"data": {"jwks.json": fs::read_to_string(file("foreign.json")).unwrap()}});
    lab.namespace("team").patch("configmaps", "api-jwks", planted);
    assert_has(export_from(&lab, "4 --profile api").1, "not what the operator has published");
}

#[test]
fn a_revocation_list_that_was_edited_is_not_signed_into_a_kit() {
    let mut lab = Lab::with_signer(&[]);
    let example = repository().join("examples/offline-kit.yaml");
    lab.kubectl(&["apply", "-f", example.to_str().unwrap()]);
    lab.namespace("kits").await_ready(PROFILES, "kit");
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let first = team.signing_kid("api");
    team.keywright(&["revoke", "api", "--reason=compromised", "--wait", "--", &first], "").unwrap();
    lab.settle();
    let (list, good) = (team.file("api-jwks", "revocations.json"), team.signing_kid("api"));
    lab.kill_operator();
    let export = |list: &str| {
        lab.namespace("team").patch(
            "configmaps",
            "api-jwks",
            json!({"data": {"revocations.json": list}}),
        );
        let line = "kit export kit.json -n team --signed-by kits/kit --profile api";
        run(&mut lab.cluster.keywright().unwrap(), lab.folder.path(), line)
    };
    for edited in [&list.replace(&first, &good), r#"{"revoked":[]}"#] {
        let (code, said) = export(edited);
        assert!(code == 3 && said.contains("not what the operator has published"), "{said}");
        assert!(!lab.folder.path().join("kit.json").exists());
        crate::cli::expect(
            &lab.namespace("team"),
            &["doctor"],
            1,
            &["has another revocations.json"],
        );
    }
    assert_eq!(export(&list).0, 0);
}
