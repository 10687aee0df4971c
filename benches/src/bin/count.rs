//! Instructions, atomic operations and allocations for each core operation, beside tokio's.
//!
//! `count [filter]...` runs itself under callgrind for each row. `count --run group/row side times`
//! is one such run, which is also the thing to give to a profiler.
//!
//! `count --check` fails if a row takes over 5% more instructions than `benches/instructions.tsv` says, and
//! `count --accept` writes that table anew.

use std::convert::Infallible;
use std::error::Error;
use std::process::Command;
use std::{env, fs};

use fibrant_bench::figure::{Figures, Heading, repository, saved_runs};
use fibrant_bench::filter::Filter;
use fibrant_bench::paired::{GROUPS, Group};
use fibrant_bench::table;

type Fallible<T> = Result<T, Box<dyn Error>>;

const TABLE: &str = "benches/instructions.tsv";
const TOLERANCE: f64 = 1.05;
const TIMES: u64 = 4096;
const ALLOCATORS: [&str; 4] = ["malloc", "calloc", "realloc", "posix_memalign"];

/// One worker, so that no thread spins and the counts repeat.
fn run(name: &str, side: &str, times: u64) -> Fallible<()> {
    let (group, row) = name.split_once('/').ok_or("expected `group/row`")?;
    let group = GROUPS.iter().find(|known| known.name == group).ok_or("no such group")?;
    let pair = group.pairs.iter().find(|pair| pair.name == row).ok_or("no such row")?;
    let work = match side {
        "fibrant" => (pair.ours)(times),
        "tokio" => (pair.theirs)(times),
        _ => return Err("the side is `fibrant` or `tokio`".into()),
    };
    if side == "fibrant" && group.is_bundled {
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

/// Each row's name, and fibrant's instructions for it.
fn instructions() -> Fallible<Vec<(String, f64)>> {
    let rows = GROUPS.iter().flat_map(|group| group.pairs.iter().map(move |pair| (group, pair)));
    rows.map(|(group, pair)| {
        let name = format!("{}/{}", group.name, pair.name);
        let [instructions, ..] = per_operation(&name, "fibrant", pair.times(TIMES))?;
        Ok((name, instructions))
    })
    .collect()
}

/// Counts can be compared only for one compiler and one kind of processor.
fn toolchain() -> Fallible<String> {
    let version = Command::new("rustc").arg("--version").output()?.stdout;
    Ok(format!("{} on {}", String::from_utf8(version)?.trim(), env::consts::ARCH))
}

fn accept() -> Fallible<()> {
    let rows = instructions()?.into_iter().map(|(name, count)| format!("{name}\t{count:.0}\n"));
    Ok(fs::write(repository().join(TABLE), toolchain()? + "\n" + &rows.collect::<String>())?)
}

fn check() -> Fallible<()> {
    let table = fs::read_to_string(repository().join(TABLE))?;
    let (made_by, rows) = table.split_once('\n').ok_or("the table is empty")?;
    if made_by != toolchain()? {
        println!("nothing was checked: {TABLE} is for {made_by}, and this is {}", toolchain()?);
        return Ok(());
    }
    let mut risen = Vec::new();
    for (name, count) in instructions()? {
        let row = rows.lines().find_map(|row| row.strip_prefix(&name)?.strip_prefix('\t'));
        let accepted: f64 = row.ok_or(format!("{TABLE} has no row for {name}"))?.parse()?;
        println!("{name}: {count:.0} instructions, {:+.1}%", (count / accepted - 1.0) * 100.0);
        if count > accepted * TOLERANCE {
            risen.push(name);
        }
    }
    if risen.is_empty() {
        return Ok(());
    }
    Err(format!("{risen:?} rose by over 5%; if that is meant, run `cargo count --accept`").into())
}

fn main() -> Fallible<()> {
    fs::create_dir_all(saved_runs())?;
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [option, name, side, times] if option == "--run" => run(name, side, times.parse()?),
        [option] if option == "--check" => check(),
        [option] if option == "--accept" => accept(),
        _ => report(),
    }
}

fn report() -> Fallible<()> {
    let (filter, mut figures) = (Filter::from_args(), Figures::default());
    for Group { name: group, pairs, .. } in GROUPS {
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
