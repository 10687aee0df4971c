//! An HTTP client and server on the bundled executor.

use axum::Router;
use axum::routing::get;
use fibrant::{Effect, Runtime, fork};
use tokio::net::TcpListener;

use crate::support::watchdog;

#[test]
fn reqwest_works_in_fibers() {
    let pages = watchdog(|| {
        let runtime = Runtime::builder().workers(2).enable_tokio().build().unwrap();
        runtime.block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let url = format!("http://{}/", listener.local_addr()?);
            fork(axum::serve(listener, Router::new().route("/", get("hello"))).into_future());
            let client = reqwest::Client::builder().no_proxy().build()?;
            let pages = Effect::for_each_par(0..8, move |_| {
                let request = client.get(&url);
                async { request.send().await?.text().await }
            });
            anyhow::Ok(pages.await?)
        })
    });
    assert_eq!(pages.unwrap(), ["hello"; 8]);
}
