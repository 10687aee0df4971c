//! Calling code that may panic from places that must carry on, and learning where it panicked.
//!
//! Only a panic hook is told the location, so one is put in front of the program's own.

use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe, PanicHookInfo, catch_unwind};
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;

pub(crate) type Payload = Box<dyn Any + Send>;

/// How many panics the hook has noted. It is global because that is cheaper to read in [`catch`].
static PANICS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static LAST_PANIC: Cell<Option<NotedPanic>> = const { Cell::new(None) };
}

/// `resume_unwind` calls no hook, so a note may be about another panic than the one that was caught.
/// It counts only if it was made during the `catch`, for the same text at the same address.
struct NotedPanic {
    number: usize,
    address: usize,
    text: String,
    location: String,
}

#[inline]
pub(crate) fn catch<R>(f: impl FnOnce() -> R) -> Result<R, Payload> {
    let earlier = PANICS.load(Ordering::Relaxed);
    catch_unwind(AssertUnwindSafe(f)).inspect_err(|_| forget_panic_among(earlier))
}

/// Forgets this thread's last panic if it was among the first `count`.
#[cold]
fn forget_panic_among(count: usize) {
    let _ = LAST_PANIC.try_with(|last| last.set(last.take().filter(|noted| noted.number >= count)));
}

/// Has panics noted from now on. The hook that is in place still gets each of them.
pub(crate) fn note_panic_locations() {
    static INSTALL: Once = Once::new();
    // A thread that is panicking may not change the hook, so it leaves that to a later call.
    if cfg!(panic = "unwind") && !std::thread::panicking() {
        INSTALL.call_once(|| {
            let next = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                note_panic(info);
                next(info);
            }));
        });
    }
}

fn note_panic(info: &PanicHookInfo<'_>) {
    let noted = text_of(info.payload()).zip(info.location()).map(|(text, location)| NotedPanic {
        number: PANICS.fetch_add(1, Ordering::Relaxed),
        address: text.as_ptr().addr(),
        text: text.to_owned(),
        location: location.to_string(),
    });
    // The thread may be exiting, and a panic in a hook would abort the process.
    let _ = LAST_PANIC.try_with(|last| last.set(noted));
}

/// Where the panic that [`catch`] has just returned began, if that is known.
pub(crate) fn take_location(payload: &Payload) -> Option<String> {
    let noted = LAST_PANIC.try_with(Cell::take).ok()??;
    let text = text_of(&**payload)?;
    (text.as_ptr().addr() == noted.address && text == noted.text).then_some(noted.location)
}

/// A panic's message.
pub(crate) fn text_of(payload: &(dyn Any + Send)) -> Option<&str> {
    let literal = payload.downcast_ref::<&str>().copied();
    literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str))
}

/// Runs `f` where a panic has nobody to go to. The panic hook has already printed it.
#[inline]
pub(crate) fn contain(f: impl FnOnce()) {
    if let Err(payload) = catch(f) {
        // A payload's own destructor may panic too.
        std::mem::forget(catch(|| drop(payload)));
    }
}

/// Runs `f` while `thread::panicking()` is true, for destructors that tell a panic from an ordinary end.
///
/// No panic hook hears of it. A panic in `f` goes on from here, and does not abort the process.
///
/// Call it only after a panic has been caught. A program can be linked to abort although this crate was
/// compiled to unwind, and nothing else tells the two apart.
#[cold]
pub(crate) fn as_if_panicking(f: impl FnOnce()) {
    struct OnUnwind<'a, F: FnOnce()>(Option<F>, &'a mut Result<(), Payload>);
    impl<F: FnOnce()> Drop for OnUnwind<'_, F> {
        fn drop(&mut self) {
            *self.1 = self.0.take().map_or(Ok(()), catch);
        }
    }
    if std::thread::panicking() {
        return f();
    }
    let mut result = Ok(());
    let _ = catch_unwind(AssertUnwindSafe(|| {
        let _run = OnUnwind(Some(f), &mut result);
        panic::resume_unwind(Box::new(()))
    }));
    result.unwrap_or_else(|payload| panic::resume_unwind(payload));
}

/// Wakes a waker that is not ours, so that its panic cannot strand the waiters after it.
#[inline]
pub(crate) fn wake(waker: Waker) {
    contain(|| waker.wake());
}

/// Stores `waker` in `slot` and returns the one it replaced, to be dropped outside any lock.
#[inline]
#[must_use]
pub(crate) fn replace_waker(slot: &mut Option<Waker>, waker: &Waker) -> Option<Waker> {
    match slot {
        Some(current) if current.will_wake(waker) => None,
        _ => slot.replace(waker.clone()),
    }
}
