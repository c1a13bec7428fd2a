//! The true time, which only the simulation and its checks know.

use jiff::Timestamp;

/// Milliseconds since the run began.
pub(crate) type Millis = u64;

pub(crate) const SECOND: Millis = 1000;
pub(crate) const MINUTE: Millis = 60 * SECOND;

/// Each run begins with the year 2030.
const START: i64 = 1_893_456_000_000;

pub(crate) fn timestamp(at: Millis) -> Timestamp {
    Timestamp::from_millisecond(START + at as i64).unwrap()
}

pub(crate) fn millis(at: Timestamp) -> Millis {
    (at.as_millisecond() - START).max(0) as Millis
}

/// As `12:34.567`.
pub(crate) fn show(at: Millis) -> String {
    format!("{:02}:{:02}.{:03}", at / MINUTE, at % MINUTE / SECOND, at % SECOND)
}
