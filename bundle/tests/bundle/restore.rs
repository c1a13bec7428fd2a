//! The sample has a KeyObject and a profile, both `team/api`, with an active key and a standby.

use keywright_bundle::{
    backup::{Backup, Bytes, Secret},
    restore::{self, Input, Plan, Write},
};
use keywright_crds::names;
use keywright_keys::{
    Record, Revocation, RevocationReason,
    ledger::{Ledger, Material, Segment, State},
    profile::History,
};
use serde_json::json;

use crate::{assert_refused, backup::sample};

fn try_plan(backup: &Backup, live: &Backup) -> Result<Plan, keywright_bundle::Error> {
    restore::plan(Input { backup, live, only: None, accounts: false })
}

fn subjects(backup: &Backup, live: &Backup) -> Vec<String> {
    try_plan(backup, live).unwrap().steps.into_iter().map(|step| step.subject).collect()
}

/// Takes the first step of a new plan, at most `limit` times.
fn restored(backup: &Backup, mut live: Backup, limit: usize) -> Backup {
    for _ in 0..limit {
        match try_plan(backup, &live).unwrap().steps.into_iter().next().map(|step| step.write) {
            Some(Write::Namespace(mut namespace)) => {
                namespace.uid = "reborn".into();
                live.namespaces.push(namespace);
            }
            Some(Write::Secret(secret)) => {
                live.secrets.retain(|other| other.name != secret.name);
                live.secrets.push(secret);
            }
            Some(Write::Object(object)) => {
                live.objects
                    .retain(|other| (other.kind, &other.name) != (object.kind, &object.name));
                live.objects.push(object);
            }
            None => break,
        }
    }
    live
}

fn new_cluster() -> Backup {
    Backup {
        cluster: "new".into(),
        namespaces: vec![],
        objects: vec![],
        secrets: vec![],
        ..sample()
    }
}

fn record<R: Record>(cluster: &Backup, kind: &str) -> R {
    cluster.secrets.iter().find(|secret| secret.kind() == kind).unwrap().record().unwrap()
}

fn edit<R: Record>(cluster: &mut Backup, kind: &str, change: impl FnOnce(&mut R)) {
    let mut record: R = record(cluster, kind);
    change(&mut record);
    let secret = cluster.secrets.iter_mut().find(|secret| secret.kind() == kind).unwrap();
    secret.data.insert(format!("{kind}.json"), Bytes(record.encode()));
}

fn secret(kind: &str, bytes: &[u8]) -> Secret {
    Secret {
        name: kind.into(),
        type_: format!("keywright.dev/{kind}"),
        labels: [(names::KIND.into(), kind.into())].into(),
        data: [(format!("{kind}.json"), Bytes(bytes.to_vec().into()))].into(),
        ..sample().secrets.remove(0)
    }
}

fn revoke_first(cluster: &mut Backup) {
    edit(cluster, "ledger", |ledger: &mut Ledger| {
        let version = &mut ledger.versions[0];
        let (at, requested_as) = (version.created_at, version.key.id.clone());
        version.revocation =
            Some(Revocation { reason: RevocationReason::Compromised, at, requested_as });
        (version.state, version.material) = (State::Revoked, Material::Destroyed);
    });
}

#[test]
fn records_come_before_objects_and_each_step_is_taken_once_wherever_it_is_cut_off() {
    let mut backup = sample();
    backup.secrets.push(secret("other", b"x"));
    let order = [
        "Namespace team",
        "Secret other",
        "KeyProvider software",
        "ledger team/api",
        "history team/api",
        "SigningProfile team/api",
        "KeyObject team/api",
    ];
    for taken in 0..=order.len() {
        assert_eq!(subjects(&backup, &restored(&backup, new_cluster(), taken)), order[taken..]);
    }
    let live = restored(&backup, new_cluster(), 99);
    let site = record::<Ledger>(&live, "ledger").header.site;
    assert_eq!((site.cluster, site.namespace_uid), (backup.cluster, "reborn".into()));
    assert!(live.secrets.iter().any(|secret| secret.name == "ledger-api-reborn"));
}

#[test]
fn a_revocation_wins_whichever_side_has_it() {
    let mut revoked = sample();
    revoke_first(&mut revoked);
    assert_eq!(subjects(&sample(), &revoked), [""; 0]);
    let ledger: Ledger = record(&restored(&revoked, sample(), 99), "ledger");
    assert_eq!(ledger, record(&revoked, "ledger"));

    revoked.secrets.retain(|secret| secret.kind() != "history");
    let history: History = record(&restored(&sample(), revoked, 99), "history");
    let published: Vec<_> = history.entries.iter().map(|entry| &entry.version).collect();
    assert_eq!(published, [&ledger.versions[1].key.id]);
}

