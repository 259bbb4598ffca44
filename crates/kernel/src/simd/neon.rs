//! The NEON kernel for 64-bit Arm, which computes on two doubles at a time.

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use bytemuck::{cast, cast_slice, pod_read_unaligned};

use super::InstructionSet;
use super::float::{Fma, intrinsics};
use crate::ntt::Vector;

/// A token that proves the processor has NEON, which includes a fused multiply-add.
#[derive(Clone, Copy)]
pub(super) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("neon").then_some(Self(()))
    }
}

impl InstructionSet for Neon {
    const NAME: &str = "neon";

    /// Every target that has the standard library enables NEON for all code.
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }
}

impl Vector for Neon {
    const WIDTH: usize = 2;
    type Lanes = float64x2_t;

    #[inline(always)]
    fn splat(self, word: u64) -> float64x2_t {
        cast([word; 2])
    }

    #[inline(always)]
    fn load(self, words: &[u64]) -> float64x2_t {
        pod_read_unaligned(cast_slice(&words[..2]))
    }

    #[inline(always)]
    fn store(self, lanes: float64x2_t, words: &mut [u64]) {
        words[..2].copy_from_slice(&cast::<_, [u64; 2]>(lanes));
    }

    #[inline(always)]
    fn unzip(self, a: float64x2_t, b: float64x2_t) -> [float64x2_t; 2] {
        // SAFETY: the token proves that the processor has NEON.
        unsafe { [vuzp1q_f64(a, b), vuzp2q_f64(a, b)] }
    }
}

impl Fma for Neon {
    intrinsics! {
        add(a, b) = vaddq_f64;
        sub(a, b) = vsubq_f64;
        mul(a, b) = vmulq_f64;
    }

    #[inline(always)]
    fn xor(self, a: float64x2_t, b: float64x2_t) -> float64x2_t {
        // SAFETY: the token proves that the processor has NEON.
        cast(unsafe { veorq_u64(cast(a), cast(b)) })
    }

    #[inline(always)]
    fn mul_add(self, a: float64x2_t, b: float64x2_t, c: float64x2_t) -> float64x2_t {
        // SAFETY: the token proves that the processor has NEON.
        unsafe { vfmaq_f64(c, a, b) }
    }

    /// NEON's own subtracting form gives `c − a·b`, which is the other way round.
    #[inline(always)]
    fn mul_sub(self, a: float64x2_t, b: float64x2_t, c: float64x2_t) -> float64x2_t {
        // SAFETY: the token proves that the processor has NEON.
        unsafe { vfmaq_f64(vnegq_f64(c), a, b) }
    }

    #[inline(always)]
    fn add_if_negative(self, a: float64x2_t, b: float64x2_t) -> float64x2_t {
        // SAFETY: the token proves that the processor has NEON.
        unsafe { vaddq_f64(a, cast(vandq_u64(vcltzq_f64(a), cast(b)))) }
    }
}
