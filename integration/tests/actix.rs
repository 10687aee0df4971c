//! `host::local` in an actix-web handler, which is not `Send`.

#![cfg(feature = "tokio")]

#[path = "../../tests/support/watchdog.rs"]
mod watchdog;

use std::cell::RefCell;
use std::future::pending;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use actix_web::{App, HttpRequest, HttpServer, rt, web};
use fibrant::{future, host};

use crate::watchdog::watchdog;

async fn handler(request: HttpRequest, events: web::Data<Sender<String>>) -> &'static str {
    host::local(async move {
        let (path, worker) = (Rc::new(RefCell::new(request.path())), thread::current().id());
        let work = async {
            events.send(format!("began {}", path.borrow())).unwrap();
            if request.path() == "/slow" {
                pending::<()>().await;
            }
            "served"
        };
        let clean_up = async {
            rt::time::sleep(Duration::from_millis(1)).await;
            assert_eq!(thread::current().id(), worker);
            events.send(format!("cleaned up {}", path.borrow())).unwrap();
        };
        future::ensuring(work, clean_up).await
    })
    .await
}

#[test]
fn a_handler_whose_client_leaves_cleans_up_on_its_worker() {
    watchdog(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, (sender, events)) = (listener.local_addr().unwrap(), mpsc::channel());
        let sender: web::Data<Sender<String>> = web::Data::new(sender);
        let app = move || App::new().app_data(sender.clone()).default_service(web::to(handler));
        // By default actix-web lets a handler run on after its client has gone.
        let server = HttpServer::new(app).h1_allow_half_closed(false).workers(1).disable_signals();
        let server = server.listen(listener).unwrap().run();
        let handle = server.handle();
        let serving = thread::spawn(|| rt::System::new().block_on(server));
        let get = |path| {
            let mut socket = TcpStream::connect(address).unwrap();
            write!(socket, "GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n")
                .unwrap();
            socket
        };

        let leaving = get("/slow");
        assert_eq!(events.recv().unwrap(), "began /slow");
        drop(leaving);
        assert_eq!(events.recv().unwrap(), "cleaned up /slow");

        let mut response = String::new();
        get("/quick").read_to_string(&mut response).unwrap();
        assert!(response.ends_with("served"), "{response}");
        assert_eq!(Vec::from_iter(events.try_iter()), ["began /quick", "cleaned up /quick"]);

        futures::executor::block_on(handle.stop(false));
        serving.join().unwrap().unwrap();
    });
}
