//! Bounds ε from below, as an attacker would, by guessing which planted records were in a real campaign.
//!
//! Each planted record has a huge gradient along a parameter of its own, and half of them are left out.
//! Every parameter has its own noise, so one campaign gives as many independent trials as it has
//! parameters. The attacker's error rate then bounds the Gaussian mechanism's shift, and so its ε: see
//! Nasr et al., "Tight Auditing of Differentially Private Machine Learning" (arXiv 2302.07956).

use futures_util::future::try_join_all;
use keyfold_privacy::Accountant;
use keyfold_sdk::{BoxError, GradientSum, Metrics, Model, RecordTrainer, RoundInfo, Tensor, Unit};

use super::{DELTA, private};
use crate::harness::{Deployment, Kind, run};

const CLAIM: f64 = 3.0;
const SITES: usize = 5;
const ROUNDS: u32 = 20;
/// The model has this many tensors, each of this many parameters.
const SIDE: usize = 48;
/// The chance that the bound is wrongly too high.
const SIGNIFICANCE: f64 = 1e-6;

/// One site's planted records, each of which is handed over as this many `pieces`. Each piece is clipped
/// on its own, so with several a record is in effect not clipped.
struct Planted {
    parameters: Vec<usize>,
    pieces: usize,
}

impl RecordTrainer for Planted {
    fn units(&self) -> usize {
        self.parameters.len() * self.pieces
    }

    fn gradients(
        &mut self,
        _: &Model,
        sample: &[usize],
        sum: &mut GradientSum,
        _: &RoundInfo,
    ) -> Result<(), BoxError> {
        for parameter in sample.iter().map(|unit| self.parameters[unit / self.pieces]) {
            let mut gradient = [0f32; SIDE];
            gradient[parameter % SIDE] = -1e9;
            sum.add([(&*(parameter / SIDE).to_string(), &gradient[..])], &Metrics::new())?;
        }
        Ok(())
    }
}

/// Runs a campaign with this ε and the even parameters' records, and returns the attacker's bound.
async fn attack(deployment: &Deployment, epsilon: f64, pieces: usize) -> f64 {
    let model = Model::from_iter(
        (0..SIDE).map(|it| (it.to_string(), Tensor::new(&[SIDE], &[0f32; SIDE]).unwrap())),
    );
    let tenant = deployment.tenant(&format!("{epsilon} in {pieces}")).await;
    let campaign =
        tenant.campaign(private(SITES as u32, ROUNDS, Unit::Record, epsilon), &model).await;
    let planted =
        |site| Planted { parameters: (2 * site..SIDE * SIDE).step_by(2 * SITES).collect(), pieces };
    try_join_all((0..SITES).map(|site| campaign.participant(site).run_records(planted(site))))
        .await
        .unwrap();

    // A record that is there moves its parameter by 1/N in each round. The attacker splits the difference.
    let mut threshold = 0.0;
    for round in campaign.admin().rounds(campaign.id).await.unwrap() {
        threshold += pieces as f64 / 2.0 / round.outcome.unwrap().clipping.unwrap().units;
    }
    let last = campaign.model(ROUNDS.into()).await;
    let is_wrong = |&parameter: &usize| {
        let value = last.values::<f32>(&(parameter / SIDE).to_string()).unwrap()[parameter % SIDE];
        (f64::from(value) > threshold) != parameter.is_multiple_of(2)
    };
    let error_rate = upper_confidence_limit((0..SIDE * SIDE).filter(is_wrong).count(), SIDE * SIDE);
    // No test between two Gaussians that are `shift` apart errs less often than Φ(−shift/2).
    let shift = solve(|shift| upper_tail(shift / 2.0) > error_rate, 20.0);
    solve(
        |it| {
            upper_tail(it / shift - shift / 2.0) - it.exp() * upper_tail(it / shift + shift / 2.0)
                > DELTA
        },
        200.0,
    )
}

/// Clopper and Pearson's limit on the probability of an error.
fn upper_confidence_limit(errors: usize, trials: usize) -> f64 {
    let factorial = |n: usize| libm::lgamma(n as f64 + 1.0);
    let exactly = |k: usize, p: f64| {
        (factorial(trials) - factorial(k) - factorial(trials - k)
            + k as f64 * p.ln()
            + (trials - k) as f64 * (1.0 - p).ln())
        .exp()
    };
    solve(|p| (0..=errors).map(|k| exactly(k, p)).sum::<f64>() > SIGNIFICANCE, 1.0)
}

fn upper_tail(x: f64) -> f64 {
    libm::erfc(x / 2f64.sqrt()) / 2.0
}

/// The point from 0 to `most` at which `holds` stops being true.
fn solve(holds: impl Fn(f64) -> bool, most: f64) -> f64 {
    (1..50)
        .map(|halvings| most / 2f64.powi(halvings))
        .fold(0.0, |x, step| if holds(x + step) { x + step } else { x })
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_attacker_stays_under_the_claim_unless_the_noise_or_the_clip_is_wrong() {
    run(Kind::Embedded, async |deployment: &Deployment| {
        let accountant = Accountant::new(1.0, ROUNDS, DELTA).unwrap();
        let with_half_the_noise = accountant.epsilon(accountant.noise_multiplier(CLAIM).unwrap() / 2.0).unwrap();
        let honest = attack(deployment, CLAIM, 1).await;
        let (halved, unclipped) = (attack(deployment, with_half_the_noise, 1).await, attack(deployment, CLAIM, 3).await);
        println!("claim {CLAIM}: honest {honest:.2}, half the noise {halved:.2}, unclipped {unclipped:.2}");
        assert!(0.0 < honest && honest < CLAIM && halved > CLAIM && unclipped > CLAIM);
    })
    .await;
}
