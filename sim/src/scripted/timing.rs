//! Windows, dates and approvals. A ring is due every five minutes, and its window is open for the
//! first 30 seconds of each even minute.

use super::{
    begin, change, finish, revoke_active_key,
    stores::{active, status},
};
use crate::{
    Sim,
    api_server::Resource,
    cluster::OPERATORS,
    faults::Fault,
    time::{MINUTE, Millis, SECOND},
};

#[test]
fn a_rotation_that_is_due_waits_for_the_window_and_status_has_told_when() {
    let mut sim = begin(|it| it.rings[0].has_window = true);
    assert!(shown(&sim).contains(r#""nextRotation":"2030-01-01T00:06:00Z""#));
    run_to(&mut sim, 6 * MINUTE - SECOND);
    assert!(active(&sim) == 1 && shown(&sim).contains("AwaitingWindow"));
    run_to(&mut sim, 6 * MINUTE + SECOND);
    assert_eq!(active(&sim), 2);
}

#[test]
fn a_window_that_the_operator_sleeps_through_is_missed() {
    let mut sim = begin(|it| it.rings[0].has_window = true);
    run_to(&mut sim, 5 * MINUTE);
    OPERATORS.into_iter().for_each(|who| sim.begin(Fault::Down(who), 100 * SECOND));
    // The new leader's clock may be five seconds ahead.
    run_to(&mut sim, 8 * MINUTE - 6 * SECOND);
    assert!(active(&sim) == 1 && shown(&sim).contains(r#""nextRotation":"2030-01-01T00:08:00Z""#));
    run_to(&mut sim, 8 * MINUTE + SECOND);
    assert_eq!(active(&sim), 2);
}

#[test]
fn a_date_rotates_once_outside_the_window_and_one_in_the_past_only_an_older_key() {
    let mut sim =
        begin(|it| (it.rings[0].has_window, it.rings[0].rotates_at) = (true, Some(3 * MINUTE)));
    run_to(&mut sim, 3 * MINUTE - SECOND);
    assert_eq!(active(&sim), 1);
    run_to(&mut sim, 3 * MINUTE + SECOND);
    assert_eq!(active(&sim), 2);
    change(&mut sim, |it| it.rings[0].rotates_at = Some(MINUTE));
    run_to(&mut sim, 5 * MINUTE);
    assert_eq!(active(&sim), 2);
    change(&mut sim, |it| it.rings[0].rotates_at = Some(4 * MINUTE));
    assert_eq!(active(&sim), 3);
}

#[test]
fn an_approval_names_one_standby_and_approves_nothing_later() {
    let mut sim = begin(|it| it.rings[0].needs_approval = true);
    run_to(&mut sim, 7 * MINUTE);
    assert!(
        active(&sim) == 1 && shown(&sim).contains("main v2 waits for: keywright approve a -n team")
    );
    let mut standbys = sim.oracle.keys.values().filter(|it| it.ring == Some(0) && it.is_standby());
    let id = standbys.next().unwrap().blueprint.id.clone();
    change(&mut sim, |it| it.rings[0].approve = Some(id));
    assert_eq!(active(&sim), 2);
    run_to(&mut sim, 14 * MINUTE);
    assert!(active(&sim) == 2 && shown(&sim).contains("main v3 waits for"));
}

#[test]
fn none_of_them_delays_a_revocation_or_a_request() {
    let mut sim = begin(|it| {
        let ring = &mut it.rings[0];
        (ring.has_window, ring.needs_approval, ring.rotates_at) = (true, true, Some(60 * MINUTE));
    });
    run_to(&mut sim, MINUTE);
    revoke_active_key(&mut sim);
    assert_eq!(active(&sim), 2);
    let id = sim.oracle.active(0).unwrap().blueprint.id.clone();
    change(&mut sim, |it| it.rings[0].rotate_now = Some(id));
    assert_eq!(active(&sim), 3);
    sim.tidy_manifests();
    finish(sim);
}

fn run_to(sim: &mut Sim, moment: Millis) {
    sim.run_for(moment - sim.now);
    assert_eq!(sim.report.broken, None);
}

fn shown(sim: &Sim) -> String {
    status(sim, Resource::KeyObject, "a")
}
