//! Large bodies, backpressure, lengths and trailers.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Request, Uri};
use axum::routing::{get, post};
use fibrant::sleep;
use fibrant::stream::from_producer;
use fibrant::sync::Ref;
use futures::{Stream, StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use crate::support::{Events, Running, SECOND, app, everywhere, on_virtual_time, stream_of, text};

const CHUNK: usize = 10_000;

/// Chunks that each repeat their own number, and that count how many bytes have been taken.
fn numbered(taken: &Ref<usize>) -> impl Stream<Item = Vec<u8>> + use<> {
    let taken = taken.clone();
    stream::iter(0_usize..).map(move |number| {
        taken.update(|bytes| *bytes += CHUNK);
        vec![number as u8; CHUNK]
    })
}

#[test]
fn a_large_upload_comes_back_whole_while_it_is_being_sent() {
    everywhere(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        let mut client = server.connect(version).await;
        let upload = || numbered(&Ref::new(0)).take(600);
        let request = Request::post("/echo").body(stream_of(upload())).unwrap();
        let response = client.send(request).await.await.unwrap();
        assert!(response.collect().await.unwrap().to_bytes() == upload().concat().await);
        server.stop().await;
    });
}

#[test]
fn a_body_is_made_no_faster_than_the_other_side_reads() {
    on_virtual_time(|version| async move {
        let (downloaded, uploaded) = (Ref::new(0), Ref::new(0));
        let count = downloaded.clone();
        let never_reads = async |body: Body| (std::future::pending::<()>().await, body).0;
        let app = app(&Events::new())
            .route("/down", get(async move || stream_of(numbered(&count))))
            .route("/up", post(never_reads));
        let server = Running::with(app, |server| server.run()).await;
        let (mut reader, mut writer) =
            (server.connect(version).await, server.connect(version).await);
        let _down = reader.get("/down").await;
        let _up =
            writer.send(Request::post("/up").body(stream_of(numbered(&uploaded))).unwrap()).await;

        // Virtual time moves only once both have stalled.
        sleep(SECOND).await;
        for bytes in [downloaded.get(), uploaded.get()] {
            assert!((CHUNK..3 << 20).contains(&bytes), "{bytes}");
        }
        server.stop().await;
    });
}

#[test]
fn trailers_go_both_ways() {
    everywhere(|version| async move {
        let echo = async |body: Body| ([("trailer", "checksum")], body);
        let server = Running::start(app(&Events::new()).route("/trailers", post(echo))).await;
        let mut client = server.connect(version).await;
        let trailers = HeaderMap::from_iter([("checksum".parse().unwrap(), 7.into())]);
        let frames = [Frame::data(Bytes::from("data")), Frame::trailers(trailers.clone())];
        let body = Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>))));
        let request = Request::post("/trailers").header("te", "trailers");
        let request = request.header("trailer", "checksum").body(body).unwrap();

        let body = client.send(request).await.await.unwrap().collect().await.unwrap();
        assert_eq!(body.trailers(), Some(&trailers));
        assert_eq!(body.to_bytes(), "data");
        server.stop().await;
    });
}

#[test]
fn a_known_length_is_sent_and_head_gets_no_body() {
    everywhere(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        let mut client = server.connect(version).await;
        for (request, body) in [(Request::head("/"), ""), (Request::get("/"), "hello")] {
            let response = client.send(request.body(Body::empty()).unwrap()).await.await.unwrap();
            assert_eq!(response.headers()["content-length"], "5");
            assert_eq!(text(response).await, body);
        }
        server.stop().await;
    });
}

#[test]
fn a_body_of_known_length_is_complete_only_once_its_work_has_ended() {
    on_virtual_time(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let handler = async move |uri: Uri| {
            let rows = from_producer(1, async move |out| {
                for row in ["two ", "rows", ""] {
                    out.emit(row).await;
                    sleep(SECOND).await;
                }
                log.push("ended");
                if uri.path() == "/commit" { Ok(()) } else { Err("could not commit") }
            });
            ([("content-length", "8")], Body::from_stream(rows))
        };
        let server = Running::start(app(&events).fallback(handler)).await;
        let mut client = server.connect(version).await;
        assert_eq!(text(client.get("/commit").await).await, "two rows");
        assert_eq!(events.all(), ["ended"]);
        assert!(client.get("/fail").await.collect().await.is_err());
        server.stop().await;
    });
}
