//! Durations and Key IDs, as people type them.

use keywright_keys::{Duration, KeyId, Reason};
use proptest::prelude::*;

use crate::build;

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, ..build::seeded() })]

    #[test]
    fn a_duration_is_read_back_from_its_text(millis in 0..=Duration::MAX.as_millis(), shift in 0..42) {
        let duration = Duration::millis(millis >> shift);
        prop_assert_eq!(duration.to_string().parse(), Ok(duration));
    }

    #[test]
    fn the_parts_of_a_duration_add_up(weeks in 0..99u64, hours in 0..999u64, seconds in 0..999u64) {
        let sum = Duration::seconds(weeks * 604_800 + hours * 3600 + 1800 + seconds);
        prop_assert_eq!(format!("{weeks}w {hours}.5h{seconds}s").parse(), Ok(sum));
    }

    #[test]
    fn any_text_is_a_duration_or_is_refused(text in pieces(&["1", "90", "99999999999", ".", " ", "-", "e", "d", "M", "ms", "y", "é", "٣"])) {
        match text.parse::<Duration>() {
            Ok(duration) => prop_assert!(duration <= Duration::MAX && text.ends_with(['d', 's', ' '])),
            Err(problem) => prop_assert_eq!(problem.reason, Reason::InvalidDuration),
        }
    }

    #[test]
    fn a_key_id_is_refused_for_the_first_rule_that_it_breaks(
        backend in prop::sample::select(&["software", "AwsKms", "tpm2", "nope", "", "aes "][..]),
        colon in prop::sample::select(&[":", ":", ":", ""][..]),
        name in pieces(&["a", "Z", "0_-", "b", "c", ":", "\u{a0}", "../", "<é>", "$(x)"]),
        padding in prop::sample::select(&[0, 0, 0, 250, 255, 500, 513][..]),
    ) {
        let text = format!("{backend}{colon}{name}{}", "n".repeat(padding));
        let expected = first_broken_rule(&text).map_or_else(|| Ok(lower_backend(&text)), Err);
        let parsed = text.parse::<KeyId>().map(|id| id.to_string()).map_err(|problem| problem.reason);
        prop_assert_eq!(parsed, expected);
    }

    #[test]
    fn no_text_panics_a_parser(text: String) {
        prop_assert_eq!(text.parse::<KeyId>().err().map(|it| it.reason), first_broken_rule(&text));
        prop_assert!(text.parse::<Duration>().is_err() || text.is_ascii());
    }
}

/// The rules in the order that they are documented.
fn first_broken_rule(text: &str) -> Option<Reason> {
    let parts: Vec<&str> = text.split(':').collect();
    let backends =
        "software pkcs8 aes vault awskms gcpkms azurekv pkcs11 smartcardhsm yubikey tpm2";
    let is_name_byte = |byte| matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'-');
    if text.chars().count() > 512 {
        Some(Reason::KeyIDTooLong)
    } else if parts.len() != 2 || parts.contains(&"") || text.chars().any(char::is_whitespace) {
        Some(Reason::InvalidKeyIDFormat)
    } else if backends.split(' ').all(|backend| backend != parts[0].to_ascii_lowercase()) {
        Some(Reason::InvalidBackendType)
    } else if parts[1].len() > 255 || !parts[1].bytes().all(is_name_byte) {
        Some(Reason::InvalidKeyName)
    } else {
        None
    }
}

fn lower_backend(text: &str) -> String {
    let (backend, name) = text.split_once(':').unwrap();
    format!("{}:{name}", backend.to_ascii_lowercase())
}

fn pieces(choices: &'static [&'static str]) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(choices), 0..5).prop_map(|pieces| pieces.concat())
}
