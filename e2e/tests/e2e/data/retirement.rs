//! `usage`, `disable`, `enable`, `recover`, `destroy`, `requireAAD` and `rewrap` to another KeyObject.

use keywright_e2e::free_port;
use keywright_test_backends::Server;
use serde_json::{Value, json};

use super::{OFTEN, call, decrypt, encrypt};
use crate::{fleet::run, lab::*, transit::Transit};

fn usage(team: &Space<'_>, name: &str) -> Value {
    serde_json::from_str(&team.keywright(&["usage", name, "-o", "json"], "").unwrap()).unwrap()
}

#[test]
fn under_flux_a_commit_disables_its_revert_enables_and_another_destroys() {
    let lab = Lab::with_signer(&[OFTEN]);
    let team = lab.namespace("team");
    let (flux, app) = (Flux::start(&lab, Some("team")), team.workload());
    let data = |more: &str| {
        key_object("data", &format!("keys: [{{algorithm: A256GCM}}], destroyWait: 3s{more}"))
    };
    flux.commit(&data(""));
    let (row, transit) = (encrypt(&app, "data"), Transit::at_signer(&lab, &app.token));
    let labelled = transit.put("encrypt/data", json!({"plaintext": "cm93"}))["ciphertext"].take();
    team.rotate("data");

    let (v1, log) = ("software:data-a256gcm-v1", || lab.signer().process.log());
    let disable = format!(", disable: [{{kid: '{v1}'}}]");
    flux.commit(&data(&disable));
    eventually_eq!(decrypt(&app, "data", &row), "Disabled");
    let (status, refusal) = call(&app, "data/rewrap", row.clone());
    assert_eq!((status, &refusal["keyID"]), (410, &json!(v1)));
    assert_has(transit.refusal("decrypt/data", json!({"ciphertext": labelled})), v1);
    eventually!(log().contains(&format!("kid=\"{v1}\" outcome=\"Disabled\"")));
    assert_has(run(&team, "enable data v1", "").1, "spec.disable has a256gcm v1");

    let both = format!("{disable}, destroy: [{{kid: '{v1}'}}]");
    eventually!(text(&usage(&team, "data")["versions"][0]["notDestroyable"]).contains("was asked"));
    flux.commit(&data(&both));
    assert_has(
        team.await_condition(KEY_OBJECTS, "data", "DestroyHeld", "DestroyHeld"),
        "was asked",
    );

    flux.commit(&data(""));
    eventually_eq!(decrypt(&app, "data", &row), "row");
    let moved = json!({"ciphertext": call(&app, "data/rewrap", row.clone()).1["ciphertext"]});
    eventually!(log().contains(&format!("kid=\"software:data-a256gcm-v2\" from_kid=\"{v1}\"")));
    flux.commit(&data(&both));
    eventually_eq!(team.version("data", 1)["privatePart"], "Destroyed");
    assert_eq!([&row, &moved].map(|it| decrypt(&app, "data", it)), ["Expired", "row"]);
}

#[test]
fn usage_adds_up_two_signers_outlasts_restarts_and_rotates_a_worn_key() {
    let mut lab = Lab::with_signer(&[OFTEN]);
    let team = lab.namespace("team");
    team.quick_keys("data", "{algorithm: A256GCM, rotateAfterMessages: 7}");
    team.apply(&key_object("shared", "keys: [{algorithm: A256GCM}], export: {secretName: keys}"));
    let mut other = lab.cluster.start_signer("other", free_port(), &[OFTEN]).unwrap();
    let app = team.workload();
    let second = Workload { api: other.api.with_token(&app.token), ..app.clone() };
    let row = encrypt(&app, "data");
    encrypt(&second, "data");
    eventually!(!usage(&team, "data")["completeSince"].is_null());
    let since = usage(&team, "data")["completeSince"].take();
    assert_eq!(decrypt(&second, "data", &row), "row");
    other.process.signal("TERM").unwrap();
    other.process.wait().unwrap();
    assert_has(run(&team, "usage shared", "").1, "cannot be seen");
    lab.kill_operator();
    lab.start_operator();

    let team = lab.namespace("team");
    eventually!(!usage(&team, "data")["versions"][0]["lastAsked"].is_null());
    eventually_eq!(usage(&team, "data")["versions"][0]["encrypted"], 4);
    assert_eq!(usage(&team, "data")["completeSince"], since);
    (0..2).for_each(|_| drop(encrypt(&app, "data")));
    eventually_eq!(team.active("data"), "a256gcm v2");

    let signer = "--as=system:serviceaccount:keywright-system:keywright-signer";
    for request in ["update secrets", "update leases/keywright-usage", "delete leases"] {
        let line = [&["auth", "can-i", signer][..], &Vec::from_iter(request.split(' '))].concat();
        assert!(lab.system().kubectl(&line, "").is_err(), "{request}");
    }
}

