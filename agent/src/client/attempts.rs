//! Whether a PIN may be sent. An attempt is recorded before it is made, and only success or the
//! agent's word that it was not made takes it off the record.

use std::time::Duration;

use keywright_keys::{Problem, Reason, Record, Timestamp};
use keywright_providers::Error;
use serde::{Deserialize, Serialize};

use super::records::Note;

/// The PINs that were refused, or may have been, on every device.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Attempts {
    attempts: Vec<Attempt>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Attempt {
    pub device: String,
    /// A digest of the device's id, the PIN and the Secret's entry `retry`.
    pub mark: String,
    pub at: Timestamp,
    /// The tries that the device had before.
    pub tries: Option<u8>,
    /// Without this, the outcome is unknown.
    pub refused: bool,
}

impl Attempts {
    /// Records an attempt if it may be made, and returns the one that it replaces.
    /// `counts_exactly` is for a device whose count of tries falls with every wrong PIN.
    pub(super) fn begin(
        &mut self,
        new: &Attempt,
        counts_exactly: bool,
        secret: &str,
    ) -> Result<Option<Attempt>, Error> {
        match self.attempts.iter().find(|earlier| earlier.mark == new.mark) {
            Some(earlier) if earlier.refused => return Err(refused(&new.device, secret)),
            Some(earlier) if new.at.duration_since(earlier.at).unsigned_abs() < IN_FLIGHT => {
                let why = format!("another login to {} is under way", new.device);
                return Err(Error::Wait { after: Duration::from_millis(100), why });
            }
            Some(earlier) if !(counts_exactly && new.tries >= earlier.tries.or(Some(u8::MAX))) => {
                let verb = "never said whether it took";
                return Err(not_again(Reason::PinWithheld, verb, &new.device, secret));
            }
            _ => {}
        }
        let why = match new.tries {
            Some(0) => "has blocked its PIN; unblock it with the maker's tool".into(),
            Some(1) => "has one try left; log in once with the maker's tool".into(),
            _ if self.attempts.len() >= MAX_ATTEMPTS => format!(
                "gets no PIN while {MAX_ATTEMPTS} failures are on record; correct every PIN, then \
                 delete the Secret {}",
                keywright_crds::names::PIN_ATTEMPTS
            ),
            _ => return Ok(self.replace(&new.mark, Some(new.clone()))),
        };
        Err(Error::Stall(Problem::new(Reason::PinWithheld, format!("{} {why}", new.device))))
    }

    /// Puts `attempt` in the place of the one with this mark, and returns that.
    pub(super) fn replace(&mut self, mark: &str, attempt: Option<Attempt>) -> Option<Attempt> {
        let position = self.attempts.iter().position(|attempt| attempt.mark == mark);
        let earlier = position.map(|position| self.attempts.remove(position));
        self.attempts.extend(attempt);
        earlier
    }

    /// Clears an attempt that the agent saw succeed, and whose caller did not live to say so.
    pub(super) fn settle(&mut self, device: &str, at: Timestamp) {
        self.attempts.retain(|it| it.refused || it.device != device || it.at != at);
    }
}

impl Record for Attempts {
    const FORMAT: u32 = 1;
}

impl Note for Attempts {
    const KIND: &str = "pin-attempts";
}

pub(super) fn refused(device: &str, secret: &str) -> Error {
    not_again(Reason::PinRefused, "refused", device, secret)
}

fn not_again(reason: Reason, verb: &str, device: &str, secret: &str) -> Error {
    let message = format!(
        "{device} {verb} the PIN in the Secret {secret}, so it is not sent again; correct it, or \
         if it is right, give that Secret's entry retry a new value"
    );
    Error::Stall(Problem::new(reason, message))
}

/// Longer than a login and its two writes take.
const IN_FLIGHT: Duration = Duration::from_secs(20);
const MAX_ATTEMPTS: usize = 2000;

#[cfg(test)]
mod tests {
    use super::*;

    fn attempt(mark: &str, second: i64, tries: Option<u8>) -> Attempt {
        let at = Timestamp::from_second(second).unwrap();
        Attempt { device: "card".into(), mark: mark.into(), at, tries, refused: false }
    }

    fn verdict(earlier: &[Attempt], new: Attempt, counts_exactly: bool) -> String {
        let mut record = Attempts { attempts: earlier.to_vec() };
        let result = record.begin(&new, counts_exactly, "pin");
        assert_eq!(record.attempts.contains(&new), result.is_ok(), "only what is sent is recorded");
        match result {
            Ok(_) => "Send".into(),
            Err(Error::Stall(problem)) => problem.reason.to_string(),
            Err(_) => "Wait".into(),
        }
    }

    #[test]
    fn a_pin_is_sent_only_if_it_cannot_have_cost_a_try_and_never_as_the_last() {
        let unknown = [attempt("a", 0, Some(3))];
        let refused = [Attempt { refused: true, ..attempt("a", 0, Some(3)) }];
        for (earlier, new, counts_exactly, expected) in [
            (&[][..], attempt("a", 60, None), false, "Send"),
            (&[], attempt("a", 60, Some(2)), true, "Send"),
            (&[], attempt("a", 60, Some(1)), true, "PinWithheld"),
            (&[], attempt("a", 60, Some(0)), false, "PinWithheld"),
            (&refused, attempt("a", 60, Some(3)), true, "PinRefused"),
            (&refused, attempt("b", 60, Some(2)), true, "Send"),
            (&unknown, attempt("a", 1, Some(3)), true, "Wait"),
            (&unknown, attempt("a", 60, Some(3)), true, "Send"),
            (&unknown, attempt("a", 60, Some(2)), true, "PinWithheld"),
            (&unknown, attempt("a", 60, Some(3)), false, "PinWithheld"),
            (&[attempt("a", 0, None)], attempt("a", 60, None), true, "PinWithheld"),
        ] {
            let case = format!("{new:?} after {earlier:?}");
            assert_eq!(verdict(earlier, new, counts_exactly), expected, "{case}");
        }
    }

    #[test]
    fn a_success_clears_that_attempt_alone() {
        let left = |device, attempt| {
            let mut record = Attempts { attempts: vec![attempt] };
            record.settle(device, Timestamp::UNIX_EPOCH);
            record.attempts.len()
        };
        assert_eq!(left("card", attempt("a", 0, None)), 0);
        assert_eq!(left("another", attempt("a", 0, None)), 1);
        assert_eq!(left("card", attempt("a", 1, None)), 1);
        assert_eq!(left("card", Attempt { refused: true, ..attempt("a", 0, None) }), 1);
    }

    #[test]
    fn format_1_opens_and_a_newer_one_does_not() {
        let stored = r#"{"format":1,"record":{"attempts":[{"device":"card","mark":"a","at":"1970-01-01T00:00:00Z","tries":3,"refused":false}]}}"#;
        assert_eq!(
            Attempts::decode(stored.as_bytes()).unwrap().attempts,
            [attempt("a", 0, Some(3))]
        );
        assert!(Attempts::decode(stored.replace(":1,", ":2,").as_bytes()).is_err());
    }

    #[test]
    fn a_full_record_withholds_every_pin() {
        let earlier = vec![attempt("a", 0, None); MAX_ATTEMPTS];
        assert_eq!(verdict(&earlier[1..], attempt("b", 60, None), false), "Send");
        assert_eq!(verdict(&earlier, attempt("b", 60, None), false), "PinWithheld");
    }
}
