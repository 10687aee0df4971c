//! Instructions, atomic operations and allocations for each core operation, beside tokio's.
//!
//! `count [filter]...` runs itself under callgrind for each row. `count --run group/row side times`
//! is one such run, which is also the thing to give to a profiler.

use std::convert::Infallible;
use std::error::Error;
use std::process::Command;
use std::{env, fs};

use fibrant_bench::figure::{Figures, Heading, saved_runs};
use fibrant_bench::filter::Filter;
use fibrant_bench::paired::{BORROWING, IN_A_FIBER, IN_A_TOKIO_TASK, Pair};
use fibrant_bench::table;

type Fallible<T> = Result<T, Box<dyn Error>>;

const ON_TOKIO: &str = "tokio task";
const GROUPS: [(&str, &[Pair]); 3] =
    [("fiber", IN_A_FIBER), ("borrowing", BORROWING), (ON_TOKIO, IN_A_TOKIO_TASK)];
const TIMES: u64 = 4096;
const ALLOCATORS: [&str; 4] = ["malloc", "calloc", "realloc", "posix_memalign"];

/// One worker, so that no thread spins and the counts repeat.
fn run(name: &str, side: &str, times: u64) -> Fallible<()> {
    let (group, row) = name.split_once('/').ok_or("expected `group/row`")?;
    let (_, pairs) = GROUPS.iter().find(|(name, _)| *name == group).ok_or("no such group")?;
    let pair = pairs.iter().find(|pair| pair.name == row).ok_or("no such row")?;
    let work = match side {
        "fibrant" => (pair.ours)(times),
        "tokio" => (pair.theirs)(times),
        _ => return Err("the side is `fibrant` or `tokio`".into()),
    };
    if side == "fibrant" && group != ON_TOKIO {
        fibrant::Runtime::builder().workers(1).build()?.block_on(async {
            work.await;
            Ok::<_, Infallible>(())
        })?;
    } else {
        let mut tokio = tokio::runtime::Builder::new_multi_thread();
        let tokio = tokio.worker_threads(1).enable_time().build()?;
        tokio.block_on(tokio.spawn(work))?;
    }
    Ok(())
}

/// The instructions, atomic operations and allocations of a whole run.
fn totals(name: &str, side: &str, times: u64) -> Fallible<[f64; 3]> {
    let path = saved_runs().join(format!("callgrind.{side}.out"));
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--collect-bus=yes", "--compress-strings=no"])
        .arg(format!("--callgrind-out-file={}", path.display()))
        .arg(env::current_exe()?)
        .args(["--run", name, side, &times.to_string()])
        .output()
        .map_err(|error| format!("could not run valgrind: {error}"))?;
    if !output.status.success() {
        return Err(format!("{name} failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    let profile = fs::read_to_string(path)?;
    let summary = profile.lines().find_map(|line| line.strip_prefix("summary: "));
    let (instructions, atomics) =
        summary.and_then(|line| line.split_once(' ')).ok_or("no summary")?;
    Ok([instructions.parse()?, atomics.parse()?, allocations(&profile)])
}

/// Each `cfn=` line names a function that was called, and the next says how often.
fn allocations(profile: &str) -> f64 {
    let calls = profile.lines().zip(profile.lines().skip(1)).filter_map(|(line, next)| {
        line.strip_prefix("cfn=").filter(|function| ALLOCATORS.contains(function))?;
        next.strip_prefix("calls=")?.split(' ').next()?.parse::<f64>().ok()
    });
    calls.sum()
}

/// The difference between a short run and a long one leaves out starting and stopping.
fn per_operation(name: &str, side: &str, times: u64) -> Fallible<[f64; 3]> {
    let (short, long) = (totals(name, side, times)?, totals(name, side, 2 * times)?);
    Ok(std::array::from_fn(|index| (long[index] - short[index]).max(0.0) / times as f64))
}

fn main() -> Fallible<()> {
    if let [_, option, name, side, times] = &env::args().collect::<Vec<_>>()[..]
        && option == "--run"
    {
        return run(name, side, times.parse()?);
    }
    fs::create_dir_all(saved_runs())?;
    let (filter, mut figures) = (Filter::from_args(), Figures::default());
    for (group, pairs) in GROUPS {
        for pair in pairs.iter().filter(|pair| filter.wants(group, pair.name)) {
            let (name, times) = (format!("{group}/{}", pair.name), pair.times(TIMES));
            eprintln!("{name}");
            let ours = per_operation(&name, "fibrant", times)?;
            let theirs = per_operation(&name, "tokio", times)?;
            let heading = Heading(&format!("counts, {group}"), "for each operation");
            for (index, what) in ["instructions", "atomics", "allocations"].iter().enumerate() {
                figures.add(heading, pair.name, what, ours[index]);
                figures.add(heading, pair.name, &format!("tokio's {what}"), theirs[index]);
            }
        }
    }
    print!("{}", table::all_as_markdown(&figures.0));
    if filter.is_empty() {
        figures.save("count")?;
    }
    Ok(())
}
