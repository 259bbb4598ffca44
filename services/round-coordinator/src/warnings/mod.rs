//! What may spoil a campaign's result without any error.

mod private;

use keyfold_api::{Campaign, CampaignSpec, Membership, OptimiserName, Outcome, Paging};
use keyfold_evaluation::Decision;
use keyfold_model::{RunningStatistics, Schema};
use keyfold_protocol::client::Policy;
use keyfold_store::{Catalog, Result};

/// Warnings about a campaign's terms until its first round is published, and then about its latest.
pub(crate) async fn about(catalog: &Catalog, campaign: &Campaign) -> Result<Vec<String>> {
    let mut warnings = about_any(catalog, campaign).await?;
    warnings.extend(private::about(catalog, campaign).await?);
    Ok(warnings)
}

async fn about_any(catalog: &Catalog, campaign: &Campaign) -> Result<Vec<String>> {
    let (id, spec) = (campaign.id, &campaign.spec);
    if campaign.lacks_model() {
        return Ok(Vec::new());
    }
    let version = campaign.model_version.unwrap_or(0);
    if version == 0 {
        let statistics = match overshoots(spec) && spec.study.is_none() {
            true => about_statistics(spec, &catalog.schema(id).await?),
            false => None,
        };
        let members = about_members(catalog, campaign).await?;
        let list = about_list(catalog, campaign).await?;
        return Ok([statistics, about_cohort(spec), members, list].into_iter().flatten().collect());
    }
    let number = catalog.model(id, version).await?.and_then(|model| model.version.round);
    let Some(number) = number else { return Ok(Vec::new()) };
    let outcome = catalog.round(id, number).await?.and_then(|round| round.outcome);
    let mut warnings = outcome.map_or(Vec::new(), |outcome| about_round(spec, &outcome));
    warnings.extend(about_evaluation(catalog, campaign, version).await?);
    Ok(warnings)
}

/// Says how the list will be fixed, since a list that is fixed by accident is hard to change.
async fn about_list(catalog: &Catalog, campaign: &Campaign) -> Result<Option<String>> {
    let spec = &campaign.spec;
    let has_begun =
        async || Ok::<_, keyfold_store::Error>(catalog.round(campaign.id, 1).await?.is_some());
    if !spec.has_one_list() || campaign.state.has_ended() || has_begun().await? {
        return Ok(None);
    }
    let list = match (spec.membership, spec.sites) {
        (Membership::Listed, _) => {
            "its listed members. Admit all of them before the first sum".into()
        }
        (_, Some(sites)) => format!("the first {sites} sites that are online together"),
        _ => format!(
            "its first roster, which may be as few as {} sites. To wait for more, set `sites` or list \
             the members",
            spec.quorum()
        ),
    };
    let site = if spec.privacy.is_some() { "site without a budget" } else { "site" };
    Ok(Some(format!(
        "Every sum covers one list, which each {site} then keeps. This campaign's is {list}."
    )))
}

/// Says if the campaign has gone on past a version that it should have evaluated.
async fn about_evaluation(
    catalog: &Catalog,
    campaign: &Campaign,
    version: u64,
) -> Result<Option<String>> {
    const CAUSES: &str = "a site of its list was away, or refused or failed. See the void rounds, and the sites' own logs";
    let Some(terms) = &campaign.spec.evaluation else { return Ok(None) };
    if campaign.progress.lacks_last_evaluation {
        return Ok(Some(format!("The campaign completed without its last evaluation: {CAUSES}.")));
    }
    let schedule = catalog.evaluation_schedule(campaign.id).await?;
    let was_put_off = !matches!(schedule.decide(terms, version - 1, false, None), Decision::NotDue);
    Ok(was_put_off.then(|| format!("An evaluation has been put off: {CAUSES}.")))
}

/// Whether the optimiser can step past the clients' mean, and so make a variance negative.
fn overshoots(spec: &CampaignSpec) -> bool {
    spec.optimiser.name != OptimiserName::FedAvg || spec.optimiser.learning_rate > Some(1.0)
}

fn about_statistics(spec: &CampaignSpec, schema: &Schema) -> Option<String> {
    let tensor = RunningStatistics(spec.statistics.clone()).overlooked(schema)?;
    Some(format!(
        "The {} optimiser treats tensor {tensor:?} as a parameter, since it matches nothing in \
         `statistics`. If the model has running statistics, as BatchNorm does, a variance can \
         turn negative. List their names or numbers in `statistics` (the flag is --statistic), or \
         use plain fedavg.",
        spec.optimiser.name
    ))
}

fn about_cohort(spec: &CampaignSpec) -> Option<String> {
    (spec.min_cohort < Policy::DEFAULT_MIN_COHORT).then(|| {
        "Of two clients, each can work out the other's update. Clients refuse this campaign \
         unless they lower their own minimum too: `min_cohort=2` in Python, or `--min-cohort 2`."
            .into()
    })
}

async fn about_members(catalog: &Catalog, campaign: &Campaign) -> Result<Option<String>> {
    let needed = campaign.spec.quorum();
    if campaign.spec.membership != Membership::Listed || campaign.state.has_ended() {
        return Ok(None);
    }
    let paging = Paging { limit: Some(needed.min(500)), ..Paging::default() };
    let members = catalog.members(campaign.id, &paging).await?;
    let listed = members.items.len() + catalog.not_enrolled(campaign.id, needed).await?.len();
    Ok((members.next.is_none() && listed < needed as usize).then(|| {
        format!("A round needs {needed} clients, and the campaign's list has {listed}: admit more.")
    }))
}

fn about_round(spec: &CampaignSpec, outcome: &Outcome) -> Vec<String> {
    let mut warnings = Vec::new();
    if outcome.unchanged {
        warnings.push("No client changed the model in the latest round.".into());
    }
    for metric in spec.metrics.iter().filter(|name| !outcome.metrics.contains_key(*name)) {
        let mut warning = match outcome.withheld.contains(metric) {
            true => format!(
                "Metric {metric:?} was withheld in the latest round, since fewer than {} clients \
                 may have reported it. That does not hide it from the server. Have every client \
                 report it.",
                spec.min_cohort
            ),
            false => format!("No client reported metric {metric:?} in the latest round."),
        };
        if spec.early_stop.as_ref().is_some_and(|stop| stop.metric == *metric)
            && !spec.stops_on_evaluation()
        {
            warning += " The early stop depends on it, and cannot end the campaign without it.";
        }
        warnings.push(warning);
    }
    warnings
}
