//! A site's x in a private `sum` round: the sum of its units' vectors, each bounded first.

use std::fmt;
use std::iter::zip;

use super::{PrivateSum, sum_of_squares};
use crate::constant_time::ConstantTime;
use crate::numbers::{NamedValues, ValueError, Values, Vector};

/// The sum of a site's units in a private question or evaluation.
///
/// A unit's vector has all of the question's vectors, one after another. It is scaled down to the
/// question's bound if it is longer, and counts as zeros if it is not finite. It must depend on
/// nothing but its own unit and the question.
pub struct UnitSum {
    bound: f64,
    x: Vec<f64>,
}

/// A unit's vector does not have the question's length, which this holds.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a unit's vector must have the question's {0} numbers, counted from 0")]
pub struct UnitError(usize);

impl UnitSum {
    /// Starts at zero, for vectors that have passed [`crate::numbers::count`].
    #[doc(hidden)]
    pub fn new(privacy: &PrivateSum, vectors: &[Vector]) -> Self {
        Self {
            bound: privacy.bound,
            x: vec![0.0; vectors.iter().map(|it| it.length as usize).sum()],
        }
    }

    /// Another sum for the same question, at zero.
    #[doc(hidden)]
    #[must_use]
    pub fn emptied(&self) -> Self {
        Self { bound: self.bound, x: vec![0.0; self.x.len()] }
    }

    /// Adds one unit's vector.
    pub fn add(&mut self, vector: &[f64]) -> Result<(), UnitError> {
        if vector.len() != self.x.len() {
            return Err(UnitError(self.x.len()));
        }
        let bounded = self.bounding(sum_of_squares(vector, vector, |value, _| value));
        zip(&mut self.x, vector).for_each(|(sum, &value)| *sum += bounded(value));
        Ok(())
    }

    /// Adds one unit's vector, given as indices and values. Values of one index are added up first.
    ///
    /// Unlike [`Self::add`], its timing and its use of memory depend on the indices.
    pub fn add_sparse(&mut self, entries: &mut [(usize, f64)]) -> Result<(), UnitError> {
        entries.sort_unstable_by_key(|&(index, _)| index);
        if entries.last().is_some_and(|&(index, _)| index >= self.x.len()) {
            return Err(UnitError(self.x.len()));
        }
        let merged = || {
            let runs = entries.chunk_by(|a, b| a.0 == b.0);
            runs.map(|run| (run[0].0, run.iter().map(|(_, value)| value).sum::<f64>()))
        };
        let bounded = self.bounding(merged().map(|(_, value)| value * value).sum());
        merged().for_each(|(index, value)| self.x[index] += bounded(value));
        Ok(())
    }

    /// Adds a site's whole answer as one unit.
    #[doc(hidden)]
    pub fn add_answer(
        &mut self,
        vectors: &[Vector],
        answer: &NamedValues,
    ) -> Result<(), ValueError> {
        let mut vector = Vec::with_capacity(self.x.len());
        for Vector { name, length, .. } in vectors {
            match answer.get(name) {
                Some(Values::Real(values)) if values.len() == *length as usize => {
                    vector.extend(values)
                }
                _ => return Err(ValueError::Shape(name.clone())),
            }
        }
        self.add(&vector).map_err(|error| ValueError::Shape(error.to_string()))
    }

    /// The sum so far, in multiples of the bound.
    #[doc(hidden)]
    pub fn x(&self) -> &[f64] {
        &self.x
    }

    /// What becomes of each value of a vector with this squared length.
    fn bounding(&self, squared_length: f64) -> impl Fn(f64) -> f64 + use<> {
        let (ct, divisor) = (ConstantTime::new(), squared_length.sqrt().max(self.bound));
        let is_finite = u64::from(squared_length.is_finite());
        move |value| ct.keep_if(is_finite, value / divisor)
    }
}

/// Shows no numbers, since they are a site's own data.
impl fmt::Debug for UnitSum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnitSum").finish_non_exhaustive()
    }
}
