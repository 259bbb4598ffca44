//! Exact numbers: named vectors that version 2 of the protocol adds up without quantising them.
//!
//! A whole number travels as it is, and a real one in fixed point with a little noise. Without that
//! noise, a request that scales values down could read each site's share from how they round.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::constant_time::ConstantTime;
use crate::encoding::{FRACTION_BITS, power_of_two, to_fixed_point};

/// Every number that travels is below 2 to this power in size.
const NUMBER_BITS: i32 = 110;
/// The standard deviation of a real number's noise, in steps of the fixed point.
pub(crate) const NOISE_STEPS: f64 = 16.0;
const MAX_VECTORS: usize = 256;
const MAX_NAME_BYTES: usize = 400;
const SCALES: RangeInclusive<i32> = -256..=256;

/// The most numbers in a seal, its parities and the closing zero included.
pub const MAX_NUMBERS: usize = 1 << 18;

/// The declaration of one vector: its name, its type and its length.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Vector {
    /// The name under which its values and its sums are given.
    pub name: String,
    /// Whether it holds whole or real numbers.
    #[serde(rename = "type")]
    pub kind: NumberType,
    /// How many numbers it holds.
    pub length: u32,
    /// A real vector's values are multiplied by 2 to this power before they travel. In a `sum`
    /// round, the results must be below 2^10 in size.
    #[serde(default)]
    pub scale: i32,
}

/// The type of a [`Vector`]'s numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NumberType {
    /// Integers, whose sum is exact.
    Whole,
    /// Floats, each of which gains noise of about 1.5e-11 after it has been scaled.
    Real,
}

/// The numbers of one [`Vector`]: a site's own, or their sums over all sites.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Values {
    /// Those of a whole vector.
    Whole(Vec<i128>),
    /// Those of a real vector, without its scale.
    Real(Vec<f64>),
}

/// The values of several vectors, by name.
pub type NamedValues = BTreeMap<String, Values>;

/// How large a real number may be, once it has been scaled.
#[derive(Clone, Copy, Debug)]
pub enum RealLimit {
    /// Below 2^10. Above that, the rounding of an f64 would show through the noise.
    Sum = 10,
    /// Whatever can travel.
    Train = (NUMBER_BITS - FRACTION_BITS) as isize,
}

/// Why a list of [`Vector`]s is rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VectorError {
    /// There are too many vectors, or their names are too long or not distinct.
    #[error(
        "there may be {MAX_VECTORS} vectors, with distinct names of {MAX_NAME_BYTES} bytes at most"
    )]
    Names,
    /// This vector's scale is out of range, or it is whole and has one.
    #[error("the scale of vector {0:?} must be from -256 to 256 if it is real, and otherwise 0")]
    Scale(String),
    /// They hold this many numbers, which is too many.
    #[error("the vectors hold {0} numbers, and must hold fewer than {MAX_NUMBERS}")]
    TooLong(u64),
}

/// Why a site's values cannot travel. It names a vector, and is for the site's own operator alone.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    /// The vector is missing, or is not of its declared type and length.
    #[error("vector {0:?} is missing, or has the wrong type or length")]
    Shape(String),
    /// The vector has a value that is not finite, or is too large.
    #[error("vector {0:?} has a value that is not finite, or is too large for its scale")]
    Size(String),
}

/// A site's values as the integers that travel.
#[allow(missing_debug_implementations, reason = "it holds a site's own figures")]
pub struct EncodedValues {
    /// One for each element of each vector, in order. A value that does not fit gives 0.
    pub numbers: Vec<i128>,
    /// For each vector, 1 if all of its values fit, and otherwise 0.
    pub fits: Vec<u64>,
}

impl Vector {
    /// Declares a vector of integers.
    pub fn whole(name: impl Into<String>, length: u32) -> Self {
        Self { name: name.into(), kind: NumberType::Whole, length, scale: 0 }
    }

    /// Declares a vector of floats, each of which is below 2^(10 − `scale`) in size at every site.
    pub fn real(name: impl Into<String>, length: u32, scale: i32) -> Self {
        Self { name: name.into(), kind: NumberType::Real, length, scale }
    }
}

