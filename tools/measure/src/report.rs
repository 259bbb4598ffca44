//! Computes a load test's figures from its rounds and from what its clients observed.

use std::collections::BTreeMap;

use keyfold_api::Time;
use keyfold_sdk::{Participation, Phase, Round};
use serde::Serialize;

use crate::fleet::{Fleet, Observations};

/// The results of a load test. It serialises as the output of `keyfold loadtest --json`.
#[derive(Debug, Serialize)]
pub struct Report {
    /// The rounds that made a new model.
    pub rounds_published: usize,
    /// The rounds that were void.
    pub rounds_void: usize,
    /// The clients that sent false messages, and were suspended for it.
    pub spoilers_suspended: u32,
    /// The other clients that were suspended.
    pub honest_suspended: u32,
    /// The published models that differ from the known mean.
    pub wrong_sums: usize,
    /// Updates that published rounds left out, although their clients did not drop out.
    pub updates_lost: u32,
    /// The median of `round_seconds`, as a field of its own for scripts.
    pub round_seconds_p50: Option<f64>,
    /// How long each published round took, from the end of the round before it.
    pub round_seconds: Option<Percentiles>,
    /// How long each phase took, as the clients saw it.
    pub phase_seconds: BTreeMap<Phase, Percentiles>,
    /// When the first round started.
    pub started_at: Time,
    /// The time from `started_at` to the end of the last round.
    pub seconds: f64,
    /// The rate of updates that went into a published model.
    pub updates_per_second: f64,
    /// The same rate, times the model's number of parameters.
    pub values_per_second: f64,
    /// The total size of the masked updates.
    pub upload_bytes: u64,
    /// The total size of the models sent to the rosters.
    pub download_bytes: u64,
}

/// A summary of a set of durations, in seconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Percentiles {
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The longest duration.
    pub max: f64,
}

/// The size of a load test's model, in parameters and as a file.
pub(crate) struct ModelSize {
    pub params: u64,
    pub bytes: u64,
}

impl Report {
    /// Summarises `rounds`, which must all have ended.
    pub(crate) fn new(
        rounds: &[Round],
        fleet: &Fleet,
        model: ModelSize,
        wrong_sums: usize,
    ) -> Self {
        let suspended = fleet.suspended();
        let Observations { latencies, left, .. } = fleet.observations().clone();
        let started_at = rounds.first().map(|round| round.opened_at).unwrap_or_default();
        let (mut end, mut durations, mut updates) = (started_at, Vec::new(), 0.0);
        let mut updates_lost = 0;
        for round in rounds {
            let start = std::mem::replace(&mut end, round.ended_at.unwrap_or(started_at));
            if round.outcome.is_some() {
                durations.push((end - start).as_seconds_f64());
                let Participation { roster, sealed, .. } = round.participation;
                updates += f64::from(sealed);
                updates_lost +=
                    roster.saturating_sub(sealed + left.get(&round.number).unwrap_or(&0));
            }
        }
        let (rounds_published, seconds) = (durations.len(), (end - started_at).as_seconds_f64());
        let round_seconds = Percentiles::of(durations);
        let phases =
            latencies.into_iter().filter_map(|(it, all)| Some((it, Percentiles::of(all)?)));
        let total = |bytes: &dyn Fn(&Round) -> u64| rounds.iter().map(bytes).sum();
        Self {
            rounds_published,
            rounds_void: rounds.iter().filter(|round| round.void.is_some()).count(),
            spoilers_suspended: suspended.spoilers,
            honest_suspended: suspended.honest,
            wrong_sums,
            updates_lost,
            round_seconds_p50: round_seconds.map(|it| it.p50),
            round_seconds,
            phase_seconds: phases.collect(),
            started_at,
            seconds,
            updates_per_second: updates / seconds,
            values_per_second: updates * model.params as f64 / seconds,
            upload_bytes: total(&|it| it.upload_bytes * u64::from(it.participation.uploaded)),
            download_bytes: total(&|it| model.bytes * u64::from(it.participation.roster)),
        }
    }
}

impl Percentiles {
    /// Takes the percentiles by nearest rank, unless there are no samples.
    fn of(mut samples: Vec<f64>) -> Option<Self> {
        samples.sort_by(f64::total_cmp);
        let max = *samples.last()?;
        let [p50, p90, p99] = [50, 90, 99].map(|p| samples[(samples.len() * p).div_ceil(100) - 1]);
        Some(Self { p50, p90, p99, max })
    }
}

#[cfg(test)]
mod tests {
    use super::Percentiles;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let of = |count: u32| Percentiles::of((1..=count).rev().map(f64::from).collect());
        let all = |count| of(count).map(|it| [it.p50, it.p90, it.p99, it.max]);
        assert_eq!(all(200), Some([100.0, 180.0, 198.0, 200.0]));
        assert_eq!(all(3), Some([2.0, 3.0, 3.0, 3.0]));
        assert_eq!(all(0), None);
    }
}
