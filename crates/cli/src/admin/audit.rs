//! `keyfold audit`: shows or exports the audit log.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use clap::{Args, Subcommand};
use keyfold_sdk::Admin;

use crate::output::{Output, or_dash, time};

/// The subcommands of `keyfold audit`.
#[derive(Subcommand)]
pub(crate) enum Audit {
    /// Show the log
    List(AuditCursor),
    /// Print the log with one JSON object on each line, to add to a copy of your own
    Export(AuditCursor),
}

/// The flag that says where in the audit log to start reading.
#[derive(Args)]
pub(crate) struct AuditCursor {
    /// Leave out the entries up to this number
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u64,
}

impl Audit {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        let (Self::List(start) | Self::Export(start)) = &self;
        let entries = admin.audit(start.after).await?;
        if matches!(self, Self::Export(_)) && !output.json {
            let mut lines = BufWriter::new(io::stdout().lock());
            for entry in &entries {
                writeln!(lines, "{}", serde_json::to_string(entry)?)?;
            }
            return Ok(lines.flush()?);
        }
        output.list(&entries, ["NUMBER", "TIME", "ACTOR", "ACTION", "SUBJECT", "DETAIL"], |it| {
            [
                it.number.to_string(),
                time(it.at),
                match (&it.person, it.actor_id) {
                    (Some(person), _) => format!("person {} ({})", person.name, person.subject),
                    (None, Some(id)) => format!("{} {id}", it.actor),
                    (None, None) => it.actor.to_string(),
                },
                it.action.clone(),
                it.subject.to_string(),
                or_dash(it.detail.as_ref()),
            ]
        })
    }
}
