//! Keys on devices that go out of reach.

use keywright_keys::{
    ObjectRef, RevokeRequest, Wake,
    ledger::{Ledger, Made, Material},
    lifecycle::{
        self, Action, Outcome, ProfileUse, Publication,
        Reach::{self, Away, Present},
        Requests, RingSpec,
    },
    profile::{History, Observed, ProfileSpec},
};

use crate::build::{self, MARGINS, at};

#[test]
fn a_handover_makes_and_ends_nothing_and_can_be_handed_back() {
    let mut ring = Ring::new();
    assert_eq!(ring.step(10, &[Some(Away), Some(Present)]), "v1 reserve, v2 active");
    assert_eq!(ring.signing_version(10), "2");
    assert_eq!(ring.step(30 * DAY, &[Some(Away), Some(Present)]), "v1 reserve, v2 active");
    assert_eq!(ring.step(31 * DAY, &[Some(Away), Some(Away)]), "v1 reserve, v2 active");
    assert_eq!(ring.step(32 * DAY, &[Some(Present), Some(Away)]), "v1 active, v2 reserve");
    assert_eq!(ring.signing_version(32 * DAY), "1");
    assert!(ring.ledger.versions.iter().all(|version| version.verifies(at(32 * DAY))));
}

#[test]
fn doubt_or_the_loss_of_every_device_changes_nothing() {
    let mut ring = Ring::new();
    let before = ring.ledger.clone();
    for reach in [[None, Some(Present)], [Some(Away), None], [Some(Away); 2], [None, Some(Away)]] {
        ring.step(DAY, &reach);
        assert_eq!(ring.ledger, before, "{reach:?}");
    }
    // Nor does a rotation that is due go to a key that may not work.
    assert_eq!(ring.step(100 * DAY, &[Some(Present), None]), "v1 active, v2 standby");
}

#[test]
fn a_reserve_that_is_back_stays_until_a_new_standby_may_sign() {
    let (mut ring, all) = (Ring::new(), [Some(Present); 3]);
    ring.step(10, &[Some(Away), Some(Present)]);
    assert_eq!(ring.step(DAY, &all), "v1 reserve, v2 active, v3 standby");
    assert_eq!(ring.step(DAY + LEAD - 1, &all), "v1 reserve, v2 active, v3 standby");
    assert_eq!(ring.step(DAY + LEAD, &all), "v1 Retained, v2 active, v3 standby");
}

#[test]
fn a_restart_of_each_node_in_turn_ends_with_the_standby_on_another_than_the_active_version() {
    let (mut ring, reach) = (Ring::new(), |odd, even| [odd, even, odd, even].map(Some));
    ring.step(DAY, &reach(Away, Present));
    ring.step(DAY + 20, &reach(Present, Present));
    assert_eq!(ring.step(DAY + 40, &reach(Present, Away)), "v1 active, v2 reserve, v3 standby");
    let all = reach(Present, Present);
    assert_eq!(ring.step(DAY + 60, &all), "v1 active, v2 reserve, v3 Retained, v4 standby");
    assert_eq!(ring.step(2 * DAY, &all), "v1 active, v2 Retained, v3 Destroyed, v4 standby");
}

#[test]
fn a_standby_that_verifiers_may_lack_takes_over_only_after_publish_ahead() {
    let mut ring = Ring::new();
    assert_eq!(ring.step(90 * DAY, &[Some(Present); 3]), "v1 Retained, v2 active, v3 standby");
    let reach = [None, Some(Away), Some(Present)];
    assert_eq!(ring.step(90 * DAY + LEAD - 1, &reach), "v1 Destroyed, v2 active, v3 standby");
    assert_eq!(ring.step(90 * DAY + LEAD, &reach), "v1 Destroyed, v2 reserve, v3 active");
}

#[test]
fn rotation_goes_on_without_a_device_that_stays_away() {
    let reach = |first, second| [first, second, Present, Present].map(Some);
    let (mut ring, lost_standby) = (Ring::new(), reach(Present, Away));
    let near = 90 * DAY - LEAD - build::MARGINS.signer_staleness.as_millis() / 1000;
    assert_eq!(ring.step(near - 1, &lost_standby), "v1 active, v2 standby");
    assert_eq!(ring.step(near, &lost_standby), "v1 active, v2 standby, v3 standby");
    assert_eq!(
        ring.step(90 * DAY, &lost_standby),
        "v1 Retained, v2 Retained, v3 active, v4 standby",
    );

    let (mut ring, lost_active) = (Ring::new(), reach(Away, Present));
    ring.step(DAY, &lost_active);
    assert_eq!(ring.step(91 * DAY - LEAD, &lost_active), "v1 reserve, v2 active, v3 standby");
    assert_eq!(
        ring.step(91 * DAY, &lost_active),
        "v1 Retained, v2 Retained, v3 active, v4 standby"
    );
}

