//! Tells a brief write conflict from a lasting one.
//!
//! A brief one means that the view was behind, so the pass starts again. A lasting one means that
//! something keeps the object from being written, so it is reported and the pass goes on.

use std::{collections::HashMap, time::Duration};

use keywright_keys::ObjectRef;
use keywright_store::Error;
use parking_lot::Mutex;
use tokio::time::Instant;

/// The first and the last of each object's present run of conflicts.
#[derive(Default)]
pub(crate) struct Conflicts(Mutex<HashMap<(&'static str, ObjectRef), [Instant; 2]>>);

impl Conflicts {
    /// The result of a write, with a conflict that lasts turned into a refusal.
    pub(crate) fn judge<T>(
        &self,
        (kind, object): (&'static str, &ObjectRef),
        result: Result<T, Error>,
        now: Instant,
    ) -> Result<T, Error> {
        let mut runs = self.0.lock();
        if !matches!(result, Err(Error::Conflict)) {
            runs.remove(&(kind, object.clone()));
            return result;
        }
        runs.retain(|_, [_, last]| now - *last < FORGOTTEN);
        let [first, last] = runs.entry((kind, object.clone())).or_insert([now; 2]);
        *last = now;
        if now - *first < LASTING {
            return result;
        }
        let message = "something keeps changing it or keeps it from being replaced; look at its \
                       finalizers and its managedFields";
        Err(Error::Refused { code: 409, message: message.into() })
    }
}

const LASTING: Duration = Duration::from_secs(2);
/// Longer than the longest pause between two tries.
const FORGOTTEN: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_lasts_after_two_seconds_with_no_success() {
        let (conflicts, object, start) =
            (Conflicts::default(), ObjectRef::default(), Instant::now());
        let lasts = |seconds, result: Result<(), Error>| {
            let now = start + Duration::from_secs(seconds);
            matches!(conflicts.judge(("x", &object), result, now), Err(Error::Refused { .. }))
        };
        assert_eq!([0, 1, 2].map(|at| lasts(at, Err(Error::Conflict))), [false, false, true]);
        assert!(!lasts(3, Ok(())));
        assert_eq!([4, 100].map(|at| lasts(at, Err(Error::Conflict))), [false; 2]);
    }
}
