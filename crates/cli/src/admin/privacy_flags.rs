//! The flags for a campaign's terms of differential privacy.

use anyhow::{Context, Result};
use clap::Args;
use keyfold_sdk::{CampaignSpec, Privacy, Unit};

use super::spec::overlay;

/// The flags that make a campaign private, or change the terms in its file.
#[derive(Args)]
#[command(next_help_heading = "Differential privacy")]
pub(super) struct PrivacyFlags {
    /// What the whole campaign may cost one unit. It needs --delta and --unit
    #[arg(long, value_name = "E", allow_negative_numbers = true)]
    epsilon: Option<f64>,
    /// The δ of (ε, δ)-differential privacy, such as 1e-6
    #[arg(long, value_name = "D", allow_negative_numbers = true)]
    delta: Option<f64>,
    /// What is protected: record, or client for all of a site's data
    #[arg(long)]
    unit: Option<Unit>,
    /// The most rounds that one client attempts, void ones included [default: as --rounds]
    #[arg(long, value_name = "N")]
    max_rounds: Option<u32>,
    /// Scale each unit's gradient or change down to this length [default: a length of 1]
    #[arg(long, value_name = "LENGTH", allow_negative_numbers = true)]
    clip: Option<f64>,
    /// Move the clip towards this quantile of the units' lengths [default: keep it fixed]
    #[arg(long, value_name = "SHARE", allow_negative_numbers = true)]
    clip_quantile: Option<f64>,
    /// For the unit record, the chance that a unit is in a round's sample [default: all units]
    #[arg(long, value_name = "Q", allow_negative_numbers = true)]
    sample_rate: Option<f64>,
    /// The least and the greatest value of a metric; repeatable
    #[arg(long, value_name = "NAME=LOW,HIGH", value_parser = bounds)]
    metric_bounds: Vec<(String, [f64; 2])>,
}

impl PrivacyFlags {
    /// Whether they give some terms of privacy, but not the three that a campaign must state.
    pub(super) fn are_incomplete(&self) -> bool {
        let Self {
            epsilon,
            delta,
            unit,
            max_rounds,
            clip,
            clip_quantile,
            sample_rate,
            metric_bounds,
        } = self;
        let has_any =
            [epsilon, delta, clip, clip_quantile, sample_rate].iter().any(|it| it.is_some())
                || unit.is_some()
                || max_rounds.is_some()
                || !metric_bounds.is_empty();
        has_any && !(epsilon.is_some() && delta.is_some() && unit.is_some())
    }

    pub(super) fn apply(self, spec: &mut CampaignSpec) {
        if let (Some(unit), Some(epsilon), Some(delta)) = (self.unit, self.epsilon, self.delta) {
            spec.privacy.get_or_insert(Privacy::new(unit, epsilon, delta));
        }
        let Some(privacy) = &mut spec.privacy else { return };
        overlay!(privacy, self; unit, epsilon, delta, max_rounds, clip, clip_quantile, sample_rate);
        privacy.metric_bounds.extend(self.metric_bounds);
    }
}

fn bounds(text: &str) -> Result<(String, [f64; 2])> {
    let parse = || {
        let (name, numbers) = text.rsplit_once('=')?;
        let (low, high) = numbers.split_once(',')?;
        Some((name.trim().into(), [low.trim().parse().ok()?, high.trim().parse().ok()?]))
    };
    parse().context("write it as NAME=LOW,HIGH, such as loss=0,2.5")
}