#[test]
fn a_revocation_while_the_other_device_is_away_leaves_a_key_that_signs() {
    let reach = |first, second| [first, second, Present, Present].map(Some);
    let mut ring = Ring::new();
    ring.revoked = Some("1");
    assert_eq!(
        ring.step(DAY, &reach(Present, Away)),
        "v1 Destroyed, v2 Retained, v3 active, v4 standby"
    );

    let mut ring = Ring::new();
    ring.step(DAY, &reach(Away, Present));
    ring.revoked = Some("2");
    assert_eq!(
        ring.step(2 * DAY, &reach(Away, Present)),
        "v1 Retained, v2 Destroyed, v3 active, v4 standby"
    );
    assert_eq!(ring.signing_version(2 * DAY), "3");
}

/// A ring on TPMs, and a profile that publishes each version the moment it is made.
struct Ring {
    spec: RingSpec,
    ledger: Ledger,
    profile: ProfileSpec,
    revoked: Option<&'static str>,
}

impl Ring {
    fn new() -> Self {
        let key_id = "tpm2:api".parse().unwrap();
        let spec = RingSpec { key_id, provider: "tpm2".into(), ..build::ring("api") };
        let profile = build::profile(&ObjectRef::new("team", "api"));
        let mut ring = Self { spec, ledger: build::ledger(), profile, revoked: None };
        assert_eq!(ring.step(0, &[Some(Present); 2]), "v1 active, v2 standby");
        ring
    }

    /// Plans until nothing changes, with the reach of each version by its number.
    fn step(&mut self, second: u64, reach: &[Option<Reach>]) -> String {
        let reach = (1..).zip(reach).filter_map(|(id, it): (u8, _)| Some((id.to_string(), (*it)?)));
        let revoke =
            self.revoked.map(|id| RevokeRequest { kid: id.into(), reason: Default::default() });
        let (requests, now) = (
            Requests {
                reach: reach.collect(),
                revoke: Vec::from_iter(revoke),
                ..Default::default()
            },
            at(second),
        );
        for _ in 0..4 {
            let (history, observed) = (self.history(), &Observed::new());
            let (spec, history) = (Some(&self.profile), Some(&history));
            let audiences = vec![ProfileUse { spec, may_sign: true, history, observed }];
            let publication = Publication { audiences };
            let mut ids = (self.ledger.versions.len() + 1..).map(|number| number.to_string());
            let input = build::input(&self.spec, &requests, &publication, now);
            let plan = lifecycle::plan(&self.ledger, input, &mut || ids.next().unwrap());
            self.ledger = plan.ledger;
            for action in plan.actions {
                let outcome = match &action {
                    Action::Create(key) => {
                        let device = Some(format!("tpm-{}", key.number % 2));
                        Outcome::Created(Made { device, ..build::made(key) })
                    }
                    _ => Outcome::Destroyed,
                };
                self.ledger.record(&action.key().id, outcome, now);
            }
        }
        let roles = self.ledger.versions.iter().map(|version| {
            let role = match (version.retained_at, version.valid_from) {
                _ if version.material == Material::Destroyed => "Destroyed",
                (Some(_), _) => "Retained",
                _ if self.ledger.is_active(version, now) => "active",
                (None, Some(_)) => "reserve",
                (None, None) => "standby",
            };
            format!("v{} {role}", version.key.number)
        });
        roles.collect::<Vec<_>>().join(", ")
    }

    fn history(&self) -> History {
        let mut history = build::history(&self.profile, &self.ledger);
        history.copies.clear();
        for entry in &mut history.entries {
            let made = Some(self.ledger.version(&entry.version).unwrap().created_at);
            (entry.first_published_at, entry.published_at) = (made, made);
        }
        history
    }

    fn signing_version(&self, second: u64) -> String {
        let selection = build::select(&self.profile, &self.ledger);
        let keys = selection.signing_keys(&self.history(), MARGINS, &mut Wake::new(at(second)));
        keys[0].candidate.version.key.id.clone()
    }
}

const DAY: u64 = 86_400;
/// `publishAhead` and the clock skew.
const LEAD: u64 = 3660;
