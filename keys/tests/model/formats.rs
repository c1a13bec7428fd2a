//! Records that were once stored stay readable. A fixture is never edited: add another.

use std::fmt::Debug;

use keywright_keys::{
    FormatError, Receipt, Record,
    certificate::Certificate,
    ledger::{Ledger, Material, Segment, State},
    profile::History,
    sealing::Keyring,
    stores::{Identity, Part, Roster, Signed},
    tally::{Coverage, Report, Tally},
};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::build;

const LEDGER: &str = include_str!("../fixtures/ledger-1.json");
const SEALED: &str = include_str!("../fixtures/ledger-1-sealed.json");
const KEYRING: &str = include_str!("../fixtures/keyring-1.json");
const SEGMENT: &str = include_str!("../fixtures/segment-1.json");
const HISTORY: &str = include_str!("../fixtures/history-1.json");
const STANDBY: &str = include_str!("../fixtures/history-1-standby.json");
const KEY_ID: &str = include_str!("../fixtures/history-1-key-id.json");
const HISTORY_2: &str = include_str!("../fixtures/history-2.json");
const WITH_STORE: &str = include_str!("../fixtures/history-2-stores.json");
const IDENTITY: &str = include_str!("../fixtures/identity-1.json");
const PART: &str = include_str!("../fixtures/part-1.json");
const ROSTER: &str = include_str!("../fixtures/roster-1.json");
const CERTIFICATE: &str = include_str!("../fixtures/certificate-1.json");
const LEDGER_2: &str = include_str!("../fixtures/ledger-2.json");
const NOT_STRUCTS: [&str; 6] =
    ["/retainFor", "/numbers", "/imports", "/exportNames", "/material", "/source"];

#[test]
fn the_records_of_keys_for_data_open_whole_and_a_ledger_returns_to_format_1() {
    let mut ledger: Ledger = reopened(LEDGER_2);
    assert_eq!((ledger.format(), ledger.renamed_from.take().as_deref()), (2, Some("old")));
    let version = &mut ledger.versions[0];
    assert!(version.disabled_at.take().and(version.recovered_at.take()).is_some());
    assert_eq!(ledger.format(), 2);
    assert!(std::mem::take(&mut ledger.versions[0].destroying));
    assert_eq!(ledger.format(), 1);
    reopened::<Tally>(include_str!("../fixtures/tally-1.json"));
    reopened::<Report>(include_str!("../fixtures/report-1.json"));
    reopened::<Coverage>(include_str!("../fixtures/coverage-1.json"));
    reopened::<Receipt>(include_str!("../fixtures/receipt-1.json"));
}

#[test]
fn format_1_opens_whole_and_encodes_to_the_same_bytes() {
    let ledger: Ledger = reopened(LEDGER);
    let active = ledger.active("main", build::at(5 * 86_400)).unwrap();
    assert_eq!(active.material.handle().unwrap().expose(), b"private-scalar");
    assert_eq!(ledger.publish_ahead.to_string(), "1h");
    assert!(ledger.header.answers_to("ledger0"));

    let (sealed, keyring): (Ledger, Keyring) = (reopened(SEALED), reopened(KEYRING));
    assert_eq!(sealed.seal_of(&sealed.versions[0]), keyring.current.as_ref());
    assert!(keyring.has_revoked("k0"));

    let segment: Segment = reopened(SEGMENT);
    let version = &segment.versions[0];
    assert_eq!((version.state, &version.material), (State::Expired, &Material::Destroyed));

    let history: History = reopened(HISTORY);
    assert_eq!(history.entries[0].jwk().unwrap()["crv"], "P-256");
    assert!(history.has_revoked("r2"));
    let history: History = reopened(STANDBY);
    assert_eq!(history.entries[0].publish_ahead.unwrap().to_string(), "1h");
    assert!(history.entries[0].standby);
    let history: History = reopened(KEY_ID);
    assert!(history.revoked[0].fingerprint.as_ref().unwrap().starts_with("3f296e20"));
}

