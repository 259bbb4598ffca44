//! Shows each check's result as soon as it is known.

use std::fmt::Display;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::output::{Output, printable};

/// The things that are checked, in the order in which they are.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Check {
    KeyFile,
    Name,
    Proxy,
    Connection,
    Certificate,
    Invitation,
    BodyLimit,
    Speed,
    LongPoll,
    Memory,
}

impl Check {
    const LABELS: [(Self, &str); 10] = [
        (Self::KeyFile, "key file"),
        (Self::Name, "name"),
        (Self::Proxy, "proxy"),
        (Self::Connection, "connection"),
        (Self::Certificate, "certificate"),
        (Self::Invitation, "invitation"),
        (Self::BodyLimit, "body limit"),
        (Self::Speed, "speed"),
        (Self::LongPoll, "long poll"),
        (Self::Memory, "memory"),
    ];
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Ok,
    Warning,
    Failed,
    /// An earlier failure keeps it from being tried.
    Skipped,
}

#[derive(Serialize)]
struct Finding {
    check: Check,
    status: Status,
    detail: String,
    /// What to do, or to ask for.
    remedy: Option<String>,
}

pub(super) struct Report {
    output: Output,
    findings: Vec<Finding>,
}

impl Report {
    pub(super) fn new(output: Output) -> Self {
        Self { output, findings: Vec::new() }
    }

    pub(super) fn pass(&mut self, check: Check, detail: impl Display) {
        self.add(check, Status::Ok, detail.to_string(), None);
    }

    pub(super) fn warn(&mut self, check: Check, detail: impl Display, remedy: impl Display) {
        self.add(check, Status::Warning, detail.to_string(), Some(remedy.to_string()));
    }

    pub(super) fn fail(&mut self, check: Check, detail: impl Display, remedy: impl Display) {
        self.add(check, Status::Failed, detail.to_string(), Some(remedy.to_string()));
    }

    /// Prints the whole in JSON, or a last line. It is an error if any check has failed or been skipped.
    pub(super) fn finish(mut self) -> Result<()> {
        self.skip_until(Check::LABELS.len());
        let count = |status| self.findings.iter().filter(|it| it.status == status).count();
        let failed = count(Status::Failed);
        let is_ready = failed + count(Status::Skipped) == 0;
        let summary = if is_ready { "\nThis site is ready." } else { "" };
        let json = serde_json::json!({ "is_ready": is_ready, "checks": self.findings });
        self.output.print(&json, summary)?;
        ensure!(failed == 0, "{failed} of the checks failed");
        ensure!(is_ready, "nothing has failed, but some checks could not be made");
        Ok(())
    }

    fn add(&mut self, check: Check, status: Status, detail: String, remedy: Option<String>) {
        self.skip_until(check as usize);
        if !self.output.json {
            let label = Check::LABELS[check as usize].1;
            let word = match status {
                Status::Ok => "ok",
                Status::Warning => "warning",
                Status::Failed => "FAILED",
                Status::Skipped => "skipped",
            };
            let mut text = format!("{word:8} {label:12} {}", printable(&detail));
            text.extend(remedy.iter().map(|it| format!("\n{:22}{}", "", printable(it))));
            // A closed output is reported when the last line is printed.
            drop(self.output.print(&(), text.trim_end()));
        }
        self.findings.push(Finding { check, status, detail, remedy });
    }

    fn skip_until(&mut self, end: usize) {
        while self.findings.len() < end {
            let (check, _) = Check::LABELS[self.findings.len()];
            self.add(check, Status::Skipped, String::new(), None);
        }
    }
}
