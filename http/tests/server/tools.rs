//! curl and h2load, which `.ci/http` installs.

use std::process::Command;

use fibrant::Effect;

use crate::support::{Events, Running, Version, app, on_threads};

/// Runs `program`, and gives its exit code and its output.
async fn run(program: &'static str, arguments: &[&str]) -> (Option<i32>, String) {
    let mut command = Command::new(program);
    command.args(arguments);
    let output = Effect::blocking(move |_| command.output()).await;
    let output = output.unwrap_or_else(|error| panic!("{program}: {error}; run .ci/http"));
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

async fn curl(version: Version, arguments: &[&str]) -> (Option<i32>, String) {
    let protocol = if version == Version::Http2 { "--http2-prior-knowledge" } else { "--http1.1" };
    run("curl", &[&["--silent", "--noproxy", "*", protocol], arguments].concat()).await
}

#[test]
#[ignore = "needs curl; run .ci/http"]
fn curl_downloads_uploads_and_leaves() {
    on_threads(|version| async move {
        let events = Events::new();
        let server = Running::start(app(&events)).await;
        let hello = curl(version, &["--write-out", " %{http_version}", &server.url("/")]).await;
        let expected = if version == Version::Http2 { "hello 2" } else { "hello 1.1" };
        assert_eq!(hello, (Some(0), expected.to_owned()));

        let (file, upload) =
            (tempfile::NamedTempFile::new().unwrap(), "0123456789".repeat(300_000));
        std::fs::write(&file, &upload).unwrap();
        let data = format!("@{}", file.path().display());
        let echo = curl(version, &["--data-binary", &data, &server.url("/echo")]).await;
        assert!(echo == (Some(0), upload));

        // It leaves in mid-body, when it cannot write what it has received.
        let left = curl(version, &["--output", "/dev/full", &server.url("/endless")]).await;
        assert_eq!(left.0, Some(23));
        server.stop().await;
        assert_eq!(events.all(), ["entered", "cleaned up"]);
    });
}

#[test]
#[ignore = "needs curl; run .ci/http"]
fn curl_gets_a_503_when_the_grace_ends() {
    on_threads(|version| async move {
        let events = Events::new();
        let grace = std::time::Duration::ZERO;
        let server = Running::with(app(&events), |server| server.grace(grace).run()).await;
        let arguments = ["--write-out", "%{http_code}", &server.url("/hang")];
        let stop = async {
            events.wait_for("entered").await;
            server.stop().await;
        };
        assert_eq!(futures::join!(curl(version, &arguments), stop).0, (Some(0), "503".to_owned()));
    });
}

#[test]
#[ignore = "needs h2load; run .ci/http"]
fn h2load_has_every_request_answered() {
    on_threads(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        let url = server.url("/");
        // On HTTP/2 it keeps each connection at its limit of streams. On HTTP/1 it pipelines.
        let load: &[&str] = if version == Version::Http2 { &["-m300"] } else { &["--h1", "-m8"] };
        let (code, report) = run("h2load", &[&["-n4000", "-c4", &url], load].concat()).await;
        assert!(code == Some(0) && report.contains("status codes: 4000 2xx"), "{report}");
        server.stop().await;
    });
}
