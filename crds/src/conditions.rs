use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use keywright_keys::{Problem, shortened};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The part of status that every resource has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Conditions {
    /// The generation that this status describes.
    #[serde(default)]
    pub observed_generation: i64,
    /// Ready; Reconciling or Stalled while it is not; and one condition for each warning.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl Conditions {
    /// The conditions for a verdict. A transition time moves only when a status flips.
    pub fn next(
        &self,
        generation: i64,
        verdict: &Verdict,
        warnings: &[Problem],
        now: Timestamp,
    ) -> Self {
        let mut conditions: Vec<Condition> = Vec::new();
        let mut set = |type_: &str, holds: bool, reason: &str, message: &str| {
            let status = if holds { "True" } else { "False" };
            let same =
                self.conditions.iter().find(|old| old.type_ == type_ && old.status == status);
            if conditions.iter().all(|condition| condition.type_ != type_) {
                conditions.push(Condition {
                    type_: type_.into(),
                    status: status.into(),
                    reason: reason.into(),
                    message: shortened(message, MAX_MESSAGE),
                    observed_generation: Some(generation),
                    last_transition_time: same
                        .map_or(Time(now), |old| old.last_transition_time.clone()),
                });
            }
        };
        match verdict {
            Verdict::Ready { reason, message } => set("Ready", true, reason, message),
            Verdict::Reconciling(problem) | Verdict::Stalled(problem) => {
                let type_ =
                    if matches!(verdict, Verdict::Stalled(_)) { "Stalled" } else { "Reconciling" };
                set("Ready", false, &problem.reason.to_string(), &problem.message);
                set(type_, true, &problem.reason.to_string(), &problem.message);
            }
        }
        for Problem { reason, message } in warnings {
            set(&reason.to_string(), true, &reason.to_string(), message);
        }
        Self { observed_generation: generation, conditions }
    }

    /// The condition of this type.
    pub fn get(&self, type_: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == type_)
    }
}

/// Whether an object is fine, in the three states that kstatus tells apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It does its job.
    Ready {
        /// One CamelCase word.
        reason: String,
        /// What it is doing.
        message: String,
    },
    /// It will, without anyone's help or once something else has been applied.
    Reconciling(Problem),
    /// It will not until a person changes something.
    Stalled(Problem),
}

impl Verdict {
    /// The object does its job.
    pub fn ready(reason: impl ToString, message: impl Into<String>) -> Self {
        Self::Ready { reason: reason.to_string(), message: message.into() }
    }
}

const MAX_MESSAGE: usize = 2000;

#[cfg(test)]
mod tests {
    use keywright_keys::{Duration, Reason};

    use super::*;

    #[test]
    fn a_transition_time_moves_only_when_the_status_flips() {
        let at = |seconds| Timestamp::UNIX_EPOCH + Duration::seconds(seconds);
        let problem = Problem::new(Reason::Creating, "soon");
        let waiting =
            Conditions::default().next(1, &Verdict::Reconciling(problem.clone()), &[], at(1));
        let stalled = waiting.next(2, &Verdict::Stalled(problem), &[], at(2));
        assert_eq!(stalled.get("Ready").unwrap().last_transition_time.0, at(1));
        assert!(stalled.get("Reconciling").is_none());

        let ready = stalled.next(2, &Verdict::ready("Fine", ""), &[], at(3));
        assert_eq!(ready.get("Ready").unwrap().last_transition_time.0, at(3));
        assert_eq!(ready.conditions.len(), 1);
    }

    #[test]
    fn a_message_is_cut_short_past_2000_characters() {
        let stored = |length: usize| {
            let verdict = Verdict::ready("Fine", "é".repeat(length));
            let mut next = Conditions::default().next(1, &verdict, &[], Timestamp::UNIX_EPOCH);
            next.conditions.remove(0).message
        };
        assert_eq!(stored(2000), "é".repeat(2000));
        assert_eq!(stored(2001).chars().count(), 2000);
    }
}
