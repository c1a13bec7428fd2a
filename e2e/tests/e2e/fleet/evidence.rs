//! `find` and `evidence`, and the Secrets that imports leave. The manual's drill has the whole way.

use std::fs;

use serde_json::{Value, json};

use super::{report, run};
use crate::lab::*;

fn finding(report: &Value, kind: &str) -> String {
    let mut places = items(&report["places"]).iter();
    places.find(|it| it["kind"] == kind).map(|it| text(&it["finding"])).unwrap_or_default()
}

#[test]
fn a_key_is_found_by_its_file_its_token_and_each_of_its_names() {
    let lab = Lab::with_signer(&[]);
    let (team, other) = (lab.namespace("team"), lab.namespace("other"));
    lab.shell(
        "openssl ecparam -name prime256v1 -genkey -noout -out key.pem; openssl pkey -in key.pem -pubout -out public.pem
         echo example >password; openssl pkcs12 -export -nocerts -inkey key.pem -out key.p12 -passout file:password
         printf 'a secret of thirty-two bytes, or more' >secret; base64 secret >secret.b64",
    );
    for line in ["import key.pem --name api", "import secret --name mac --alg HS256"] {
        assert_eq!(run(&team, line, "").0, 0);
    }
    team.apply(&profile("api", "keyObjects: [{name: api}]"));
    team.await_ready(PROFILES, "api");
    let (token, version) = (team.workload().sign("api"), team.version("api", 1));
    let names = ["id", "keyID", "thumbprint"].map(|field| text(&version[field]));
    let files = ["key.pem", "public.pem", "key.p12 --password-file password", &token, &kid(&token)];
    for given in files.into_iter().chain(names.iter().map(String::as_str)) {
        let (code, found) = report(&other, &format!("find {given}"), "");
        assert_eq!((code, &found["key"]["thumbprint"]), (0, &version["thumbprint"]), "{given}");
        assert_eq!(
            ["ledger", "ConfigMap", "import Secret"].map(|it| finding(&found, it)),
            ["Trusts", "Trusts", "Holds"]
        );
    }
    for given in ["secret", "secret.b64"] {
        assert_eq!(report(&other, &format!("find {given}"), "").1["places"][0]["name"], "team/mac");
    }
    lab.shell("openssl ecparam -name prime256v1 -genkey -noout -out stranger.pem");
    assert_eq!(
        (run(&other, "find stranger.pem", "").0, run(&other, "find no-such-kid", "").0),
        (1, 3)
    );

    let (code, said) =
        run(&other, &format!("revoke {} -A --reason compromised --wait", kid(&token)), "");
    assert!(code == 0 && said.contains("team/api"), "{said}");
    eventually!(team.get("secrets", "api-import").is_null());
    assert!(!team.get("secrets", "mac-import").is_null());
}

#[test]
fn evidence_never_clears_a_place_that_it_cannot_read_and_tells_destroyed_from_untrusted() {
    let mut lab = Lab::with_signer(&[]);
    lab.shell(
        "openssl ecparam -name prime256v1 -genkey -noout -out key.pem
         openssl pkcs8 -topk8 -in key.pem -passout pass:unknown -out locked.pem",
    );
    let folder = lab.folder.path().to_owned();
    let team = lab.namespace("team");
    team.offer("own", &[("key", &fs::read(folder.join("key.pem")).unwrap())]);
    let imported = |algorithm: &str| {
        format!("keys: [{{name: k, algorithm: {algorithm}, import: {{secretRef: {{name: own}}}}}}]")
    };
    team.pair("api", &imported("ES256"));
    let verdict = |team: &Space<'_>| {
        let (code, evidence) = report(team, "evidence key.pem", "");
        (code, text(&evidence["verdict"]))
    };
    assert_eq!(verdict(&team), (1, "Trusted".into()));
    team.apply(&key_object("api", &imported("RS256")));
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "Stalled", "KeyMismatch"),
        "remove this import",
    );
    team.apply(&key_object("api", &imported("ES256")));

    team.keywright(&["revoke", "api", "software:api-k-v1", "--reason=compromised", "--wait"], "")
        .unwrap();
    assert_eq!(verdict(&team), (0, "NotTrusted".into()));
    assert_has(
        team.await_condition(KEY_OBJECTS, "api", "KeyStillInSecret", "KeyStillInSecret"),
        "kubectl delete secret own",
    );
    assert_has(run(&team, "doctor", "").1, "FAIL  imports");
    team.delete("secrets", "own");
    assert_eq!(verdict(&team), (0, "Destroyed".into()));

    team.offer("locked", &[("key", &fs::read(folder.join("locked.pem")).unwrap())]);
    assert_eq!(verdict(&team), (1, "Unknown".into()));
    team.delete("secrets", "locked");
    let (code, unreached) = report(&team, "evidence key.pem --signer https://127.0.0.1:1", "");
    assert_eq!((code, finding(&unreached, "signer")), (1, "Unread".into()));

    lab.kill_operator();
    let team = lab.namespace("team");
    let pem = lab.shell("openssl pkey -in key.pem -pubout");
    team.patch(
        "configmaps",
        "api-jwks",
        json!({"metadata": {"labels": null}, "data": {"keys.pem": pem}}),
    );
    assert_eq!(verdict(&team), (1, "Trusted".into()));
}
