//! Lengths of time as people type them, such as `90d`. Also the margins that are added to waiting
//! times, and [`Wake`], which tells a controller when to plan again.

use std::{fmt, ops, str::FromStr};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Problem, Reason, quoted};

/// A length of time in whole milliseconds, written as people type it: `90d`, `1h30m`, `1.5h`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Duration(u64);

impl Duration {
    /// No time.
    pub const ZERO: Self = Self(0);
    /// The longest that can be typed: 100 years.
    pub const MAX: Self = Self::days(36_500);
    /// The grammar that [`FromStr`] accepts, for the CRD schema.
    pub const PATTERN: &str = "^ *([0-9]+([.][0-9]+)? *(m|(?i:ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|w|weeks?)) *)+$";

    /// From milliseconds.
    pub const fn millis(millis: u64) -> Self {
        Self(millis)
    }

    /// From seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// From hours.
    pub const fn hours(hours: u64) -> Self {
        Self::seconds(hours.saturating_mul(3600))
    }

    /// From days of 24 hours.
    pub const fn days(days: u64) -> Self {
        Self::hours(days.saturating_mul(24))
    }

    /// In milliseconds.
    pub fn as_millis(self) -> u64 {
        self.0
    }

    fn signed(self) -> SignedDuration {
        SignedDuration::from_millis(i64::try_from(self.0).unwrap_or(i64::MAX))
    }
}

impl FromStr for Duration {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let refuse =
            |why: String| Problem::new(Reason::InvalidDuration, format!("{} {why}", quoted(text)));
        let malformed =
            || refuse("is not a duration; write it like 90d, 1h30m, 1.5h, 2w or 45s".into());
        let mut rest = text.trim_matches(' ');
        let mut millis = 0.0;
        loop {
            let (number, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
            let (unit, after) = split_while(after, |c| c.is_ascii_alphabetic());
            if number.starts_with('.') || number.ends_with('.') {
                return Err(malformed());
            }
            let count: f64 = number.parse().map_err(|_| malformed())?;
            let scale = match unit.to_ascii_lowercase().as_str() {
                "m" if unit == "M" => {
                    let days = count * 30.0;
                    return Err(refuse(format!(
                        "is ambiguous; write {number}m for minutes or {days}d for months"
                    )));
                }
                "" if after.is_empty() => {
                    return Err(refuse(format!(
                        "lacks a unit; write {number}s, {number}m, {number}h or {number}d"
                    )));
                }
                "mo" | "month" | "months" => {
                    return Err(refuse(format!("is ambiguous; write {}d", count * 30.0)));
                }
                "y" | "yr" | "year" | "years" => {
                    return Err(refuse(format!("is ambiguous; write {}d", count * 365.0)));
                }
                "ms" => 1,
                "s" | "sec" | "secs" | "second" | "seconds" => 1000,
                "m" | "min" | "mins" | "minute" | "minutes" => 60_000,
                "h" | "hr" | "hrs" | "hour" | "hours" => Self::hours(1).0,
                "d" | "day" | "days" => Self::days(1).0,
                "w" | "week" | "weeks" => Self::days(7).0,
                _ => return Err(malformed()),
            };
            millis += count * scale as f64;
            rest = after;
            if rest.is_empty() {
                break;
            }
        }
        if millis > Self::MAX.0 as f64 {
            return Err(refuse(format!("is too long; the most is {}", Self::MAX)));
        }
        Ok(Self(millis.round() as u64))
    }
}

fn split_while(text: &str, keep: impl Fn(char) -> bool) -> (&str, &str) {
    let (head, tail) = text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()));
    (head, tail.trim_start_matches(' '))
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 {
            return f.write_str("0s");
        }
        let mut rest = self.0;
        for (unit, scale) in
            [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)]
        {
            if rest >= scale {
                write!(f, "{}{unit}", rest / scale)?;
                rest %= scale;
            }
        }
        Ok(())
    }
}

impl From<Duration> for std::time::Duration {
    fn from(duration: Duration) -> Self {
        Self::from_millis(duration.0)
    }
}

impl ops::Add for Duration {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        self.checked_add(duration.signed()).unwrap_or(Self::MAX)
    }
}

impl ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        self.checked_sub(duration.signed()).unwrap_or(Self::MIN)
    }
}

/// A duration that may have no end. Every finite one is the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Period {
    /// It ends.
    Finite(Duration),
    /// `never` or `forever`.
    Endless,
}

