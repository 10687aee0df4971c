//! Where on tokio the blocking forms may be called.

use fibrant::channel;
use fibrant::sync::{Latch, Mutex};
use tokio::runtime::{Builder, Runtime};

use crate::support::polling::assert_panics;
use crate::support::watchdog;

fn current_thread() -> Runtime {
    Builder::new_current_thread().build().unwrap()
}

fn multi_thread() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).build().unwrap()
}

fn assert_refused() {
    let (_sender, receiver) = channel::bounded::<()>(1);
    let refusal = "`Receiver::recv_blocking` was called on a thread that tokio needs";
    assert_panics(refusal, || receiver.recv_blocking());
    assert_panics("`Latch::wait_blocking`", || Latch::new(1).wait_blocking());
    assert_panics("`Mutex::lock_blocking`", || drop(Mutex::new(()).lock_blocking()));
}

fn assert_allowed() {
    let (sender, receiver) = channel::bounded(1);
    std::thread::spawn(move || sender.send_blocking(7));
    assert_eq!(receiver.recv_blocking(), Some(7));
}

#[test]
fn they_refuse_by_name_in_a_task_and_in_a_current_thread_block_on() {
    watchdog(|| {
        for tokio in [current_thread(), multi_thread()] {
            tokio.block_on(tokio.spawn(async { assert_refused() })).unwrap();
        }
        current_thread().block_on(async { assert_refused() });
    });
}

#[test]
fn they_work_on_every_thread_that_tokio_can_spare() {
    watchdog(|| {
        for tokio in [current_thread(), multi_thread()] {
            tokio.block_on(tokio.spawn_blocking(assert_allowed)).unwrap();
            let _entered = tokio.enter();
            assert_allowed();
        }
        let tokio = multi_thread();
        tokio.block_on(tokio.spawn(async { tokio::task::block_in_place(assert_allowed) })).unwrap();
        tokio.block_on(async { assert_allowed() });
    });
}
