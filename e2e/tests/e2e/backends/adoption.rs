//! Keys that were in a backend before Keywright.

use super::*;

#[test]
fn an_offered_key_is_adopted_by_one_key_object_and_outlives_it() {
    let lab = Lab::with_signer(&[]);
    let (team, other) = (lab.namespace("team"), lab.namespace("other"));
    let workload = team.workload();
    for remote in &Remote::all(&lab) {
        let (name, key) = (remote.name, text(&remote.ask("make_key", json!(["legacy-api"]))));
        let adopting = |key: &str| {
            let entry =
                format!("{{algorithm: ES256, import: {{backendKey: '{key}', kid: old-{name}}}}}");
            format!(
                "keys: [{entry}], providerRef: {{name: {name}}}, {QUICK}, deletionPolicy: Destroy"
            )
        };
        remote.offer(&lab, json!({"adoptable": [{"namespace": "team", "keys": ["*"]}]}));
        other.apply(&key_object(name, &adopting(&key)));
        assert_has(
            other.await_condition(KEY_OBJECTS, name, "Stalled", "NotAdoptable"),
            "does not offer",
        );
        assert_eq!(remote.held(), ["api"]);

        team.pair(name, &adopting(&key));
        let token = workload.sign(name);
        assert_eq!(part(&token, 0)["kid"], format!("old-{name}"));

        eventually!(!team.version(name, 2).is_null());
        let standby = key.replace("legacy-api", &remote.name_of(&team.version(name, 2)));
        for (rival, key, why) in [("twin", &key, "has adopted"), ("thief", &standby, "owns it")] {
            let rival = format!("{rival}-{name}");
            team.apply(&key_object(&rival, &adopting(key)));
            assert_has(team.await_condition(KEY_OBJECTS, &rival, "Stalled", "NotAdoptable"), why);
            team.delete(KEY_OBJECTS, &rival);
        }

        // Once it is adopted, neither the offer nor the provider is asked for it again.
        remote.offer(&lab, json!({}));
        team.patch(KEY_OBJECTS, name, json!({"spec": {"providerRef": {"name": "software"}}}));
        eventually_eq!(team.active(name), "es256 v3");
        assert_eq!(workload.verdict(name, &token), "valid");
        team.delete(KEY_OBJECTS, name);
        eventually!(team.get(KEY_OBJECTS, name).is_null());
        assert_eq!(remote.held(), ["api"]);
    }
}
