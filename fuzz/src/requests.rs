//! What comes over the network.

use std::{fmt::Display, str::FromStr};

use keywright_keys::{Duration, KeyId, Problem};
use keywright_store::Catalog;
use serde_json::json;

pub(crate) fn key_id(input: &[u8]) -> bool {
    let Some(id) = respelled::<KeyId>(input) else { return false };
    assert!(id.of_version("es256", u64::MAX).parse::<KeyId>().is_ok());
    true
}

pub(crate) fn duration(input: &[u8]) -> bool {
    respelled::<Duration>(input).is_some_and(|duration| {
        assert!(duration <= Duration::MAX);
        true
    })
}

/// What is printed reads back the same, and a refusal is fit for a terminal.
fn respelled<T: FromStr<Err = Problem> + Display + PartialEq>(input: &[u8]) -> Option<T> {
    let value = String::from_utf8_lossy(input).parse::<T>().inspect_err(assert_plain).ok()?;
    assert!(value.to_string().parse::<T>().is_ok_and(|again| again == value), "{value}");
    Some(value)
}

pub(crate) fn assert_plain(problem: &Problem) {
    assert!(!problem.message.contains(char::is_control), "{problem:?}");
}

/// As the signer reads it, and as a kit does.
pub(crate) fn token(input: &[u8]) -> bool {
    let token = String::from_utf8_lossy(input);
    crate::files::verify_by_kit(&token);
    keywright_signer::fuzzing::claims(&token) | keywright_signer::fuzzing::token(&token)
}

pub(crate) fn admission(input: &[u8]) -> bool {
    let Ok(request) = serde_json::from_slice(input) else { return false };
    let review = keywright_webhook::judge(&catalog(), request);
    review.refusal.iter().chain(&review.warnings).for_each(assert_plain);
    review.refusal.is_none()
}

pub(crate) fn agent(input: &[u8]) -> bool {
    // A fuzzer seldom keeps a length in step with what follows it.
    let framed = [&(input.len() as u32).to_be_bytes(), input].concat();
    let read = |frame| futures::executor::block_on(keywright_agent::fuzzing::message(frame));
    read(input) | read(&framed)
}

/// The provider `software`, and the KeyObject `team/api`.
pub(crate) fn catalog() -> Catalog {
    let object = |kind: &str, namespace: Option<&str>, name: &str, spec| {
        let metadata = json!({"namespace": namespace, "name": name, "resourceVersion": "1"});
        let all = json!({"apiVersion": "keywright.dev/v1", "kind": kind, "metadata": metadata, "spec": spec});
        serde_json::from_value(all).into_iter()
    };
    let keys =
        json!([{"name": "main", "algorithm": "ES256"}, {"name": "cookie", "algorithm": "oct"}]);
    let catalog = Catalog::default();
    object("KeyProvider", None, "software", json!({"backend": "software"}))
        .for_each(|raw| drop(catalog.providers.put(raw)));
    object("KeyObject", Some("team"), "api", json!({"keys": keys}))
        .for_each(|raw| drop(catalog.key_objects.put(raw)));
    catalog
}
