//! A step on Restate, against a step of its own SDK. Both are workflows on the same endpoint.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use fibrant::Runtime;
use fibrant_durable::Workflows;
use fibrant_durable::restate::sdk as restate_sdk;
use restate_sdk::prelude::*;

use crate::{COUNT, count, median, seconds, sum_below};

const STEPS: u64 = 300;
const ROUNDS: usize = 15;

struct Plain;

#[restate_sdk::workflow]
impl Plain {
    #[handler]
    async fn run(&self, context: WorkflowContext<'_>, steps: u64) -> HandlerResult<u64> {
        let mut sum = 0;
        for step in 0..steps {
            sum += context.run(|| async move { Ok(step) }).name("count").await?;
        }
        Ok(sum)
    }
}

fn post(port: &str, path: &str, body: &str) -> String {
    let mut stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
    let request = format!("POST {path} HTTP/1.0\r\nhost: 127.0.0.1\r\n{headers}\r\n\r\n{body}");
    stream.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer[9..].starts_with('2'), "{answer}");
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

pub fn steps() {
    let ports = ["FIBRANT_RESTATE_ADMIN_PORT", "FIBRANT_RESTATE_INGRESS_PORT"].map(std::env::var);
    let [Ok(admin), Ok(ingress)] = ports else { return println!("Restate: run under .ci/restate") };
    // The SDK's handlers run on tokio's workers, so the fibers are put there too.
    let tokio =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    let runtime = Runtime::builder().executor(tokio.handle().clone()).build().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let deployment =
        format!(r#"{{"uri": "http://{}", "force": true}}"#, listener.local_addr().unwrap());
    let endpoint = Workflows::new().add(COUNT, count).on_restate(runtime.handle()).bind(Plain);
    tokio.spawn(endpoint.serve(listener));
    post(&admin, "/deployments", &deployment);

    let step = |service: &str, round: usize| {
        let path = format!("/{service}/{}-{round}/run", std::process::id());
        let run =
            || assert_eq!(post(&ingress, &path, &STEPS.to_string()), sum_below(STEPS).to_string());
        seconds(run) * 1e3 / STEPS as f64
    };
    let rounds: Vec<_> =
        (0..ROUNDS).map(|round| (step("count", round), step("Plain", round))).collect();
    let ratio = median(rounds.iter().map(|(ours, plain)| ours / plain).collect());
    let (ours, plain) = rounds.into_iter().unzip();
    println!(
        "a step on Restate: {:.3} ms, the SDK's {:.3} ms, {ratio:.2} x",
        median(ours),
        median(plain)
    );
}
