//! Counts the lines under a directory, with a fiber for each file.
//!
//! `cargo run --release --example quickstart [DIR]`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs, io, thread};

use fibrant::sync::Ref;
use fibrant::{Effect, Registration, Runtime, fork, sleep, yield_now};

/// Stands for a library with a callback API: it calls back from a thread of its own.
#[derive(Clone)]
struct Reader(mpsc::Sender<(PathBuf, OnRead)>);

type OnRead = Box<dyn FnOnce(io::Result<Vec<u8>>) + Send>;

impl Reader {
    fn start() -> Self {
        let (requests, queue) = mpsc::channel::<(PathBuf, OnRead)>();
        thread::spawn(|| queue.into_iter().for_each(|(file, on_read)| on_read(fs::read(file))));
        Self(requests)
    }

    fn read(&self, file: PathBuf, on_read: OnRead) {
        self.0.send((file, on_read)).expect("the thread runs while there is a reader");
    }
}

/// Wraps that API as an effect.
fn count_newlines(reader: Reader, file: PathBuf) -> Effect<usize, String> {
    Effect::async_interrupt(move |callback| {
        let path = file.clone();
        let on_read = move |bytes: io::Result<Vec<u8>>| {
            let count = bytes.map(|bytes| bytes.iter().filter(|&&byte| byte == b'\n').count());
            // After an interruption, nobody wants the count.
            let _ = callback.complete(count.map_err(|error| unreadable(&path, &error)));
        };
        reader.read(file, Box::new(on_read));
        Registration::None
    })
}

/// Reports until it is interrupted. Its finalizer may await, and always runs.
fn progress(lines: Ref<usize>) -> Effect<()> {
    let total = lines.clone();
    Effect::new(async move {
        loop {
            sleep(Duration::from_millis(200)).await;
            eprintln!("{} lines so far", lines.get());
        }
    })
    .ensuring(async move {
        yield_now().await;
        println!("{} lines counted", total.get());
        Ok(())
    })
}

/// Ordinary async code. The first unreadable file stops every other fiber, the reporter too.
async fn count_lines(dir: PathBuf) -> Result<(), String> {
    let files = Effect::blocking(move |_| files_under(&dir)).await?;
    println!("{} files", files.len());

    let (reader, lines) = (Reader::start(), Ref::new(0));
    let reporter = fork(progress(lines.clone()));
    Effect::for_each_par(files, move |file| {
        let lines = lines.clone();
        count_newlines(reader.clone(), file).map(move |count| lines.update(|lines| *lines += count))
    })
    .await?;
    let _ = reporter.interrupt().await;
    Ok(())
}

/// Symbolic links are not followed.
fn files_under(dir: &Path) -> Result<Vec<PathBuf>, String> {
    let complain = |error| unreadable(dir, &error);
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).map_err(complain)? {
        let entry = entry.map_err(complain)?;
        match entry.file_type().map_err(complain)? {
            kind if kind.is_dir() => files.extend(files_under(&entry.path())?),
            kind if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    Ok(files)
}

fn unreadable(path: &Path, error: &io::Error) -> String {
    format!("cannot read {}: {error}", path.display())
}

fn main() -> io::Result<ExitCode> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let dir = env::args_os().nth(1).map_or_else(default, PathBuf::from);
    let Err(cause) = Runtime::new()?.block_on(count_lines(dir)) else {
        return Ok(ExitCode::SUCCESS);
    };
    eprintln!("error: {}", cause.failure().unwrap_or(&cause.to_string()));
    Ok(ExitCode::FAILURE)
}
