//! Keys that are managed by commits, under the real Flux.

use std::{collections::BTreeSet, fs};

use keywright_e2e::repository;
use serde_json::{Value, json};

use crate::{backends::assert_verified, lab::*};

#[test]
fn the_smallest_example_is_synced_rotated_revoked_and_pruned_by_commits() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let (flux, app) = (Flux::start(&lab, Some("team")), team.workload());
    let minimal = fs::read_to_string(repository().join("examples/minimal.yaml")).unwrap();
    let with = |fields: &[&str]| {
        minimal.replace("  keys:", &format!("  {}\n  keys:", fields.join("\n  ")))
    };

    flux.commit(&minimal);
    assert_eq!(team.kids("api-jwks").len(), 2, "Flux called it healthy too early");
    let first = app.sign("api");

    let rotation = "rotation: {publishAhead: 1s, trigger: once}";
    let traffic = Traffic::during(&team, &app, || {
        flux.commit(&with(&[rotation]));
        eventually!(kid(&app.sign("api")) != kid(&first));
    });
    assert_eq!((traffic.assert_verifies(&team, &app), traffic.refusals), (2, Vec::new()));
    assert_verified(&lab, &[(team.file("api-jwks", "jwks.json"), first.clone())]);

    let revocation = format!("revoke: [{{kid: '{}', reason: compromised}}]", kid(&first));
    flux.commit(&with(&[rotation, &revocation]));
    eventually_eq!(team.revoked("api-jwks"), BTreeSet::from([kid(&first)]));
    eventually_eq!(app.verdict("api", &first), "Revoked");
    let (kids, second) = (team.kids("api-jwks"), app.sign("api"));
    assert!(!kids.contains(&kid(&first)) && kids.contains(&kid(&second)));

    // A revert, a prune and a return each leave the keys as they are.
    let other = "{apiVersion: v1, kind: ConfigMap, metadata: {name: other}}";
    for (manifests, exists) in
        [(&*with(&[rotation]), true), (other, false), (&with(&[rotation]), true)]
    {
        flux.commit(manifests);
        eventually_eq!(!team.get(KEY_OBJECTS, "api").is_null(), exists);
        assert_verified(&lab, &[(team.file("api-jwks", "jwks.json"), second.clone())]);
        assert_eq!(team.revoked("api-jwks"), BTreeSet::from([kid(&first)]));
    }
    assert_eq!((team.kids("api-jwks"), team.signing_kid("api")), (kids, kid(&second)));

    let versions = || [KEY_OBJECTS, PROFILES].map(|kind| team.get(kind, "api")["metadata"].take());
    let (writes, before) = (lab.settle(), versions());
    flux.sync().unwrap();
    assert_eq!((lab.settle(), versions()), (writes, before), "there is drift");
}

