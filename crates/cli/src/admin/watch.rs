//! `keyfold watch`: prints each round as it ends, above a status line that says what is happening.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use keyfold_sdk::{Activity, Admin, Campaign, CampaignId, Error, Wait};

use super::args::CampaignArg;
use super::status::{ROUND_COLUMNS, absence, best, happening, row, spent, state};
use crate::output::{Output, StatusLine};
use crate::target::TargetFlags;

const INTERVAL: Duration = Duration::from_millis(500);
/// How long a round may take before the status line says which step it is at.
const SLOW_ROUND: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(
    after_help = "With --json the rounds go to standard error, and the result is the campaign."
)]
/// The flags of `keyfold watch`.
pub(crate) struct Watch {
    #[command(flatten)]
    named: CampaignArg,
    #[command(flatten)]
    target: TargetFlags,
}

/// The state of `keyfold watch` between polls: what it has printed so far.
struct Watcher {
    admin: Admin,
    campaign: CampaignId,
    status: StatusLine,
    /// The number of the last round that has been printed.
    shown: u64,
    /// The absences and warnings that have been printed, and still hold.
    remarks: BTreeSet<String>,
    /// When the last round ended, or the campaign last had to wait for a person.
    busy_since: Instant,
}

impl Watch {
    pub(super) async fn run(self, output: Output) -> Result<()> {
        let admin = self.target.sign_in()?;
        let campaign = self.named.find(&admin).await?.id;
        let mut watcher = Watcher {
            admin,
            campaign,
            status: StatusLine::new(output),
            shown: 0,
            remarks: BTreeSet::new(),
            busy_since: Instant::now(),
        };
        watcher.status.above(&line(ROUND_COLUMNS.map(String::from)))?;
        let (ended, activity) = loop {
            match watcher.poll().await {
                Ok(Some(ended)) => break ended,
                Ok(None) => {}
                Err(error) if is_transient(&error) => watcher.status.set("Waiting for the server"),
                Err(error) => return Err(error),
            }
            tokio::time::sleep(INTERVAL).await;
        };
        drop(watcher);
        let best = best(&ended).map_or(String::new(), |best| format!("\nBest: {best}"));
        let spent =
            spent(&ended, &activity).map_or(String::new(), |spent| format!("\nSpent: {spent}"));
        let text = format_args!("Campaign {} is {}{best}{spent}", ended.spec.name, state(&ended));
        output.print(&ended, text)
    }
}

impl Watcher {
    /// Shows what is new, and returns the campaign and its activity once it has ended.
    async fn poll(&mut self) -> Result<Option<(Campaign, Activity)>> {
        // Read the campaign first: if it has ended, the rounds read next include its last.
        let campaign = self.admin.campaign(self.campaign).await?;
        let rounds = self.admin.rounds_after(self.campaign, self.shown).await?;
        for round in rounds.iter().take_while(|round| round.status.has_ended()) {
            self.status.above(&line(row(round)))?;
            (self.shown, self.busy_since) = (round.number, Instant::now());
        }
        let activity = self.admin.activity(self.campaign).await?;
        let is_busy = matches!(
            activity.waiting_for,
            Some(Wait::Messages | Wait::Aggregator | Wait::Coordinator)
        );
        if !is_busy {
            self.busy_since = Instant::now();
        }
        if let Some(now) = happening(&campaign, &activity) {
            let now =
                if is_busy && self.busy_since.elapsed() < SLOW_ROUND { "Running" } else { &now };
            let spent = activity
                .privacy
                .map_or(String::new(), |it| format!("ε = {:.3} so far. ", it.epsilon));
            self.status.set(&format!("{} online. {spent}{now}", activity.online));
        }
        self.remark_on(&activity);
        Ok(campaign.state.has_ended().then_some((campaign, activity)))
    }

    /// Prints each absence and warning once.
    fn remark_on(&mut self, activity: &Activity) {
        let absences =
            activity.absent.iter().map(|it| format!("absent: {}", absence(it, &activity.absent)));
        let warnings = activity.warnings.iter().map(|it| format!("warning: {it}"));
        let remarks = BTreeSet::from_iter(absences.chain(warnings));
        remarks.difference(&self.remarks).for_each(|remark| self.status.note(remark));
        self.remarks = remarks;
    }
}

/// Whether an error may go away by itself, so that the next poll is worth making.
fn is_transient(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(Error::Unreachable(_)) => true,
        Some(Error::Problem(problem)) => matches!(problem.status, 429 | 503),
        _ => false,
    }
}

/// Formats a row with fixed column widths, since the later rows are not yet known.
fn line([round, status, clients, seconds, model, notes]: [String; 6]) -> String {
    format!("{round:6} {status:10} {clients:13} {seconds:8} {model:6} {notes}").trim_end().into()
}
