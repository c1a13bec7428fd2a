//! What is read back from Secrets.

use std::sync::LazyLock;

use keywright_keys::{
    Duration, Margins, ObjectRef, Record, Timestamp, jwks,
    ledger::{Ledger, Segment},
    lifecycle::{self, Desired, Publication, Requests, RingSpec},
    profile::History,
    sealing::Keyring,
};

pub(crate) fn any(input: &[u8]) -> bool {
    [
        reopened::<Ledger>(input).inspect(follow).is_some(),
        reopened::<History>(input).inspect(|history| drop(jwks::render(history, &[]))).is_some(),
        reopened::<Segment>(input).is_some(),
        reopened::<Keyring>(input).is_some(),
    ]
    .contains(&true)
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
