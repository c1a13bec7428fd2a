//! A seeded world around the model: people and faults act, operators react, the oracle watches.

mod events;
mod faults;
mod oracle;
mod own_keys;
mod profile_pass;
mod ring_pass;
mod store;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Arguments,
    rc::Rc,
};

use keywright_keys::{Duration, ObjectRef, Timestamp, lifecycle::Outcome};
use rand::{Rng, SeedableRng, rngs::StdRng};

pub use self::oracle::Promise;
use self::{
    faults::Fault,
    oracle::Oracle,
    store::{Store, Stored},
};
use crate::build::{self, MARGINS};

/// How often each thing of interest happened.
pub type Coverage = BTreeMap<&'static str, u64>;

/// A mistake that the simulated operator makes on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    IgnoreProfiles,
    DropDeselectedKeys,
    KeepRevokedKeys,
    NoStandby,
    CreateBeforeIntent,
    OrderByClock,
}

pub struct Sim {
    /// The first breach of each promise.
    pub broken: Vec<(Promise, String)>,
    pub coverage: Coverage,
    pub verbose: bool,
    rng: StdRng,
    sabotage: Option<Sabotage>,
    /// The length of a day in manifests and between events. A short one crowds troubles together.
    day: Duration,
    /// The true time, which only the oracle knows.
    now: Timestamp,
    store: Store,
    /// The ids of the keys that exist in the remote backend.
    backend: BTreeSet<String>,
    backups: Vec<Store>,
    /// When each fault ends.
    faults: BTreeMap<Fault, Timestamp>,
    /// What a former leader saw before it was paused.
    paused: Option<Store>,
    leader: Operator,
    /// When the leader next looks at each object.
    agenda: BTreeMap<Task, Timestamp>,
    oracle: Oracle,
    writes: u64,
    ids: u64,
}

/// What an operator has in memory.
#[derive(Clone, Default)]
struct Operator {
    clock_ahead: Duration,
    outcomes: [Vec<(String, Outcome)>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Ring(usize),
    Profile(usize),
}

const TASKS: [Task; 4] = [Task::Ring(0), Task::Ring(1), Task::Profile(0), Task::Profile(1)];

/// Why a pass ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    Conflict,
    Refused,
    Crashed,
}

