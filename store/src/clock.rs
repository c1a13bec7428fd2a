//! Compares this machine's clock with the API server's, by the `Date` header of its replies.

use std::{sync::Arc, time::Duration};

use keywright_keys::{Margins, Problem, Reason, Timestamp};
use kube::{Client, client::Body};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Error, Host, World, api};

/// Compares this machine's clock with the API server's. A jump of our own is seen at once,
/// because the server's time is carried forward by a clock that cannot be set.
pub struct Clock {
    client: Client,
    host: Arc<dyn Host>,
    tolerance: Duration,
    last: Mutex<Option<Reading>>,
    asking: tokio::sync::Mutex<()>,
}

/// Two clocks that are far apart. Nobody can tell which is right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Doubt {
    /// The time by the one that is behind.
    pub earliest: Timestamp,
    /// The time by the one that is ahead.
    pub latest: Timestamp,
    /// The same in words, which do not change from one moment to the next.
    pub problem: Problem,
}

#[derive(Clone, Copy)]
struct Reading {
    /// `None` if a proxy has dropped the header.
    date: Option<Timestamp>,
    at: Instant,
    /// How much later than `date` it may have been.
    vagueness: Duration,
}

impl Clock {
    /// Clocks count as far apart when they differ by more than both margins.
    pub fn new(world: &World, margins: Margins) -> Self {
        let tolerance = Duration::from(margins.total());
        let (client, host) = (world.client.clone(), world.host().clone());
        Self {
            client,
            host,
            tolerance,
            last: Mutex::default(),
            asking: tokio::sync::Mutex::default(),
        }
    }

    /// Whether the clocks are far apart. It asks the server once a minute, and sooner in doubt.
    pub async fn check(&self) -> Result<Option<Doubt>, Error> {
        let is_due = || {
            let wait = if self.doubt().is_some() { Duration::from_secs(1) } else { REFRESH };
            self.last.lock().is_none_or(|last| last.at.elapsed() >= wait)
        };
        if is_due() {
            let _turn = self.asking.lock().await;
            if is_due() {
                let reading = self.ask().await?;
                *self.last.lock() = Some(reading);
            }
        }
        Ok(self.doubt())
    }

    /// Checks for as long as it is polled, and tells `changed` when the clocks part or meet again.
    pub async fn follow(&self, changed: impl Fn(bool)) {
        let mut was_far = false;
        loop {
            let is_far = self.check().await.map_or(was_far, |doubt| doubt.is_some());
            if std::mem::replace(&mut was_far, is_far) != is_far {
                tracing::warn!(is_far, "this clock's distance from the API server's has changed");
                changed(is_far);
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Whether the clocks are far apart, by the server's last answer.
    pub fn doubt(&self) -> Option<Doubt> {
        let last = (*self.last.lock())?;
        let theirs = last.date?.checked_add(last.at.elapsed()).ok()?;
        compare(self.host.now(), theirs, self.tolerance + last.vagueness)
    }

    async fn ask(&self) -> Result<Reading, Error> {
        let mut request = http::Request::new(Body::empty());
        *request.uri_mut() = http::Uri::from_static("/version");
        let asked_at = Instant::now();
        let reply = api::call(self.client.send(request)).await?;
        let date = reply.headers().get(http::header::DATE).and_then(|date| {
            jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date.as_bytes()).ok()
        });
        // The header has whole seconds.
        let vagueness = asked_at.elapsed() + Duration::from_secs(1);
        Ok(Reading { date, at: Instant::now(), vagueness })
    }
}

fn compare(ours: Timestamp, theirs: Timestamp, tolerance: Duration) -> Option<Doubt> {
    if ours.duration_since(theirs).unsigned_abs() <= tolerance {
        return None;
    }
    let message = format!(
        "this process's clock is far {} the API server's; correct the one that is wrong. Until \
         then keys are revoked, but none is made, rotated, expired or destroyed",
        if ours > theirs { "ahead of" } else { "behind" }
    );
    let theirs = Timestamp::from_millisecond(theirs.as_millisecond()).unwrap_or(theirs);
    let problem = Problem::new(Reason::ClockSkewed, message);
    Some(Doubt { earliest: ours.min(theirs), latest: ours.max(theirs), problem })
}

const REFRESH: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clocks_are_far_apart_past_the_tolerance_in_either_direction() {
        let at = |seconds| Timestamp::from_second(seconds).unwrap();
        let doubt = |ours| compare(at(ours), at(1000), Duration::from_secs(360));
        assert_eq!([640, 1000, 1360].map(doubt), [None, None, None]);
        let ends = [639, 1361].map(|ours| doubt(ours).map(|it| (it.earliest, it.latest)));
        assert_eq!(ends, [Some((at(639), at(1000))), Some((at(1000), at(1361)))]);
    }
}
