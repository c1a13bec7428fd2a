//! Notices a panic in a task, which its runtime would otherwise swallow.

use std::{cell::Cell, panic, sync::Once};

thread_local! {
    static LAST: Cell<Option<String>> = const { Cell::new(None) };
}

pub(crate) fn watch() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            LAST.set(Some(panic.to_string()));
            usual(panic);
        }));
    });
    LAST.take();
}

/// The last panic of this thread, if there has been one since the last call.
pub(crate) fn take() -> Option<String> {
    LAST.take()
}
