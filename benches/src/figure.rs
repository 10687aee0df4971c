//! One measured number, and the files that runs are saved in.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs, io};

/// One cell of one table, in one run.
#[derive(Clone, Debug)]
pub struct Figure {
    /// The table's name, by which `docs/performance.md` asks for it.
    pub table: String,
    /// What the table's numbers count.
    pub unit: String,
    /// The workload.
    pub row: String,
    /// The contender, or a name with "ratio" in it.
    pub column: String,
    /// The number.
    pub value: f64,
    /// The CPU time that goes with a wall time.
    pub cpu: Option<f64>,
}

/// The figures of one run.
#[derive(Debug, Default)]
pub struct Figures(pub Vec<Figure>);

/// A table's name and unit.
#[derive(Clone, Copy, Debug)]
pub struct Heading<'a>(pub &'a str, pub &'a str);

impl Figures {
    /// Adds a figure with no CPU time.
    pub fn add(
        &mut self,
        heading: Heading<'_>,
        row: &str,
        column: &str,
        value: f64,
    ) -> &mut Figure {
        let [table, unit, row, column] = [heading.0, heading.1, row, column].map(str::to_owned);
        let position = self.0.len();
        self.0.push(Figure { table, unit, row, column, value, cpu: None });
        &mut self.0[position]
    }

    /// Reads what `Display` wrote.
    pub fn parse(text: &str) -> io::Result<Self> {
        let parse = |line: &str| {
            let fields: Vec<_> = line.split('\t').map(str::to_owned).collect();
            let [table, unit, row, column, value, cpu] = fields.try_into().ok()?;
            let (value, cpu) = (value.parse().ok()?, cpu.parse().ok());
            Some(Figure { table, unit, row, column, value, cpu })
        };
        let figures = text.lines().map(|line| {
            parse(line).ok_or_else(|| io::Error::other(format!("not a figure: {line}")))
        });
        figures.collect::<Result<_, _>>().map(Self)
    }

    /// Writes `name.tsv` for merging and `name.md` for reading.
    pub fn save(&self, name: &str) -> io::Result<()> {
        let path = saved_runs().join(name);
        fs::create_dir_all(saved_runs())?;
        fs::write(path.with_extension("tsv"), self.to_string())?;
        fs::write(path.with_extension("md"), crate::table::all_as_markdown(&self.0))?;
        eprintln!("saved as target/figures/{name}.tsv and .md");
        Ok(())
    }
}

/// One line of tab-separated fields for each figure.
impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Figure { table, unit, row, column, value, cpu } in &self.0 {
            let cpu = cpu.map_or("-".to_owned(), |cpu| cpu.to_string());
            writeln!(f, "{table}\t{unit}\t{row}\t{column}\t{value}\t{cpu}")?;
        }
        Ok(())
    }
}

/// The root of the repository.
pub fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// Where whole runs are saved.
pub fn saved_runs() -> PathBuf {
    repository().join("target/figures")
}

/// The middle value, or the greater of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// The 99th percentile of `times`, of which there must be some.
pub fn p99(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() * 99 / 100]
}
