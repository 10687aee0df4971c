//! The whole program, told to stop at random moments while clients come and go.

use std::collections::HashSet;
use std::io::{Write, read_to_string};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use fibrant::sync::Latch;
use futures::future::{join, join_all};
use rusqlite::Connection;
use tokio::time::timeout;

use super::{example, order, wait_for_status};
use crate::child::{Child, in_child};
use crate::fixtures::thread_name;
use crate::support::MILLI;

const STOPS: u64 = 200;
const AT_ONCE: u64 = 4;
const CLIENTS: usize = 8;
/// Its cleanup takes milliseconds. The rest is for a machine that is busy.
const CLEANUP: Duration = Duration::from_secs(5);

/// Each query counts what is wrong.
const CHECKS: [(&str, &str); 5] = [
    ("half-written orders", "SELECT count(*) FROM orders WHERE total IS NULL"),
    ("the sum of the books", "SELECT total(amount) <> 0 FROM entries"),
    ("money left in the till", "SELECT total(amount) <> 0 FROM entries WHERE account = 'till'"),
    ("listeners left", "SELECT count(*) FROM listeners"),
    (
        "orders that are not in the bank",
        "SELECT total(amount) <> (SELECT total(total) FROM orders) FROM entries WHERE account = 'bank'",
    ),
];

/// What the clients saw.
#[derive(Default)]
struct Seen {
    accepted: Vec<String>,
    refused: Vec<String>,
    left_early: usize,
    events: usize,
}

fn either_protocol(rng: &mut Rng) -> reqwest::Client {
    let http = reqwest::Client::builder().no_proxy();
    if rng.bool() { http.http2_prior_knowledge() } else { http }.build().unwrap()
}

async fn listen(
    http: &reqwest::Client,
    address: SocketAddr,
    seen: &Mutex<Seen>,
) -> reqwest::Result<()> {
    let mut response = http.get(format!("http://{address}/sales")).send().await?;
    while response.chunk().await?.is_some() {
        seen.lock().unwrap().events += 1;
    }
    Ok(())
}

/// Orders, listens and gives up at random, until `is_over` opens.
async fn client(address: SocketAddr, mut rng: Rng, is_over: Latch, seen: Arc<Mutex<Seen>>) {
    let http = either_protocol(&mut rng);
    while !is_over.is_open() {
        let (kind, name) = (rng.u8(..10), format!("item{}", rng.u64(..)));
        let items = if kind == 0 { format!("{name} slow") } else { format!("tea {name}") };
        let order = async {
            let request = http.post(format!("http://{address}/orders")).body(items.clone());
            let response = request.send().await?;
            let (status, text) = (response.status().as_u16(), response.text().await?);
            match status {
                201 => seen.lock().unwrap().accepted.push(format!("{items}: {text}")),
                503 if text == "shutting down" => seen.lock().unwrap().refused.push(items.clone()),
                _ => assert_eq!((status, &*text), (503, ""), "only the server's own 503 is left"),
            }
            reqwest::Result::Ok(())
        };
        // The first kinds would never end. Of the others, about half stay for their answer.
        let patience = if kind < 6 { rng.u64(..20_000) } else { u64::MAX };
        let patience = Duration::from_micros(patience);
        let ended = match kind {
            1 | 2 => timeout(patience, listen(&http, address, &seen)).await,
            _ => timeout(patience, order).await,
        };
        match ended {
            Ok(Ok(())) => {}
            Ok(Err(_)) => return,
            Err(_) => seen.lock().unwrap().left_early += 1,
        }
    }
}

/// A request that would keep the server for ever.
fn stalled_upload(address: SocketAddr) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(b"POST /orders HTTP/1.1\r\ncontent-length: 100\r\n\r\ntea").unwrap();
    socket
}

/// The example, and then a check that it has closed its database. Only Linux can list the open files.
fn program() -> ExitCode {
    let database = PathBuf::from(read_to_string(std::io::stdin()).unwrap());
    let code = example::run(database.clone());
    let files = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let mut paths = files.filter_map(|file| file.path().read_link().ok());
    assert!(!paths.any(|path| path == database), "a connection was left open");
    code
}

