//! The flags for a campaign's terms. A flag overrides both the default and the campaign's file.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use keyfold_sdk::{
    CampaignChange, CampaignSpec, EarlyStop, EvaluationTerms, Goal, Membership, Metric, Optimiser,
    OptimiserName, SchemeName, Spoilers, Weighting,
};
use serde_json::Value;

use super::privacy_flags::PrivacyFlags;

/// The flags for all the terms of a new campaign.
#[derive(Args)]
pub(crate) struct SpecFlags {
    /// Unique in the tenant [default: the file's]
    pub name: Option<String>,
    /// Complete after this many published rounds, or 0 for a private evaluation [default: no limit]
    #[arg(long, value_name = "N")]
    rounds: Option<u32>,
    /// Which clients may take part: open for all, or listed for those that are admitted [default: open]
    #[arg(long)]
    membership: Option<Membership>,
    /// Open no sum over fewer clients [default: 3]
    #[arg(long, value_name = "N")]
    min_cohort: Option<u32>,
    /// How many clients may collude with a server that deviates [default: 0]
    #[arg(long, value_name = "N")]
    colluders: Option<u32>,
    /// Name at most this many key holders [default: 64]
    #[arg(long, value_name = "N")]
    max_key_holders: Option<u32>,
    /// How many key holders may drop out [default: 1, or a quarter of 16 or more]
    #[arg(long, value_name = "N")]
    spares: Option<u16>,
    /// Bits for each value of an update, from 8 to 24 [default: 16]
    #[arg(long, value_name = "BITS")]
    precision: Option<u32>,
    /// Clip changes to float tensors here, rounded up to a power of two [default: follow the updates]
    #[arg(long, allow_negative_numbers = true)]
    range: Option<f64>,
    /// Let no tensor's range fall below this, rounded up to a power of two [default: no limit]
    #[arg(long, value_name = "SIZE", allow_negative_numbers = true)]
    min_range: Option<f64>,
    /// How much each client counts: declared or equal [default: declared]
    #[arg(long)]
    weighting: Option<Weighting>,
    /// The largest weight that a client may declare [default: 1000000000]
    #[arg(long, value_name = "N")]
    max_weight: Option<u32>,
    /// A pattern for tensors of running statistics; repeatable [default: *running_mean *running_var]
    #[arg(long = "statistic", value_name = "PATTERN")]
    statistics: Vec<String>,
    /// Names of one shared tensor; repeatable
    #[arg(long = "tie", value_name = "A,B")]
    tied: Vec<String>,
    /// A digest of the part of the model that is not trained, which each client compares with its own
    #[arg(long, value_name = "DIGEST")]
    frozen_digest: Option<String>,
    /// A number that trainers report; repeatable
    #[arg(long = "metric", value_name = "NAME")]
    metrics: Vec<String>,
    /// One of the operator's scorers, which adds held_out_loss and held_out_accuracy to the metrics
    #[arg(long, value_name = "NAME")]
    scorer: Option<String>,
    /// keyfold, or for research only insecure-published-512 or insecure-published-2048 [default: keyfold]
    #[arg(long, value_name = "NAME")]
    scheme: Option<SchemeName>,
    /// 2 adds post-quantum pads and exact sums [default: 1, or 2 if the campaign evaluates or is private]
    #[arg(long, value_name = "VERSION")]
    protocol: Option<u32>,
    /// Let the members fetch the final model: true or false [default: only with protocol 2]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    share_final_model: Option<bool>,
    #[command(flatten)]
    changeable: ChangeableFlags,
    #[command(flatten)]
    optimiser: OptimiserFlags,
    #[command(flatten)]
    early_stop: EarlyStopFlags,
    #[command(flatten)]
    evaluation: EvaluationFlags,
    #[command(flatten)]
    pub(super) privacy: PrivacyFlags,
}

/// The flags for the terms that `keyfold campaign update` can change later.
#[derive(Args)]
#[command(next_help_heading = "Terms that can be changed later")]
pub(super) struct ChangeableFlags {
    /// Open a round once this many clients are online [default: the minimum cohort]
    #[arg(long, value_name = "N")]
    min_roster: Option<u32>,
    /// Draw at most this many clients for a round [default: 1000]
    #[arg(long, value_name = "N")]
    max_roster: Option<u32>,
    /// Once this many clients have uploaded, give the others only the grace period [default: wait for all]
    #[arg(long, value_name = "N")]
    upload_quorum: Option<u32>,
    /// What to do about a client that spoils sums: search, probe or ignore [default: search]
    #[arg(long, value_name = "HOW")]
    spoilers: Option<Spoilers>,
    /// The time that is left to upload once the quorum has [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = keyfold_campaign_file::duration)]
    grace: Option<Duration>,
    /// A value for the trainers, read as JSON or else as text; repeatable
    #[arg(long = "setting", value_name = "KEY=VALUE", value_parser = setting)]
    settings: Vec<(String, Value)>,
    /// The time to download, train and upload [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = keyfold_campaign_file::duration)]
    upload_timeout: Option<Duration>,
    /// The time for each later phase [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = keyfold_campaign_file::duration)]
    phase_timeout: Option<Duration>,
    /// A client counts as gone after this long without a heartbeat [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = keyfold_campaign_file::duration)]
    presence_timeout: Option<Duration>,
}

