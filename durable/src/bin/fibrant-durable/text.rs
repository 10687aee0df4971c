//! Text that is safe on a terminal, and tables of it.
//!
//! Ids, names, values and messages come from users of the workflows. Printed as they are, they could move
//! the cursor, forge a row or reverse the text around them.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

fn is_unsafe(letter: char) -> bool {
    // The ranges are the marks of direction, and the separators of lines and paragraphs.
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_unsafe(letter) {
            safe.extend(letter.escape_default());
        } else {
            safe.push(letter);
        }
    }
    safe
}

/// One line of JSON. serde_json itself escapes only the controls below a space.
pub fn json(value: &impl Serialize) -> String {
    let mut safe = String::new();
    for letter in serde_json::to_string(value).expect("all keys are strings").chars() {
        match letter {
            // Only between the tokens of a stored value.
            '\n' | '\r' | '\t' => safe.push(' '),
            _ if is_unsafe(letter) => _ = write!(safe, "\\u{:04x}", u32::from(letter)),
            _ => safe.push(letter),
        }
    }
    safe
}

/// Escapes `text`, and cuts it to about this many columns.
pub fn shorten(text: &str, columns: usize) -> String {
    // A payload can have megabytes, and letters can have no width.
    let mut letters = text.chars();
    let start = escape(&letters.by_ref().take(4 * columns).collect::<String>());
    if start.width() <= columns && letters.next().is_none() {
        return start;
    }
    let mut width = 0;
    let fits = |letter: &char| {
        width += letter.width().unwrap_or(0);
        width < columns
    };
    start.chars().take_while(fits).chain(['…']).collect()
}

/// Escapes the cells, and lines them up.
pub fn table<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    let rows: Vec<_> = rows.iter().map(|row| row.each_ref().map(|cell| escape(cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let pad =
            |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - cell.width());
        row.iter().zip(widths).map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// RFC 3339, in UTC. That form has no year after 9999, which a sleep can reach.
pub fn date(time: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_millis(253_402_300_799_999);
    humantime::format_rfc3339_millis(time.clamp(SystemTime::UNIX_EPOCH, last)).to_string()
}

/// The time from one to the other, in its two largest units. It is zero if a clock was set back.
pub fn span(from: SystemTime, to: SystemTime) -> String {
    let span = to.duration_since(from).unwrap_or_default();
    match span.as_secs() {
        0 => format!("{}ms", span.as_millis()),
        seconds @ ..60 => format!("{seconds}.{}s", span.subsec_millis() / 100),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_letters_line_up_and_are_cut_by_their_width() {
        let rows = [["東京", "a"], ["Rome!", "b"]].map(|row| row.map(str::to_owned));
        assert_eq!(table(&rows), ["東京   a", "Rome!  b"]);
        assert_eq!([shorten("東京東京", 8), shorten("東京東京", 6)], ["東京東京", "東京…"]);
    }

    #[test]
    fn a_span_has_its_two_largest_units() {
        let start = SystemTime::UNIX_EPOCH;
        let spans = [999, 59_999, 61_000, 3_660_000, 90_000_000]
            .map(|millis| span(start, start + Duration::from_millis(millis)));
        assert_eq!(spans, ["999ms", "59.9s", "1m01s", "1h01m", "1d01h"]);
    }
}
