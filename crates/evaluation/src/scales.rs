//! Chooses a scale for each sum whose size is not known: the squared error, and the sites' own sums.
//!
//! A scale that is too fine voids the round, and one that is too coarse drowns the total in noise. So
//! all scales are widened after a void round, and each is then narrowed to what its total needs.

use std::iter::zip;

use serde::{Deserialize, Serialize};

/// At the first, a site's value may be up to 2^20. Each has 2^16 times the room of the one before, and
/// as much more noise.
const STEPS: [i32; 4] = [-10, -26, -42, -58];
/// A total from the last step is too noisy to choose the first by, so it takes two. There must be a
/// limit, since large values can have a small total.
const MAX_NARROWINGS: u32 = 2;

/// The scales of one request's unbounded sums, in order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scales {
    pub powers: Vec<i32>,
    /// How often they have been narrowed in this evaluation.
    narrowings: u32,
}

impl Scales {
    pub(crate) fn finest(count: usize) -> Self {
        Self::starting_at(vec![STEPS[0]; count])
    }

    pub(crate) fn starting_at(powers: Vec<i32>) -> Self {
        Self { powers, narrowings: 0 }
    }

    pub(crate) fn is_valid(&self, count: usize) -> bool {
        self.powers.len() == count && self.powers.iter().all(|power| STEPS.contains(power))
    }

    /// The scales to try after a void round, unless none has any more room.
    pub(crate) fn widened(&self) -> Option<Self> {
        let wider = |&power: &i32| STEPS.into_iter().find(|&step| step < power).unwrap_or(power);
        let powers = Vec::from_iter(self.powers.iter().map(wider));
        (powers != self.powers).then_some(Self { powers, ..*self })
    }

    /// The scales to ask again with, if any of these `totals` is worth a finer one.
    pub(crate) fn narrowed(&self, totals: &[f64]) -> Option<Self> {
        let finer = |(&power, total): (&i32, &f64)| {
            let fits = |&step: &i32| step > power && total.abs() < 2f64.powi(10 - step);
            STEPS.into_iter().find(fits).unwrap_or(power)
        };
        let powers = Vec::from_iter(zip(&self.powers, totals).map(finer));
        (powers != self.powers && self.narrowings < MAX_NARROWINGS)
            .then(|| Self { powers, narrowings: self.narrowings + 1 })
    }
}