/// One side of each rule that spans two objects. Going from either side to the other breaks the
/// rule for whichever object Flux sends first.
fn both_sides(side: usize) -> String {
    let pick = |values: [&'static str; 2]| values[side];
    let (tenant, name) = (pick(["acme", "globex"]), pick(["old", "new"]));
    let objects = [
        manifest(
            "KeyProvider",
            "own",
            &format!("backend: software, namespaceSelector: {{matchLabels: {{side: {name}}}}}"),
        ),
        key_object("api", &format!("{ES256}, rotation: {{retainFor: {}}}", pick(["2h", "30d"]))),
        profile(
            "api",
            &format!("keyObjects: [{{name: api}}], token: {{maxTTL: {}}}", pick(["1h", "10d"])),
        ),
        key_object(
            "scoped",
            &format!("{ES256}, providerRef: {{name: own}}, tenantScope: [{tenant}]"),
        ),
        profile("scoped", &format!("keyObjects: [{{name: scoped}}], tenant: {tenant}")),
        key_object(&format!("{name}-key"), &format!("{ES256}, keyID: 'software:renamed'")),
        profile(name, "keyObjects: [{name: api}], publish: {configMapName: renamed-jwks}"),
    ];
    let in_team = objects[1..].concat().replace("metadata: {", "metadata: {namespace: team, ");
    format!(
        "apiVersion: v1\nkind: Namespace\nmetadata: {{name: team, labels: {{side: {name}, keywright.dev/tenant: {tenant}}}}}\n{}{in_team}",
        objects[0]
    )
}

#[test]
fn a_commit_that_is_valid_as_a_whole_gets_through_and_another_says_why() {
    let lab = Lab::with_signer(&[]);
    let flux = Flux::start(&lab, None);
    flux.commit(&both_sides(0));
    let team = lab.namespace("team");
    let app = team.workload();
    let lifetime = |token: &str| {
        part(token, 1)["exp"].as_i64().unwrap() - part(token, 1)["iat"].as_i64().unwrap()
    };

    let mut renamed = vec![app.sign("old")];
    let traffic = Traffic::during(&team, &app, || {
        for (side, name, seconds) in [(1, "new", 864_000), (0, "old", 3600)] {
            flux.commit(&both_sides(side));
            eventually_eq!(lifetime(&app.sign("api")), seconds);
            renamed.push(app.sign(name));
            let set = team.file("renamed-jwks", "jwks.json");
            assert_verified(
                &lab,
                &renamed.iter().map(|it| (set.clone(), it.clone())).collect::<Vec<_>>(),
            );
        }

        flux.push(&both_sides(0).replace("retainFor: 2h", "retainFor: 10m"));
        assert_has(
            team.await_condition(PROFILES, "api", "Stalled", "RetentionTooShort"),
            "only 10m",
        );
        assert_has(flux.sync().unwrap_err(), "SigningProfile/team/api");
        eventually_eq!(lifetime(&app.sign("api")), 600);
        team.keywright(&["rotate", "api", "--now", "--wait"], "").unwrap();
    });
    assert_eq!(traffic.refusals, Vec::<Value>::new());
    traffic.assert_verifies(&team, &app);
    let last_expiry =
        traffic.signed.iter().map(|(_, token)| part(token, 1)["exp"].as_i64().unwrap()).max();
    assert!(Some(time(&team.version("api", 1)["expiresAt"]).as_second()) > last_expiry);

    // A rule about one object stops the commit, as it stops everyone.
    flux.push(&both_sides(0).replace("maxTTL: 1h", "maxTTL: 1ms"));
    eventually!(flux.sync().is_err_and(|why| why.contains("the least is 1s")));
    flux.commit(&both_sides(0));
}

#[test]
fn a_request_made_with_kubectl_is_never_lost() {
    let mut lab = Lab::new();
    let operator = lab.operator.take();
    let team = lab.namespace("team");
    let flux = Flux::start(&lab, Some("team"));
    let pair =
        |name| key_object(name, ES256) + &profile(name, &format!("keyObjects: [{{name: {name}}}]"));
    flux.commit(&(pair("api") + &pair("web")));
    // Returns the warnings.
    let kubectl = |arguments: &[&str]| {
        let ended = lab.cluster.kubectl().args(["-n", "team"]).args(arguments).output().unwrap();
        assert!(ended.status.success(), "{ended:?}");
        String::from_utf8(ended.stderr).unwrap()
    };
    let rotate = |name| format!("keywright.dev/rotate={}", text(&team.version(name, 1)["id"]));
    let is_pending =
        |name| team.condition(KEY_OBJECTS, name, "Ready")["reason"] == "RotationPending";

    // This rotation waits for an hour, through any number of syncs.
    assert_has(kubectl(&["annotate", "keyobject", "api", &rotate("api")]), "keywright rotate");
    eventually!(is_pending("api"));
    eventually!(flux.sync().is_ok());
    flux.sync().unwrap();
    lab.settle();
    assert!(is_pending("api"));

    drop(operator);
    let (leaked, dropped) = (team.signing_kid("web"), team.signing_kid("api"));
    team.keywright(&["revoke", &dropped, "--profile=api", "--reason=superseded"], "").unwrap();
    flux.sync().unwrap();
    let revoke = format!("keywright.dev/revoke={}", json!([{"kid": leaked}]));
    kubectl(&["annotate", "keyobject", "web", &revoke]);
    assert_has(flux.sync().unwrap_err(), "would remove the request keywright.dev/revoke");
    let patch = json!({"spec": {"revoke": [{"kid": leaked}]}}).to_string();
    let warning =
        kubectl(&["patch", "keyobject", "web", "--type=merge", "--dry-run=server", "-p", &patch]);
    assert_has(warning, "Flux will undo this change");

    let _operator = lab.cluster.start_operator("operator", lab.ports, &[]).unwrap();
    eventually_eq!(team.revoked("web-jwks"), BTreeSet::from([leaked.clone()]));
    eventually_eq!(team.revoked("api-jwks"), BTreeSet::from([dropped.clone()]));
    team.patch(
        PROFILES,
        "api",
        json!({"metadata": {"annotations": {"keywright.dev/revoke": null}}}),
    );
    team.keywright(&["revoke", "api", &dropped, "--reason=superseded", "--wait"], "").unwrap();
    eventually!(flux.sync().is_ok());
    assert_has(team.get(KEY_OBJECTS, "web")["metadata"]["annotations"].to_string(), &leaked);

    // Git wins where it has the annotation too.
    let annotated =
        pair("web").replacen("name: web", "name: web, annotations: {keywright.dev/rotate: old}", 1);
    flux.commit(&(pair("api") + &annotated));
    let warning = kubectl(&["annotate", "--overwrite", "keyobject", "web", &rotate("web")]);
    assert_has(warning, "commit the request instead");
    flux.sync().unwrap();
    let ended = lab.cluster.keywright().unwrap().args(["-n", "team", "rotate", "web"]).output();
    assert_has(String::from_utf8(ended.unwrap().stderr).unwrap(), "Commit it as well");
}
