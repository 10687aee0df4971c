//! Merges saved runs into `docs/performance.md` and its plots.
//!
//! With no arguments it takes the last three runs of `compare` and the last of `count`. It fills in
//! what lies between each `<!-- table: name -->` and the next `<!-- end -->`.

mod plot;

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs, io};

use fibrant_bench::figure::{Figure, Figures, repository, saved_runs};
use fibrant_bench::table::Table;

const RUNS: usize = 3;
const OPENING: &str = "<!-- table: ";
const CLOSING: &str = "<!-- end -->";
/// Each table that is also drawn, and what its rows count.
const PLOTS: [(&str, &str); 4] = [
    ("budget, throughput", "yield budget, in steps"),
    ("budget, latency", "yield budget, in steps"),
    ("size, spawn", "fibers"),
    ("size, ring", "fibers"),
];

fn latest_runs() -> io::Result<Vec<PathBuf>> {
    let mut runs = Vec::new();
    for entry in fs::read_dir(saved_runs())? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.starts_with("compare-") && name.ends_with(".tsv") {
            runs.push(saved_runs().join(name));
        }
    }
    runs.sort();
    runs.drain(..runs.len().saturating_sub(RUNS));
    runs.extend(Some(saved_runs().join("count.tsv")).filter(|path| path.exists()));
    Ok(runs)
}

/// A table that no run has measured is left as it is.
fn fill(page: &str, figures: &[Figure]) -> Result<String, &'static str> {
    let mut parts = page.split(OPENING);
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once(" -->\n").ok_or("a table's marker is not closed")?;
        let (old, rest) = rest.split_once(CLOSING).ok_or("a table has no end marker")?;
        let body = Table::new(name, figures).map(|table| format!("\n{}\n", table.as_markdown()));
        if body.is_none() {
            eprintln!("no run has measured `{name}`");
        }
        filled +=
            &format!("{OPENING}{name} -->\n{}{CLOSING}{rest}", body.as_deref().unwrap_or(old));
    }
    Ok(filled)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut runs: Vec<_> = env::args_os().skip(1).map(PathBuf::from).collect();
    if runs.is_empty() {
        runs = latest_runs().map_err(|error| format!("run `cargo compare` first: {error}"))?;
    }
    let mut figures = Vec::new();
    for run in runs {
        eprintln!("merging {}", run.display());
        figures.extend(Figures::parse(&fs::read_to_string(run)?)?.0);
    }
    let docs = repository().join("docs");
    let page = docs.join("performance.md");
    fs::write(&page, fill(&fs::read_to_string(&page)?, &figures)?)?;
    for (name, across) in PLOTS {
        if let Some(table) = Table::new(name, &figures) {
            let file = format!("performance-{}.svg", name.replace(", ", "-"));
            fs::write(docs.join(file), plot::draw(&table, across)?)?;
        }
    }
    Ok(())
}
