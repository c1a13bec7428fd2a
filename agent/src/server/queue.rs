//! The order of one device's work. Making a key may take a device minutes, so uses and changes wait
//! apart: after each change, every use that is waiting goes first.

use std::collections::VecDeque;

pub(super) struct Queue<T> {
    uses: VecDeque<T>,
    changes: VecDeque<T>,
    /// How many uses still go before the next change. It is set once a change is over.
    owed: Option<usize>,
}

impl<T> Queue<T> {
    /// Of each kind.
    pub(super) const LENGTH: usize = 64;

    /// Whether there was room, once those that are no longer wanted have left.
    pub(super) fn push(&mut self, task: T, is_change: bool, is_wanted: fn(&T) -> bool) -> bool {
        let line = if is_change { &mut self.changes } else { &mut self.uses };
        line.retain(is_wanted);
        let has_room = line.len() < Self::LENGTH;
        line.extend(has_room.then_some(task));
        has_room
    }

    /// To be called when the last task is over.
    pub(super) fn pop(&mut self) -> Option<T> {
        let owed = self.owed.unwrap_or(usize::MAX).min(self.uses.len());
        if owed == 0 && !self.changes.is_empty() {
            self.owed = None;
            return self.changes.pop_front();
        }
        self.owed = Some(owed.saturating_sub(1));
        self.uses.pop_front()
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { uses: VecDeque::new(), changes: VecDeque::new(), owed: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Capitals are changes, and a hyphen is a use whose caller has gone.
    fn push(queue: &mut Queue<char>, tasks: &str) -> bool {
        tasks.chars().all(|task| queue.push(task, task.is_uppercase(), |task| *task != '-'))
    }

    #[test]
    fn a_use_waits_behind_one_change_at_most_and_uses_starve_no_change() {
        let (mut queue, mut order) = (Queue::default(), String::new());
        push(&mut queue, "ABCD");
        for meanwhile in ["ab", "c", "d", "", "", "", "", ""] {
            order.extend(queue.pop());
            push(&mut queue, meanwhile);
        }
        assert_eq!((order.as_str(), queue.pop()), ("AabBcdCD", None));
    }

    #[test]
    fn changes_and_callers_that_have_gone_take_no_room_from_uses() {
        let mut queue = Queue::default();
        assert!(push(&mut queue, &["A", "-", "a"].map(|task| task.repeat(64)).concat()));
        assert_eq!(["B", "b"].map(|task| push(&mut queue, task)), [false; 2]);
    }
}
