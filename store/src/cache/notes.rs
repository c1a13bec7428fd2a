//! Results that are costly to work out from a cache, kept until what they depend on has changed.
//!
//! They sit in the cache, with no type of their own, since the released `Catalog` can gain no
//! private field.

use std::{any::Any, collections::HashMap, sync::Arc};

use keywright_keys::ObjectRef;
use parking_lot::Mutex;

/// At most one note for each object.
#[derive(Default)]
pub(crate) struct Notes(Mutex<State>);

#[derive(Default)]
struct State {
    clearings: u64,
    notes: HashMap<ObjectRef, Arc<dyn Any + Send + Sync>>,
}

impl Notes {
    /// The note about an object, if it `holds`. Otherwise `make` gives a new one, and says whether
    /// it is worth keeping.
    pub(crate) fn about<V: Any + Send + Sync>(
        &self,
        object: &ObjectRef,
        holds: impl Fn(&V) -> bool,
        make: impl FnOnce() -> (V, bool),
    ) -> Arc<V> {
        let (clearings, known) = {
            let state = self.0.lock();
            (state.clearings, state.notes.get(object).cloned())
        };
        if let Some(note) = known.and_then(|it| it.downcast().ok()).filter(|it| holds(it)) {
            return note;
        }
        let (note, is_worth_keeping) = make();
        let (note, mut state) = (Arc::new(note), self.0.lock());
        // A change that came meanwhile may have been missed.
        if is_worth_keeping && state.clearings == clearings {
            state.notes.insert(object.clone(), note.clone());
        }
        note
    }

    pub(super) fn clear(&self) {
        let mut state = self.0.lock();
        state.clearings += 1;
        state.notes = HashMap::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_outlives_no_change_not_even_one_that_comes_while_it_is_made() {
        let (notes, object) = (Notes::default(), ObjectRef::cluster("a"));
        let ask = |fresh: u8| *notes.about(&object, |_| true, || (fresh, true));
        assert_eq!([ask(1), ask(2)], [1, 1]);
        notes.clear();
        let overtaken = || (notes.clear(), (3_u8, true)).1;
        assert_eq!([*notes.about(&object, |_| true, overtaken), ask(4)], [3, 4]);
    }
}