impl Sim {
    pub fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let day = if seed.is_multiple_of(2) { Duration::days(1) } else { Duration::seconds(600) };
        let (now, store) = (build::at(0), events::first_manifests(&mut rng, day));
        let mut sim = Self {
            day,
            broken: Vec::new(),
            coverage: Coverage::new(),
            verbose: false,
            rng,
            sabotage,
            now,
            oracle: Oracle::new(now, &store),
            store,
            backend: BTreeSet::new(),
            backups: Vec::new(),
            faults: BTreeMap::new(),
            paused: None,
            leader: Operator::default(),
            agenda: TASKS.map(|task| (task, now)).into(),
            writes: 0,
            ids: 0,
        };
        if seed.is_multiple_of(4) {
            sim.begin_with_a_past();
        }
        sim
    }

    pub fn run(&mut self, events: u32) {
        for _ in 0..events {
            let pause = self.some_time();
            self.run_until(self.now + pause);
            if self.sabotage.is_none() && !self.broken.is_empty() {
                return;
            }
            self.event();
        }
        let days = self.now.duration_since(build::at(0)).as_hours() / 24;
        self.coverage.insert("days", days.unsigned_abs());
    }

    fn run_until(&mut self, end: Timestamp) {
        let mut passes_in_a_row = 0;
        while self.now < end {
            self.end_faults();
            let is_up = !self.has(&Fault::OperatorDown);
            let due = self.agenda.iter().filter(|(_, at)| is_up && **at <= self.now);
            let due: Vec<Task> = due.map(|(task, _)| *task).collect();
            if due.is_empty() {
                passes_in_a_row = 0;
                let moments = self.agenda.values().filter(|_| is_up).chain(self.faults.values());
                let next = moments.copied().fold(end, Timestamp::min);
                self.rest_until(next);
            } else if passes_in_a_row > 200 {
                return self.breach(Promise::P6, "the operator never stops writing".into());
            } else {
                passes_in_a_row += 1;
                let task = self.pick(&due);
                self.lead(task);
            }
        }
    }

    /// Time passes with no write. Signers go on.
    fn rest_until(&mut self, end: Timestamp) {
        let is_settled = !self.has(&Fault::OperatorDown) && !self.has(&Fault::FlakyApi);
        let last = self.now.max(end - Duration::millis(1));
        while let Some(moment) = self.oracle.next_catch_up(self.now).filter(|at| *at < last) {
            self.now = moment;
            self.sign();
        }
        self.now = last;
        self.sign();
        if is_settled {
            self.check_settled();
        }
        self.now = end;
        self.sign();
    }

    fn lead(&mut self, task: Task) {
        self.agenda.remove(&task);
        let mut leader = std::mem::take(&mut self.leader);
        let result = self.pass(task, &mut leader, &mut self.store.clone());
        match result {
            Ok(Some(wake)) => self.schedule(task, wake - leader.clock_ahead),
            Ok(None) => {}
            Err(_) => self.schedule(task, self.now + Duration::seconds(5)),
        }
        self.leader = leader;
        if result == Err(Stop::Crashed) {
            self.restart();
        }
        self.now = self.now + Duration::millis(self.rng.random_range(1..400));
    }

    /// One reconciliation from `view`, which follows its writes.
    ///
    /// Returns when the operator's clock should wake it.
    fn pass(
        &mut self,
        task: Task,
        operator: &mut Operator,
        view: &mut Store,
    ) -> Result<Option<Timestamp>, Stop> {
        self.count("passes");
        let result = match task {
            Task::Ring(ring) => self.ring_pass(ring, operator, view),
            Task::Profile(profile) => self.profile_pass(profile, operator, view),
        };
        match result {
            Err(Stop::Conflict) => self.count("conflicts"),
            Err(Stop::Refused) => self.count("failed writes"),
            Err(Stop::Crashed) => self.count("crashes"),
            Ok(_) => return result,
        }
        self.log(format_args!("{task:?} ends: {result:?}"));
        result
    }

    /// A new leader, with an empty memory and a clock of its own.
    fn restart(&mut self) {
        self.leader = Operator { clock_ahead: self.some_skew(), ..Operator::default() };
        self.log(format_args!("new leader, {} ahead", self.leader.clock_ahead));
        self.wake(&TASKS);
    }

    /// A compare-and-swap that may be refused, and that the writer may not survive.
    fn write(&mut self, is_current: bool, change: impl FnOnce(&mut Self)) -> Result<(), Stop> {
        let luck = if self.has(&Fault::FlakyApi) { self.rng.random_range(0..8) } else { 7 };
        match luck {
            0 => return Err(Stop::Refused),
            1 => return Err(Stop::Crashed),
            _ if !is_current => return Err(Stop::Conflict),
            _ => {}
        }
        self.writes += 1;
        change(self);
        if luck == 2 { Err(Stop::Crashed) } else { Ok(()) }
    }

    fn stored<T>(&mut self, value: T) -> Stored<T> {
        self.writes += 1;
        Stored { revision: self.writes, value: Rc::new(value) }
    }

    fn wake(&mut self, tasks: &[Task]) {
        tasks.iter().for_each(|task| self.schedule(*task, self.now));
    }

    fn schedule(&mut self, task: Task, at: Timestamp) {
        self.agenda.entry(task).and_modify(|known| *known = at.min(*known)).or_insert(at);
    }

    fn new_id(&mut self) -> String {
        self.ids += 1;
        // The random start keeps the order of ids apart from the order of creation.
        format!("{:02x}k{}", self.rng.random::<u8>(), self.ids)
    }

    fn is_denied(&self, map: &ObjectRef) -> bool {
        self.has(&Fault::Denied(map.clone()))
    }

    /// From moments to months, so that events fall inside every window that the model has.
    fn some_time(&mut self) -> Duration {
        let day = self.day.as_millis() / 1000;
        let most = self.pick(&[1, 60, 600, 3600, 3600, day, 20 * day, 120 * day]);
        Duration::millis(self.rng.random_range(1..most * 1000))
    }

    fn some_skew(&mut self) -> Duration {
        self.pick(&[Duration::ZERO, Duration::seconds(17), MARGINS.clock_skew])
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.random_range(0..choices.len())].clone()
    }

    fn count(&mut self, what: &'static str) {
        *self.coverage.entry(what).or_default() += 1;
    }

    fn log(&self, what: Arguments<'_>) {
        if self.verbose {
            println!("{:.3} {what}", self.now);
        }
    }
}
