//! What goes wrong.

use keywright_crds::names;
use serde_json::{Value, json};

use crate::{
    Sim,
    api_server::{ApiServer, Place, Request, Resource},
    backend::DEVICES,
    cluster::{OPERATORS, SIGNERS},
    manifests::TENANT,
    process::Who,
    time::{MINUTE, Millis, SECOND, show},
};

/// Trouble that lasts for a while.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    /// It has crashed, and is not started again yet.
    Down(Who),
    /// It does not run, and its clocks go on.
    Frozen(Who),
    /// Its calls to the API server fail, and its watches are silent.
    Cut(Who),
    /// Some of its calls fail, lose their reply or land late.
    Flaky(Who),
    /// Each of its calls lands half a minute late.
    Slow(Who),
    /// Each of its watches falls behind on its own.
    Lagging(Who),
    /// Its clock is wrong by a day.
    FarClock(Who),
    BackendDown,
    BackendFlaky,
    /// This cluster cannot reach the bucket.
    StoreCut,
    /// Some of its calls to the bucket fail, lose their reply or land late.
    StoreFlaky,
    DeviceAway(&'static str),
    /// An admission policy refuses every write of this ConfigMap.
    Denied(Place),
    /// An admission webhook lets each write of this ConfigMap through, with the old files.
    Mutated(Place),
}

/// A fault that waits for a process to make some more calls, so that it hits in the midst of work.
pub(crate) struct Trap {
    pub who: Who,
    pub calls_left: u32,
    pub fault: Fault,
    pub length: Millis,
}

/// How many kinds [`Sim::some_fault`] has.
pub(crate) const KINDS: u8 = 14;

impl Sim {
    pub(crate) fn has(&self, fault: &Fault) -> bool {
        self.faults.contains_key(fault)
    }

    pub(crate) fn some_fault(&mut self, kind: u8) {
        let leader = self.leader.as_ref().map_or(OPERATORS[0], |leader| leader.who);
        let who = self.pick(&[leader, leader, leader, OPERATORS[0], SIGNERS[0], SIGNERS[1]]);
        let length = self.some_time(2 * MINUTE);
        let fault = match kind {
            0 | 1 => {
                let fault = if kind == 0 { Fault::Down(who) } else { Fault::Frozen(who) };
                self.trap = Some(Trap { who, calls_left: self.rng.u32(..8), fault, length });
                // The edit gives it something to be in the midst of.
                return self.edit();
            }
            2 => Fault::Cut(who),
            3 => self.pick(&[Fault::Flaky(who), Fault::Flaky(who), Fault::Slow(who)]),
            4 => Fault::Lagging(who),
            5 => Fault::FarClock(who),
            6 => Fault::BackendDown,
            7 => Fault::BackendFlaky,
            8 => Fault::DeviceAway(self.pick(&DEVICES)),
            9 => match self.some_config_map() {
                Some(place) => self.pick(&[Fault::Denied(place.clone()), Fault::Mutated(place)]),
                None => return,
            },
            10 => return self.damage_a_config_map(),
            11 => return self.restart_api_server(),
            12 => return self.restore_store(),
            _ => return self.restore_a_record(),
        };
        self.begin(fault, length);
        if self.rng.bool() {
            self.edit();
        }
    }

    /// For a peer, whose manifests stay as they are.
    pub(crate) fn trouble_a_replica(&mut self, kind: u8) {
        let who = self.leader.as_ref().map_or(OPERATORS[0], |leader| leader.who);
        let faults =
            [Fault::Down, Fault::Frozen, Fault::Cut, Fault::Flaky, Fault::Lagging, Fault::FarClock];
        let length = self.some_time(2 * MINUTE);
        self.begin(faults[usize::from(kind)](who), length);
    }

    pub(crate) fn begin(&mut self, fault: Fault, length: Millis) {
        let end = self.faults.get(&fault).map_or(0, |end| *end).max(self.now + length);
        self.note(format_args!("FAULT {fault:?} until {}", show(end)));
        match &fault {
            Fault::Down(who) => {
                self.count("crashes");
                self.processes.remove(who);
            }
            Fault::Frozen(_) => self.count("freezes"),
            Fault::FarClock(who) => {
                let day = self.pick(&[-1, 1]) * 24 * 60 * MINUTE as i64;
                self.count("far clocks");
                self.set_clock(*who, day);
            }
            Fault::DeviceAway(device) => {
                self.count("devices away");
                self.backend.lock().absent_devices.insert(device);
                self.tell_of_devices();
            }
            _ => {}
        }
        self.note_fault(&fault, end);
        self.faults.insert(fault, end);
    }

    pub(crate) fn end_faults(&mut self) {
        let now = self.now;
        for (fault, _) in self.faults.extract_if(.., |_, end| *end <= now).collect::<Vec<_>>() {
            self.note(format_args!("OVER {fault:?}"));
            match fault {
                Fault::FarClock(who) => self.set_clock(who, 0),
                Fault::DeviceAway(device) => {
                    self.backend.lock().absent_devices.remove(device);
                    self.tell_of_devices();
                }
                _ => {}
            }
        }
    }

