//! A table whose rows are numbers, as an SVG line plot on logarithmic axes.

use std::fmt::{self, Write};
use std::ops::Range;

use fibrant_bench::table::{Table, is_ratio, rounded};

const COLOURS: [&str; 4] = ["#c2410c", "#334155", "#0e7490", "#94a3b8"];
const ACROSS: Range<f64> = 70.0..520.0;
const UP: Range<f64> = 250.0..40.0;

/// Maps the logarithms of values to pixels.
struct Axis {
    logs: Range<f64>,
    pixels: Range<f64>,
}

impl Axis {
    fn new(values: impl Iterator<Item = f64> + Clone, pixels: Range<f64>) -> Self {
        let logs = values.map(f64::log10);
        let (low, high) = (logs.clone().fold(f64::MAX, f64::min), logs.fold(f64::MIN, f64::max));
        Self { logs: low - 0.15..high + 0.15, pixels }
    }

    fn at(&self, value: f64) -> f64 {
        let part = (value.log10() - self.logs.start) / (self.logs.end - self.logs.start);
        (self.pixels.start + part * (self.pixels.end - self.pixels.start)).round()
    }

    /// One, two and five times each power of ten.
    fn ticks(&self) -> impl Iterator<Item = f64> {
        let all = (-1..10).flat_map(|power| [1.0, 2.0, 5.0].map(|step| step * 10_f64.powi(power)));
        all.filter(|tick| self.logs.contains(&tick.log10()))
    }
}

fn label(svg: &mut String, x: f64, y: f64, anchor: &str, text: &str) -> fmt::Result {
    writeln!(svg, r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>"#)
}

pub fn draw(table: &Table<'_>, across: &str) -> Result<String, fmt::Error> {
    let number = |row: &str| row.replace(',', "").parse::<f64>().ok();
    let (rows, mut columns) = (table.rows(), table.columns());
    columns.retain(|column| !is_ratio(column));
    let line = |column: &&str| -> Vec<_> {
        rows.iter().filter_map(|row| Some((number(row)?, table.value(row, column)?))).collect()
    };
    let lines: Vec<_> = columns.iter().map(line).collect();
    let x = Axis::new(lines.iter().flatten().map(|point| point.0), ACROSS);
    let y = Axis::new(lines.iter().flatten().map(|point| point.1), UP);

    let mut svg = String::new();
    let style = r#"width="660" height="300" font-family="sans-serif" font-size="12""#;
    writeln!(svg, r#"<svg xmlns="http://www.w3.org/2000/svg" {style}>"#)?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    let title = table.unit().trim_end_matches(" (CPU)");
    label(&mut svg, ACROSS.start, 22.0, "start", title)?;
    label(&mut svg, ACROSS.start.midpoint(ACROSS.end), UP.start + 40.0, "middle", across)?;
    for tick in y.ticks() {
        let (height, Range { start, end }) = (y.at(tick), ACROSS);
        writeln!(svg, r##"<path d="M{start} {height}H{end}" stroke="#e2e8f0"/>"##)?;
        label(&mut svg, start - 8.0, height + 4.0, "end", rounded(tick).trim_end_matches(".0"))?;
    }
    for (row, value) in rows.iter().filter_map(|row| Some((row, number(row)?))) {
        label(&mut svg, x.at(value), UP.start + 18.0, "middle", row)?;
    }
    for (index, (column, line)) in columns.iter().zip(&lines).enumerate() {
        let points: Vec<_> =
            line.iter().map(|(a, b)| format!("{},{}", x.at(*a), y.at(*b))).collect();
        let pen =
            format!(r#"fill="none" stroke="{}" stroke-width="2""#, COLOURS[index % COLOURS.len()]);
        writeln!(svg, r#"<polyline points="{}" {pen}/>"#, points.join(" "))?;
        let height = UP.end + 10.0 + 20.0 * index as f64;
        writeln!(svg, r#"<path d="M{} {height}h20" {pen}/>"#, ACROSS.end + 15.0)?;
        label(&mut svg, ACROSS.end + 40.0, height + 4.0, "start", column)?;
    }
    Ok(svg + "</svg>\n")
}