/// The flags for the server optimiser, which turns a round's mean update into the next model.
#[derive(Args)]
#[command(next_help_heading = "Server optimiser")]
pub(crate) struct OptimiserFlags {
    /// fedavg, fedavgm, fedadam or fedyogi [default: fedavg]
    #[arg(long, value_name = "NAME")]
    optimiser: Option<OptimiserName>,
    /// [default: 1, or 0.01 for fedadam and fedyogi]
    #[arg(long, value_name = "RATE")]
    server_learning_rate: Option<f64>,
    /// The momentum [default: 0.9]
    #[arg(long)]
    beta1: Option<f64>,
    /// The decay of the second moment [default: 0.99]
    #[arg(long)]
    beta2: Option<f64>,
    /// The smaller, the more fedadam and fedyogi adapt [default: 0.001]
    #[arg(long)]
    tau: Option<f64>,
}

/// The flags for the rule that completes a campaign early, by watching a metric.
#[derive(Args)]
#[command(next_help_heading = "Early stop")]
struct EarlyStopFlags {
    /// Watch this metric, which is better when lower
    #[arg(long, value_name = "METRIC", group = "watched")]
    minimise: Option<String>,
    /// Watch this metric, which is better when higher
    #[arg(long, value_name = "METRIC", group = "watched")]
    maximise: Option<String>,
    /// Complete once the metric is at least this good
    #[arg(long, allow_negative_numbers = true)]
    target: Option<f64>,
    /// Complete after this many rounds without an improvement
    #[arg(long, value_name = "N")]
    patience: Option<u32>,
    /// An improvement beats the best so far by more than this [default: 0]
    #[arg(long, value_name = "DELTA")]
    min_delta: Option<f64>,
}

/// The flags for the evaluation of a campaign's models on the sites' own test data.
#[derive(Args)]
#[command(next_help_heading = "Evaluation")]
struct EvaluationFlags {
    /// Measure these on the sites' pooled test rows: accuracy, confusion_matrix, precision, recall, f1, auc, calibration, mse
    #[arg(long, value_name = "METRICS", value_delimiter = ',')]
    evaluate: Vec<Metric>,
    /// Evaluate every n-th version, and the last [default: every one]
    #[arg(long = "evaluate-every", value_name = "N")]
    every: Option<u32>,
    /// How many sites the evaluations are summed over [default: the members, or the first roster]
    #[arg(long, value_name = "N")]
    sites: Option<u32>,
    /// How many classes the model tells apart [default: ask the sites, or 2 if the campaign is private]
    #[arg(long, value_name = "N")]
    classes: Option<u32>,
}

/// Sets each field of `$terms` for which `$flags` has a value.
macro_rules! overlay {
    ($terms:expr, $flags:expr; $($field:ident),*) => {$(
        if let Some(value) = $flags.$field {
            $terms.$field = value.into();
        }
    )*};
}
pub(super) use overlay;

impl ChangeableFlags {
    pub(super) fn change(self) -> CampaignChange {
        let milliseconds = |timeout: Option<Duration>| {
            timeout.map(|timeout| timeout.as_millis().try_into().unwrap_or(u64::MAX))
        };
        let mut change = CampaignChange::default();
        (change.min_roster, change.max_roster) = (self.min_roster, self.max_roster);
        (change.upload_quorum, change.spoilers) = (self.upload_quorum, self.spoilers);
        change.settings.extend(self.settings);
        let timeouts = &mut change.timeouts;
        timeouts.upload_ms = milliseconds(self.upload_timeout);
        timeouts.grace_ms = milliseconds(self.grace);
        [timeouts.roll_call_ms, timeouts.seal_ms, timeouts.response_ms] =
            [milliseconds(self.phase_timeout); 3];
        timeouts.presence_ms = milliseconds(self.presence_timeout);
        change
    }
}

impl OptimiserFlags {
    pub(crate) fn apply(self, optimiser: &mut Optimiser) {
        optimiser.name = self.optimiser.unwrap_or(optimiser.name);
        optimiser.learning_rate = self.server_learning_rate.or(optimiser.learning_rate);
        overlay!(optimiser, self; beta1, beta2, tau);
    }
}

impl EarlyStopFlags {
    fn apply(self, rule: &mut Option<EarlyStop>) {
        let goal = if self.maximise.is_some() { Goal::Maximise } else { Goal::Minimise };
        if let Some(metric) = self.maximise.or(self.minimise) {
            // If the flags name another metric, the file's rule does not apply to it.
            rule.take_if(|stop| (&stop.metric, stop.goal) != (&metric, goal));
            rule.get_or_insert(EarlyStop::new(metric, goal));
        }
        if let Some(stop) = rule {
            overlay!(stop, self; target, patience, min_delta);
        }
    }
}

