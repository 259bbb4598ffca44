//! Writes to the terminal: results to standard output, and notes and progress to standard error.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use keyfold_measure::{Progress, UPLOADING};
use serde::Serialize;

/// The printer of a command's result, as text or as JSON.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` for a script, or `text` for a person.
    pub(crate) fn print(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { text.to_string() };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Prints `items` as a JSON array, or as a table with a row for each.
    pub(crate) fn list<T: Serialize, const N: usize>(
        self,
        items: &[T],
        heading: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> Result<()> {
        let rows = [heading.map(String::from)].into_iter().chain(items.iter().map(row));
        self.print(&serde_json::json!({ "items": items }), table(&rows.collect::<Vec<_>>()))
    }
}

/// Checks that the path in `--out` can take a file, so that a typo is found before the work.
pub(crate) fn check_out(out: &Path) -> Result<()> {
    let folder = std::path::absolute(out)?.with_file_name("");
    ensure!(folder.is_dir(), "--out: there is no folder {}", folder.display());
    ensure!(out.is_file() || !out.exists(), "--out: {} is not a regular file", out.display());
    Ok(())
}

/// Lines up rows in columns.
pub(crate) fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{:width$}", printable(cell)))
            .collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Escapes control characters, so that text from a client or a server cannot control the terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub(crate) fn time(time: keyfold_api::Time) -> String {
    humantime::format_rfc3339_seconds(time.into()).to_string()
}

/// Prints a line for the user on standard error.
pub(crate) fn note(text: impl Display) {
    // With standard error closed there is nobody to tell.
    drop(writeln!(io::stderr(), "{}", printable(&text.to_string())));
}

/// An error and its causes on one line, without the causes that it already quotes.
pub(crate) fn causes(error: &anyhow::Error) -> String {
    let join = |line: String, cause: String| {
        if line.contains(&cause) { line } else { format!("{line}: {cause}") }
    };
    error.chain().map(ToString::to_string).reduce(join).unwrap_or_default()
}

/// A progress bar that counts items. It shows only on a terminal, and is cleared when dropped.
pub(crate) fn count_bar(label: &'static str, total: u64) -> ProgressBar {
    bar(label, total, "{pos}/{len} {msg}")
}

/// Like [`count_bar`], for the bytes of a transfer.
pub(crate) fn byte_bar(label: &'static str, total: u64) -> ProgressBar {
    bar(label, total, "{bytes}/{total_bytes}, {bytes_per_sec}")
}

/// A line that says what is happening now. A terminal rewrites it in place, and any other output
/// gets a new line at each change.
pub(crate) struct StatusLine {
    spinner: ProgressBar,
    output: Output,
}

impl StatusLine {
    pub(crate) fn new(output: Output) -> Self {
        let style = ProgressStyle::with_template("{spinner} {wide_msg}");
        let spinner = ProgressBar::new_spinner()
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()))
            .with_finish(ProgressFinish::AndClear);
        spinner.enable_steady_tick(Duration::from_millis(120));
        Self { spinner, output }
    }

    pub(crate) fn set(&self, text: &str) {
        let text = printable(text);
        if self.spinner.is_hidden() && self.spinner.message() != text {
            note(&text);
        }
        self.spinner.set_message(text);
    }

    /// Prints a permanent line on standard error.
    pub(crate) fn note(&self, line: &str) {
        self.spinner.suspend(|| note(line));
    }

    /// Prints a permanent line of the result. It fails once nobody reads the output, as after
    /// `head`.
    pub(crate) fn above(&self, line: &str) -> io::Result<()> {
        self.spinner.suspend(|| match self.output.json {
            true => writeln!(io::stderr(), "{}", printable(line)),
            false => writeln!(io::stdout(), "{}", printable(line)),
        })
    }
}

/// The progress bar of a measurement, which is replaced at the start of each stage.
pub(crate) struct StageBar(Mutex<ProgressBar>);

impl StageBar {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(ProgressBar::hidden()))
    }

    fn bar(&self) -> MutexGuard<'_, ProgressBar> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Progress for StageBar {
    fn start(&self, stage: &'static str, total: u64) {
        let mut bar = self.bar();
        bar.finish_and_clear();
        *bar = if stage == UPLOADING { byte_bar(stage, total) } else { count_bar(stage, total) };
    }

    fn set(&self, done: u64) {
        self.bar().set_position(done);
    }

    fn note(&self, text: &str) {
        self.bar().suspend(|| note(text));
    }
}

fn bar(label: &'static str, total: u64, figures: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{prefix}} [{{bar:30}}] {figures}"));
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let bar = ProgressBar::new(total)
        .with_style(style)
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_lines_up_and_keeps_control_characters_as_text() {
        let rows = [["NAME", "NOTE"], ["é", "\u{1b}[2J\n"]].map(|row| row.map(String::from));
        assert_eq!(table(&rows), "NAME  NOTE\né     \\u{1b}[2J\\n");
    }
}