fn stop_once(mut child: Child, seed: u64) -> Seen {
    let (directory, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
    let database = directory.path().join("shop.db");
    child.write_stdin(database.to_str().unwrap());
    child.close_stdin();
    let address = child.line().replace("listening on ", "").parse().unwrap();
    wait_for_status(address, "handlers=0 ");

    let _stalled = seed.is_multiple_of(10).then(|| stalled_upload(address));
    let (is_over, seen) = (Latch::new(1), Arc::<Mutex<Seen>>::default());
    let clients: Vec<_> =
        (0..CLIENTS).map(|_| client(address, rng.fork(), is_over.clone(), seen.clone())).collect();
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (http, heard) = (either_protocol(&mut rng), Arc::clone(&seen));
    // One more listens to the end.
    let load = async move { join(join_all(clients), listen(&http, address, &heard)).await };
    let load = thread::spawn(move || drop(tokio.block_on(load)));

    // The moment is a random time after a random number of sales, so the load is real on any machine.
    let sales = rng.usize(..13);
    while seen.lock().unwrap().accepted.len() < sales {
        thread::sleep(MILLI);
    }
    thread::sleep(Duration::from_micros(rng.u64(..10_000)));
    // This keeps its transaction open, and the orders behind it waiting, until the shop gives up.
    let _slow = (seed % 10 == 5).then(|| order(address, "slow"));
    child.signal("TERM");
    let start = Instant::now();
    is_over.count_down();
    let ended = child.wait();
    assert!(start.elapsed() < example::GRACE + CLEANUP, "seed {seed}: {:?}", start.elapsed());
    load.join().unwrap();

    assert_eq!((ended.status.code(), &*ended.stderr), (Some(0), ""), "seed {seed}");
    assert!(ended.stdout[0].starts_with("stopped with handlers=0 idle=4 "), "{ended:?}");
    let seen = std::mem::take(&mut *seen.lock().unwrap());
    check_books(&database, &seen, seed);
    seen
}

fn check_books(database: &Path, seen: &Seen, seed: u64) {
    let connection = Connection::open(database).unwrap();
    for (fault, query) in CHECKS {
        let count: u32 = connection.query_row(query, [], |row| row.get(0)).unwrap();
        assert_eq!(count, 0, "seed {seed}: {fault}");
    }
    let column = |query| -> HashSet<String> {
        let mut query = connection.prepare(query).unwrap();
        query.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let (priced, items) =
        (column("SELECT items || ': ' || total FROM orders"), column("SELECT items FROM orders"));
    assert!(seen.accepted.iter().all(|order| priced.contains(order)), "seed {seed}: a lost order");
    assert!(!seen.refused.iter().any(|order| items.contains(order)), "seed {seed}: a false 503");
}

#[test]
fn two_hundred_sigterms_under_load_lose_nothing() {
    let (totals, name) = (Arc::new(Mutex::new([0; 4])), thread_name());
    let round = |seed| {
        let totals = Arc::clone(&totals);
        in_child(program, move |child| {
            let Seen { accepted, refused, left_early, events } = stop_once(child, seed);
            let counts = [accepted.len(), refused.len(), left_early, events];
            totals.lock().unwrap().iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        });
    };
    // A child gets no further than this.
    round(0);
    thread::scope(|threads| {
        for first in 1..=AT_ONCE {
            let rounds = move || (first..STOPS).step_by(AT_ONCE as usize).for_each(round);
            // `in_child` finds the test by the name of its thread.
            thread::Builder::new().name(name.clone()).spawn_scoped(threads, rounds).unwrap();
        }
    });
    let totals = totals.lock().unwrap();
    println!("accepted, refused, left early, events: {totals:?}");
    assert!(!totals.contains(&0), "some kind of load never happened: {totals:?}");
}
