//! Replicas are replaced while clients keep their connections and never try a request again.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use keywright_e2e::{Ports, Process, Raw, Signer, free_port};
use parking_lot::Mutex;

use crate::lab::*;

#[test]
fn a_rolling_update_and_a_change_of_leader_fail_no_request() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let mut leader = lab.operator.take().unwrap();
    let start = || lab.cluster.start_signer("signer", free_port(), &[STALENESS]).unwrap();
    let (team, service) = (lab.namespace("team"), Mutex::new(start()));
    team.pair("api", ES256);
    let token = team.account("app", "resources: [signingprofiles/sign], verbs: [create]");
    // As through a Service, a new connection reaches a replica that is ready.
    let connect = || service.lock().raw(&token).unwrap();
    eventually_eq!(connect().post(SIGN, CLAIMS).unwrap().status, 200);

    let (is_over, signed) = (AtomicBool::new(false), AtomicUsize::new(0));
    let client = || {
        let mut connection: Raw = connect();
        while !is_over.load(Relaxed) {
            let reply = connection.post(SIGN, CLAIMS)?;
            if reply.headers.get("connection").is_some_and(|it| it == "close") {
                connection = connect();
            }
            reply.ok()?;
            signed.fetch_add(1, Relaxed);
            pause(0.02);
        }
        anyhow::Ok(())
    };
    let roll = || {
        let ports = Ports { webhook: free_port(), ..lab.ports };
        let next = lab.cluster.start_operator("next", ports, &[]).unwrap();
        stop(&mut leader.process);
        eventually_eq!(next.metric("keywright_leader").unwrap(), 1.0);
        for _ in 0..2 {
            let ready = start();
            let mut former: Signer = std::mem::replace(&mut service.lock(), ready);
            stop(&mut former.process);
        }
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..4).map(|_| scope.spawn(client)).collect();
        let rolled = scope.spawn(roll).join();
        pause(0.5);
        is_over.store(true, Relaxed);
        clients.into_iter().for_each(|client| client.join().unwrap().unwrap());
        rolled.unwrap();
    });
    assert!(signed.into_inner() > 20);
}

fn stop(process: &mut Process) {
    process.signal("TERM").unwrap();
    assert!(process.wait().unwrap().success(), "{}", process.log());
}

const SIGN: &str = "/v1/namespaces/team/signingprofiles/api/sign";
const CLAIMS: &str = r#"{"claims": {}}"#;
/// A busy machine must not make it stale.
const STALENESS: &str = "--signer-staleness=5m";
