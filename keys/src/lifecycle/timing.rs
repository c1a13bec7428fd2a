//! What a scheduled rotation waits for, beside `rotation.every`: a window, a date and an approval.

use cronexpr::{Crontab, FallbackTimezoneOption, ParseOptions};
use jiff::{
    Timestamp,
    tz::{TimeZone, TimeZoneDatabase},
};

use crate::{Duration, Problem, Reason, quoted};

/// `rotation.window`, `rotation.at` and `rotation.approval`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timing {
    /// When a scheduled rotation may happen.
    pub window: Option<Box<Window>>,
    /// A version that was active before this moment is replaced once it has come.
    pub at: Option<Timestamp>,
    /// Whether a person must name the standby first.
    pub needs_approval: bool,
}

/// A time that recurs, such as each Saturday from 2:00 to 4:00 in Berlin.
#[derive(Clone, Debug)]
pub struct Window {
    text: String,
    /// It is in UTC, and is asked about the zone's clock as if that were UTC too.
    cron: Crontab,
    duration: Duration,
    zone: TimeZone,
}

impl Window {
    /// Each error starts with the name of its field.
    pub fn new(cron: &str, duration: Duration, zone: &str) -> Result<Self, Problem> {
        let invalid = |field: &str, message| Problem::new(Reason::InvalidSpec, message).at(field);
        let mut options = ParseOptions::default();
        options.fallback_timezone_option = FallbackTimezoneOption::UTC;
        let fields: Vec<&str> = cron.split_whitespace().collect();
        let text = fields.join(" ").to_ascii_uppercase();
        let parsed = (fields.len() == 5).then(|| cronexpr::parse_crontab_with(&text, options).ok());
        let parsed = parsed.flatten().ok_or_else(|| {
            let advice =
                "give minute, hour, day of the month, month and weekday, such as 0 2 * * SAT";
            invalid("cron", format!("{} cannot be read; {advice}", quoted(cron)))
        })?;
        if parsed.find_next(START).is_err() {
            let message = format!("{} never comes; give a day that its month has", quoted(cron));
            return Err(invalid("cron", message));
        }
        if duration < Duration::seconds(1) {
            return Err(invalid("duration", "give at least 1s".into()));
        }
        // The node's own list may be missing or old, and replicas must agree.
        let zone = TimeZoneDatabase::bundled().get(zone).map_err(|_| {
            let message = format!("{} is unknown; give a name such as Europe/Berlin", quoted(zone));
            invalid("timeZone", message)
        })?;
        Ok(Self { text, cron: parsed, duration, zone })
    }

    /// The first moment from `from` on at which it is open, and when it closes.
    ///
    /// If the clocks skip an opening time, it opens that much later: 2:30 becomes 3:30. If they
    /// pass that time twice, it opens the first time. `duration` is always real time.
    pub fn next_open(&self, from: Timestamp) -> Option<(Timestamp, Timestamp)> {
        let on_the_clock = self.zone.to_datetime(from - self.duration - LARGEST_CLOCK_CHANGE);
        let mut cursor = TimeZone::UTC.to_timestamp(on_the_clock).ok()?;
        loop {
            cursor = self.after(cursor)?;
            let opens = self.zone.to_timestamp(TimeZone::UTC.to_datetime(cursor)).ok()?;
            if opens + self.duration > from {
                return Some((opens.max(from), opens + self.duration));
            }
        }
    }

    /// The longest that it stays closed.
    pub fn longest_wait(&self) -> Duration {
        let (mut longest, mut cursor) = (0, self.after(START).unwrap_or(START));
        let end = cursor + Duration::days(400);
        for step in 0.. {
            let Some(next) = self.after(cursor) else { return Duration::MAX };
            longest = longest.max(next.duration_since(cursor).as_millis().unsigned_abs() as u64);
            // One that opens every minute is sampled twice a day, after its first few days.
            cursor = if step < 200 { next } else { next.max(cursor + Duration::hours(12)) };
            if cursor > end {
                break;
            }
        }
        Duration::millis(longest.saturating_sub(self.duration.as_millis()))
    }

    fn after(&self, moment: Timestamp) -> Option<Timestamp> {
        Some(self.cron.find_next(moment).ok()?.timestamp())
    }
}

impl PartialEq for Window {
    fn eq(&self, other: &Self) -> bool {
        (&self.text, self.duration, &self.zone) == (&other.text, other.duration, &other.zone)
    }
}

impl Eq for Window {}

/// The start of 2026. Any would do, and a fixed one keeps the answers the same.
const START: Timestamp = Timestamp::constant(1_767_225_600, 0);
const LARGEST_CLOCK_CHANGE: Duration = Duration::hours(2);
