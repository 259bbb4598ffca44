//! What may spoil a private campaign's result, and why it has ended early.

use keyfold_api::{Campaign, CampaignSpec, Completion};
use keyfold_model::{RunningStatistics, Schema};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_store::{Catalog, Result};

/// A round with this many times the noise of one over the minimum cohort is worth a warning.
const NOTABLE_EXCESS: f64 = 1.2;

pub(super) async fn about(catalog: &Catalog, campaign: &Campaign) -> Result<Vec<String>> {
    let (id, spec) = (campaign.id, &campaign.spec);
    let Some(terms) = spec.privacy_terms() else { return Ok(Vec::new()) };
    if campaign.progress.completion == Some(Completion::Attempts) {
        return Ok(vec![format!(
            "The campaign has ended because too few sites have attempts left. Each had {}, and void rounds count.",
            terms.attempts
        )]);
    }
    let status = catalog.status(id).await?;
    let roster = status.and_then(|it| Some(it.latest_round.as_ref()?.round.participation.roster));
    let mut warnings =
        Vec::from_iter(about_excess(&terms, roster.or(spec.sites).unwrap_or(spec.quorum())));
    if roster.is_none() {
        warnings.extend(about_rounds(spec, &terms));
    }
    if terms.kind == Kind::Train && campaign.model_version == Some(0) {
        warnings.extend(about_statistics(spec, &terms, &catalog.schema(id).await?));
    }
    Ok(warnings)
}

fn about_excess(terms: &Terms, roster: u32) -> Option<String> {
    let [excess, least] = [roster, terms.min_cohort].map(|sites| terms.excess(sites as usize));
    (excess > NOTABLE_EXCESS * least).then(|| {
        format!(
            "A sum over {roster} sites has {excess:.2} times a trusted curator's noise, since each adds \
             enough for a cohort of {}. A campaign with a `min_cohort` close to its roster has less.",
            terms.min_cohort
        )
    })
}

fn about_rounds(spec: &CampaignSpec, terms: &Terms) -> Option<String> {
    if spec.has_sums() && !spec.has_one_list() {
        return Some(
            "Each sum covers the sites that are online, so every site needs a privacy budget. For one \
             fixed list, set `sites`."
                .into(),
        );
    }
    let rounds = spec.rounds.filter(|&rounds| rounds > terms.attempts)?;
    Some(format!(
        "Each site attempts at most {} rounds, so the campaign reaches {rounds} only if sites take turns.",
        terms.attempts
    ))
}

fn about_statistics(spec: &CampaignSpec, terms: &Terms, schema: &Schema) -> Option<String> {
    let tensor = RunningStatistics(spec.statistics.clone()).first_in(schema)?;
    let consequence = match terms.unit {
        Unit::Client => "A private campaign leaves those as they are",
        Unit::Record => {
            "A private campaign leaves those as they are, and its sites refuse BatchNorm"
        }
    };
    Some(format!(
        "Tensor {tensor:?} holds running statistics. {consequence}: use GroupNorm or LayerNorm."
    ))
}
