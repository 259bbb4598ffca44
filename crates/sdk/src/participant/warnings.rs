//! Warnings about an update that has been sent.

use std::collections::BTreeSet;

use keyfold_model::encoding::UpdateSummary;

use crate::Metrics;

/// What was wrong with the last update, so that a fault that lasts is reported only once.
#[derive(Default)]
pub(super) struct UpdateWarnings(BTreeSet<String>);

impl UpdateWarnings {
    /// The warnings for this update that did not apply to the one before.
    pub(super) fn after(&mut self, remarks: UpdateSummary, reported: &Metrics) -> Vec<String> {
        let about_metric = |name: String| match reported.contains_key(&name) {
            false => format!("The campaign's metric '{name}' was not reported"),
            true => format!(
                "The metric '{name}' was not sent. It must be one finite number, and its product \
                 with the weight must be below 2e21"
            ),
        };
        self.new_among(remarks, about_metric)
    }

    /// The same in a private round.
    pub(super) fn after_private(&mut self, remarks: UpdateSummary) -> Vec<String> {
        self.new_among(remarks, |name| {
            format!("The campaign's metric '{name}' was not reported, and counts as the middle of its bounds")
        })
    }

    fn new_among(
        &mut self,
        remarks: UpdateSummary,
        about_metric: impl Fn(String) -> String,
    ) -> Vec<String> {
        let unchanged = "Training left the model exactly as it arrived. Check that it trains this \
                         very model, and that a trainer that is reused, such as Lightning's, has \
                         not already reached its last epoch";
        let zeroed = "A change or a gradient was not finite, or a metric was NaN, so that unit counts as \
                      zeros. The server is not told";
        let mut current = BTreeSet::from_iter(remarks.unsent_metrics.into_iter().map(about_metric));
        current.extend(remarks.unchanged.then(|| unchanged.into()));
        current.extend(remarks.is_zeroed.then(|| zeroed.into()));
        let previous = std::mem::replace(&mut self.0, current);
        self.0.difference(&previous).cloned().collect()
    }
}
