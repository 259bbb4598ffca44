//! The terms of a private `train` round, and the vector u that they make of one unit.
//!
//! ```text
//! u = ( √0.95 · g / max(‖g‖, clip),   √(0.05 / (m + 2)) · (1, clipped, a_1 … a_m) )
//! ```
//!
//! The first part goes in the upload, and the second in the seal.

use std::iter::zip;

use keyfold_privacy::{Kind, Terms};
use serde::{Deserialize, Serialize};

use super::{
    MIN_PRIVATE_PRECISION, NOISE_REACH, PrivacyError, PrivateSum, check_size, steps_per_unit,
};
use crate::constant_time::ConstantTime;
use crate::encoding::{Encoding, Metrics};
use crate::numbers::Vector;

/// The share of u's squared length that goes to the upload.
const UPLOAD_SHARE: f64 = 0.95;

pub(super) const UNITS: &str = "units";
pub(super) const CLIPPED: &str = "clipped";
pub(super) const METRICS: &str = "metrics";

/// What the descriptor of a private `train` round adds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PrivateTraining {
    /// The campaign's terms, which must be those that the client has reserved.
    pub terms: Terms,
    /// A unit's gradient or change is scaled down to this length, if it is longer.
    pub clip: f64,
    /// The least and the greatest value of each metric, in the encoding's order.
    pub metric_bounds: Vec<[f64; 2]>,
    /// Patterns for the tensors of running statistics, which do not travel.
    pub statistics: Vec<String>,
}

/// How one unit enters x.
pub(super) struct BoundedUnit {
    /// 1 if all of u is finite. Otherwise it is 0, and so is u.
    pub is_finite: u64,
    /// What g is multiplied by.
    pub factor: f64,
    /// The last m + 2 elements of u.
    pub sealed: Vec<f64>,
}

impl PrivateTraining {
    /// Checks these terms, and that they fit the round's encoding.
    pub fn check(&self, encoding: &Encoding) -> Result<(), PrivacyError> {
        self.terms.check()?;
        check_size("the clip", self.clip)?;
        for [low, high] in &self.metric_bounds {
            check_size("the width of a metric's bounds", high - low)?;
        }
        if encoding.precision < MIN_PRIVATE_PRECISION {
            return Err(PrivacyError::Precision);
        }
        PrivacyError::unless_all([
            ("kind", self.terms.kind == Kind::Train),
            ("metrics", self.metric_bounds.len() == encoding.metrics.len()),
            ("weights", encoding.max_weight == 1),
            ("ranges", encoding.ranges.is_empty()),
        ])
    }

    /// The vectors in which the last m + 2 elements travel.
    pub fn vectors(&self) -> Vec<Vector> {
        let metrics = self.metric_bounds.len() as u32;
        vec![
            Vector::real(UNITS, 1, 0),
            Vector::real(CLIPPED, 1, 0),
            Vector::real(METRICS, metrics, 0),
        ]
    }

    /// The terms under which those elements are sealed. They are bounded already.
    pub fn seal(&self) -> PrivateSum {
        PrivateSum { terms: self.terms, bound: 1.0 }
    }

    /// The size, in clips, up to which an element of a unit's change or gradient can arrive whole. It is
    /// 1, unless the upload's clamp comes first.
    pub fn range_in_clips(terms: &Terms, precision: u32) -> f64 {
        Self::units_without_clamping(terms, precision).min(1.0)
    }

    /// How many units an upload holds without being clamped, even if they are all alike.
    pub fn units_without_clamping(terms: &Terms, precision: u32) -> f64 {
        Self::most_steps(precision) / steps_per_unit(terms) / Self::upload_weight()
    }

    /// The largest size of an upload's 16·x/σ.
    pub(super) fn most_steps(precision: u32) -> f64 {
        f64::from((1 << (precision - 1)) - 1 - NOISE_REACH)
    }

    pub(super) fn upload_weight() -> f64 {
        UPLOAD_SHARE.sqrt()
    }

    pub(super) fn seal_weight(&self) -> f64 {
        ((1.0 - UPLOAD_SHARE) / (self.metric_bounds.len() + 2) as f64).sqrt()
    }

    /// Bounds a unit whose g has this squared length, with no branch on that or on a metric's value.
    ///
    /// A metric that is absent counts as the middle of its bounds.
    pub(super) fn bound(
        &self,
        squared_length: f64,
        names: &[String],
        metrics: &Metrics,
    ) -> BoundedUnit {
        let (ct, length) = (ConstantTime::new(), squared_length.sqrt());
        let clipped = 2.0 * f64::from(ct.is_nonzero((length > self.clip).into()) as u32) - 1.0;
        let centred = |(name, [low, high]): (&String, &[f64; 2])| {
            metrics
                .get(name)
                .map_or(0.0, |value| (2.0 * (value - low) / (high - low) - 1.0).clamp(-1.0, 1.0))
        };
        let mut sealed = vec![1.0, clipped];
        sealed.extend(zip(names, &self.metric_bounds).map(centred));

        let is_finite = ct.is_nonzero((length + sealed.iter().sum::<f64>()).is_finite().into());
        let weight = self.seal_weight();
        sealed.iter_mut().for_each(|element| *element = ct.keep_if(is_finite, weight * *element));
        BoundedUnit { is_finite, factor: Self::upload_weight() / length.max(self.clip), sealed }
    }
}
