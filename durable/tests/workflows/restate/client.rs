//! Restate's HTTP API, over loopback.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use fibrant::{Cause, Exit};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub fn setting(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set: run these through .ci/restate"))
}

/// HTTP/1.0, so that the answer is not chunked.
pub fn request(port: u16, head: &str, body: &str) -> io::Result<(u16, Value)> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    let kind = if body.is_empty() { "" } else { "content-type: application/json\r\n" };
    let headers = format!("host: 127.0.0.1\r\naccept: application/json\r\n{kind}");
    let text = format!("{head} HTTP/1.0\r\n{headers}content-length: {}\r\n\r\n{body}", body.len());
    stream.write_all(text.as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((head[9..12].parse().unwrap(), serde_json::from_str(body).unwrap_or_else(|_| body.into())))
}

/// For what the server has no event for. The watchdog ends it.
pub fn eventually<T>(mut look: impl FnMut() -> Option<T>) -> T {
    loop {
        match look() {
            Some(found) => return found,
            None => std::thread::sleep(Duration::from_millis(25)),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Server {
    pub admin: u16,
    pub ingress: u16,
}

impl Server {
    pub fn from_environment() -> Self {
        let port = |name| setting(name).parse().unwrap();
        Self {
            admin: port("FIBRANT_RESTATE_ADMIN_PORT"),
            ingress: port("FIBRANT_RESTATE_INGRESS_PORT"),
        }
    }

    pub fn try_register(&self, port: u16) -> (u16, Value) {
        let body = json!({ "uri": format!("http://127.0.0.1:{port}"), "force": true });
        request(self.admin, "POST /deployments", &body.to_string()).unwrap()
    }

    pub fn register(&self, port: u16) {
        let (status, answer) = self.try_register(port);
        assert!(status < 300, "{answer}");
    }

    /// Tries again while the server says that it is not ready, which only idempotent requests may.
    pub fn ingress(&self, head: &str, body: &str) -> (u16, Value) {
        let is_settled = |(status, _): &(u16, Value)| *status != 503;
        eventually(|| Some(request(self.ingress, head, body).unwrap()).filter(is_settled))
    }

    /// Gives the invocation's id.
    pub fn start(&self, name: &str, id: &str, input: &impl Serialize) -> String {
        let (status, answer) =
            self.ingress(&format!("POST /{name}/{id}/run/send"), &json!(input).to_string());
        assert!(status < 300, "{answer}");
        answer["invocationId"].as_str().unwrap().to_owned()
    }

    pub fn try_signal(&self, name: &str, id: &str, signal: &str, value: u32) -> (u16, Value) {
        let body = json!({ "name": signal, "value": value }).to_string();
        request(self.ingress, &format!("POST /{name}/{id}/signal"), &body).unwrap()
    }

    pub fn signal(&self, name: &str, id: &str, signal: &str, value: u32) {
        assert_eq!(self.try_signal(name, id, signal, value), (200, Value::Null));
    }

    pub fn attach(&self, name: &str, id: &str) -> (u16, Value) {
        self.ingress(&format!("GET /restate/workflow/{name}/{id}/attach"), "")
    }

    pub fn result<O: DeserializeOwned, E: DeserializeOwned>(
        &self,
        name: &str,
        id: &str,
    ) -> Exit<O, E> {
        let (status, answer) = self.attach(name, id);
        let message = answer["message"].as_str().unwrap_or_default();
        match status {
            200 => Ok(serde_json::from_value(answer).unwrap()),
            409 => Err(Cause::interrupt()),
            422 => Err(Cause::fail(serde_json::from_str(message).unwrap())),
            500 => Err(Cause::die(message)),
            _ => panic!("{status}: {answer}"),
        }
    }

    /// `cancel`, `kill`, `pause` or `resume`. The invocation may have finished.
    pub fn control(&self, invocation: &str, verb: &str) {
        let (status, answer) =
            request(self.admin, &format!("PATCH /invocations/{invocation}/{verb}"), "").unwrap();
        assert!(status < 300 || status == 409, "{status}: {answer}");
    }

    pub fn query(&self, sql: &str) -> Vec<Value> {
        let (_, answer) =
            request(self.admin, "POST /query", &json!({ "query": sql }).to_string()).unwrap();
        answer["rows"].as_array().unwrap_or_else(|| panic!("{answer}")).clone()
    }

    /// The invocation that `caller` has called.
    pub fn callee_of(&self, caller: &str) -> String {
        let sql = format!("SELECT id FROM sys_invocation WHERE invoked_by_id = '{caller}'");
        eventually(|| Some(self.query(&sql).first()?["id"].as_str()?.to_owned()))
    }

    /// The kind and name of each command in an invocation's journal.
    pub fn commands(&self, invocation: &str) -> Vec<String> {
        let sql = format!(
            "SELECT entry_type, name FROM sys_journal WHERE id = '{invocation}' ORDER BY index"
        );
        let describe = |row: &Value| {
            let kind = row["entry_type"].as_str()?.strip_prefix("Command: ")?;
            Some(format!("{kind} {}", row["name"].as_str().unwrap_or_default()).trim().to_owned())
        };
        self.query(&sql).iter().filter_map(describe).collect()
    }

    /// Waits until a column of `sys_invocation` holds `phrase`, and gives it.
    pub fn await_column(&self, invocation: &str, column: &str, phrase: &str) -> String {
        let query = json!({ "query": format!("SELECT {column} FROM sys_invocation WHERE id = '{invocation}'") });
        eventually(|| {
            let (status, answer) = request(self.admin, "POST /query", &query.to_string()).unwrap();
            assert_eq!(status, 200, "{answer}");
            answer["rows"][0][column]
                .as_str()
                .filter(|text| text.contains(phrase))
                .map(str::to_owned)
        })
    }
}
