//! Evaluations whose totals show which version was measured, and that every site was counted once.

use futures_util::future::try_join_all;
use keyfold_sdk::{CampaignSpec, EvaluationTerms, Metric, Model, Predictions};

use crate::harness::{Running, Shift};

const SUM: &str = "own_values";

pub(super) fn ask_for(spec: &mut CampaignSpec, sites: usize) {
    let mut terms = EvaluationTerms::new([Metric::Accuracy]);
    terms.sums.push(SUM.into());
    (spec.evaluation, spec.sites) = (Some(terms), Some(sites as u32));
}

/// Runs clients that each have one test row, and whose sum is their own element of the model.
pub(super) async fn train(campaign: &Running, clients: usize) {
    let client = |slot: usize| {
        let evaluate = move |model: Model| {
            let mut predictions = Predictions::new(vec![1.0], vec![1.0]);
            let own = model.values::<f32>("w").unwrap()[slot];
            predictions.sums.insert(SUM.into(), own.into());
            Ok(predictions)
        };
        campaign.participant(slot).evaluate(evaluate).run(Shift::of(slot))
    };
    try_join_all((0..clients).map(client)).await.unwrap();
}

/// Checks every evaluation against its version, and returns how many there are.
pub(super) async fn check(campaign: &Running, sites: usize) -> usize {
    let evaluations = campaign.admin().evaluations(campaign.id).await.unwrap();
    for evaluation in &evaluations {
        let values = campaign.values(evaluation.model_version).await;
        let expected: f64 = values[..sites].iter().copied().map(f64::from).sum();
        assert_eq!(evaluation.figures.rows, sites as u64);
        assert!((evaluation.figures.metrics[SUM] - expected).abs() < 1e-5, "{evaluation:?}");
    }
    assert!(!evaluations.is_empty());
    evaluations.len()
}
