//! Opens this crate's private parsers to the fuzz targets in `fuzz/`.
//!
//! Each function returns whether the input was accepted. It panics if it finds a bug.

use keywright_keys::{Duration, Timestamp, token::Jws};
use serde_json::value::{RawValue, to_raw_value};

use crate::jose::{Issue, Jwe, Rules};

pub fn token(text: &str) -> bool {
    let claims = Jws::parse(text).and_then(|jws| jws.claims());
    claims.is_some_and(|claims| claims.check(Rules::default().expected(None, HOUR), NOW).is_ok())
}

/// Whatever a caller claims, its token has the profile's issuer and ends within `maxTTL`.
pub fn claims(text: &str) -> bool {
    let rules = Rules { issuer: Some("id".into()), subject_is_caller: true, ..Rules::default() };
    let issue = Issue { rules: &rules, caller: "app", ttl: None, max_ttl: HOUR, now: NOW };
    let given = serde_json::from_str::<&RawValue>(text).ok();
    let Some(made) = given.and_then(|given| issue.complete(given, "1").ok()) else { return false };
    let claims: std::collections::BTreeMap<String, &RawValue> =
        serde_json::from_str(&made.json).unwrap_or_default();
    assert_eq!(["iss", "sub"].map(|name| claims[name].get()), [r#""id""#, r#""app""#]);
    assert_eq!(claims["exp"].get(), made.expires_at.as_second().to_string());
    assert!(made.expires_at <= NOW + HOUR);
    true
}

pub fn ciphertext(input: &[u8]) -> bool {
    let parse = |text: &str| Jwe::parse(&to_raw_value(text).ok()?).ok();
    let Some(jwe) = parse(&String::from_utf8_lossy(input)) else { return false };
    let (authenticated, text) = (jwe.authenticated(), jwe.serialize());
    assert_eq!(parse(&text).map(|again| again.authenticated()), Some(authenticated));
    true
}

pub fn oauth(body: &[u8]) -> bool {
    crate::routes::oauth::accepts(body)
}

pub fn transit(body: &[u8]) -> bool {
    crate::routes::transit::accepts(body)
}

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);
const HOUR: Duration = Duration::seconds(3600);