impl EvaluationFlags {
    fn apply(self, spec: &mut CampaignSpec) {
        overlay!(spec, self; sites);
        if !self.evaluate.is_empty() || self.every.is_some() || self.classes.is_some() {
            let terms = spec.evaluation.get_or_insert_with(EvaluationTerms::default);
            overlay!(terms, self; every, classes);
            replace(&mut terms.metrics, self.evaluate);
        }
    }
}

impl SpecFlags {
    /// Whether the flags give the terms of an early stop, but not its metric.
    pub(super) fn lack_a_metric(&self) -> bool {
        let EarlyStopFlags { minimise, maximise, target, patience, min_delta } = &self.early_stop;
        (minimise.is_none() && maximise.is_none())
            && (target.is_some() || patience.is_some() || min_delta.is_some())
    }

    pub(super) fn apply(self, spec: &mut CampaignSpec) {
        overlay!(spec, self; name, rounds, membership, min_cohort, colluders);
        overlay!(spec, self; max_key_holders, spares, precision, range, weighting, max_weight);
        overlay!(spec, self; min_range, frozen_digest, scorer, scheme, protocol, share_final_model);
        self.evaluation.apply(spec);
        self.privacy.apply(spec);
        self.optimiser.apply(&mut spec.optimiser);
        self.early_stop.apply(&mut spec.early_stop);
        // Settings bypass the change, where null means "remove": here null is a valid value.
        let mut change = self.changeable.change();
        spec.settings.append(&mut change.settings);
        change.apply(spec);

        let group = |names: &String| names.split(',').map(|name| name.trim().into()).collect();
        replace(&mut spec.tied, self.tied.iter().map(group).collect());
        replace(&mut spec.statistics, self.statistics);
        replace(&mut spec.metrics, self.metrics);
    }
}

/// The flag that sets a campaign's field, such as `timeouts.upload_ms`.
pub(super) fn flag_for(field: &str) -> Option<String> {
    let id = match field {
        "timeouts.upload_ms" => "upload_timeout",
        "timeouts.grace_ms" => "grace",
        "timeouts.presence_ms" => "presence_timeout",
        "evaluation" | "evaluation.metrics" => "evaluate",
        "optimiser.name" => "optimiser",
        "optimiser.learning_rate" => "server_learning_rate",
        _ if field.starts_with("timeouts.") => "phase_timeout",
        _ => field.rsplit('.').next()?,
    };
    let command = SpecFlags::augment_args(clap::Command::new("create"));
    let flag = command.get_arguments().find(|flag| flag.get_id() == id)?;
    Some(format!("--{}", flag.get_long()?))
}

/// Replaces `list`, unless no value was given for its flag.
fn replace<T>(list: &mut Vec<T>, given: Vec<T>) {
    if !given.is_empty() {
        *list = given;
    }
}

fn setting(text: &str) -> Result<(String, Value)> {
    let (key, value) = text.split_once('=').context("write it as KEY=VALUE")?;
    Ok((key.trim().into(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

#[cfg(test)]
mod tests {
    use clap::{Command, FromArgMatches};

    use super::*;

    #[test]
    fn a_flag_changes_one_term_of_an_early_stop() {
        let after = |flags: &str| {
            let mut spec = CampaignSpec::default();
            spec.early_stop.insert(EarlyStop::new("loss", Goal::Minimise)).target = Some(0.1);
            let command = SpecFlags::augment_args(Command::new("create").no_binary_name(true));
            let flags = SpecFlags::from_arg_matches(&command.get_matches_from(flags.split(' ')));
            flags.unwrap().apply(&mut spec);
            spec.early_stop.map(|stop| (stop.target, stop.patience)).unwrap()
        };
        assert_eq!(after("--patience 9"), (Some(0.1), Some(9)));
        assert_eq!(after("--minimise loss --patience 9"), (Some(0.1), Some(9)));
        assert_eq!(after("--maximise accuracy --patience 9"), (None, Some(9)));
    }

    #[test]
    fn the_defaults_in_the_help_are_the_real_ones() {
        let command = SpecFlags::augment_args(Command::new("create"));
        let stated = command.get_arguments().filter_map(|flag| {
            let help = flag.get_help()?.to_string();
            let default = help.split_once("[default: ")?.1.strip_suffix(']')?;
            let is_usable = !default.contains(' ') && flag.get_id() != "min_delta";
            is_usable.then_some(format!("--{}={default}", flag.get_long()?))
        });
        let arguments = Vec::from_iter(["create".into()].into_iter().chain(stated));
        assert!(arguments.len() > 15);

        let mut spec = CampaignSpec::default();
        SpecFlags::from_arg_matches(&command.get_matches_from(arguments)).unwrap().apply(&mut spec);
        assert_eq!(spec, CampaignSpec::default());
    }
}
