//! Limits how often a password may be tried at one replica.
//!
//! Each account has its own limits, so failures against one account never lock out another.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, RandomState},
    net::IpAddr,
    time::Duration,
};

use tokio::time::Instant;

/// One answer to a challenge.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub challenge: &'a str,
    pub account: &'a str,
    pub exists: bool,
    pub origin: Origin<'a>,
    pub is_right: bool,
}

/// Whose failures count together.
#[derive(Clone, Copy, Hash)]
pub(super) enum Origin<'a> {
    Address(Option<IpAddr>),
    /// It showed this token of an earlier login, so strangers' failures are not held against it.
    Returning(&'a str),
}

impl Origin<'_> {
    /// One IPv6 client has a whole /64.
    pub(super) fn of(address: Option<IpAddr>) -> Self {
        Self::Address(address.map(|address| match address.to_canonical() {
            IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() >> 64 << 64).into()),
            v4 => v4,
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LoginOutcome {
    Accepted,
    Wrong,
    Repeated,
    TooManyFailures,
    TooManyLogins,
}

pub(super) struct Attempts {
    /// Counts any name alike, so what it refuses tells nothing. A flood of names can fill it.
    open: Tally,
    /// Counts only real accounts, so it cannot be filled. Its refusals look like a wrong password.
    hidden: Tally,
}

impl Attempts {
    pub(super) fn judge(&mut self, attempt: Attempt<'_>, now: Instant) -> LoginOutcome {
        let Attempt { challenge, account, exists, origin, is_right } = attempt;
        let (answers, logins) = (("answers", challenge), ("logins", account));
        let from_here = ("failures from", account, origin);
        let in_all = ("failures", account, matches!(origin, Origin::Returning(_)));
        if self.open.count(answers, now) > 0 {
            return LoginOutcome::Repeated;
        }
        if self.open.count(from_here, now) >= FAILURES_OF_AN_ORIGIN
            || self.open.count(in_all, now) >= FAILURES
        {
            return LoginOutcome::TooManyFailures;
        }
        if !is_right || self.hidden.count(in_all, now) >= FAILURES {
            self.open.add(in_all, now);
            self.open.add(from_here, now);
            self.open.add(answers, now);
            if exists {
                self.hidden.add(in_all, now);
            }
            return LoginOutcome::Wrong;
        }
        if self.hidden.count(logins, now) >= LOGINS {
            return LoginOutcome::TooManyLogins;
        }
        self.hidden.add(logins, now);
        self.open.add(answers, now);
        LoginOutcome::Accepted
    }
}

impl Default for Attempts {
    fn default() -> Self {
        Self { open: Tally::new(CAPACITY), hidden: Tally::new(usize::MAX) }
    }
}

/// Counts that each last for [`WINDOW`]. When it is full it takes no new one, and forgets none.
struct Tally {
    /// By keyed hash, so that every entry has one size.
    counts: HashMap<u64, (u32, Instant)>,
    hasher: RandomState,
    capacity: usize,
    swept_at: Option<Instant>,
}

impl Tally {
    fn new(capacity: usize) -> Self {
        Self { counts: HashMap::new(), hasher: RandomState::new(), capacity, swept_at: None }
    }

    fn count(&self, subject: impl Hash, now: Instant) -> u32 {
        let entry = self.counts.get(&self.hasher.hash_one(subject));
        entry.filter(|(_, ends_at)| now < *ends_at).map_or(0, |(count, _)| *count)
    }

    fn add(&mut self, subject: impl Hash, now: Instant) {
        if self.swept_at.is_none_or(|at| at + Duration::from_secs(1) <= now) {
            self.counts.retain(|_, (_, ends_at)| now < *ends_at);
            self.swept_at = Some(now);
        }
        let (key, has_room) = (self.hasher.hash_one(subject), self.counts.len() < self.capacity);
        match self.counts.get_mut(&key) {
            Some((count, ends_at)) if now < *ends_at => *count = count.saturating_add(1),
            Some(ended) => *ended = (1, now + WINDOW),
            None if has_room => drop(self.counts.insert(key, (1, now + WINDOW))),
            None => {}
        }
    }
}

/// No challenge lives longer, so none outlives the note of its use.
pub(super) const WINDOW: Duration = Duration::from_secs(60);
const FAILURES_OF_AN_ORIGIN: u32 = 5;
const FAILURES: u32 = 30;
pub(super) const LOGINS: u32 = 100;
/// Under 2 MiB.
const CAPACITY: usize = 50_000;

#[cfg(test)]
mod tests {
    use super::{LoginOutcome::*, *};

    struct Door {
        attempts: Attempts,
        now: Instant,
        knocks: u32,
    }

    impl Door {
        fn new() -> Self {
            Self { attempts: Attempts::default(), now: Instant::now(), knocks: 0 }
        }

        fn knock(&mut self, account: &str, origin: Origin<'_>, is_right: bool) -> LoginOutcome {
            self.knocks += 1;
            let (challenge, exists) = (&self.knocks.to_string(), !account.starts_with("nobody"));
            self.attempts.judge(Attempt { challenge, account, exists, origin, is_right }, self.now)
        }
    }

    fn host(number: u8) -> Origin<'static> {
        Origin::of(Some([192, 0, 2, number].into()))
    }

    #[test]
    fn failures_hold_up_their_origin_then_their_account_and_never_another() {
        let mut door = Door::new();
        for account in ["ci", "nobody"] {
            let verdicts = [(); 6].map(|()| door.knock(account, host(0), false));
            assert_eq!(verdicts, [Wrong, Wrong, Wrong, Wrong, Wrong, TooManyFailures]);
        }
        assert_eq!(door.knock("ci", host(0), true), TooManyFailures);
        assert_eq!(door.knock("ci", host(1), true), Accepted);
        for account in ["ci", "nobody"] {
            (1..=25).for_each(|number| assert_eq!(door.knock(account, host(number), false), Wrong));
            assert_eq!(door.knock(account, host(99), false), TooManyFailures);
        }
        assert_eq!(door.knock("other", host(0), true), Accepted);
        assert_eq!(door.knock("ci", Origin::Returning("token"), true), Accepted);
        door.now += WINDOW;
        assert_eq!(door.knock("ci", host(0), true), Accepted);
    }

    #[test]
    fn a_flood_of_names_is_bounded_and_buys_no_guesses_and_no_hints() {
        let mut door = Door::new();
        (0..CAPACITY)
            .for_each(|n| assert_eq!(door.knock(&format!("nobody{n}"), host(0), false), Wrong));
        assert_eq!(
            (door.attempts.open.counts.len(), door.attempts.hidden.counts.len()),
            (CAPACITY, 0)
        );
        assert_eq!(door.knock("ci", host(0), true), Accepted);
        for account in ["ci", "nobody"] {
            (0..40).for_each(|_| assert_eq!(door.knock(account, host(0), false), Wrong));
        }
        assert_eq!(door.knock("ci", host(0), true), Wrong);
        assert_eq!(door.knock("other", host(0), true), Accepted);
    }

    #[test]
    fn logins_have_a_limit_too() {
        let mut door = Door::new();
        (0..LOGINS).for_each(|_| assert_eq!(door.knock("ci", host(0), true), Accepted));
        assert_eq!(door.knock("ci", host(0), true), TooManyLogins);
    }

    #[test]
    fn an_ipv6_network_is_one_origin() {
        let mut door = Door::new();
        let address = |text: String| Origin::of(text.parse().ok());
        (0..5).for_each(|n| {
            assert_eq!(door.knock("ci", address(format!("2001:db8::{n}")), false), Wrong)
        });
        assert_eq!(door.knock("ci", address("2001:db8::f".into()), true), TooManyFailures);
        assert_eq!(door.knock("ci", address("2001:db8:0:1::f".into()), true), Accepted);
    }
}
