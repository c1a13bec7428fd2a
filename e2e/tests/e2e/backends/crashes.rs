//! No key is lost and none is leaked.

use keywright_e2e::{Ports, free_port};

use super::*;

/// One KeyObject is caught after each step, so that one kill falls on all of them.
#[test]
fn kill_9_at_each_step_of_creation_and_destruction() {
    let mut lab = Lab::new();
    let remotes = Remote::all(&lab);
    let spec = "rotation: {standby: false}, deletionPolicy: Destroy";
    let steps = |remote: &Remote| match remote.name {
        "vault" => (&["create", "read", "sign"][..], &["read", "unlock", "destroy"][..]),
        "awskms" => {
            (&["read", "create", "alias", "public-key", "sign"][..], &["read", "destroy"][..])
        }
        "gcpkms" => (&["read", "create", "public-key", "sign"][..], &["read", "destroy"][..]),
        _ => (&["list", "create", "read", "sign"][..], &["read", "list", "destroy"][..]),
    };
    let names = |remote: &Remote| {
        (0..steps(remote).0.len())
            .map(|number| format!("{}-{number}", remote.name))
            .collect::<Vec<_>>()
    };
    let crash = |lab: &mut Lab| {
        remotes.iter().for_each(Remote::await_faults);
        lab.kill_operator();
        remotes.iter().for_each(|remote| remote.server.heal().unwrap());
        lab.start_operator();
    };

    for remote in &remotes {
        remote.stall(steps(remote).0);
        lab.namespace("team").apply(
            &names(remote)
                .iter()
                .map(|name| key_object(name, &remote.spec(spec)))
                .collect::<String>(),
        );
    }
    crash(&mut lab);
    for remote in &remotes {
        names(remote).iter().for_each(|name| lab.namespace("team").await_ready(KEY_OBJECTS, name));
        assert_eq!(
            (remote.held(), remote.held().len()),
            (remote.recorded(&lab), names(remote).len())
        );
    }

    for remote in &remotes {
        remote.stall(steps(remote).1);
        names(remote).iter().for_each(|name| lab.namespace("team").delete(KEY_OBJECTS, name));
    }
    crash(&mut lab);
    eventually!(lab.namespace("team").list(KEY_OBJECTS, "").is_empty());
    remotes.iter().for_each(|remote| assert_eq!(remote.held(), [""; 0], "{}", remote.name));
}

#[test]
fn fifty_failed_ledger_writes_end_with_the_keys_that_the_ledgers_name() {
    // A leader that lost its Lease on a busy machine would ask for the keys again.
    let mut lab = Lab::without_operator();
    let flags = ["--lease-duration=5m"];
    lab.operator = Some(lab.cluster.start_operator("operator", lab.ports, &flags).unwrap());
    let (team, remotes) = (lab.namespace("team"), Remote::all(&lab));
    for remote in &remotes {
        remote.server.inject("create", "late", 2).unwrap();
        team.apply(&key_object(remote.name, &remote.spec(QUICK)));
        remote.await_faults();
    }
    lab.system().deny_writes("secrets");
    remotes.iter().for_each(|remote| remote.server.heal().unwrap());
    let failures =
        || lab.operator.as_ref().unwrap().process.log().matches("frozen by policy").count();
    for remote in &remotes {
        eventually_eq!(remote.held().len(), 2);
        let enough = failures() + 50;
        while let seen = failures()
            && seen < enough
        {
            // Each change wakes the operator sooner than its backoff would.
            team.annotate(KEY_OBJECTS, remote.name, "example.com/round", seen.to_string());
            eventually!(failures() > seen);
        }
    }
    lab.system().allow_writes();
    for remote in &remotes {
        team.await_ready(KEY_OBJECTS, remote.name);
        eventually_eq!(remote.recorded(&lab), remote.held());
        assert_eq!(remote.server.calls("create").unwrap(), 2, "{}", remote.name);
    }
}

