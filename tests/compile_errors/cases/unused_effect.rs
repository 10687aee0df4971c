#![deny(unused_must_use)]

use fibrant::{Effect, fork};

fn save() -> Effect<()> {
    Effect::unit()
}

fn main() {
    save();
    fork(save()).interrupt();
    fork(save()).join();
}
