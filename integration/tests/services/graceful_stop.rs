use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use fibrant::Runtime;

use crate::support::{HOUR, watchdog};

#[expect(dead_code, reason = "the test does not call its `main`")]
#[path = "../../examples/graceful_stop.rs"]
mod example;

const REPLY: usize = 16 << 20;

fn rest_of(mut client: TcpStream) -> usize {
    client.read_to_end(&mut Vec::new()).unwrap()
}

#[test]
fn a_large_reply_arrives_whole_across_a_shutdown() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(2).enable_tokio().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(example::serve(listener));
        let [idle, busy] = [1, REPLY].map(|size| {
            let mut client = TcpStream::connect(address).unwrap();
            writeln!(client, "{size}").unwrap();
            client.read_exact(&mut [0]).unwrap();
            client
        });

        let shutdown = thread::spawn(move || runtime.shutdown(HOUR));
        // The reply is far more than the sockets hold, so it is still being written.
        assert_eq!(rest_of(idle), 0, "an idle connection is closed at once");
        assert_eq!(1 + rest_of(busy), REPLY);
        shutdown.join().unwrap().unwrap();
    });
}
