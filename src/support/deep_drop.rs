//! Dropping chains of any length in bounded stack.

use std::cell::{Cell, RefCell};

use super::unwind;

const MAX_DEPTH: u32 = 32;

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static ANY_DEFERRED: Cell<bool> = const { Cell::new(false) };
    static DEFERRED: RefCell<Vec<Box<dyn Send>>> = const { RefCell::new(Vec::new()) };
}

/// Drops `link`. If many such drops are already on the stack, the outermost one does it instead.
pub(crate) fn drop_link<T: Send + 'static>(link: T) {
    let depth = DEPTH.get();
    if depth >= MAX_DEPTH {
        return defer(Box::new(link));
    }
    DEPTH.set(depth + 1);
    let _level = Level(depth);
    drop(link);
}

#[cold]
fn defer(link: Box<dyn Send>) {
    // While the thread is exiting the list may be gone, and the closure drops the link in place.
    let deferred = DEFERRED.try_with(|list| list.borrow_mut().push(link));
    ANY_DEFERRED.set(deferred.is_ok());
}

struct Level(u32);

impl Drop for Level {
    fn drop(&mut self) {
        let mut first_panic = None;
        if self.0 == 0 && ANY_DEFERRED.get() {
            while let Some(link) = DEFERRED.with_borrow_mut(Vec::pop) {
                first_panic = first_panic.or(unwind::catch(|| drop(link)).err());
            }
            ANY_DEFERRED.set(false);
        }
        DEPTH.set(self.0);
        if let Some(payload) = first_panic.filter(|_| !std::thread::panicking()) {
            std::panic::resume_unwind(payload);
        }
    }
}