#[test]
fn an_expired_version_in_vault_is_recovered_and_a_revoked_one_is_not() {
    let (lab, server) = (Lab::with_signer(&[OFTEN]), Server::start("vault").unwrap());
    lab.cluster.apply_provider("vault", &server.access.account).unwrap();
    let team = lab.namespace("team");
    let keys = "keys: [{algorithm: A256GCM, retainFor: 1s}], rotation: {publishAhead: 0s}";
    team.apply(&key_object("data", &format!("{keys}, providerRef: {{name: vault}}")));
    team.await_ready(KEY_OBJECTS, "data");
    let app = team.workload();
    let row = encrypt(&app, "data");
    team.rotate("data");
    eventually_eq!(team.version("data", 1)["privatePart"], "Disabled");
    eventually_eq!(decrypt(&app, "data", &row), "Expired");

    assert_eq!(run(&team, "recover data 1", "").0, 0);
    assert_eq!(decrypt(&app, "data", &row), "row");
    assert_has(run(&team, "destroy data 1", "").1, "it is not disabled");
    assert_has(run(&team, "destroy data 2 --force", "").1, "rotate first");
    team.keywright(
        &["revoke", "data", "vault:data-a256gcm-v1", "--reason=compromised", "--wait"],
        "",
    )
    .unwrap();
    assert_has(run(&team, "recover data 1", "").1, "a256gcm v1 is revoked");
    assert_eq!(decrypt(&app, "data", &row), "Revoked");
    assert_eq!(run(&team, "destroy data 1 --force", "").0, 0);
    let annotations = team.get(KEY_OBJECTS, "data")["metadata"]["annotations"].take();
    assert!(
        annotations["keywright.dev/destroy"].is_null()
            && annotations["keywright.dev/recover"].is_null()
    );
}

#[test]
fn require_aad_holds_on_every_route_and_a_rewrap_to_another_key_needs_both_rights() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    team.quick_keys("lax", "{algorithm: A256GCM}");
    team.apply(&key_object("strict", "keys: [{algorithm: A256GCM}], requireAAD: true"));
    team.await_ready(KEY_OBJECTS, "strict");
    let app = team.workload();
    let bound = json!({"plaintext": "cm93", "aad": "aWQ"});
    eventually_eq!(call(&app, "strict/encrypt", bound.clone()).0, 200);
    let moved =
        json!({"ciphertext": call(&app, "lax/encrypt", bound).1["ciphertext"], "to": "strict"});
    let row = json!({"ciphertext": call(&app, "lax/rewrap", moved.clone()).1["ciphertext"]});
    let mut unbound = encrypt(&app, "lax");
    unbound["to"] = "strict".into();
    for (route, body) in [
        ("strict/encrypt", json!({"plaintext": ""})),
        ("strict/datakey", json!({"aad": ""})),
        ("strict/decrypt", row.clone()),
        ("strict/rewrap", row.clone()),
        ("lax/rewrap", unbound),
    ] {
        assert_eq!(call(&app, route, body).1["reason"], "AadRequired", "{route}");
    }
    let transit = Transit::at_signer(&lab, &app.token);
    assert_has(transit.refusal("encrypt/strict", json!({"plaintext": "cm93"})), "AadRequired");
    let with = |aad: &str| json!({"ciphertext": row["ciphertext"], "aad": aad});
    assert_eq!(
        ["aWQ", "eA"].map(|it| decrypt(&app, "strict", &with(it))),
        ["row", "Undecryptable"]
    );

    for (name, verbs, lacking) in [
        ("a", "rewrap, keyobjects/encrypt", "decrypt"),
        ("b", "rewrap, keyobjects/decrypt", "encrypt"),
    ] {
        let token =
            team.account(name, &format!("resources: [keyobjects/{verbs}], verbs: [create]"));
        let caller = Workload { api: app.api.with_token(&token), ..app.clone() };
        eventually!(
            text(&call(&caller, "lax/rewrap", moved.clone()).1["detail"]).contains(lacking)
        );
    }
}
