//! The fields and annotations that disable, recover and destroy keys for data.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use keywright_keys::{Duration, Problem, Reason, lifecycle::Retirement};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{names, rules};

/// One version of a key for data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct VersionRef {
    /// The version's id, its Key ID or its kid.
    #[schemars(length(min = 1, max = 512))]
    pub kid: String,
}

/// A version to destroy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DestroyEntry {
    /// The version's id, its Key ID or its kid.
    #[schemars(length(min = 1, max = 512))]
    pub kid: String,
    /// true: at once, with no evidence that it is unused. kid must then be its id.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub force: bool,
}

/// What a KeyObject asks about its data. It holds even if the rest of the spec is faulty.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DataRequests {
    /// From the spec and the annotations.
    pub retirement: Retirement,
    /// `spec.requireAAD`.
    pub requires_aad: bool,
    /// What is wrong with an annotation.
    pub fault: Option<Problem>,
}

impl DataRequests {
    /// The default of `spec.destroyWait`.
    pub const DESTROY_WAIT: Duration = Duration::days(7);

    /// `None` if it asks nothing.
    pub fn read(meta: &ObjectMeta, spec: &Value) -> Option<Box<Self>> {
        let mut asked = Self { requires_aad: spec["requireAAD"] == true, ..Self::default() };
        let lists =
            [("disable", names::DISABLE), ("recover", names::RECOVER), ("destroy", names::DESTROY)];
        let [disable, recover, destroy] = lists.map(|(field, name)| {
            let mut entries = Vec::<DestroyEntry>::deserialize(&spec[field]).unwrap_or_default();
            match rules::annotation(meta, name).map(serde_json::from_str::<Vec<DestroyEntry>>) {
                Some(Ok(annotated)) if annotated.len() <= 1024 => entries.extend(annotated),
                Some(_) => {
                    let message = format!(
                        r#"the annotation {name} must be JSON like [{{"kid":"…"}}], with at most 1024 entries"#
                    );
                    asked.fault = Some(Problem::new(Reason::InvalidAnnotation, message));
                }
                None => {}
            }
            entries
        });
        let kids = |entries: &[DestroyEntry]| entries.iter().map(|it| it.kid.clone()).collect();
        let retirement = &mut asked.retirement;
        (retirement.disable, retirement.recover) = (kids(&disable), kids(&recover));
        retirement.destroy = kids(&destroy);
        retirement.force = destroy.into_iter().filter(|it| it.force).map(|it| it.kid).collect();
        if asked == Self::default() && spec["destroyWait"].is_null() {
            return None;
        }
        asked.retirement.wait = match &spec["destroyWait"] {
            Value::Null => Some(Self::DESTROY_WAIT),
            stated => stated.as_str().and_then(|text| text.parse().ok()),
        };
        Some(asked.into())
    }
}
