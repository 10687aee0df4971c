//! The example's own source, driven on loopback.

use std::io::{Read, Write, read_to_string};
use std::net::{Shutdown, TcpStream};

use crate::child::in_child;

#[path = "../../examples/on_smol.rs"]
mod example;

#[test]
fn it_echoes_to_many_clients_and_says_goodbye_on_ctrl_c() {
    in_child(example::main, |mut child| {
        let address = child.line().replace("listening on ", "");
        let mut clients: Vec<_> = (0..20).map(|_| TcpStream::connect(&address).unwrap()).collect();
        for (number, client) in (0..).zip(&mut clients) {
            let mut echoed = [0; 3];
            client.write_all(&[number; 3]).unwrap();
            client.read_exact(&mut echoed).unwrap();
            assert_eq!(echoed, [number; 3]);
        }

        let leaver = clients.pop().unwrap();
        leaver.shutdown(Shutdown::Write).unwrap();
        assert_eq!(read_to_string(leaver).unwrap(), "");

        child.signal("INT");
        for client in clients {
            assert_eq!(read_to_string(client).unwrap(), "goodbye\n");
        }
        let ended = child.wait();
        assert_eq!((ended.status.code(), &*ended.stderr), (Some(130), "interrupted\n"));
    });
}