#[test]
fn a_history_has_format_2_only_while_its_profile_asks_for_what_format_1_lacks() {
    let certificate: Certificate = reopened(CERTIFICATE);
    let mut history: History = reopened(HISTORY_2);
    assert_eq!(history.entries[0].certificate.as_ref().unwrap().chain, certificate.chain);
    assert!(history.extras.pem_files && history.extras.token_endpoint.is_some());
    history.extras = Default::default();
    assert_eq!(history.format(), 2);
    history.entries.iter_mut().for_each(|entry| entry.certificate = None);
    assert!(history.encode().starts_with(br#"{"format":1,"#));
}

#[test]
fn what_stores_and_peers_keep_opens_whole() {
    let history: History = reopened(WITH_STORE);
    assert_eq!((history.format(), history.store("public").unwrap().peers.len()), (2, 1));
    assert_eq!(reopened::<Identity>(IDENTITY).seed.expose().len(), 32);

    let part = Signed::<Part>::decode(PART.as_bytes()).unwrap();
    assert_eq!(Signed::encode(&part.record, |_| part.signatures.clone()), PART);
    assert_eq!((&*part.record.cluster, part.record.revoked.len()), ("eu", 1));
    let roster = Signed::<Roster>::decode(ROSTER.as_bytes()).unwrap();
    assert_eq!(Signed::encode(&roster.record, |_| roster.signatures.clone()), ROSTER);
    assert_eq!(roster.record.parts["team/api"], part.record.number);

    let later = PART.replacen(r#""format":1"#, r#""format":2"#, 1);
    assert!(Signed::<Part>::decode(later.as_bytes()).unwrap_err().contains("later release"));
}

#[test]
fn an_allowance_opens_whole() {
    let allowance: keywright_keys::Allowance =
        reopened(include_str!("../fixtures/allowance-1.json"));
    assert_eq!(allowance.spec, r#"{"keys":[{"algorithm":"ES256"}]}"#);
}

#[test]
fn a_newer_format_is_refused_whatever_it_holds() {
    let newer = br#"{"format":2,"record":["something else"]}"#;
    let refusal = FormatError::Newer { found: 2, known: 1 };
    assert_eq!(Keyring::decode(newer).unwrap_err(), refusal);
    assert_eq!(Segment::decode(newer).unwrap_err(), refusal);
    assert_eq!(Certificate::decode(newer).unwrap_err(), refusal);
    let history = History::decode(br#"{"format":3,"record":["something else"]}"#);
    assert_eq!(history.unwrap_err(), FormatError::Newer { found: 3, known: 2 });
    let ledger = Ledger::decode(br#"{"format":3,"record":["something else"]}"#);
    assert_eq!(ledger.unwrap_err(), FormatError::Newer { found: 3, known: 2 });
    assert_eq!(
        refusal.to_string(),
        "a later release wrote it: it has format 2 and this release reads up to 1; upgrade Keywright"
    );
}

#[test]
fn a_release_can_read_a_newer_format_than_it_writes() {
    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Count(u8);
    impl Record for Count {
        const FORMAT: u32 = 1;
        const READS: u32 = 2;
    }
    let read =
        |format| Count::decode(json!({"format": format, "record": 7}).to_string().as_bytes());
    assert_eq!(*read(2).unwrap().encode(), br#"{"format":1,"record":7}"#);
    assert_eq!(read(3), Err(FormatError::Newer { found: 3, known: 2 }));
}

#[test]
fn an_unknown_name_is_a_later_releases_and_anything_else_is_damage() {
    let fault = |from, to| Ledger::decode(LEDGER.replacen(from, to, 1).as_bytes()).unwrap_err();
    for (from, to) in [
        (r#"{"format":1,"#, r#"{"format":1,"checksum":7,"#),
        (r#""segments":"#, r#""usage":{},"segments":"#),
        (r#""algorithm":""#, r#""algorithm":"Later-"#),
        (r#""backend":""#, r#""backend":"later"#),
        (r#""state":""#, r#""state":"Later"#),
    ] {
        assert_eq!(
            fault(from, to).to_string(),
            "a later release wrote it: it has a field or a value that this release does not know; \
             upgrade Keywright",
            "{to}"
        );
    }
    for (from, to) in [
        (r#""segments":"#, r#""segments":-"#),
        (r#""segments":"#, r#""usage":{,"segments":"#),
        (r#""trigger":"#, r#""trigger":"unknown field","triggered":"#),
    ] {
        assert!(matches!(fault(from, to), FormatError::Damaged { line: 1, .. }), "{to}");
    }
}

#[test]
fn an_unknown_field_is_refused_at_any_depth() {
    assert_refuses_unknown_fields::<Ledger>(LEDGER);
    assert_refuses_unknown_fields::<Ledger>(SEALED);
    assert_refuses_unknown_fields::<Keyring>(KEYRING);
    assert_refuses_unknown_fields::<Segment>(SEGMENT);
    assert_refuses_unknown_fields::<History>(HISTORY);
    assert_refuses_unknown_fields::<History>(HISTORY_2);
    assert_refuses_unknown_fields::<Certificate>(CERTIFICATE);
}

#[test]
fn errors_never_quote_the_record() {
    let whole: Value = serde_json::from_str(LEDGER).unwrap();
    let mut refusals = 0;
    for pointer in pointers(&whole, String::new()) {
        let mut damaged = whole.clone();
        *damaged.pointer_mut(&pointer).unwrap() = json!("hunter2!");
        if let Err(error) = Ledger::decode(damaged.to_string().as_bytes()) {
            refusals += 1;
            assert!(!format!("{error} {error:?}").contains("hunter2"), "{pointer}: {error}");
        }
    }
    assert!(refusals > 50, "{refusals}");
}

#[test]
fn the_debug_form_of_a_ledger_has_no_private_part() {
    let ledger = Ledger::decode(LEDGER.as_bytes()).unwrap();
    // The handles start with "private": as text, in base64 and as a list of bytes.
    for spelling in ["private", "cHJpdmF0", "112, 114, 105, 118"] {
        assert!(!format!("{ledger:?}").contains(spelling), "{spelling}");
    }
}

proptest! {
    #![proptest_config(build::seeded())]

    #[test]
    fn damaged_records_never_panic(at: prop::sample::Index, cut in 0..8usize, noise in prop::collection::vec(32..127u8, 0..4)) {
        let damaged = |text: &str| {
            let (start, end) = text.as_bytes().split_at(at.index(text.len()));
            [start, &noise, end.get(cut..).unwrap_or_default()].concat()
        };
        assert_stable::<Ledger>(&damaged(LEDGER));
        assert_stable::<Ledger>(&damaged(SEALED));
        assert_stable::<Keyring>(&damaged(KEYRING));
        assert_stable::<Segment>(&damaged(SEGMENT));
        assert_stable::<History>(&damaged(HISTORY));
    }

    #[test]
    fn noise_is_refused(bytes: Vec<u8>) {
        prop_assert!(Ledger::decode(&bytes).is_err() && History::decode(&bytes).is_err());
    }
}

fn reopened<R: Record>(text: &str) -> R {
    let record = R::decode(text.as_bytes()).unwrap();
    assert_eq!(str::from_utf8(&record.encode()).unwrap(), text);
    assert_eq!(record.encoded_len(), text.len());
    record
}

/// Whatever opens can be written and opened again.
fn assert_stable<R: Record + PartialEq + Debug>(bytes: &[u8]) {
    if let Ok(record) = R::decode(bytes) {
        assert_eq!(R::decode(&record.encode()), Ok(record));
    }
}

fn assert_refuses_unknown_fields<R: Record>(text: &str) {
    let whole: Value = serde_json::from_str(text).unwrap();
    let found = whole["format"].as_u64().unwrap() as u32;
    for pointer in pointers(&whole["record"], "/record".into()) {
        let mut extended = whole.clone();
        if let Some(object) = extended.pointer_mut(&pointer).unwrap().as_object_mut() {
            object.insert("later".into(), json!(true));
            let fault = R::decode(extended.to_string().as_bytes()).err();
            let is_newer = fault == Some(FormatError::Newer { found, known: R::READS });
            // The keys of a map are names, and an enum has just one key, so neither gains a field.
            let is_struct = !NOT_STRUCTS.iter().any(|end| pointer.ends_with(end));
            assert!(if is_struct { is_newer } else { fault.is_some() }, "{pointer}: {fault:?}");
        }
    }
}

/// The JSON pointer of a value and of everything in it.
fn pointers(value: &Value, own: String) -> Vec<String> {
    let members = value.as_object().into_iter().flatten().map(|(name, it)| (name.clone(), it));
    let items = value.as_array().into_iter().flatten().enumerate();
    let children = members.chain(items.map(|(index, it)| (index.to_string(), it)));
    let mut all: Vec<String> =
        children.flat_map(|(name, child)| pointers(child, format!("{own}/{name}"))).collect();
    all.push(own);
    all
}
