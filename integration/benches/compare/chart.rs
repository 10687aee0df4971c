//! One table as an SVG bar chart.

use std::fmt::{self, Write};

use crate::report::Table;

const CONTENDERS: [(&str, &str); 3] =
    [("fibrant", "#c2410c"), ("tokio", "#334155"), ("smol", "#94a3b8")];
const LEFT: f64 = 110.0;
const LONGEST_BAR: f64 = 480.0;
const TOP: usize = 60;
const BAR: usize = 13;
const ROW: usize = 3 * BAR + 12;

/// Each workload has a scale of its own, on which its slowest bar is the full width.
pub fn draw(title: &str, table: &Table<'_>) -> Result<String, fmt::Error> {
    let workloads = table.workloads();
    let (mut svg, height) = (String::new(), TOP + ROW * workloads.len());
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="660" height="{height}" font-family="sans-serif" font-size="12">"#
    )?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(svg, r#"<text x="{LEFT}" y="20" font-size="14">{title}</text>"#)?;
    for (index, (contender, colour)) in CONTENDERS.iter().enumerate() {
        let x = LEFT + 90.0 * index as f64;
        writeln!(svg, r#"<rect x="{x}" y="32" width="12" height="12" fill="{colour}"/>"#)?;
        writeln!(svg, r#"<text x="{}" y="42">{contender}</text>"#, x + 17.0)?;
    }
    for (row, workload) in workloads.iter().enumerate() {
        let top = TOP + row * ROW;
        let times =
            CONTENDERS.map(|(contender, _)| table.nanos(workload, contender).unwrap_or(0.0));
        let slowest = times.into_iter().fold(0.0, f64::max);
        writeln!(
            svg,
            r#"<text x="{}" y="{}" text-anchor="end">{workload}</text>"#,
            LEFT - 8.0,
            top + 23
        )?;
        for (index, (nanos, (_, colour))) in times.iter().zip(CONTENDERS).enumerate() {
            let (y, width) = (top + index * BAR, (LONGEST_BAR * nanos / slowest).round());
            writeln!(
                svg,
                r#"<rect x="{LEFT}" y="{y}" width="{width}" height="{}" fill="{colour}"/>"#,
                BAR - 1
            )?;
            writeln!(
                svg,
                r#"<text x="{}" y="{}" font-size="10">{nanos:.0}</text>"#,
                LEFT + width + 4.0,
                y + 10
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