impl Values {
    /// The numbers, if they are whole.
    pub fn whole(&self) -> Option<&[i128]> {
        if let Self::Whole(numbers) = self { Some(numbers) } else { None }
    }

    /// The numbers, if they are real.
    pub fn real(&self) -> Option<&[f64]> {
        if let Self::Real(numbers) = self { Some(numbers) } else { None }
    }
}

/// Checks a list of vectors, and returns how many numbers they hold.
pub fn count(vectors: &[Vector]) -> Result<usize, VectorError> {
    let names = vectors.iter().map(|it| &it.name).filter(|name| name.len() <= MAX_NAME_BYTES);
    if vectors.len() > MAX_VECTORS || BTreeSet::from_iter(names).len() != vectors.len() {
        return Err(VectorError::Names);
    }
    let has_valid_scale = |vector: &Vector| match vector.kind {
        NumberType::Whole => vector.scale == 0,
        NumberType::Real => SCALES.contains(&vector.scale),
    };
    if let Some(vector) = vectors.iter().find(|vector| !has_valid_scale(vector)) {
        return Err(VectorError::Scale(vector.name.clone()));
    }
    match vectors.iter().map(|vector| u64::from(vector.length)).sum() {
        count if count < MAX_NUMBERS as u64 => Ok(count as usize),
        count => Err(VectorError::TooLong(count)),
    }
}

/// Encodes the values of vectors that have passed [`count`], without a branch on any value.
///
/// `normal` must give secret, independent samples of the standard normal distribution.
pub fn encode(
    vectors: &[Vector],
    values: &NamedValues,
    limit: RealLimit,
    mut normal: impl FnMut() -> f64,
) -> Result<EncodedValues, ValueError> {
    let ct = ConstantTime::new();
    let mut numbers = Vec::with_capacity(vectors.iter().map(|it| it.length as usize).sum());
    let mut fits = Vec::new();
    for Vector { name, kind, length, scale } in vectors {
        let mut all_fit = 1;
        match (kind, values.get(name)) {
            (NumberType::Whole, Some(Values::Whole(values)))
                if values.len() == *length as usize =>
            {
                for &value in values {
                    let high_bits = (value.unsigned_abs() >> NUMBER_BITS) as u64;
                    let fit = 1 ^ ct.is_nonzero(high_bits);
                    numbers.push(value & -i128::from(fit));
                    all_fit &= fit;
                }
            }
            (NumberType::Real, Some(Values::Real(values))) if values.len() == *length as usize => {
                for &value in values {
                    let scaled = value * power_of_two(*scale);
                    let fit = ct.is_nonzero((scaled.abs() < power_of_two(limit as i32)).into());
                    let steps = ct.keep_if(fit, scaled) * power_of_two(FRACTION_BITS);
                    numbers.push(to_fixed_point(steps, NOISE_STEPS * normal()));
                    all_fit &= fit;
                }
            }
            _ => return Err(ValueError::Shape(name.clone())),
        }
        fits.push(all_fit);
    }
    Ok(EncodedValues { numbers, fits })
}

/// Decodes the sums of `sites` encodings. Returns `None` if honest sites cannot have reached one.
pub fn decode(
    vectors: &[Vector],
    mut sums: &[i128],
    limit: RealLimit,
    sites: u32,
) -> Option<NamedValues> {
    let decode = |Vector { name, kind, length, scale }: &Vector| {
        let sums = sums.split_off(..*length as usize)?;
        let (largest, values) = match kind {
            NumberType::Whole => (1 << NUMBER_BITS, Values::Whole(sums.into())),
            NumberType::Real => {
                let step = power_of_two(-FRACTION_BITS - scale);
                // The noise is never more than 14 standard deviations.
                let largest = (1 << (limit as i32 + FRACTION_BITS)) + 14 * NOISE_STEPS as u128;
                (largest, Values::Real(sums.iter().map(|&sum| sum as f64 * step).collect()))
            }
        };
        let reach = largest.saturating_mul(sites.into());
        sums.iter().all(|sum| sum.unsigned_abs() <= reach).then(|| (name.clone(), values))
    };
    vectors.iter().map(decode).collect()
}
