//! A round's metrics and integer scalars as version 2 of the protocol sends them: as exact numbers
//! in the seal. Sums of limbs would say more than their total does.

use std::iter::zip;

use super::{Inconsistent, Layout, Metrics, power_of_two};
use crate::constant_time::ConstantTime;
use crate::numbers::{NamedValues, RealLimit, Values, Vector};

const METRIC_WEIGHTS: &str = "metric_weights";
const METRIC_VALUES: &str = "metric_values";
const METRIC_COUNTS: &str = "metric_counts";
const SCALAR_WEIGHTS: &str = "scalar_weights";
const SCALAR_CHANGES: &str = "scalar_changes";

/// A client's change to an integer scalar, times its weight, is at most 2 to this power in size.
const CHANGE_BITS: u32 = 71;

/// The sum of one metric over the clients that reported it.
pub(super) struct MetricSum {
    pub weight: u64,
    pub weighted_value: f64,
    /// The number of those clients, where the protocol's version counts them.
    pub reporters: Option<usize>,
}

/// The sum of the cohort's changes to one integer scalar.
pub(super) struct ScalarSum {
    pub weight: u64,
    pub weighted_change: i128,
}

impl Layout {
    /// The vectors in which version 2 sends this layout's metrics and integer scalars.
    pub fn sealed_vectors(&self) -> Vec<Vector> {
        let (metrics, scalars) = (self.encoding.metrics.len() as u32, self.scalars.len() as u32);
        vec![
            Vector::whole(METRIC_WEIGHTS, metrics),
            Vector::real(METRIC_VALUES, metrics, 0),
            Vector::whole(METRIC_COUNTS, metrics),
            Vector::whole(SCALAR_WEIGHTS, scalars),
            Vector::whole(SCALAR_CHANGES, scalars),
        ]
    }
}

/// One client's values of those vectors, and for each metric the weight that goes with it. A metric
/// that is absent, not finite or too large is three zeros.
pub(super) fn encode(
    names: &[String],
    metrics: &Metrics,
    changes: &[i128],
    weight: u32,
) -> (NamedValues, Vec<u64>) {
    let ct = ConstantTime::new();
    let encode = |name| {
        let value = f64::from(weight) * metrics.get(name).copied().unwrap_or(f64::NAN);
        let fits = ct.is_nonzero((value.abs() < power_of_two(RealLimit::Train as i32)).into());
        (ct.keep_if(fits, value), (u64::from(weight) * fits, i128::from(fits)))
    };
    let (values, (weights, counts)): (Vec<_>, (Vec<_>, Vec<_>)) = names.iter().map(encode).unzip();
    let weighted_changes = changes.iter().map(|change| change * i128::from(weight));
    let vectors = [
        (METRIC_WEIGHTS, Values::Whole(weights.iter().map(|&it| it.into()).collect())),
        (METRIC_VALUES, Values::Real(values)),
        (METRIC_COUNTS, Values::Whole(counts)),
        (SCALAR_WEIGHTS, Values::Whole(vec![weight.into(); changes.len()])),
        (SCALAR_CHANGES, Values::Whole(weighted_changes.collect())),
    ];
    (vectors.map(|(name, values)| (name.into(), values)).into(), weights)
}

/// Reads the sums of those vectors over `clients` clients of this total weight.
pub(super) fn decode(
    sums: &NamedValues,
    clients: usize,
    total_weight: u64,
) -> Result<(Vec<MetricSum>, Vec<ScalarSum>), Inconsistent> {
    let whole = |name| sums.get(name).and_then(Values::whole).ok_or(Inconsistent::Short);
    let values = sums.get(METRIC_VALUES).and_then(Values::real).ok_or(Inconsistent::Short)?;
    let at_most = |sum: i128, reach: u64| {
        u64::try_from(sum).ok().filter(|&sum| sum <= reach).ok_or(Inconsistent::TooLarge)
    };
    let metric = |((&weight, &count), &weighted_value)| {
        let reporters = Some(at_most(count, clients as u64)? as usize);
        Ok(MetricSum { weight: at_most(weight, total_weight)?, weighted_value, reporters })
    };
    let scalar = |(&weight, &weighted_change): (_, &i128)| {
        if weighted_change.unsigned_abs() > (clients as u128) << CHANGE_BITS {
            return Err(Inconsistent::TooLarge);
        }
        Ok(ScalarSum { weight: at_most(weight, total_weight)?, weighted_change })
    };
    let metrics = zip(zip(whole(METRIC_WEIGHTS)?, whole(METRIC_COUNTS)?), values).map(metric);
    let scalars = zip(whole(SCALAR_WEIGHTS)?, whole(SCALAR_CHANGES)?).map(scalar);
    Ok((metrics.collect::<Result<_, _>>()?, scalars.collect::<Result<_, _>>()?))
}
