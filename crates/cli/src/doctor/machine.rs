//! Checks the site's key file and its memory.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use indicatif::DecimalBytes;
use keyfold_api::SiteNeeds;
use keyfold_config::config_folder;
use keyfold_sdk::KeyFile;
use sysinfo::System;

use super::report::{Check, Report};
use crate::output::causes;

/// The site's own copy of the model, and the two that a client holds in a round.
const MODEL_COPIES: u64 = 3;
const CLIENT_BYTES: u64 = 40_000_000;

/// Returns the keys if the file is there already. It never creates them.
pub(super) fn check_key_file(report: &mut Report, named: Option<PathBuf>) -> Option<KeyFile> {
    if let Some(path) = named.as_ref().filter(|path| path.exists()) {
        let keys = KeyFile::existing(path);
        match &keys {
            Ok(_) => report.pass(Check::KeyFile, format_args!("{} opens", path.display())),
            Err(error) => report.fail(
                Check::KeyFile,
                error,
                "The file must belong to the account that runs the client, and be closed to others. \
                 If it is damaged, ask IT for its backup.",
            ),
        }
        return keys.ok();
    }
    match try_new_keys(named) {
        Ok(folder) => {
            report
                .pass(Check::KeyFile, format_args!("new keys can be kept in {}", folder.display()));
        }
        Err(error) => report.fail(
            Check::KeyFile,
            causes(&error),
            "Ask IT for a lasting folder that only this account can read and write, and name a \
             key file in it.",
        ),
    }
    None
}

/// Writes and reads throwaway keys near the real ones, since some drives cannot keep a file private.
fn try_new_keys(named: Option<PathBuf>) -> Result<PathBuf> {
    let folder = match named {
        Some(file) => std::path::absolute(file)?.parent().context("it names no file")?.into(),
        None => config_folder()?.join("keys"),
    };
    let nearest = folder.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    let cannot = || format!("no keys can be kept in {}", folder.display());
    let trial = tempfile::tempdir_in(nearest).with_context(cannot)?;
    KeyFile::open(trial.path().join("trial.key")).with_context(cannot)?;
    Ok(folder)
}

pub(super) fn check_memory(report: &mut Report, needs: Option<SiteNeeds>) {
    if let Some(needs) = needs
        && let Some(available) = available_memory()
    {
        judge_memory(report, needs.model_bytes, available);
    }
}

fn judge_memory(report: &mut Report, model_bytes: u64, available: u64) {
    let needed = model_bytes.saturating_mul(MODEL_COPIES).saturating_add(CLIENT_BYTES);
    let [has, wants] = [available, needed].map(DecimalBytes);
    let detail = format!("{has} is available, and a round needs {wants} beside your training");
    if available >= needed {
        report.pass(Check::Memory, detail);
    } else {
        let remedy = "Ask IT for more memory, or for a higher limit if this is a container.";
        report.fail(Check::Memory, detail, remedy);
    }
}

/// What the system has free or can free, within any limit on this process's container.
fn available_memory() -> Option<u64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let in_container = system.cgroup_limits().map(|it| it.total_memory.saturating_sub(it.rss));
    Some(system.available_memory().min(in_container.unwrap_or(u64::MAX)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::Output;

    #[test]
    fn memory_must_hold_three_copies_of_the_model() {
        for (available, fits) in [(3_040_000_000, true), (3_039_999_999, false)] {
            let mut report = Report::new(Output { json: true });
            judge_memory(&mut report, 1_000_000_000, available);
            assert_eq!(
                report.finish().unwrap_err().to_string().contains("nothing has failed"),
                fits
            );
        }
    }
}
