//! From manifests to the model. Every function is pure, and is given what it needs to know of
//! other objects.

mod certificate;
mod jwks_store;
mod key_object;
mod key_policy;
mod key_provider;
mod signing_profile;
mod token;
mod white_space;

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use keywright_keys::{Duration, Period, Problem, Reason, RevokeRequest};
use kube::core::{Selector, SelectorExt};
use serde_json::Value;

pub use certificate::distinguished_name;
pub use key_object::duplicate_key_id;
pub use key_policy::spec_in_force;
pub use signing_profile::accepts_copies;
pub use white_space::stray_white_space;

use crate::names;

/// A manifest as `kubectl apply` hands it over. Server-side apply leaves some nulls in.
pub fn without_nulls(value: &Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name.clone(), without_nulls(value)))
            .collect(),
        Value::Array(items) => items.iter().map(without_nulls).collect(),
        other => other.clone(),
    }
}

/// An object's labels or annotations.
pub type Labels = BTreeMap<String, String>;

/// An annotation's value, without white space around it. A blank one counts as absent.
pub fn annotation<'a>(meta: &'a ObjectMeta, name: &str) -> Option<&'a str> {
    meta.annotations.as_ref()?.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
}

/// Whether an annotation has a field manager whose name starts with `prefix`.
pub fn is_managed_by(prefix: &str, annotation: &str, meta: &ObjectMeta) -> bool {
    let field = format!("f:{annotation}");
    meta.managed_fields.iter().flatten().any(|entry| {
        let annotations = entry.fields_v1.as_ref().map(|it| &it.0["f:metadata"]["f:annotations"]);
        entry.manager.as_ref().is_some_and(|manager| manager.starts_with(prefix))
            && annotations.is_some_and(|annotations| annotations.get(&field).is_some())
    })
}

/// The requests in the `keywright.dev/revoke` annotation, and what is wrong with it. A faulty
/// item does not hold back the others, and a faulty reason does not hold back its item.
pub fn revoke_annotation(meta: &ObjectMeta) -> (Vec<RevokeRequest>, Option<Problem>) {
    let Some(text) = annotation(meta, names::REVOKE) else {
        return (Vec::new(), None);
    };
    let is_sound = serde_json::from_str::<Vec<RevokeRequest>>(text).is_ok();
    let message = format!(
        r#"the annotation {} must be JSON like [{{"kid":"…","reason":"compromised"}}], with the reason compromised, superseded or unspecified"#,
        names::REVOKE
    );
    let requests = revoke_requests(&serde_json::from_str(text).unwrap_or_default());
    (requests, (!is_sound).then(|| Problem::new(Reason::InvalidAnnotation, message)))
}

/// Every request that can be made out in a list of revocations, or in a single one.
pub fn revoke_requests(list: &serde_json::Value) -> Vec<RevokeRequest> {
    let items = list.as_array().map_or(std::slice::from_ref(list), Vec::as_slice);
    let read = |item: &serde_json::Value| {
        let reason = serde_json::from_value(item["reason"].clone()).unwrap_or_default();
        Some(RevokeRequest { kid: item["kid"].as_str()?.to_owned(), reason })
    };
    items.iter().filter_map(read).collect()
}

/// Whether labels match a selector. A faulty selector matches nothing.
pub fn selects(selector: &LabelSelector, labels: &Labels) -> bool {
    Selector::try_from(selector.clone()).is_ok_and(|selector| selector.matches(labels))
}

fn check_selector(selector: &LabelSelector, field: &str) -> Result<(), Problem> {
    Selector::try_from(selector.clone()).map(drop).map_err(|_| {
        let message =
            "use the operators In and NotIn with values, or Exists and DoesNotExist without";
        Problem::new(Reason::InvalidSpec, message).at(field)
    })
}

fn duration(text: &str, field: &str) -> Result<Duration, Problem> {
    text.parse().map_err(|problem: Problem| problem.at(field))
}

/// At least a second, or the word `endless`.
pub(crate) fn period(text: &str, endless: &str, field: &str) -> Result<Period, Problem> {
    match Period::parse(text, endless) {
        Ok(Period::Finite(duration)) => at_least_a_second(duration, field).map(Period::Finite),
        other => other.map_err(|problem| problem.at(field)),
    }
}

fn at_least_a_second(duration: Duration, field: &str) -> Result<Duration, Problem> {
    match duration >= Duration::seconds(1) {
        true => Ok(duration),
        false => Err(Problem::new(
            Reason::InvalidDuration,
            format!("{duration} is too short; the least is 1s"),
        )
        .at(field)),
    }
}