#[test]
fn what_was_archived_or_unpublished_since_does_not_come_back() {
    let mut later = sample();
    let mut segment = Segment { ledger: String::new(), versions: Vec::new() };
    edit(&mut later, "ledger", |ledger: &mut Ledger| {
        segment =
            Segment { ledger: ledger.header.id.clone(), versions: vec![ledger.versions.remove(0)] };
        (segment.versions[0].state, segment.versions[0].material) =
            (State::Expired, Material::Destroyed);
    });
    edit(&mut later, "history", |history: &mut History| history.entries.clear());
    later.secrets.push(secret("archive", &segment.encode()));
    assert_eq!(subjects(&sample(), &later), [""; 0]);

    assert_eq!(subjects(&later, &sample()), ["Secret archive", "ledger team/api"]);
    let ledger: Ledger = record(&restored(&later, sample(), 99), "ledger");
    assert_eq!(ledger.versions[0], segment.versions[0]);
}

#[test]
fn a_claim_stands_until_a_backup_brings_more_keys_of_the_other_cluster() {
    let mut live = restored(&sample(), new_cluster(), 99);
    edit(&mut live, "ledger", |ledger: &mut Ledger| ledger.header.site.cluster = "new".into());
    assert_eq!(subjects(&sample(), &live), [""; 0]);
    let mut newer = sample();
    edit(&mut newer, "ledger", |ledger: &mut Ledger| ledger.versions[1].key.id = "third".into());
    let ledger: Ledger = record(&restored(&newer, live, 99), "ledger");
    assert_eq!((ledger.versions.len(), ledger.header.site.cluster), (3, newer.cluster));
}

#[test]
fn a_ledger_of_an_earlier_namespace_stays_apart_and_one_that_is_being_deleted_gets_nothing() {
    let mut backup = sample();
    backup.objects.iter_mut().for_each(|object| object.annotations.clear());
    edit(&mut backup, "ledger", |ledger: &mut Ledger| {
        ledger.header.site.namespace_uid = "past".into()
    });
    let ledger: Ledger = record(&restored(&backup, new_cluster(), 99), "ledger");
    assert_eq!(ledger.header.site.namespace_uid, "past");

    let mut live = Backup { namespaces: backup.namespaces.clone(), ..new_cluster() };
    live.namespaces[0].terminating = true;
    assert_eq!(subjects(&backup, &live), ["KeyProvider software"]);
}

#[test]
fn a_live_cluster_gets_no_deleted_account_and_no_old_password() {
    let mut backup = sample();
    backup.secrets.push(secret("account", b"old"));
    let mut live = restored(&backup, new_cluster(), 99);
    assert!(live.secrets.contains(&secret("account", b"old")));
    live.secrets.retain(|secret| secret.kind() != "account");
    for mut live in [live, sample()] {
        assert_eq!(subjects(&backup, &live), [""; 0]);
        let asked = |live: &Backup| {
            restore::plan(Input { backup: &backup, live, only: None, accounts: true })
        };
        assert_eq!(asked(&live).unwrap().steps.len(), 1);
        live.secrets.push(secret("account", b"new"));
        assert_eq!(asked(&live).unwrap().steps.len(), 0);
    }
}

#[test]
fn a_record_that_the_operator_has_taken_in_is_not_made_again() {
    let with = |name: &str, absorbed: &[&str]| {
        let mut header = record::<Ledger>(&sample(), "ledger").header;
        (header.id, header.absorbed) =
            (name.into(), absorbed.iter().map(ToString::to_string).collect());
        let bytes = json!({"format": 1, "record": {"header": header, "more": []}}).to_string();
        let mut cluster = sample();
        cluster.secrets.push(Secret { name: name.into(), ..secret("keyring", bytes.as_bytes()) });
        cluster
    };
    assert_eq!(subjects(&with("old", &[]), &with("new", &[])), ["Secret old"]);
    assert_eq!(subjects(&with("old", &[]), &with("new", &["old"])), [""; 0]);
}

#[test]
fn an_owed_rotation_loses_its_haste_and_never_reaches_a_live_object() {
    let mut backup = sample();
    let active = record::<Ledger>(&backup, "ledger").versions[0].key.id.clone();
    backup.objects[2].annotations.insert(names::ROTATE_NOW.into(), active.clone());
    assert_eq!(subjects(&backup, &sample()), [""; 0]);
    let annotations = restored(&backup, new_cluster(), 99).objects.remove(2).annotations;
    assert_eq!(
        (annotations.get(names::ROTATE), annotations.get(names::ROTATE_NOW)),
        (Some(&active), None)
    );
}