    /// Counts a call towards the trap. The call itself has left, and lands all the same.
    pub(crate) fn spring_trap(&mut self, who: Who) {
        let is_due = |trap: &mut Trap| {
            let left = trap.calls_left.checked_sub(u32::from(trap.who == who));
            trap.calls_left = left.unwrap_or_default();
            left.is_none()
        };
        if let Some(Trap { fault, length, .. }) = self.trap.take_if(is_due) {
            self.begin(fault, length);
        }
    }

    /// The ConfigMap that this request would write, if that is denied.
    pub(crate) fn refused_place(&self, request: &Request) -> Option<Place> {
        let name = request.body["metadata"]["name"].as_str().filter(|_| request.method == "POST");
        let path = [request.path()].into_iter().chain(name).collect::<Vec<_>>().join("/");
        self.faults.keys().find_map(|fault| match fault {
            Fault::Denied(it) if request.method != "GET" && it.path() == path => Some(it.clone()),
            _ => None,
        })
    }

    /// Puts the old files into a write of a ConfigMap that has such a webhook.
    pub(crate) fn mutate(&mut self, request: &mut Request) {
        let place = self.faults.keys().find_map(|fault| match fault {
            Fault::Mutated(it) if request.method == "PUT" && it.path() == request.path() => {
                Some(it.clone())
            }
            _ => None,
        });
        if let Some(place) = place
            && let Some(old) = self.server.get(&place).map(|map| map["data"].clone())
        {
            self.note_refusal(&place, &request.body);
            request.body["data"] = old;
        }
    }

    fn tell_of_devices(&self) {
        let worlds = self.processes.values().filter_map(|it| it.machine.world.get()?.upgrade());
        worlds.for_each(|world| world.backends.devices_changed.send_replace(()));
    }

    fn some_config_map(&mut self) -> Option<Place> {
        let all = self.server.all(Resource::ConfigMap).map(|(place, _)| place.clone());
        self.rng.choice(all.filter(|place| place.namespace != TENANT).collect::<Vec<_>>())
    }

    fn damage_a_config_map(&mut self) {
        let Some(place) = self.some_config_map() else { return };
        let patch = self.pick(&[
            Value::Null,
            json!({"data": {"jwks.json": r#"{"keys":[]}"#}}),
            json!({"immutable": true, "metadata": {"finalizers": ["example.com/hold"]}}),
            json!({"metadata": {"labels": null}}),
        ]);
        self.count("ConfigMaps damaged");
        self.note(format_args!("FAULT {place} is damaged: {patch}"));
        self.note_damage(&place);
        let method = if patch.is_null() { "DELETE" } else { "PATCH" };
        self.send(None, &Request::new(method, &place.path(), patch));
    }

    fn restart_api_server(&mut self) {
        self.count("restarts of the API server");
        self.note(format_args!("FAULT the API server restarts"));
        self.server.compact();
        self.network.reset();
        self.note_trouble(self.now);
    }

    /// etcd goes back by up to some minutes. As the runbook asks, the operators are left running.
    fn restore_store(&mut self) {
        self.trap = None;
        let (snapshot, taken_at) = (self.server.clone(), self.now);
        for _ in 0..self.rng.u8(1..4) {
            self.edit();
            let pause = self.some_time(MINUTE);
            self.run_for(pause);
        }
        self.run_until_calm();
        self.restore_to(&snapshot, taken_at);
    }

    pub(crate) fn restore_to(&mut self, snapshot: &ApiServer, taken_at: Millis) {
        self.begin_restore(snapshot, taken_at);
        self.run_until_calm();
    }

    /// Puts the snapshot in place. The API server is back 3 seconds later.
    pub(crate) fn begin_restore(&mut self, snapshot: &ApiServer, taken_at: Millis) {
        self.count("restores of etcd");
        self.note(format_args!("FAULT etcd is restored to {}", show(taken_at)));
        let ledgers = self.ledgers();
        self.server.restore(snapshot);
        self.note_ledgers_back(&ledgers);
        self.network.reset();
        self.network.stopped_until = self.now + 3 * SECOND;
        self.note_restore(taken_at);
    }

    /// An older copy of a ledger or a history arrives beside the live one, as from a backup.
    fn restore_a_record(&mut self) {
        let is_record = |secret: &Value| {
            let kind = &secret["metadata"]["labels"][names::KIND];
            kind == "ledger" || kind == "history"
        };
        let records = self.server.all(Resource::Secret).filter(|(_, secret)| is_record(secret));
        let records: Vec<_> = records.map(|(place, it)| (place.clone(), it.clone())).collect();
        let older = std::mem::replace(&mut self.backup, records);
        let Some((mut place, copy)) = self.rng.choice(older) else { return };
        let id = |secret: &Value| secret["metadata"]["labels"][names::ID].clone();
        if self.server.get(&place).is_some_and(|live| id(live) == id(&copy)) {
            self.count("old records restored");
            self.note(format_args!("FAULT an old copy of {place} is restored"));
            place.name += "-restored";
            self.apply(&place, copy);
        }
    }
}
