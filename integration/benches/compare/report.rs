//! The figures as Markdown tables.

use crate::suite::Figure;

/// Those that the ratio is taken against. The others are baselines.
const RIVALS: [&str; 4] = ["tokio", "smol", "id_effect", "1 worker"];

/// The figures of one table.
pub struct Table<'a>(Vec<&'a Figure>);

impl<'a> Table<'a> {
    pub fn new(name: &str, figures: &'a [Figure]) -> Self {
        Self(figures.iter().filter(|figure| figure.table == name).collect())
    }

    pub fn workloads(&self) -> Vec<&'a str> {
        distinct(self.0.iter().map(|figure| figure.workload.as_str()))
    }

    pub fn nanos(&self, workload: &str, contender: &str) -> Option<f64> {
        let found = self.0.iter().find(|f| f.workload == workload && f.contender == contender);
        found.map(|figure| figure.nanos)
    }

    /// How many times faster fibrant is than its fastest rival.
    fn ratio(&self, workload: &str) -> Option<f64> {
        let best = RIVALS.iter().filter_map(|rival| self.nanos(workload, rival)).reduce(f64::min);
        Some(best? / self.nanos(workload, "fibrant")?)
    }

    fn print(&self) {
        let contenders = distinct(self.0.iter().map(|figure| figure.contender));
        println!("| ns per operation | {} | ratio |", contenders.join(" | "));
        println!("|---|{}", "--:|".repeat(contenders.len() + 1));
        for workload in self.workloads() {
            let cell =
                |contender: &&str| self.nanos(workload, contender).map_or(String::new(), rounded);
            let cells: Vec<_> = contenders.iter().map(cell).collect();
            let ratio = self.ratio(workload).map_or(String::new(), |ratio| format!("{ratio:.2}"));
            println!("| {workload} | {} | {ratio} |", cells.join(" | "));
        }
    }

    /// The two sizes of `spawn` count as one workload.
    fn geometric_mean(&self) -> Option<f64> {
        let weight = |workload: &str| if workload.starts_with("spawn") { 0.5 } else { 1.0 };
        let workloads = self.workloads();
        let logs: Option<f64> =
            workloads.iter().map(|w| Some(weight(w) * self.ratio(w)?.ln())).sum();
        Some((logs? / workloads.iter().map(|w| weight(w)).sum::<f64>()).exp())
    }
}

pub fn print(figures: &[Figure]) {
    for name in distinct(figures.iter().map(|figure| figure.table.as_str())) {
        let table = Table::new(name, figures);
        println!("\n### {name}\n");
        table.print();
        if let Some(mean) = table.geometric_mean().filter(|_| name.starts_with("scheduling")) {
            println!("\nGeometric mean of the ratios: {mean:.2}");
        }
    }
}

fn rounded(nanos: f64) -> String {
    format!("{nanos:.*}", usize::from(nanos < 100.0))
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    names.fold(Vec::new(), |mut seen, name| {
        if !seen.contains(&name) {
            seen.push(name);
        }
        seen
    })
}
