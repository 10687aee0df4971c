use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write, read_to_string};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use fibrant::{Effect, Runtime};
use rusqlite::Connection;
use tempfile::TempDir;

use self::example::Shop;
use crate::child::in_child;
use crate::support::{HOUR, MILLI, watchdog};

#[expect(dead_code, reason = "the test does not call its `main`")]
#[path = "../../examples/http_service.rs"]
mod example;
mod sigterm;

fn send(address: SocketAddr, request: &str, body: &str) -> TcpStream {
    let mut client = TcpStream::connect(address).unwrap();
    let headers = format!("host: shop\r\nconnection: close\r\ncontent-length: {}", body.len());
    client.write_all(format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
    client
}

fn order(address: SocketAddr, items: &str) -> TcpStream {
    send(address, "POST /orders", items)
}

/// The response's status code and body.
fn answer(client: TcpStream) -> String {
    let response = read_to_string(client).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    format!("{} {body}", head.split(' ').nth(1).unwrap())
}

fn wait_for_status(address: SocketAddr, start: &str) -> String {
    loop {
        let status = answer(send(address, "GET /status", "")).split_off("200 ".len());
        if status.starts_with(start) {
            return status;
        }
        thread::sleep(MILLI);
    }
}

fn totals(database: &Path) -> Vec<Option<u32>> {
    let connection = Connection::open(database).unwrap();
    let mut query = connection.prepare("SELECT total FROM orders ORDER BY id").unwrap();
    query.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

/// The shop, with the test as its supplier.
struct Service {
    runtime: Runtime,
    address: SocketAddr,
    supplier: TcpListener,
    database: PathBuf,
    _directory: TempDir,
}

impl Service {
    fn start(patience: Duration) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let database = directory.path().join("shop.db");
        let supplier = TcpListener::bind("127.0.0.1:0").unwrap();
        let shop = Shop::new(database.clone(), supplier.local_addr().unwrap(), patience).unwrap();
        let runtime = Runtime::builder().workers(1).enable_tokio().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(shop.serve(listener));
        Self { runtime, address, supplier, database, _directory: directory }
    }

    /// The next item that the shop asks about. Its order's row is half written by then.
    fn next_inquiry(&self) -> (String, TcpStream) {
        let (socket, _) = self.supplier.accept().unwrap();
        let lines = BufReader::new(&socket).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        (head[0].split([' ', '/']).nth(3).unwrap().to_owned(), socket)
    }

    fn reply(&self, status: u16, price: u8) {
        let head = format!("HTTP/1.1 {status} -\r\nconnection: close\r\n\r\n");
        write!(self.next_inquiry().1, "{head}{price}").unwrap();
    }

    /// The shop's connections to its supplier are tasks of the runtime's tokio.
    fn tokio_tasks(&self) -> usize {
        let count = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
        self.runtime.block_on(Effect::<_>::sync(count)).unwrap()
    }
}

#[test]
fn a_thousand_clients_that_leave_mid_transaction_leave_nothing_behind() {
    watchdog(|| {
        let service = Service::start(HOUR);
        for _ in 0..100 {
            let items = (0..10).map(|number| format!("item{number}"));
            let mut clients: HashMap<_, _> =
                items.map(|item| (item.clone(), order(service.address, &item))).collect();
            while !clients.is_empty() {
                let (item, mut inquiry) = service.next_inquiry();
                drop(clients.remove(&item).unwrap());
                assert_eq!(inquiry.read(&mut [0]).unwrap(), 0, "the inquiry is cancelled too");
            }
        }
        let status = wait_for_status(service.address, "handlers=0 ");
        assert_eq!(status, "handlers=0 idle=4 rollbacks=1000");
        assert_eq!(totals(&service.database), []);
        // One fiber is the server.
        while service.tokio_tasks() > 0 || service.runtime.dump().len() > 1 {
            thread::sleep(MILLI);
        }

        let client = order(service.address, "tea");
        service.reply(200, 3);
        assert_eq!(answer(client), "201 3");
        assert_eq!(totals(&service.database), [Some(3)]);
    });
}

#[test]
fn clients_that_leave_the_queue_do_not_disturb_the_order_in_progress() {
    watchdog(|| {
        let service = Service::start(HOUR);
        let first = order(service.address, "tea");
        wait_for_status(service.address, "handlers=1 idle=3");
        let queued: Vec<_> = (0..20).map(|_| order(service.address, "jam")).collect();
        wait_for_status(service.address, "handlers=21 ");
        drop(queued);
        wait_for_status(service.address, "handlers=1 ");
        service.reply(200, 3);
        assert_eq!(answer(first), "201 3");
        assert_eq!(
            wait_for_status(service.address, "handlers=0 "),
            "handlers=0 idle=4 rollbacks=0"
        );
    });
}

#[test]
fn a_supplier_that_keeps_failing_rolls_the_order_back() {
    watchdog(|| {
        let service = Service::start(HOUR);
        let client = order(service.address, "tea");
        (0..4).for_each(|_| service.reply(503, 0));
        assert!(answer(client).starts_with("502 "));
        assert_eq!(
            wait_for_status(service.address, "handlers=0 "),
            "handlers=0 idle=4 rollbacks=1"
        );
        assert_eq!(totals(&service.database), []);
    });
}

#[test]
fn a_supplier_that_never_answers_times_out() {
    watchdog(|| {
        let service = Service::start(10 * MILLI);
        assert_eq!(answer(order(service.address, "tea jam")), "502 the supplier did not answer");
        assert_eq!(totals(&service.database), []);
    });
}

#[test]
fn sigterm_mid_request_rolls_back_before_the_exit() {
    // The child is told by its stdin, since it starts this test afresh.
    let program = || {
        let database = read_to_string(std::io::stdin()).unwrap();
        example::run(database.into())
    };
    in_child(program, |mut child| {
        let directory = tempfile::tempdir().unwrap();
        let database = directory.path().join("shop.db");
        child.write_stdin(database.to_str().unwrap());
        child.close_stdin();
        let address = child.line().replace("listening on ", "").parse().unwrap();
        assert_eq!(answer(order(address, "tea biscuits")), "201 11", "after two retries");

        let client = order(address, "tea slow");
        let rival = Connection::open(&database).unwrap();
        rival.busy_timeout(Duration::ZERO).unwrap();
        while rival.execute_batch("BEGIN IMMEDIATE; ROLLBACK").is_ok() {
            thread::sleep(MILLI);
        }
        child.signal("TERM");

        assert_eq!(answer(client), "503 shutting down");
        let ended = child.wait();
        assert_eq!(ended.stdout, ["stopped with handlers=0 idle=4 rollbacks=1"]);
        assert_eq!((ended.status.code(), &*ended.stderr), (Some(0), ""), "it ends with a value");
        assert_eq!(totals(&database), [Some(11)]);
    });
}
