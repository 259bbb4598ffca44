//! Arithmetic modulo the prime P = 2^127 − 1, with no branch or division on an operand.

/// The modulus of exact numbers.
pub(crate) const P: u128 = (1 << 127) - 1;

/// Returns `x mod P`, by using that 2^127 is 1.
fn reduce(x: u128) -> u128 {
    let x = (x & P) + (x >> 127);
    (x + ((x + 1) >> 127)) & P
}

pub(crate) fn add(a: u128, b: u128) -> u128 {
    reduce(a + b)
}

pub(crate) fn negate(x: u128) -> u128 {
    reduce(P - x)
}

pub(crate) fn multiply(a: u128, b: u128) -> u128 {
    let [(a0, a1), (b0, b1)] = [a, b].map(|x| (x & u128::from(u64::MAX), x >> 64));
    let middle = a0 * b1 + a1 * b0;
    // These are the bits from 128 on, and 2^128 is 2.
    let high = a1 * b1 + (middle >> 64);
    add(add(reduce(a0 * b0), reduce(middle << 64)), reduce(high << 1))
}

/// Returns the inverse of `x`, by Fermat's little theorem.
pub(crate) fn invert(x: u128) -> u128 {
    (0..127).rev().fold(1, |power, bit| {
        let square = multiply(power, power);
        if (P - 2) >> bit & 1 == 1 { multiply(square, x) } else { square }
    })
}

/// Returns `x mod P`, for `x` below P in size.
pub(crate) fn from_signed(x: i128) -> u128 {
    reduce(P.wrapping_add_signed(x))
}

/// Undoes [`from_signed`]: a value above P/2 is negative. It branches, so `x` must be public.
pub(crate) fn centred(x: u128) -> i128 {
    if x > P / 2 { x as i128 - P as i128 } else { x as i128 }
}

#[cfg(test)]
mod tests {
    use num_bigint::{BigInt, BigUint};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn operands() -> Vec<u128> {
        let mut rng = StdRng::seed_from_u64(0);
        let edges = [0, 1, 2, u64::MAX.into(), 1 << 64, 1 << 126, P / 2, P / 2 + 1, P - 2, P - 1];
        edges.into_iter().chain((0..60).map(|_| rng.random_range(0..P))).collect()
    }

    #[test]
    fn the_arithmetic_agrees_with_big_integers() {
        let big = BigUint::from;
        for a in operands() {
            for b in operands() {
                assert_eq!(big(add(a, b)), (big(a) + b) % P);
                assert_eq!(big(multiply(a, b)), big(a) * b % P);
            }
            assert_eq!(big(negate(a)), (big(P) - a) % P);
            assert_eq!(big(a) * invert(a) % P, big((a != 0).into()));
        }
    }

    #[test]
    fn a_value_above_half_is_negative() {
        for x in operands() {
            let signed = centred(x);
            assert!(signed.unsigned_abs() <= P / 2 && (BigInt::from(signed) - x) % P == 0.into());
            assert_eq!(from_signed(signed), x);
        }
    }
}
