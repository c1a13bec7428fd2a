//! Keys that stay published for their last tokens, after their objects were deleted.

use serde_json::json;

use crate::{
    backup::Safe,
    cli::{expect, run},
    lab::*,
};

#[test]
fn a_key_whose_profile_and_key_object_are_deleted_is_seen_and_revoked() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let app = team.workload();
    let rings = [("api", "ES256"), ("mac", "HS256"), ("solo", "ES256"), ("lost", "ES256")];
    let tokens = rings.map(|(name, algorithm)| {
        team.apply(&key_object(
            name,
            &format!("keys: [{{algorithm: {algorithm}}}], rotation: {{retainFor: 40d}}"),
        ));
        team.apply(&profile(
            name,
            &format!(
                "keyObjects: [{{name: {name}}}], algorithms: [{algorithm}], token: {{maxTTL: 30d}}"
            ),
        ));
        app.sign(name)
    });
    for (name, _) in rings {
        [PROFILES, KEY_OBJECTS].iter().for_each(|resource| team.delete(resource, name));
    }
    lab.settle();
    let lost = team.ledgers("lost")[0]["header"]["id"].take();
    let selector = format!("keywright.dev/id={}", text(&lost));
    assert_has(
        lab.system().kubectl(&["delete", "secret", "-l", &selector], "").unwrap(),
        "deleted",
    );

    // One who may not read the records sees the public keys, and is told the way.
    team.kubectl(
        &["create", "rolebinding", "edit", "--clusterrole=edit", "--serviceaccount=team:app"],
        "",
    )
    .unwrap();
    let user =
        format!("--kubeconfig={}", lab.cluster.kubeconfig_of("team", "app").unwrap().display());
    let first = kid(&tokens[0]);
    eventually!(run(&team, &["status", &user]).1.contains(&first));
    expect(
        &team,
        &["revoke", &user, "--reason=compromised", "--", &first],
        3,
        &["apply it again first"],
    );

    for ((name, _), token) in rings.into_iter().zip(&tokens) {
        let kid = kid(token);
        expect(&team, &["status"], 0, &["DELETED PROFILE", &kid, "in 30d"]);
        expect(&team, &["status", name], 0, &[&kid]);
        expect(
            &team,
            &["doctor"],
            0,
            &[&format!("the deleted SigningProfile team/{name} verifies with {kid}")],
        );
        expect(&team, &["inspect", token], 0, &[&format!("team/{name}, which is deleted")]);

        let sets = [format!("{name}-jwks"), "keywright-jwks".into()];
        // A shared secret is in no ConfigMap.
        assert!(name == "mac" || sets.iter().all(|set| team.kids(set).contains(&kid)));
        let alone = if name == "solo" { &["--profile=solo"][..] } else { &[] };
        let revoke = [&["revoke", "--reason=compromised", "--wait"], alone, &["--", &kid]];
        expect(&team, &revoke.concat(), 0, &[]);
        assert_ne!(
            app.try_post(&format!("signingprofiles/{name}/verify"), json!({"token": token})).1["valid"],
            true
        );
        assert!(sets.iter().all(|set| !team.kids_unless_deleted(set).contains(&kid)));
        assert!(!run(&team, &["status"]).1.contains(&kid));
        expect(&team, &["inspect", token], 1, &["invalid"]);
    }

    // The revocation is final.
    team.pair("api", ES256);
    assert_eq!(team.version("api", 1)["state"], "Revoked");
    assert_eq!(app.verdict("api", &tokens[0]), "Revoked");
}

#[test]
fn after_a_restore_from_before_a_rotation_inspect_names_the_fix() {
    let (lab, safe) = (Lab::with_signer(&[]), Safe::new());
    let team = lab.namespace("team");
    team.pair("api", ES256);
    lab.settle();
    safe.back_up(&lab, "before");
    team.keywright(&["rotate", "api", "--now", "--wait"], "").unwrap();
    let token = team.workload().sign("api");
    drop(lab);

    let lab = Lab::with_signer(&[]);
    safe.restore(&lab, "before", 0);
    let team = lab.namespace("team");
    team.await_ready(PROFILES, "api");
    eventually!(run(&team, &["inspect", &token]).1.contains("keywright rotate api -n team --now"));
    team.keywright(&["rotate", "api", "--now", "--wait"], "").unwrap();
    expect(&team, &["inspect", &token], 0, &["which is active"]);
}
