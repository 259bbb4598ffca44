//! The terms of a private `sum` round, and the noisy numbers of any private round's seal.

use keyfold_privacy::{Kind, Terms, Unit};
use serde::{Deserialize, Serialize};

use super::{NOISE_REACH, PrivacyError, check_size, steps_per_unit};
use crate::encoding::to_fixed_point;
use crate::numbers::{NOISE_STEPS, NamedValues, NumberType, Values, Vector};

/// More records than any client has. It only bounds the sums that an aggregator accepts.
const MAX_RECORDS: f64 = (1u64 << 40) as f64;

/// What the descriptor of a private `sum` round adds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PrivateSum {
    /// The campaign's terms, which must be those that the site has reserved.
    pub terms: Terms,
    /// A unit's vector is scaled down to this length, if it is longer.
    pub bound: f64,
}

impl PrivateSum {
    /// Checks these terms, and that they fit the round's vectors.
    pub fn check(&self, vectors: &[Vector]) -> Result<(), PrivacyError> {
        self.terms.check()?;
        check_size("the bound", self.bound)?;
        PrivacyError::unless_all([
            ("kind", self.terms.kind == Kind::Sum),
            ("vectors", Self::can_carry(vectors)),
        ])
    }

    /// Whether these can be a private round's vectors: all real, and with no scale.
    pub fn can_carry(vectors: &[Vector]) -> bool {
        vectors.iter().all(|vector| (vector.kind, vector.scale) == (NumberType::Real, 0))
    }

    /// The standard deviation of the noise in each published sum over this many sites.
    pub fn noise(&self, sites: usize) -> f64 {
        self.bound * self.terms.noise_in_sum(sites)
    }

    /// Adds the noise to each element of x, with no branch on either.
    ///
    /// `normal` must give secret, independent samples of the standard normal distribution.
    pub fn encode(&self, x: &[f64], mut normal: impl FnMut() -> f64) -> Vec<i128> {
        let steps = steps_per_unit(&self.terms);
        x.iter().map(|element| to_fixed_point(steps * element, NOISE_STEPS * normal())).collect()
    }

    /// Decodes the sums of `sites` encodings. Returns `None` if honest sites cannot have reached one.
    pub fn decode(&self, vectors: &[Vector], mut sums: &[i128], sites: u32) -> Option<NamedValues> {
        let steps = steps_per_unit(&self.terms);
        let units = if self.terms.unit == Unit::Client { 1.0 } else { MAX_RECORDS };
        let reach = f64::from(sites) * (units * steps + f64::from(NOISE_REACH));
        let value =
            |&sum: &i128| ((sum as f64).abs() <= reach).then_some(sum as f64 / steps * self.bound);
        let decode = |vector: &Vector| {
            let values = sums.split_off(..vector.length as usize)?.iter().map(value);
            Some((vector.name.clone(), Values::Real(values.collect::<Option<_>>()?)))
        };
        vectors.iter().map(decode).collect()
    }
}