#[test]
fn a_newer_record_stops_all_and_a_damaged_one_only_itself() {
    let with = |bytes: &[u8]| {
        let mut cluster = sample();
        let ledger = cluster.secrets.iter_mut().find(|secret| secret.kind() == "ledger").unwrap();
        ledger.data = secret("ledger", bytes).data;
        cluster
    };
    let newer = with(br#"{"format":99}"#);
    assert_refused(try_plan(&newer, &new_cluster()), "upgrade Keywright");
    let plan = try_plan(&sample(), &newer).unwrap();
    assert!(plan.steps.is_empty() && plan.findings.first().unwrap().contains("upgrade Keywright"));
    let plan = try_plan(&with(b"{"), &new_cluster()).unwrap();
    assert_eq!((plan.steps.len(), plan.findings.len()), (5, 1));

    let extended = with(br#"{"format":1,"record":{"later":1}}"#);
    let into_new = try_plan(&extended, &new_cluster()).unwrap();
    let over_it = try_plan(&sample(), &extended).unwrap();
    assert_eq!((into_new.steps.len(), over_it.steps.len()), (5, 0));
    for finding in [into_new, over_it].map(|mut plan| plan.findings.pop_first().unwrap()) {
        assert!(finding.contains("a later release wrote it") && !finding.contains("damaged"));
    }
    let mut backup = sample();
    backup.secrets.push(secret("keyring", br#"{"format":2}"#));
    assert_refused(try_plan(&backup, &new_cluster()), "upgrade Keywright");
}

#[test]
fn a_later_backup_brings_its_password_and_its_revoked_keks_in_either_order() {
    let keyring: serde_json::Value =
        serde_json::from_str(include_str!("../../../keys/tests/fixtures/keyring-1.json")).unwrap();
    let mut calm = keyring.clone();
    calm["record"].as_object_mut().unwrap().insert("incidents".into(), json!([]));
    let [older, newer] = [(2020, calm), (2021, keyring)].map(|(year, keyring)| {
        let mut backup = sample();
        backup.secrets.push(account(year));
        backup.secrets.push(secret("keyring", keyring.to_string().as_bytes()));
        backup
    });
    for [first, second] in [[&older, &newer], [&newer, &older]] {
        let live = restored(second, restored(first, new_cluster(), 99), 99);
        assert_eq!(subjects(second, &live), [""; 0]);
        for wanted in newer.secrets.iter().rev().take(2) {
            assert!(
                live.secrets.iter().any(|secret| secret.data == wanted.data),
                "{}",
                wanted.name
            );
        }
    }
}

#[test]
fn the_placement_of_a_key_comes_back_unless_that_was_destroyed() {
    let (mut backup, mut live) = (sample(), sample());
    let mut ledger = record::<Ledger>(&live, "ledger");
    let name = format!("placement-{}", ledger.versions[0].key.id);
    backup.secrets.push(Secret { name: name.clone(), ..secret("placement", b"{}") });
    assert_eq!(subjects(&backup, &live), [format!("Secret {name}")]);
    (ledger.versions[0].state, ledger.versions[0].material) = (State::Expired, Material::Destroyed);
    let stored = live.secrets.iter_mut().find(|secret| secret.kind() == "ledger").unwrap();
    stored.data = secret("ledger", &ledger.encode()).data;
    assert_eq!(subjects(&backup, &live), [""; 0]);
    assert!(!secret("pin-attempts", b"{}").belongs_in_backup());
}

#[test]
fn a_secret_whose_type_is_not_what_its_label_says_is_no_record() {
    let mut backup = sample();
    let ledger = backup.secrets.iter_mut().find(|secret| secret.kind() == "ledger").unwrap();
    ledger.type_ = "Opaque".into();
    assert!(!ledger.belongs_in_backup());
    let plan = try_plan(&Backup::parse(&backup.encode()).unwrap(), &new_cluster()).unwrap();
    assert!(plan.steps.iter().all(|step| !step.subject.contains("ledger")));
    assert!(plan.notes.iter().any(|note| note.contains("not what its label says")));

    let placement = Secret { type_: "Opaque".into(), ..secret("placement", b"{}") };
    assert!(placement.belongs_in_backup());
    assert!(!Secret { name: names::PIN_ATTEMPTS.into(), ..placement }.belongs_in_backup());
}

#[test]
fn a_deletion_ends_the_account_of_its_time_and_no_later_one() {
    let at = |year: u32| format!("{year}-01-01T00:00:00Z");
    let note = Secret::deletion_of("account", at(2021).parse().unwrap());
    let with = |secrets: &[&Secret], cluster: &str| Backup {
        secrets: secrets.iter().copied().cloned().collect(),
        cluster: cluster.into(),
        ..new_cluster()
    };
    let actions = |saved: &[&Secret], live: &[&Secret]| -> Vec<String> {
        let plan = try_plan(&with(saved, "lost"), &with(live, "new")).unwrap();
        plan.steps.into_iter().map(|step| step.action).collect()
    };
    let (old, new) = (account(2020), account(2022));
    assert_eq!(actions(&[&old], &[&note]), [""; 0]);
    assert_eq!(actions(&[&new], &[&note]), ["create"]);
    assert_eq!(
        actions(&[&note], &[&old]),
        ["create, and delete account as the backup's cluster did"]
    );
    assert_eq!(actions(&[&note], &[&new]), ["create"]);
    // It was brought back with --accounts.
    assert_eq!(actions(&[&note], &[&note, &old]), [""; 0]);
    assert_eq!(actions(&[&note, &old], &[]), ["create"]);
}

/// An account whose password was set as this year began.
fn account(year: u32) -> Secret {
    let fixture = include_str!("../../../store/tests/fixtures/account-1.json");
    secret("account", fixture.replace("2026-", &format!("{year}-")).as_bytes())
}
