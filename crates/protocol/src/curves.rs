//! X25519 key agreement, using AWS-LC's assembly, and the points of small order on both curves.

use aws_lc_rs::agreement::{self, PrivateKey, X25519};
use rand::CryptoRng;

use crate::prg::SecretKey;
use crate::{ExchangeKey, KeyError};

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

/// Whether the order of an encoded Ed25519 point divides 8.
pub(crate) fn is_weak_edwards(point: &[u8; 32]) -> bool {
    has_small_order(point, ORDER_8_Y)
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
pub(crate) mod tests {
    use curve25519_dalek::MontgomeryPoint;
    use curve25519_dalek::constants::EIGHT_TORSION;
    use ed25519_dalek::VerifyingKey;

    use super::*;

    /// The numbers around 0, p and each point of small order, with the top bit clear and set.
    pub(crate) fn suspects() -> Vec<[u8; 32]> {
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
            assert_eq!(is_weak_edwards(&point), is_weak, "{point:x?}");
        }
    }
}
