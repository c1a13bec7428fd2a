//! A bound on connections that no client can use up for the others. A newcomer always gets in, and
//! takes a seat from the party that has the most.

use std::{
    collections::HashMap,
    num::{NonZeroU64, NonZeroUsize},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::Context,
};

use futures::task::AtomicWaker;
use parking_lot::Mutex;

/// The seats of one listener.
pub(crate) struct Room {
    capacity: usize,
    /// How many of them may have grown their buffers, which never shrink.
    wide_capacity: usize,
    /// Counts the connections, and is the clock by which they age.
    arrivals: AtomicU64,
    taken: Mutex<HashMap<u64, Arc<State>>>,
}

/// The place of a request's connection. Each request has it as an extension.
#[derive(Clone)]
#[non_exhaustive]
pub struct Seat(Arc<State>);

/// Holds a seat until it is dropped.
pub(crate) struct Ticket {
    room: Arc<Room>,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    number: u64,
    /// All who have not shown who they are count as the party 0.
    party: AtomicU64,
    active_at: AtomicU64,
    is_wide: AtomicBool,
    is_lost: AtomicBool,
    waker: AtomicWaker,
}

impl Room {
    /// One seat in `one_wide_in` may be wide.
    pub(crate) fn new(capacity: NonZeroUsize, one_wide_in: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity: capacity.get(),
            wide_capacity: (capacity.get() / one_wide_in).max(MIN_WIDE),
            arrivals: 0.into(),
            taken: Mutex::default(),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.taken.lock().is_empty()
    }

    pub(crate) fn enter(self: &Arc<Self>) -> Ticket {
        let number = self.arrivals.fetch_add(1, Relaxed) + 1;
        let state = Arc::new(State { number, active_at: number.into(), ..State::default() });
        let mut taken = self.taken.lock();
        if taken.len() >= self.capacity {
            evict(&mut taken, |_| true);
        }
        taken.insert(number, state.clone());
        Ticket { room: self.clone(), state }
    }
}

impl Seat {
    /// Counts the connection among those of this party.
    pub fn claim_for(&self, party: NonZeroU64) {
        self.0.party.store(party.get(), Relaxed);
    }
}

impl Ticket {
    pub(crate) fn seat(&self) -> Seat {
        Seat(self.state.clone())
    }

    /// Whether the seat has been taken. If it is later, the task is woken.
    pub(crate) fn is_lost(&self, context: &Context<'_>) -> bool {
        self.state.waker.register(context.waker());
        self.state.is_lost.load(Relaxed)
    }

    pub(crate) fn note_activity(&self) {
        self.state.active_at.store(self.room.arrivals.load(Relaxed), Relaxed);
    }

    /// For a connection whose buffers are growing.
    pub(crate) fn widen(&self) {
        let is_wide = |state: &State| state.is_wide.load(Relaxed);
        if is_wide(&self.state) {
            return;
        }
        let mut taken = self.room.taken.lock();
        if taken.values().filter(|state| is_wide(state)).count() >= self.room.wide_capacity {
            evict(&mut taken, is_wide);
        }
        self.state.is_wide.store(true, Relaxed);
        self.note_activity();
    }

    /// For one that has given its buffers back.
    pub(crate) fn narrow(&self) {
        self.state.is_wide.store(false, Relaxed);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.room.taken.lock().remove(&self.state.number);
    }
}

/// Of the party that has the most such seats, takes the one that has been idle longest.
fn evict(taken: &mut HashMap<u64, Arc<State>>, is_such: impl Fn(&State) -> bool) {
    let seats = taken.values().filter(|state| is_such(state));
    let mut seats: Vec<_> =
        seats.map(|it| (it.party.load(Relaxed), it.active_at.load(Relaxed), it.number)).collect();
    seats.sort_unstable_by_key(|(party, ..)| *party);
    let largest = seats.chunk_by(|a, b| a.0 == b.0).max_by_key(|party| party.len());
    let idlest = largest.and_then(|party| party.iter().min());
    if let Some(state) = idlest.and_then(|(.., number)| taken.remove(number)) {
        state.is_lost.store(true, Relaxed);
        state.waker.wake();
    }
}

const MIN_WIDE: usize = 64;

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    fn enter(room: &Arc<Room>, party: u64, count: usize) -> Vec<Ticket> {
        let enter = |_| {
            let ticket = room.enter();
            NonZeroU64::new(party).into_iter().for_each(|party| ticket.seat().claim_for(party));
            ticket
        };
        (0..count).map(enter).collect()
    }

    fn lost(tickets: &[Ticket]) -> Vec<usize> {
        let context = Context::from_waker(Waker::noop());
        (0..tickets.len()).filter(|index| tickets[*index].is_lost(&context)).collect()
    }

    #[test]
    fn the_largest_party_gives_up_its_idlest_seat() {
        let room = Room::new(NonZeroUsize::new(8).unwrap(), 4);
        let (quiet, stranger, noisy) = (enter(&room, 1, 2), enter(&room, 0, 1), enter(&room, 2, 5));
        noisy[0].note_activity();
        let _more = enter(&room, 2, 2);
        assert_eq!([&quiet, &stranger, &noisy].map(|it| lost(it)), [vec![], vec![], vec![1, 2]]);

        let _strangers = enter(&room, 0, 100);
        assert_eq!((lost(&quiet), lost(&stranger)), (vec![], vec![0]));
    }

    #[test]
    fn only_a_quarter_of_the_seats_are_wide() {
        let room = Room::new(crate::Listener::CONNECTIONS, 4);
        let (narrow, quiet, noisy) = (enter(&room, 2, 9), enter(&room, 1, 1), enter(&room, 2, 513));
        quiet.iter().chain(&noisy[..511]).for_each(Ticket::widen);
        assert_eq!(lost(&noisy), [0; 0]);
        noisy[511].widen();
        noisy[5].narrow();
        noisy[512].widen();
        assert_eq!([&narrow, &quiet, &noisy].map(|it| lost(it)), [vec![], vec![], vec![0]]);
    }

    #[test]
    fn a_listener_and_a_health_port_have_so_many_seats_and_64_wide_ones_without_tls() {
        for (capacity, seats) in
            [(crate::Listener::CONNECTIONS, 2048), (crate::Listener::PROBES, 512)]
        {
            let room = Room::new(capacity, 32);
            let seated = enter(&room, 1, seats);
            seated[..64].iter().for_each(Ticket::widen);
            assert_eq!(lost(&seated), [0; 0]);
            let _newcomer = enter(&room, 1, 1);
            assert_eq!(lost(&seated), [64]);
            seated[65].widen();
            assert_eq!(lost(&seated), [0, 64]);
        }
    }
}
