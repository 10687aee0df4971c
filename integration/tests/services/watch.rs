use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fibrant::{Effect, fork};
use futures::{StreamExt, TryStreamExt};

use crate::fixtures::eventually;
use crate::support::{watchdog, workers};

#[path = "../../examples/watch.rs"]
#[expect(dead_code, reason = "its `main` is not called")]
mod example;

/// Whether the kernel has an inotify watch on `directory` for this process.
fn is_watched(directory: &Path) -> bool {
    let inode = format!(" ino:{:x} ", directory.metadata().unwrap().ino());
    let descriptors = fs::read_dir("/proc/self/fdinfo").unwrap().flatten();
    descriptors
        .filter_map(|entry| fs::read_to_string(entry.path()).ok())
        .any(|info| info.lines().any(|line| line.starts_with("inotify") && line.contains(&inode)))
}

/// Runs `test` on a new directory, which must not stay watched.
fn in_directory<F: Future<Output = ()> + Send + 'static>(test: impl FnOnce(PathBuf) -> F) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().to_owned();
    let test = test(path.clone());
    let checked = Effect::<()>::from_future(async move {
        test.await;
        // notify removes it on its own thread.
        eventually(|| !is_watched(&path)).await;
    });
    watchdog(|| workers(1).block_on(checked)).unwrap();
}

#[test]
fn the_effect_gives_the_next_change() {
    in_directory(|directory| async move {
        let change = fork(example::next_change(directory.clone()));
        eventually(|| is_watched(&directory)).await;
        fs::write(directory.join("new"), "").unwrap();
        assert_eq!(change.await.unwrap().paths, [directory.join("new")]);
    });
}

#[test]
fn interrupting_the_effect_removes_the_watch() {
    in_directory(|directory| async move {
        let change = fork(example::next_change(directory.clone()));
        eventually(|| is_watched(&directory)).await;
        assert!(change.interrupt().await.unwrap_err().is_interrupted_only());
    });
}

#[test]
fn the_stream_gives_every_change_in_order() {
    in_directory(|directory| async move {
        let created: Vec<_> = (0..200).map(|number| directory.join(number.to_string())).collect();
        let paths = example::changes(directory.clone()).map_ok(|mut event| event.paths.remove(0));
        let seen = fork(paths.take(created.len()).try_collect::<Vec<_>>());
        eventually(|| is_watched(&directory)).await;
        created.iter().for_each(|path| drop(fs::File::create(path).unwrap()));
        assert_eq!(seen.await.unwrap(), created);
    });
}

#[test]
fn interrupting_the_streams_reader_removes_the_watch() {
    in_directory(|directory| async move {
        let reader = fork(example::changes(directory.clone()).try_collect::<Vec<_>>());
        eventually(|| is_watched(&directory)).await;
        assert!(reader.interrupt().await.unwrap_err().is_interrupted_only());
    });
}

#[test]
fn a_missing_directory_is_an_error() {
    in_directory(|directory| async move {
        let missing = directory.join("missing");
        let from_stream = example::changes(missing.clone()).try_next().await.unwrap_err();
        for error in [from_stream, example::report(missing).await.unwrap_err()] {
            assert!(matches!(error.kind, notify::ErrorKind::PathNotFound), "{error}");
        }
    });
}
