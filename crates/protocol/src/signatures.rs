//! Strict Ed25519 verification, by whichever of two libraries is faster on this processor.
//!
//! Speed matters because a key holder verifies a signature for every member of the cohort. Even so,
//! each signature's equation is checked on its own: batch verification accepts some signatures that
//! the strict check refuses.
//!
//! The strict check has no cofactor, requires every encoding to be reduced, and refuses a key or a
//! commitment R of small order.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::{EdwardsPoint, Scalar};
use keyfold_kernel::Kernel;
use sha2::{Digest, Sha512};

use crate::curves::is_weak_edwards;
use crate::{Identity, Signature};

/// Whether `curve25519-dalek` was built with its AVX-512 IFMA code, which takes a compiler flag.
/// Without that code it is no faster than AWS-LC's assembly.
#[allow(unexpected_cfgs, reason = "the flag is another crate's")]
const DALEK_HAS_IFMA: bool = cfg!(curve25519_dalek_backend = "avx512");

/// A message with a signature that has yet to be verified.
pub(crate) struct Signed {
    pub signer: Identity,
    pub message: Vec<u8>,
    pub signature: Signature,
}

/// Returns whether each signature is valid. No verdict depends on the other signatures.
pub(crate) fn verify_each(all: &[Signed]) -> Vec<bool> {
    if DALEK_HAS_IFMA && Kernel::best().has_ifma() { with_dalek(all) } else { with_aws_lc(all) }
}

fn with_aws_lc(all: &[Signed]) -> Vec<bool> {
    let verify = |it: &Signed| {
        let key = UnparsedPublicKey::new(&ED25519, it.signer.0);
        !it.is_weak() && key.verify(&it.message, &it.signature.0).is_ok()
    };
    all.iter().map(verify).collect()
}

fn with_dalek(all: &[Signed]) -> Vec<bool> {
    let expected = Vec::from_iter(all.iter().map(Signed::expected_commitment));
    // Encoding a point takes a field inversion, and one inversion can serve all of them.
    let points = Vec::from_iter(expected.iter().map(|point| point.unwrap_or_default()));
    let encoded = EdwardsPoint::compress_batch_alloc(&points);
    let verify = |(index, it): (usize, &Signed)| {
        !it.is_weak() && expected[index].is_some() && encoded[index].0 == it.halves()[0]
    };
    all.iter().enumerate().map(verify).collect()
}

impl Signed {
    /// The signature's commitment R, and its scalar s.
    fn halves(&self) -> [[u8; 32]; 2] {
        bytemuck::cast(self.signature.0)
    }

    fn is_weak(&self) -> bool {
        is_weak_edwards(&self.signer.0) || is_weak_edwards(&self.halves()[0])
    }

    /// Computes the R of a valid signature, which RFC 8032 gives as s·B − k·A. Returns `None` if s
    /// or the key A is not validly encoded.
    fn expected_commitment(&self) -> Option<EdwardsPoint> {
        let [commitment, s] = self.halves();
        let s = Scalar::from_canonical_bytes(s).into_option()?;
        let key = CompressedEdwardsY(self.signer.0).decompress_rfc8032()?;
        let hash = Sha512::new_with_prefix(commitment)
            .chain_update(self.signer.0)
            .chain_update(&self.message);
        let k = Scalar::from_bytes_mod_order_wide(&hash.finalize().into());
        Some(EdwardsPoint::vartime_double_scalar_mul_basepoint(&k, &-key, &s))
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::{ED25519_BASEPOINT_POINT, EIGHT_TORSION};
    use ed25519_dalek::{Signer, SigningKey, VerifyingKey};

    use super::*;
    use crate::curves::tests::suspects;

    fn signed(key: [u8; 32], halves: [[u8; 32]; 2]) -> Signed {
        let signature = Signature(bytemuck::cast(halves));
        Signed { signer: Identity(key), message: b"message".into(), signature }
    }

    /// The key, R and s of an honest signature.
    fn honest(seed: u8) -> [[u8; 32]; 3] {
        let key = SigningKey::from_bytes(&[seed; 32]);
        let signature = key.sign(b"message");
        [key.verifying_key().to_bytes(), *signature.r_bytes(), *signature.s_bytes()]
    }

    /// Checks both libraries against `verify_strict`, with the signatures alone and in company.
    /// Returns how many are valid.
    fn count_valid(all: &[Signed]) -> usize {
        let expected = Vec::from_iter(all.iter().map(|it| {
            VerifyingKey::from_bytes(&it.signer.0)
                .is_ok_and(|key| key.verify_strict(&it.message, &it.signature.0.into()).is_ok())
        }));
        for verify in [with_aws_lc, with_dalek] {
            for company in [1, 32] {
                assert_eq!(Vec::from_iter(all.chunks(company).flat_map(verify)), expected);
            }
        }
        expected.into_iter().filter(|&is_valid| is_valid).count()
    }

    #[test]
    fn signatures_with_torsion_or_unreduced_scalars_fare_as_under_another_strict_check() {
        let scalars = [Scalar::ZERO, Scalar::from(5u8)];
        let points =
            scalars.map(|it| EIGHT_TORSION.map(|t| (it, it * ED25519_BASEPOINT_POINT + t)));
        let (points, mut all) = (points.as_flattened(), Vec::new());
        for ((secret, key), (nonce, r)) in
            points.iter().flat_map(|a| points.iter().map(move |b| (a, b)))
        {
            let (key, r) = (key.compress().0, r.compress().0);
            let hash = Sha512::digest([&r[..], &key, b"message"].concat());
            let s = (nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * secret).to_bytes();

            let [s_low, s_high]: [u128; 2] = bytemuck::cast(s);
            let [order_low, order_high]: [u128; 2] = bytemuck::cast((-Scalar::ONE).to_bytes());
            let (low, carry) = s_low.overflowing_add(order_low + 1);
            let unreduced = bytemuck::cast([low, s_high + order_high + u128::from(carry)]);
            all.extend([s, unreduced].map(|s| signed(key, [r, s])));
        }
        assert!((1..all.len() - 400).contains(&count_valid(&all)));
    }

    #[test]
    fn weak_unreduced_and_impossible_points_fail_without_harming_their_neighbours() {
        let ([key, r, s], suspects) = (honest(1), suspects());
        let cases = |&point| [signed(point, [r, s]), signed(key, [r, s]), signed(key, [point, s])];
        assert_eq!(count_valid(&Vec::from_iter(suspects.iter().flat_map(cases))), suspects.len());
    }

    #[test]
    fn a_signature_fails_once_any_bit_of_it_or_of_its_key_changes() {
        let cases = |bit: usize| {
            let intact = honest(bit as u8);
            let mut changed = intact;
            changed.as_flattened_mut()[bit / 8] ^= 1 << (bit % 8);
            [intact, changed].map(|[key, r, s]| signed(key, [r, s]))
        };
        assert_eq!(count_valid(&Vec::from_iter((0..768).flat_map(cases))), 768);
    }
}
