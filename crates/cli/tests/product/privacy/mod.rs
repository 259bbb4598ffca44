//! Differential privacy, through real services.

mod audit;
mod commands;
mod deviation;
mod kills;
mod sums;
mod traffic;
mod training;

use std::path::PathBuf;

use keyfold_sdk::{
    BoxError, Budget, CampaignSpec, GradientSum, Ledger, Metrics, Model, Privacy, RecordTrainer,
    RoundInfo, Unit,
};

use crate::harness::{Deployment, spec};

/// So large that the noise hardly shows.
const NO_PRIVACY: f64 = 1e6;
const DELTA: f64 = 1e-5;

/// A campaign whose rounds each need all of its clients.
fn private(clients: u32, rounds: u32, unit: Unit, epsilon: f64) -> CampaignSpec {
    let mut spec = spec(clients, rounds);
    (spec.min_cohort, spec.privacy) = (clients, Some(Privacy::new(unit, epsilon, DELTA)));
    spec
}

fn terms(spec: &mut CampaignSpec) -> &mut Privacy {
    spec.privacy.as_mut().unwrap()
}

/// Sets a site's budget, with room in δ for ten campaigns, and returns the path of its ledger.
fn budget(deployment: &Deployment, site: &str, unit: Unit, epsilon: f64) -> PathBuf {
    let path = deployment.folder().join(format!("{site}.ledger"));
    Ledger::set_budget(&path, Budget::new(unit, epsilon, 10.0 * DELTA)).unwrap();
    path
}

/// Records that each have a fixed gradient for the tensor `w`, and that gradient's first value as `loss`.
#[derive(Clone)]
struct Records(Vec<Vec<f32>>);

impl RecordTrainer for Records {
    fn units(&self) -> usize {
        self.0.len()
    }

    fn gradients(
        &mut self,
        _: &Model,
        sample: &[usize],
        sum: &mut GradientSum,
        _: &RoundInfo,
    ) -> Result<(), BoxError> {
        for gradient in sample.iter().map(|&unit| &self.0[unit][..]) {
            sum.add([("w", gradient)], &Metrics::from([("loss".into(), gradient[0].into())]))?;
        }
        Ok(())
    }
}
