//! X25519 key agreement and strict Ed25519 verification, using AWS-LC's assembly.
//!
//! Speed matters because a key holder does one of each for every member of the cohort. Even so,
//! signatures are verified one by one: batch verification accepts some that the strict check
//! refuses.

use aws_lc_rs::agreement::{self, PrivateKey, X25519};
use aws_lc_rs::signature::{self, ED25519};
use rand::CryptoRng;

use crate::prg::SecretKey;
use crate::{ExchangeKey, Identity, KeyError, Signature};

/// The u-coordinates of the points of order 8 on the Montgomery curve, as `[low, high]` halves.
const ORDER_8_U: [[u128; 2]; 2] = [
    [0x6ac4_9ff1_fae3_5616_aeb8_413b_7c7a_ebe0, 0x00b8_495f_1605_6286_fdb1_329c_eb8d_09da],
    [0x5bef_839c_55b1_d0b1_248c_50a3_bc95_9c5f, 0x5711_9fd0_dd4e_22d8_868e_1c58_c45c_4404],
];
/// The y-coordinates of the points of order 8 on the Edwards curve, as `[low, high]` halves.
const ORDER_8_Y: [[u128; 2]; 2] = [
    [0xf098_eff2_89f4_c345_b027_b2c2_8f95_e826, 0x05fc_536d_8802_38b1_3933_c6d3_05ac_dfd5],
    [0x0f67_100d_760b_3cba_4fd8_4d3d_706a_17c7, 0x7a03_ac92_77fd_c74e_c6cc_392c_fa53_202a],
];

/// Whether an encoded point's order divides 8. `order_8` lists the points of order exactly 8.
///
/// On either curve, the remaining points of small order have the coordinate 0, 1 or −1. The first
/// two can also be encoded unreduced, as p and p + 1.
fn has_small_order(point: &[u8; 32], order_8: [[u128; 2]; 2]) -> bool {
    let [low, high]: [u128; 2] = bytemuck::cast(*point);
    let high = high & u128::MAX >> 1;
    let is_about_p = high == u128::MAX >> 1 && (u128::MAX - 19..=u128::MAX - 17).contains(&low);
    high == 0 && low <= 1 || is_about_p || order_8.contains(&[low, high])
}

/// Verifies a signature, and rejects it if the key or the commitment R has small order.
///
/// The library does the rest of the strict check: it verifies the equation without the cofactor,
/// and requires every encoding to be reduced.
pub(crate) fn verifies_strictly(signer: Identity, message: &[u8], signature: &Signature) -> bool {
    let [commitment, _]: [[u8; 32]; 2] = bytemuck::cast(signature.0);
    !has_small_order(&signer.0, ORDER_8_Y)
        && !has_small_order(&commitment, ORDER_8_Y)
        && signature::UnparsedPublicKey::new(&ED25519, signer.0)
            .verify(message, &signature.0)
            .is_ok()
}

impl ExchangeKey {
    pub(crate) fn check_order(self) -> Result<(), KeyError> {
        if has_small_order(&self.0, ORDER_8_U) { Err(KeyError::LowOrder(self)) } else { Ok(()) }
    }
}

/// An X25519 secret key. It cannot be cloned, so dropping it destroys the secret.
pub(crate) struct ExchangeSecret {
    bytes: SecretKey,
    private: PrivateKey,
}

impl ExchangeSecret {
    pub(crate) fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::from_bytes(SecretKey::random(rng).0)
    }

    pub(crate) fn from_bytes(bytes: [u8; 32]) -> Self {
        let bytes = SecretKey(bytes);
        let private = PrivateKey::from_private_key(&X25519, &bytes.0);
        Self { private: private.expect("any 32 bytes are a secret"), bytes }
    }

    pub(crate) fn to_bytes(&self) -> [u8; 32] {
        self.bytes.0
    }

    pub(crate) fn public(&self) -> ExchangeKey {
        let public = self.private.compute_public_key().expect("a secret has a public key");
        ExchangeKey(bytemuck::pod_read_unaligned(public.as_ref()))
    }

    /// Computes the Diffie–Hellman secret. It fails if that is all zero, as with a low-order
    /// `peer`.
    pub(crate) fn agree(&self, peer: ExchangeKey) -> Result<SecretKey, KeyError> {
        let public = agreement::UnparsedPublicKey::new(&X25519, peer.0);
        let keep = |shared: &[u8]| Ok(SecretKey(bytemuck::pod_read_unaligned(shared)));
        agreement::agree(&self.private, public, KeyError::LowOrder(peer), keep)
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::{ED25519_BASEPOINT_POINT, EIGHT_TORSION};
    use curve25519_dalek::{MontgomeryPoint, Scalar};
    use ed25519_dalek::VerifyingKey;
    use sha2::{Digest, Sha512};

    use super::*;

    /// The numbers around 0, p and each point of small order, with the top bit clear and set.
    fn suspects() -> Vec<[u8; 32]> {
        let torsion = EIGHT_TORSION.iter().flat_map(|it| [it.compress().0, it.to_montgomery().0]);
        let around = |point| {
            let [low, high]: [u128; 2] = bytemuck::cast(point);
            let lows = (-20..=20).map(move |offset| low.wrapping_add_signed(offset));
            lows.flat_map(move |low| [[low, high], [low, high ^ 1 << 127]]).map(bytemuck::cast)
        };
        torsion.flat_map(around).collect()
    }

    #[test]
    fn the_points_of_small_order_are_those_that_another_library_finds() {
        let secret = ExchangeSecret::from_bytes([7; 32]);
        for point in suspects() {
            let shared = MontgomeryPoint(point).mul_clamped([7; 32]).0;
            let expected = (shared != [0; 32]).then_some(shared);
            assert_eq!(secret.agree(ExchangeKey(point)).ok().map(|key| key.0), expected);
            assert_eq!(ExchangeKey(point).check_order().is_ok(), expected.is_some());

            let is_weak = VerifyingKey::from_bytes(&point).is_ok_and(|key| key.is_weak());
            assert_eq!(has_small_order(&point, ORDER_8_Y), is_weak, "{point:x?}");
        }
    }

    #[test]
    fn signatures_with_torsion_or_unreduced_scalars_fare_as_under_another_strict_check() {
        let mut verdicts = [0, 0];
        let scalars = [Scalar::ZERO, Scalar::from(5u8)];
        let points =
            scalars.map(|it| EIGHT_TORSION.map(|t| (it, it * ED25519_BASEPOINT_POINT + t)));
        let points = points.as_flattened();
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

            for signature in [s, unreduced].map(|s| Signature(bytemuck::cast([r, s]))) {
                let theirs = VerifyingKey::from_bytes(&key).unwrap();
                let expected = theirs.verify_strict(b"message", &signature.0.into()).is_ok();
                assert_eq!(verifies_strictly(Identity(key), b"message", &signature), expected);
                verdicts[usize::from(expected)] += 1;
            }
        }
        assert!(verdicts[0] > 400 && verdicts[1] > 0, "{verdicts:?}");
    }
}