impl Period {
    /// Reads a duration, or `endless`: the word that this field has for no end.
    pub fn parse(text: &str, endless: &str) -> Result<Self, Problem> {
        if text.trim_matches(' ').eq_ignore_ascii_case(endless) {
            return Ok(Self::Endless);
        }
        text.parse().map(Self::Finite).map_err(|problem: Problem| {
            Problem::new(problem.reason, format!("{}, or {endless}", problem.message))
        })
    }

    /// The duration, if it ends.
    pub fn finite(self) -> Option<Duration> {
        match self {
            Self::Finite(duration) => Some(duration),
            Self::Endless => None,
        }
    }
}

/// Allowances for clocks that disagree and for signers that are behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margins {
    /// The most that any two clocks differ.
    pub clock_skew: Duration,
    /// How long a signer may go on with what it last saw.
    pub signer_staleness: Duration,
    /// How long a change to an exported Secret takes to reach a pod's mount.
    pub mount_lag: Duration,
}

impl Margins {
    /// How long after a change some signer may still act as before it.
    pub fn total(self) -> Duration {
        self.clock_skew + self.signer_staleness
    }

    /// How much longer than its tokens a key is kept, once signers are told to stop using it.
    pub(crate) fn for_tokens(self) -> Duration {
        self.signer_staleness + self.both_skews()
    }

    /// The same, once an exported Secret has stopped offering it to pods.
    pub(crate) fn for_pods_tokens(self) -> Duration {
        self.mount_lag + self.both_skews()
    }

    /// The signer's clock may be ahead of that of the operator who sets a key's end. The clock of a
    /// later leader, who removes the key, may be ahead of the verifier's.
    fn both_skews(self) -> Duration {
        self.clock_skew + self.clock_skew
    }

    /// How long a deleted object's keys are not destroyed. Some tools prune the old name of a
    /// rename before they apply the new one.
    pub fn rename_grace(self) -> Duration {
        self.total().min(Duration::seconds(30))
    }

    /// How long a key waits after publication. The write and the wait may be timed by different
    /// clocks, so the skew is added.
    pub fn lead(self, publish_ahead: Duration) -> Duration {
        match publish_ahead {
            Duration::ZERO => Duration::ZERO,
            _ => publish_ahead + self.clock_skew,
        }
    }

    /// How long after the ConfigMaps a key counts as published. Signers serve the set too, and
    /// one that is behind serves the old one.
    pub(crate) fn signer_lag(self, publish_ahead: Duration) -> Duration {
        match publish_ahead {
            Duration::ZERO => Duration::ZERO,
            _ => self.signer_staleness,
        }
    }
}

/// The time of a plan, which remembers the next moment at which the plan would differ.
#[derive(Clone, Copy, Debug)]
pub struct Wake {
    /// The present.
    pub now: Timestamp,
    next: Option<Timestamp>,
}

impl Wake {
    /// Starts with no wake-up.
    pub fn new(now: Timestamp) -> Self {
        Self { now, next: None }
    }

    /// Whether `moment` has come. If not, it becomes a wake-up.
    pub fn reached(&mut self, moment: Timestamp) -> bool {
        if moment > self.now {
            self.next = Some(self.next.map_or(moment, |next| next.min(moment)));
        }
        moment <= self.now
    }

    /// The earliest moment that was asked about and has not come.
    pub fn next(self) -> Option<Timestamp> {
        self.next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_type() {
        for (text, seconds) in [
            ("90d", 7_776_000),
            ("2160h", 7_776_000),
            ("1h30m", 5400),
            ("1.5h", 5400),
            ("2w", 1_209_600),
            ("45s", 45),
            (" 1 hour 30 min ", 5400),
            ("1D", 86_400),
            ("0s", 0),
        ] {
            assert_eq!(text.parse(), Ok(Duration::seconds(seconds)), "{text}");
        }
    }

    #[test]
    fn refusals_give_the_spelling_to_use() {
        for (text, advice) in [
            ("90", "90d"),
            ("1h30", "30m"),
            ("3M", "3m for minutes or 90d"),
            ("1y", "365d"),
            ("6 months", "180d"),
            ("", "90d"),
            ("-1h", "90d"),
            ("1.h", "90d"),
            ("1,5h", "1.5h"),
            ("99999999999999999999999d", "36500d"),
        ] {
            let problem = text.parse::<Duration>().unwrap_err();
            assert!(problem.message.contains(advice), "{text}: {problem}");
        }
    }

    #[test]
    fn time_arithmetic_saturates() {
        assert_eq!(Timestamp::UNIX_EPOCH + Duration::millis(u64::MAX), Timestamp::MAX);
        assert_eq!(Timestamp::UNIX_EPOCH - Duration::millis(u64::MAX), Timestamp::MIN);
    }
}
