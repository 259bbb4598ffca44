//! Detects SIMD instruction sets at run time, and dispatches to them. All of the project's `unsafe`
//! code is in this module.
//!
//! Each instruction set has a token type that only its `detect` function can construct. Holding a
//! token therefore proves that the processor has the instructions, which makes them safe to call.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(test)]
mod faulty;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod float;
#[cfg(target_arch = "x86_64")]
mod ifma;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
pub(crate) mod prefetch;
#[cfg(target_arch = "x86_64")]
pub(crate) mod vaes;

use std::fmt;

use super::ntt::{ModArith, ProductPlan};
use super::{DEGREE, Poly};

/// An implementation of the vectorised routines for one instruction set that this processor has.
/// Every kernel gives the same results.
#[derive(Clone, Copy)]
pub struct Kernel(Backend);

/// The instruction set behind a [`Kernel`], with the token that proves the processor has it.
#[derive(Clone, Copy)]
enum Backend {
    Portable(portable::Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Ifma(ifma::Ifma<ifma::HardwareIfma>),
    #[cfg(all(test, target_arch = "x86_64"))]
    EmulatedIfma(ifma::Ifma<ifma::EmulatedIfma>),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
    #[cfg(test)]
    Faulty(faulty::Faulty),
}

/// A token for one SIMD instruction set, which can run code compiled for it.
trait InstructionSet: ModArith {
    /// The name by which `KEYFOLD_KERNEL` selects it.
    const NAME: &str;

    /// Calls `work`, compiling whatever is inlined into it for this instruction set.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
}

/// Evaluates `$body` with `$set` bound to the kernel's token.
macro_rules! dispatch {
    ($kernel:expr, $set:ident => $body:expr) => {
        match $kernel.0 {
            Backend::Portable($set) => $body,
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2($set) => $body,
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512($set) => $body,
            #[cfg(target_arch = "x86_64")]
            Backend::Ifma($set) => $body,
            #[cfg(all(test, target_arch = "x86_64"))]
            Backend::EmulatedIfma($set) => $body,
            #[cfg(target_arch = "aarch64")]
            Backend::Neon($set) => $body,
            #[cfg(test)]
            Backend::Faulty($set) => $body,
        }
    };
}

impl Kernel {
    #[cfg(test)]
    pub(crate) const FAULTY: Self = Self(Backend::Faulty(faulty::Faulty));

    /// The kernels that this processor can run, from slowest to fastest.
    pub fn available() -> impl Iterator<Item = Self> {
        let backends = [
            Some(Backend::Portable(portable::Portable)),
            #[cfg(all(test, target_arch = "x86_64"))]
            ifma::Ifma::emulated().map(Backend::EmulatedIfma),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Backend::Avx2),
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Backend::Avx512),
            #[cfg(target_arch = "x86_64")]
            ifma::Ifma::detect().map(Backend::Ifma),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Backend::Neon),
        ];
        backends.into_iter().flatten().map(Self)
    }

    /// The name by which `KEYFOLD_KERNEL` selects this kernel, such as `avx2`.
    pub fn name(self) -> &'static str {
        fn name<S: InstructionSet>(_: S) -> &'static str {
            S::NAME
        }
        dispatch!(self, set => name(set))
    }

    /// Calls `work` with this kernel's instructions enabled, so that the compiler can vectorise it.
    /// Only inlined code benefits, so mark the closure `#[inline(always)]`.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        dispatch!(self, set => set.run(work))
    }

    /// Samples centred binomial noise from random words. Each coefficient is the number of one bits
    /// in the first word of a pair, minus the number in the second.
    pub fn binomials(self, words: &[[u64; 2]], coefficients: &mut [i16]) {
        #[inline(always)]
        fn count(words: &[[u64; 2]], coefficients: &mut [i16]) {
            for (coefficient, [plus, minus]) in coefficients.iter_mut().zip(words) {
                *coefficient = plus.count_ones() as i16 - minus.count_ones() as i16;
            }
        }
        #[cfg(target_arch = "x86_64")]
        if self.has_avx512() && is_x86_feature_detected!("avx512vpopcntdq") {
            #[target_feature(enable = "avx512f,avx512bw,avx512vpopcntdq")]
            fn count_in_vectors(words: &[[u64; 2]], coefficients: &mut [i16]) {
                count(words, coefficients);
            }
            // SAFETY: the token proves AVX-512 F and BW, and the rest has just been detected.
            return unsafe { count_in_vectors(words, coefficients) };
        }
        // This enables only `popcnt`. With AVX2 too, the compiler counts bits by a slower method.
        #[cfg(target_arch = "x86_64")]
        if !self.is_portable() && is_x86_feature_detected!("popcnt") {
            #[target_feature(enable = "popcnt")]
            fn count_natively(words: &[[u64; 2]], coefficients: &mut [i16]) {
                count(words, coefficients);
            }
            // SAFETY: the feature has just been detected.
            return unsafe { count_natively(words, coefficients) };
        }
        count(words, coefficients);
    }

    pub(crate) fn is_portable(self) -> bool {
        matches!(self.0, Backend::Portable(_))
    }

    /// Whether this kernel holds a token for AVX-512 F, DQ and BW.
    #[cfg(target_arch = "x86_64")]
    fn has_avx512(self) -> bool {
        matches!(self.0, Backend::Avx512(_) | Backend::Ifma(_))
    }

    pub(super) fn plan(self, coefficients: &[i16; DEGREE]) -> ProductPlan {
        fn plan<M: ModArith>(_: M, coefficients: &[i16; DEGREE]) -> ProductPlan {
            ProductPlan::new::<M>(coefficients)
        }
        dispatch!(self, set => plan(set, coefficients))
    }

    pub(super) fn multiply(self, plan: &ProductPlan, element: &mut Poly) {
        dispatch!(self, set => set.run(#[inline(always)] || plan.multiply(set, element)))
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
