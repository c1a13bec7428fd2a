//! From backend to backend, and from cluster to cluster.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
};

use keywright_e2e::output;

use super::*;
use crate::restore::{export, restore};

#[test]
fn a_workload_signs_without_pause_while_its_keys_tour_every_backend() {
    let lab = Lab::with_signer(&[]);
    let (team, remotes) = (lab.namespace("team"), Remote::all(&lab));
    team.pair("api", &format!("{ES256}, rotation: {{publishAhead: 2s}}"));
    let workload = team.workload();
    workload.sign("api");
    let migration = || team.get(KEY_OBJECTS, "api")["status"]["migration"].clone();

    let is_touring = AtomicBool::new(true);
    let signed = thread::scope(|scope| {
        let signing = scope.spawn(|| {
            let mut signed = Vec::new();
            while is_touring.load(Ordering::Relaxed) {
                // A verifier's copy of the set is always older than the token.
                let set = team.file("api-jwks", "jwks.json");
                let (status, reply) =
                    workload.try_post("signingprofiles/api/sign", json!({"claims": {}}));
                assert_eq!(status, 200, "{reply}");
                signed.push((set, text(&reply["token"])));
                pause(0.05);
            }
            signed
        });
        let tour = scope.spawn(|| {
            let mut from = "software";
            for to in ["vault", "awskms", "gcpkms", "azurekv", "software"] {
                let remote = remotes.iter().find(|remote| remote.name == to);
                remote.iter().for_each(|remote| remote.server.inject("create", "late", 1).unwrap());
                team.patch(KEY_OBJECTS, "api", json!({"spec": {"providerRef": {"name": to}}}));
                if let Some(remote) = remote {
                    eventually_eq!(
                        migration(),
                        json!({"phase": "Preparing", "from": [from], "to": to, "remaining": 2})
                    );
                    remote.await_faults();
                    remote.server.heal().unwrap();
                }
                eventually_eq!(migration()["phase"], "Publishing");
                eventually_eq!(migration()["phase"], "Draining");
                eventually!(migration().is_null());
                from = to;
            }
        });
        let toured = tour.join();
        is_touring.store(false, Ordering::Relaxed);
        toured.unwrap();
        signing.join().unwrap()
    });

    remotes.iter().for_each(|remote| assert_eq!(remote.held(), [""; 0], "{}", remote.name));
    let kids: BTreeSet<String> =
        signed.iter().map(|(_, token)| text(&part(token, 0)["kid"])).collect();
    assert_eq!(kids.len(), 6);
    let last = team.file("api-jwks", "jwks.json");
    let at_the_end = signed.iter().map(|(_, token)| (last.clone(), token.clone()));
    assert_verified(&lab, &at_the_end.chain(signed.clone()).collect::<Vec<_>>());
}

#[test]
fn a_restored_cluster_rotates_and_every_key_of_the_first_still_signs() {
    let first = Lab::with_signer(&[]);
    let (team, remotes) = (first.namespace("team"), Remote::all(&first));
    for remote in &remotes {
        team.pair(remote.name, &remote.spec(&format!("{QUICK}, deletionPolicy: Destroy")));
        eventually_eq!(remote.recorded(&first).len(), 2);
    }
    first.settle();

    let second = Lab::new();
    let copy = second.namespace("team");
    remotes.iter().for_each(|remote| remote.offer(&second, json!({"checkEvery": "1s"})));
    restore(&second, &export(&first, "keywright-system", "secrets"));
    restore(&second, &export(&first, "team", "keyobjects,signingprofiles"));
    for round in 2..=4 {
        for Remote { name, .. } in &remotes {
            copy.await_ready(KEY_OBJECTS, name);
            copy.patch(
                KEY_OBJECTS,
                name,
                json!({"spec": {"rotation": {"trigger": round.to_string()}}}),
            );
        }
        for Remote { name, .. } in &remotes {
            eventually_eq!(copy.active(name), format!("es256 v{round}"));
        }
    }
    for Remote { name, .. } in &remotes {
        copy.delete(KEY_OBJECTS, name);
        copy.await_condition(KEY_OBJECTS, name, "Stalled", "AwaitingClaim");
    }
    // Longer than the margins after which a retained key would be destroyed.
    pause(5.0);

    let (workload, mut signed) = (team.workload(), Vec::new());
    for Remote { name, server } in &remotes {
        assert_eq!(server.calls("destroy").unwrap() + server.calls("disable").unwrap(), 0);
        let (set, active) = (team.file(&format!("{name}-jwks"), "jwks.json"), workload.sign(name));
        team.patch(KEY_OBJECTS, name, json!({"spec": {"rotation": {"trigger": "standby"}}}));
        eventually!(part(&workload.sign(name), 0)["kid"] != part(&active, 0)["kid"]);
        signed.extend([(set.clone(), active), (set, workload.sign(name))]);
    }
    assert_verified(&first, &signed);
}

/// Has PyJWT check each token against its set.
pub fn assert_verified(lab: &Lab, signed: &[(String, String)]) {
    let script = "import json, sys, jwt\n\
                  for keys, token in json.load(sys.stdin):\n    \
                  key = jwt.PyJWKSet.from_json(keys)[jwt.get_unverified_header(token)['kid']]\n    \
                  print(jwt.decode(token, key, ['ES256'], leeway=5)['exp'])\n";
    let file = lab.folder.path().join("verify.py");
    fs::write(&file, script).unwrap();
    let python = keywright_test_backends::python().unwrap();
    let verified = output(Command::new(python).arg(file), &json!(signed).to_string()).unwrap();
    assert_eq!(verified.lines().count(), signed.len());
}
