//! The figures of one or more runs as Markdown.

use crate::figure::{Figure, median};

/// The figures of one table. Each run gives one for each cell.
#[derive(Debug)]
pub struct Table<'a>(Vec<&'a Figure>);

impl<'a> Table<'a> {
    /// `None` if no run has measured it.
    pub fn new(name: &str, figures: &'a [Figure]) -> Option<Self> {
        let own: Vec<_> = figures.iter().filter(|figure| figure.table == name).collect();
        (!own.is_empty()).then_some(Self(own))
    }

    /// What its numbers count.
    pub fn unit(&self) -> &'a str {
        &self.0[0].unit
    }

    /// In the order of measuring.
    pub fn rows(&self) -> Vec<&'a str> {
        distinct(self.0.iter().map(|figure| figure.row.as_str()))
    }

    /// In the order of measuring, with the ratios last.
    pub fn columns(&self) -> Vec<&'a str> {
        let mut columns = distinct(self.0.iter().map(|figure| figure.column.as_str()));
        columns.sort_by_key(|column| is_ratio(column));
        columns
    }

    /// The median over the runs.
    pub fn value(&self, row: &str, column: &str) -> Option<f64> {
        median(self.runs(row, column).map(|figure| figure.value))
    }

    /// A ratio is given as its range over the runs, and any other figure as its median.
    pub fn as_markdown(&self) -> String {
        let columns = self.columns();
        let mut text = format!("| {} | {} |\n", self.unit(), columns.join(" | "));
        text += &format!("|---|{}\n", "--:|".repeat(columns.len()));
        for row in self.rows() {
            let cell = |column: &&str| self.cell(row, column).unwrap_or_default();
            let cells: Vec<_> = columns.iter().map(cell).collect();
            text += &format!("| {row} | {} |\n", cells.join(" | "));
        }
        text
    }

    fn runs(&self, row: &str, column: &str) -> impl Iterator<Item = &'a Figure> {
        self.0.iter().copied().filter(move |figure| figure.row == row && figure.column == column)
    }

    fn cell(&self, row: &str, column: &str) -> Option<String> {
        if is_ratio(column) {
            let ratios = || self.runs(row, column).map(|figure| figure.value);
            let ends = [ratios().reduce(f64::min)?, ratios().reduce(f64::max)?];
            let [low, high] = ends.map(|ratio| format!("{ratio:.2}"));
            return Some(if low == high { low } else { format!("{low}–{high}") });
        }
        let value = rounded(self.value(row, column)?);
        Some(match median(self.runs(row, column).filter_map(|figure| figure.cpu)) {
            Some(cpu) => format!("{value} ({})", rounded(cpu)),
            None => value,
        })
    }
}

/// Every table, each under its name.
pub fn all_as_markdown(figures: &[Figure]) -> String {
    let names = distinct(figures.iter().map(|figure| figure.table.as_str()));
    let section =
        |name| Some(format!("\n### {name}\n\n{}", Table::new(name, figures)?.as_markdown()));
    names.into_iter().filter_map(section).collect()
}

/// Whether a column compares the others.
pub fn is_ratio(column: &str) -> bool {
    column.split(' ').any(|word| word == "ratio")
}

/// One decimal below a hundred, and commas between thousands.
pub fn rounded(value: f64) -> String {
    if value < 99.95 {
        return format!("{value:.1}");
    }
    let mut digits = format!("{value:.0}");
    for position in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(position, ',');
    }
    digits
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = Vec::new();
    for name in names {
        if !seen.contains(&name) {
            seen.push(name);
        }
    }
    seen
}