/// The first operator's requests are carried out only after its successor has dealt with them.
#[test]
fn what_a_former_leader_makes_late_is_cleared_away() {
    let mut lab = Lab::new();
    let remotes = Remote::all(&lab);
    let spec = "rotation: {standby: false}, deletionPolicy: Destroy";
    for remote in &remotes {
        remote.offer(&lab, json!({"checkEvery": "1s"}));
        remote.server.inject("create", "late", 2).unwrap();
        lab.namespace(remote.name).apply(
            &[key_object("kept", &remote.spec(spec)), key_object("dropped", &remote.spec(spec))]
                .concat(),
        );
        remote.await_faults();
    }
    lab.kill_operator();
    remotes.iter().for_each(|remote| lab.namespace(remote.name).delete(KEY_OBJECTS, "dropped"));
    // The margins set how long a late request is waited for.
    lab.operator = Some(
        lab.cluster.start_operator("operator", lab.ports, &["--signer-staleness=15s"]).unwrap(),
    );
    remotes.iter().for_each(|remote| lab.namespace(remote.name).await_ready(KEY_OBJECTS, "kept"));
    pause(1.0);
    for remote in &remotes {
        remote.server.heal().unwrap();
        eventually!(remote.held().len() >= 2);
    }
    for remote in &remotes {
        eventually!(lab.namespace(remote.name).get(KEY_OBJECTS, "dropped").is_null());
        eventually_eq!(remote.held(), remote.recorded(&lab));
        assert_eq!(
            (remote.held().len(), lab.namespace(remote.name).active("kept")),
            (1, "es256 v1".into())
        );
    }
}

#[test]
fn a_leader_that_wakes_after_its_lease_leaves_no_key_behind() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let (vault, aws) = (Remote::start(&lab, "vault"), Remote::start(&lab, "awskms"));
    let ports = Ports { webhook: free_port(), ..lab.ports };
    let _second = lab.cluster.start_operator("second", ports, &[]).unwrap();
    // It is paused while one key is being tried again, and the request for another is on its way.
    let spec = "rotation: {standby: false}, deletionPolicy: Destroy";
    aws.server.inject("create", "deny", u32::MAX).unwrap();
    team.apply(&key_object("refused", &aws.spec(spec)));
    team.await_condition(KEY_OBJECTS, "refused", "Stalled", "BackendRefused");
    vault.server.inject("create", "late", 1).unwrap();
    team.apply(&key_object("late", &vault.spec(spec)));
    vault.await_faults();

    let first = &lab.operator.as_ref().unwrap().process;
    first.signal("STOP").unwrap();
    ["refused", "late"].iter().for_each(|name| team.delete(KEY_OBJECTS, name));
    eventually!(["refused", "late"].iter().all(|name| team.get(KEY_OBJECTS, name).is_null()));
    aws.server.heal().unwrap();
    vault.server.heal().unwrap();
    eventually_eq!(vault.held().len(), 1);
    first.signal("CONT").unwrap();
    eventually!(first.log().contains("no longer leading"));
    eventually_eq!(vault.held(), [""; 0]);
    eventually_eq!(aws.held(), [""; 0]);
}

#[test]
fn a_key_that_is_deleted_before_it_is_recorded_is_replaced_and_gc_destroys_the_rest() {
    let lab = Lab::new();
    let (team, aws) = (lab.namespace("team"), Remote::start(&lab, "awskms"));
    aws.server.inject("sign", "deny", u32::MAX).unwrap();
    team.apply(&key_object("api", &aws.spec("rotation: {standby: false}")));
    team.await_condition(KEY_OBJECTS, "api", "Stalled", "BackendRefused");
    aws.ask("delete_key", json!(aws.server.live_keys().unwrap()));
    aws.server.heal().unwrap();
    eventually_eq!(team.active("api"), "es256 v2");
    assert_eq!(aws.held(), aws.recorded(&lab));

    team.delete(KEY_OBJECTS, "api");
    eventually!(team.get(KEY_OBJECTS, "api").is_null());
    assert_eq!(aws.held().len(), 1);
    team.keywright(&["gc", "--destroy", "--yes"], "").unwrap();
    assert_eq!(aws.held(), [""; 0]);
}

#[test]
fn a_creation_that_is_tried_again_is_not_cut_short_by_a_deletion() {
    let lab = Lab::new();
    let (team, vault) = (lab.namespace("team"), Remote::start(&lab, "vault"));
    vault.server.inject("create", "down", 5).unwrap();
    vault.server.inject("create", "late", 1).unwrap();
    team.apply(&key_object(
        "api",
        &vault.spec("rotation: {standby: false}, deletionPolicy: Destroy"),
    ));
    team.await_condition(KEY_OBJECTS, "api", "Reconciling", "BackendUnavailable");
    vault.await_faults();

    team.delete(KEY_OBJECTS, "api");
    // Longer than the margins, after which the operator looks for the key a last time.
    pause(6.0);
    vault.server.heal().unwrap();
    eventually!(team.get(KEY_OBJECTS, "api").is_null());
    lab.settle();
    assert_eq!(vault.held(), [""; 0]);
}
