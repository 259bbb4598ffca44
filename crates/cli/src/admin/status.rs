//! `keyfold status`: describes campaigns and their rounds in words.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use keyfold_sdk::{
    Absence, AbsenceReason, Activity, Admin, Best, Campaign, CampaignSpec, Client, Completion,
    Phase, Round, RoundKind, Wait,
};
use serde_json::json;

use super::args::CampaignArg;
use crate::output::{Output, or_dash, table, time};
use crate::target::TargetFlags;

pub(super) const ROUND_COLUMNS: [&str; 6] =
    ["ROUND", "STATUS", "CLIENTS", "SECONDS", "MODEL", "NOTES"];

/// The flags of `keyfold status`.
#[derive(Args)]
pub(crate) struct Status {
    /// A campaign's name or id [default: a line for each campaign]
    campaign: Option<String>,
    #[command(flatten)]
    target: TargetFlags,
}

impl Status {
    pub(super) async fn run(self, output: Output) -> Result<()> {
        let admin = self.target.sign_in()?;
        if let Some(campaign) = self.campaign {
            return inspect(&admin, &CampaignArg { campaign }.find(&admin).await?, output).await;
        }
        let (mut items, mut rows) = (Vec::new(), Vec::new());
        rows.push(["CAMPAIGN", "STATE", "MODEL", "ONLINE", "ABSENT", "NOW"].map(String::from));
        for campaign in admin.campaigns().await? {
            let activity = admin.activity(campaign.id).await?;
            rows.push([
                campaign.spec.name.clone(),
                campaign.state.to_string(),
                or_dash(campaign.model_version),
                activity.online.to_string(),
                activity.absent.len().to_string(),
                or_dash(happening(&campaign, &activity)),
            ]);
            items.push(json!({ "campaign": campaign, "activity": activity }));
        }
        let text = match items.is_empty() {
            true => "There is no campaign yet: see `keyfold campaign create`".into(),
            false => table(&rows),
        };
        output.print(&json!({ "items": items }), text)
    }
}

/// Shows one campaign in full.
pub(super) async fn inspect(admin: &Admin, campaign: &Campaign, output: Output) -> Result<()> {
    let activity = admin.activity(campaign.id).await?;
    let awaited = activity.phase.as_ref().map_or(&[][..], |phase| &phase.awaited);
    let mut clients = if awaited.is_empty() { Vec::new() } else { admin.clients().await? };
    clients.retain(|client| awaited.contains(&client.id));
    let text = describe(campaign, &activity, &clients);
    output.print(&json!({ "campaign": campaign, "activity": activity }), text)
}

/// What a campaign is doing or waiting for, unless it has ended.
pub(super) fn happening(campaign: &Campaign, activity: &Activity) -> Option<String> {
    activity.waiting_for.map(|wait| match (wait, &activity.phase) {
        (_, Some(it)) => {
            let work = match it.phase {
                Phase::Upload => "training",
                Phase::RollCall if campaign.spec.study.is_some() || campaign.spec.only_evaluates() => "answering",
                _ => "exchanging keys",
            };
            let (round, done, all, deadline) = (it.round, it.answered, it.called, time(it.deadline));
            format!("Round {round}: {work} until {deadline} at the latest. {done} of {all} clients are done")
        }
        (Wait::InitialModel, _) => "Waiting for its initial model".into(),
        (Wait::Start, _) => "Waiting for `keyfold campaign start`".into(),
        (Wait::Question, _) => "Waiting for a question".into(),
        (Wait::Clients, _) if campaign.spec.has_one_list() && (campaign.spec.study.is_some() || campaign.progress.completion.is_some()) => "Waiting for every site of its list to be online".into(),
        (Wait::Clients, _) => format!("Waiting for {} clients to be online", activity.quorum.unwrap_or(campaign.spec.quorum())),
        (Wait::Quota, _) => "Waiting for room in the tenant's quota: see `keyfold tenant inspect`".into(),
        (Wait::Aggregator, _) => "The server is computing".into(),
        _ => "The next step is about to begin".into(),
    })
}

/// A line that says which client is absent, and why.
pub(super) fn absence(absence: &Absence, all: &[Absence]) -> String {
    let id = absence.client.map_or("a client".into(), |id| id.to_string());
    // A client that has lost its keys comes back as a second one of the same name.
    let who = match &absence.name {
        Some(name) if all.iter().filter(|it| it.name == absence.name).count() > 1 => {
            format!("{name} ({id})")
        }
        name => name.clone().unwrap_or(id),
    };
    let since = absence.since.map_or(String::new(), |at| format!(" (since {})", time(at)));
    let verb = if absence.reason == AbsenceReason::Refused { "it refuses: " } else { "" };
    format!("{who}: {verb}{}{since}", absence.detail)
}

/// The early stop's best value, and which model it belongs to.
pub(super) fn best(campaign: &Campaign) -> Option<String> {
    let metric = &campaign.spec.early_stop.as_ref()?.metric;
    let Best { value, model_version: published, measured_version, .. } = campaign.progress.best?;
    Some(match measured_version {
        Some(measured) if measured == published => {
            format!("{metric} {value:.4}, scored on version {measured}")
        }
        Some(measured) => format!(
            "{metric} {value:.4}, reported by clients that were given version {measured}. Their \
             training made version {published}"
        ),
        None => format!("{metric} {value:.4}, in the round that made version {published}"),
    })
}

