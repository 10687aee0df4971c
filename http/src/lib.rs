// The manual is the package's README, so that it is packaged, shown by rustdoc and doctested.
#![doc = include_str!("../README.md")]

mod app;
mod body;
mod connection;
mod context;
mod exchange;
mod listener;
mod output;
mod protocol;
mod requests;
mod server;
mod settings;
mod socket;
mod timer;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use context::{peer_addr, stopping};
pub use listener::Listener;
pub use server::{Server, serve};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A panic under one of this crate's locks leaves its state whole, and cleanup still needs that state.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
