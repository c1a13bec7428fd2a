//! What is read back from Secrets.

use std::sync::LazyLock;

use keywright_keys::{
    Duration, Margins, ObjectRef, Record, Timestamp, jwks,
    ledger::{Ledger, Segment},
    lifecycle::{self, Desired, Publication, Requests, RingSpec},
    profile::History,
    sealing::Keyring,
    stores::{self, Document, Identity, Part, Roster, Signed},
};

pub(crate) fn any(input: &[u8]) -> bool {
    [
        reopened::<Ledger>(input).inspect(follow).is_some(),
        reopened::<History>(input).inspect(|history| drop(jwks::render(history, &[]))).is_some(),
        reopened::<Segment>(input).is_some(),
        reopened::<Keyring>(input).is_some(),
        reopened::<Identity>(input).is_some(),
    ]
    .contains(&true)
}

/// What a bucket has under a cluster's name. A part is then planned with, as a peer's and as our own.
pub(crate) fn part(input: &[u8]) -> bool {
    let Ok(Signed { record: part, .. }) = Signed::<Part>::decode(input) else {
        return Signed::<Roster>::decode(input).is_ok();
    };
    let margin = Duration::seconds(60);
    let margins = Margins { clock_skew: margin, signer_staleness: margin, mount_lag: margin };
    let (mut found, mut wanted) = (stores::Found::default(), stores::Input::default());
    let Ok(history) =
        History::decode(include_bytes!("../../keys/tests/fixtures/history-2-stores.json"))
    else {
        unreachable!("the fixture is sound")
    };
    let mut writer = stores::Writer::default();
    (writer.store, writer.cluster, writer.id) = ("public".into(), "eu".into(), part.writer.clone());
    (wanted.histories, wanted.now) = (vec![history], part.at);
    let signed = Some(Ok(part.clone()));
    found.peers = vec![stores::judge("us", &part.profile, signed, Err(""), 0, margins, part.at)];
    found.own = Some((part, true));
    let plan = stores::plan(&writer, &wanted, &found);
    assert!(plan.part.iter().all(Document::is_sound));
    true
}

/// Whatever opens can be written and opened again.
fn reopened<R: Record + PartialEq>(input: &[u8]) -> Option<R> {
    let record = R::decode(input).ok()?;
    assert!(R::decode(&record.encode()).is_ok_and(|again| again == record));
    Some(record)
}

/// No wish, at any time, takes a version off the record.
fn follow(ledger: &Ledger) {
    static SPEC: LazyLock<Option<RingSpec>> = LazyLock::new(|| {
        let catalog = crate::requests::catalog();
        catalog.ring(&*catalog.key_objects.get(&ObjectRef::new("team", "api"))?).ok()
    });
    let Some(spec) = &*SPEC else { unreachable!("the catalog's KeyObject is sound") };
    let margin = Duration::seconds(60);
    for wish in [Desired::Ring(spec), Desired::Unknown, Desired::Destroy] {
        for second in [1_893_500_000, 2_000_000_000] {
            let input = lifecycle::Input {
                wish,
                requests: &Requests::default(),
                publication: &Publication::default(),
                archived: &[],
                cluster: "c1",
                margins: Margins {
                    clock_skew: margin,
                    signer_staleness: margin,
                    mount_lag: margin,
                },
                now: Timestamp::constant(second, 0),
            };
            let mut planned = lifecycle::plan(ledger, input, &mut || "new".into()).ledger;
            assert!(ledger.versions.iter().all(|old| planned.version(&old.key.id).is_some()));
            drop(planned.changes_since(ledger));
            planned.merge(ledger);
            planned.take_segment();
        }
    }
    ledger.versions.iter().for_each(|version| drop(ledger.sealed_key(version)));
}
