//! Encodes the numbers that are not quantised, as version 1 of the protocol sends them: in limbs.

use super::{power_of_two, round};
use crate::constant_time::ConstantTime;

/// The number of fixed-point bits after the binary point.
pub(crate) const FRACTION_BITS: i32 = 40;
/// Added to each number so that it is not negative.
const BIAS: i128 = 1 << 111;
const WEIGHT_BITS: u32 = 32;
const NUMBER_BITS: u32 = 112;

/// A metric or an integer's change in a form that can be summed: a client's weight, and the value
/// times that weight in fixed point. Dividing the two sums gives the weighted mean.
pub(super) struct WeightedValue {
    pub weight: u64,
    pub product: i128,
}

impl WeightedValue {
    /// Encodes a metric in constant time. One that is not finite, or is too large, gets weight 0,
    /// and so does not count in the mean.
    pub(super) fn metric(weight: u32, value: f64) -> Self {
        let product = f64::from(weight) * value * power_of_two(FRACTION_BITS);
        let ct = ConstantTime::new();
        let fits = ct.is_nonzero((product.abs() < BIAS as f64).into());
        Self {
            weight: u64::from(weight) * fits,
            product: to_fixed_point(ct.keep_if(fits, product), 0.0),
        }
    }

    /// Encodes the change of an integer scalar, or returns `None` if it is too large.
    pub(super) fn integer(weight: u32, change: i128) -> Option<Self> {
        let product = i128::from(weight) * change;
        let limit = BIAS >> FRACTION_BITS;
        let fits = ((product + limit) as u128) < 2 * limit as u128;
        fits.then(|| Self { weight: weight.into(), product: product << FRACTION_BITS })
    }
}

/// Rounds `steps + noise` to an integer, for `steps` below 2^112 in size and a small `noise`.
///
/// A cast to i128 branches on the value, so this converts it in three pieces that each fit an i64.
pub(crate) fn to_fixed_point(steps: f64, noise: f64) -> i128 {
    let (mut rest, mut whole) = (steps, 0);
    for shift in [74, 37, 0] {
        let part = round(rest * power_of_two(-shift));
        rest -= part as f64 * power_of_two(shift);
        whole += i128::from(part) << shift;
    }
    whole + i128::from(round(rest + noise))
}

/// A codec that splits a [`WeightedValue`] into limbs small enough to upload as ordinary values,
/// and reassembles their sums. The least significant limb comes first.
#[derive(Clone, Copy)]
pub(super) struct LimbCodec {
    limb_bits: u32,
}

impl LimbCodec {
    pub(super) fn new(precision: u32) -> Self {
        Self { limb_bits: precision - 1 }
    }

    pub(super) fn limbs(self) -> usize {
        self.limbs_in(WEIGHT_BITS) + self.limbs_in(NUMBER_BITS)
    }

    pub(super) fn split(self, number: &WeightedValue) -> impl Iterator<Item = u32> + use<> {
        let limbs = move |value: u128, bits| {
            let limb =
                move |i| (value >> (i * self.limb_bits)) as u32 & ((1 << self.limb_bits) - 1);
            (0..self.limbs_in(bits) as u32).map(limb)
        };
        let biased = (number.product + BIAS) as u128;
        limbs(number.weight.into(), WEIGHT_BITS).chain(limbs(biased, NUMBER_BITS))
    }

    /// Reassembles the sum of `clients` numbers from the sums of their limbs. The arithmetic wraps,
    /// so that a dishonest client's limbs cannot cause a panic.
    pub(super) fn join(self, sums: &[u64], clients: usize) -> WeightedValue {
        let join = |limbs: &[u64]| {
            limbs
                .iter()
                .rfold(0u128, |sum, &limb| (sum << self.limb_bits).wrapping_add(limb.into()))
        };
        let (weight, number) = sums.split_at(self.limbs_in(WEIGHT_BITS));
        let bias = (BIAS as u128).wrapping_mul(clients as u128);
        WeightedValue {
            weight: join(weight) as u64,
            product: join(number).wrapping_sub(bias) as i128,
        }
    }

    fn limbs_in(self, bits: u32) -> usize {
        bits.div_ceil(self.limb_bits) as usize
    }
}
