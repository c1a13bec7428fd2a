//! Finds a key in the text of a set without parsing every key, since a union may have thousands.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::Value;

/// Whether a set has this canonical key. A long set must be in order, as we write them.
pub fn set_has(set: &str, kid: &str, jwk: &str) -> bool {
    // If the kid is there, its member starts between these.
    let (mut low, mut high) = (0, set.len());
    while high - low > SHORT {
        let middle = set.ceil_char_boundary(low.midpoint(high));
        match next_kid(set, middle).filter(|(at, _)| *at <= high) {
            Some((at, found)) if found.as_str() <= kid => low = at,
            _ => high = middle,
        }
    }
    let start = set.floor_char_boundary(low.saturating_sub(jwk.len()));
    set[start..set.ceil_char_boundary(high + jwk.len())].contains(jwk)
}

/// Whether a set has this canonical key once the members for a certificate are left out. It parses
/// the set, and is needed only while a certificate comes, goes or changes.
pub(crate) fn has_with_a_certificate(set: &str, kid: &str, jwk: &str) -> bool {
    if !set.contains(r#""x5t":"#) {
        return false;
    }
    let parsed: Value = serde_json::from_str(set).unwrap_or_default();
    let mut keys = parsed["keys"].as_array().into_iter().flatten();
    keys.find(|key| key["kid"] == kid).and_then(Value::as_object).is_some_and(|members| {
        let mut members = members.clone();
        members.retain(|name, _| !name.starts_with("x5"));
        super::canonical(&members) == jwk
    })
}

/// The kids of a set. What is not a set has none.
pub(super) fn kids_in(set: &str) -> BTreeSet<String> {
    #[derive(Default, Deserialize)]
    struct Set {
        keys: Vec<Key>,
    }
    #[derive(Deserialize)]
    struct Key {
        kid: Option<String>,
    }
    let set: Set = serde_json::from_str(set).unwrap_or_default();
    set.keys.into_iter().filter_map(|key| key.kid).collect()
}

/// Quotes within a string are escaped, so only a member can look like one.
fn next_kid(set: &str, from: usize) -> Option<(usize, String)> {
    const MEMBER: &str = r#","kid":"#;
    let at = from + set[from..].find(MEMBER)?;
    let mut value = serde_json::Deserializer::from_str(&set[at + MEMBER.len()..]);
    Some((at, String::deserialize(&mut value).ok()?))
}

const SHORT: usize = 4096;

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::jwks::{canonical, set};

    #[test]
    fn each_key_of_a_long_set_is_found_and_no_other() {
        let kids: BTreeSet<String> = (0..600)
            .map(|number| format!("{}{number}", ["", "é", r#"","kid":""#, "\n"][number % 4]))
            .collect();
        let jwk = |kid: &str, x: &str| {
            canonical(&json!({"alg": "ES256", "kid": kid, "x": x.repeat(kid.len().pow(4) % 9000)}))
        };
        let present: Vec<&String> = kids.iter().step_by(2).collect();
        let text = set(present.iter().map(|kid| jwk(kid, "a")));
        for kid in &kids {
            assert_eq!(set_has(&text, kid, &jwk(kid, "a")), present.contains(&kid), "{kid:?}");
            assert!(!set_has(&text, kid, &jwk(kid, "b")), "{kid:?}");
        }
        assert!(kids_in(&text).iter().eq(present));
    }
}
