//! A job with a temporary file and a child process. When it times out, the process is killed and
//! reaped, and then the file is removed.

use std::io::{self, Read};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fs};

use fibrant::channel::{self, Sender};
use fibrant::{Effect, Lease, Runtime, Scope, sleep};

/// With this argument the program plays the child, which hangs until its input is closed.
const AS_CHILD: &str = "--child";

#[derive(Debug)]
enum Released {
    Process(ExitStatus),
    File,
}

fn temporary_file(
    scope: &Scope,
    path: PathBuf,
    log: Sender<Released>,
) -> Effect<Lease<PathBuf>, io::Error> {
    let create = Effect::blocking(|_| fs::File::create_new(&path).map(|_| path));
    scope.acquire(create, |path, outcome| {
        Effect::blocking(move |_| {
            fs::remove_file(path)?;
            println!("removed the file ({outcome:?})");
            log.try_send(Released::File).map_err(io::Error::other)
        })
    })
}

fn process(
    scope: &Scope,
    output: PathBuf,
    log: Sender<Released>,
) -> Effect<Lease<Child>, io::Error> {
    let spawn = Effect::blocking(|_| {
        let mut command = Command::new(env::current_exe()?);
        command.arg(AS_CHILD).stdin(Stdio::piped()).stdout(fs::File::create(output)?).spawn()
    });
    scope.acquire(spawn, |mut child, _| {
        Effect::blocking(move |_| {
            child.kill()?;
            let status = child.wait()?;
            println!("reaped the child ({status})");
            log.try_send(Released::Process(status)).map_err(io::Error::other)
        })
    })
}

/// Gives the child `limit` to end. The scope releases in reverse order, however the job ends.
fn job(path: PathBuf, limit: Duration, log: Sender<Released>) -> Effect<ExitStatus, io::Error> {
    Effect::scoped(move |scope| async move {
        let output = temporary_file(&scope, path, log.clone()).await?;
        let mut child = process(&scope, output.clone(), log).await?;
        let ended = Effect::new(async move {
            loop {
                if let Some(status) = child.try_wait()? {
                    return Ok(status);
                }
                sleep(Duration::from_millis(10)).await;
            }
        });
        ended.timeout_fail(limit, || io::ErrorKind::TimedOut.into()).await
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if env::args().any(|argument| argument == AS_CHILD) {
        io::stdin().read_to_end(&mut Vec::new())?;
        return Ok(());
    }
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("output");
    let (log, released) = channel::unbounded();

    let exit = Runtime::new()?.block_on(job(path.clone(), Duration::from_millis(200), log));

    assert_eq!(exit.unwrap_err().failure().map(io::Error::kind), Some(io::ErrorKind::TimedOut));
    assert!(matches!(released.try_recv(), Ok(Released::Process(status)) if !status.success()));
    assert!(matches!(released.try_recv(), Ok(Released::File)));
    assert!(!path.exists());
    Ok(())
}