/// What a private campaign has spent so far.
pub(super) fn spent(campaign: &Campaign, activity: &Activity) -> Option<String> {
    let (terms, status) = campaign.spec.privacy_terms().zip(activity.privacy)?;
    Some(format!(
        "ε = {:.3} of {} for each {}, with δ = {:e}, after {} of {} attempts",
        status.epsilon, terms.epsilon, terms.unit, terms.delta, status.attempts, terms.attempts
    ))
}

/// A campaign's state, with why it is complete if it is.
pub(super) fn state(Campaign { state, progress, spec, .. }: &Campaign) -> String {
    match progress.completion {
        Some(Completion::Attempts) => format!("{state}, since too few sites have attempts left"),
        _ if spec.only_evaluates() => state.to_string(),
        Some(reason) if progress.lacks_last_evaluation => {
            format!("{state} ({reason}), without its last evaluation")
        }
        Some(reason) if state.has_ended() => format!("{state} ({reason})"),
        Some(_) => format!("{state}, with only its last evaluation left"),
        None => state.to_string(),
    }
}

fn describe(campaign: &Campaign, activity: &Activity, awaited: &[Client]) -> String {
    let name = |client: &Client| client.name.clone().unwrap_or_else(|| client.id.to_string());
    let awaited = Vec::from_iter(awaited.iter().map(name)).join(", ");
    let Campaign { spec, progress, .. } = campaign;
    let CampaignSpec { scheme, min_cohort, colluders, .. } = spec;
    let privacy = match scheme.published_bits() {
        Some(_) => format!("NONE: anyone can read an upload under {scheme}"),
        None => {
            format!("sums over at least {min_cohort} clients, of which {colluders} may collude")
        }
    };
    let now = happening(campaign, activity).map(|now| match activity.waiting_for {
        Some(Wait::Aggregator) => {
            format!("{now}. If this lasts, check that an aggregator is running")
        }
        _ => now,
    });
    let duration = |milliseconds| humantime::format_duration(Duration::from_millis(milliseconds));
    let presence = duration(spec.timeouts.presence_ms);
    let mut rows = vec![
        ("Name", spec.name.clone()),
        ("Id", campaign.id.to_string()),
        ("State", state(campaign)),
        ("Model version", or_dash(campaign.model_version)),
        ("Models kept", campaign.retention.keep_models.map_or("all".into(), |n| n.to_string())),
        ("Membership", spec.membership.to_string()),
        ("Rounds left", or_dash(progress.rounds_left)),
        ("Best metric", or_dash(best(campaign))),
        ("Optimiser", spec.optimiser.name.to_string()),
        ("Privacy", privacy),
        ("Protocol", spec.protocol.to_string()),
        ("Upload timeout", duration(spec.timeouts.upload_ms).to_string()),
        ("Online", format!("{} heard from in the last {presence}", activity.online)),
        ("Now", or_dash(now)),
        ("Yet to answer", or_dash(Some(awaited).filter(|names| !names.is_empty()))),
    ];
    rows.extend(spent(campaign, activity).map(|it| ("Spent", it)));
    rows.extend(activity.privacy.map(|it| ("Noise", it.cost.to_string())));
    rows.extend(activity.absent.iter().map(|it| ("Absent", absence(it, &activity.absent))));
    rows.extend(activity.warnings.iter().map(|it| ("Warning", it.clone())));
    table(&Vec::from_iter(rows.into_iter().map(|(label, value)| [label.into(), value])))
}

/// A round's cells under [`ROUND_COLUMNS`].
pub(super) fn row(round: &Round) -> [String; 6] {
    let mut notes = Vec::from_iter(round.void.iter().map(ToString::to_string));
    if round.kind == RoundKind::Probe {
        notes.insert(0, "probe for a broken client".into());
    }
    if round.kind == RoundKind::Sum {
        notes.insert(0, if round.outcome.is_some() { "evaluation" } else { "sums" }.into());
    }
    if let Some(outcome) = &round.outcome {
        notes.extend(outcome.unchanged.then(|| "no client changed the model".into()));
        notes.extend(outcome.metrics.iter().map(|(name, mean)| match outcome.noise.get(name) {
            Some(noise) => format!("{name} {mean:.4} ± {noise:.4}"),
            None => format!("{name} {mean:.4}"),
        }));
        notes.extend(outcome.clipping.map(|it| {
            let share = 100.0 * it.clipped_share.clamp(0.0, 1.0);
            format!("clip {:.3} for about {share:.0}% of {:.0} units", it.clip, it.units)
        }));
        notes.extend(outcome.withheld.iter().map(|name| format!("{name} withheld")));
        notes.extend(
            outcome.clipped.iter().map(|(name, clients)| format!("{name} clipped for {clients}")),
        );
        notes.extend(outcome.unscored.iter().map(|cause| format!("not scored: {cause}")));
    }
    let participation = round.participation;
    [
        round.number.to_string(),
        round.status.to_string(),
        format!("{} of {}", participation.sealed, participation.roster),
        or_dash(
            round.ended_at.map(|end| format!("{:.2}", (end - round.opened_at).as_seconds_f64())),
        ),
        or_dash(round.outcome.as_ref().map(|outcome| outcome.model_version)),
        notes.join(", "),
    ]
}
