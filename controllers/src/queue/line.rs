//! The order of the objects that wait in a queue. Namespaces take turns, so that a busy one cannot
//! starve the others.

use std::collections::{HashMap, HashSet, VecDeque};

use keywright_keys::ObjectRef;

#[derive(Default)]
pub(super) struct Line {
    turns: VecDeque<String>,
    waiting: HashMap<String, VecDeque<ObjectRef>>,
}

impl Line {
    pub(super) fn push(&mut self, object: &ObjectRef) {
        let own = self.waiting.entry(object.namespace.to_string()).or_default();
        self.turns.extend(own.is_empty().then(|| object.namespace.to_string()));
        own.push_back(object.clone());
    }

    /// The next to run beside `running`, of which there may be `width`. While a few namespaces
    /// take all of those places, one that has none gets a further one.
    pub(super) fn pop(&mut self, running: &HashSet<ObjectRef>, width: usize) -> Option<ObjectRef> {
        let mut turn = 0;
        if running.len() >= width && !self.turns.is_empty() {
            let busy: HashSet<&str> = running.iter().map(|it| it.namespace.as_str()).collect();
            let idle = self.turns.iter().position(|namespace| !busy.contains(&**namespace));
            turn = idle.filter(|_| busy.len() < width)?;
        }
        let namespace = self.turns.remove(turn)?;
        let own = self.waiting.get_mut(&namespace)?;
        let object = own.pop_front();
        match own.is_empty() {
            true => drop(self.waiting.remove(&namespace)),
            false => self.turns.push_back(namespace),
        }
        object
    }
}
