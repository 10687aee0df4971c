//! smol's reactor needs no set-up on any host.

use std::net::UdpSocket;

use async_io::{Async, Timer};
use fibrant::{Effect, host};
use futures::executor::block_on;

use crate::support::{HOUR, MILLI, watchdog, workers};

fn datagram_after_a_timer() -> Effect<Vec<u8>, std::io::Error> {
    Effect::new(async {
        let bind = || Async::<UdpSocket>::bind(([127, 0, 0, 1], 0));
        let (sender, receiver) = (bind()?, bind()?);
        let address = receiver.get_ref().local_addr()?;
        let receive = Effect::new(async move {
            let mut buffer = [0; 8];
            receiver.recv(&mut buffer).await.map(|length| buffer[..length].to_vec())
        });
        let send = async move {
            Timer::after(MILLI).await;
            sender.send_to(b"ping", address).await
        };
        Ok(receive.zip_par(send).await?.0)
    })
}

#[test]
fn sockets_and_timers_work_in_fibers() {
    watchdog(|| {
        assert_eq!(workers(1).block_on(datagram_after_a_timer()).unwrap(), b"ping");
        assert_eq!(block_on(datagram_after_a_timer().into_future()).unwrap(), b"ping");
        let single = host::single_future(datagram_after_a_timer());
        assert_eq!(async_io::block_on(single).unwrap(), b"ping");
    });
}

#[test]
fn a_wait_on_the_reactor_can_be_interrupted() {
    let nap = Effect::<_>::from_future(Timer::after(HOUR)).timeout(MILLI);
    assert_eq!(watchdog(|| workers(1).block_on(nap)), Ok(None));
}
