//! Fast multiplication in the ring Z_q\[X\]/(X^2048 + 1), for q = 2^50 − 2^14 + 1, and the SIMD
//! kernels that it runs on.
//!
//! Masking needs one ring operation: multiplying many public elements by the same secret. The
//! public elements are drawn directly in the domain of the number-theoretic transform (NTT), so a
//! product costs one pointwise pass and one inverse transform.

pub mod field;
mod keystream;
mod ntt;
mod selection;
mod simd;
#[cfg(test)]
mod tests;

use std::fmt;

pub use keystream::Keystream;
pub use simd::Kernel;
pub use simd::prefetch::prefetch;

/// The number of coefficients in a ring element.
pub const DEGREE: usize = 2048;
/// The prime modulus q of the coefficients.
pub const MODULUS: u64 = (1 << 50) - (1 << 14) + 1;

/// A ring element: its coefficients, or its values in the NTT domain. Each is below q.
pub type Poly = [u64; DEGREE];

/// A secret ring element, prepared so that many other elements can be multiplied by it.
pub struct Multiplier {
    kernel: Kernel,
    plan: ntt::ProductPlan,
}

impl Multiplier {
    /// Prepares the secret with these coefficients for `kernel`.
    pub fn new(kernel: Kernel, coefficients: &[i16; DEGREE]) -> Self {
        Self { kernel, plan: kernel.plan(coefficients) }
    }

    /// Multiplies `element` by the secret, in place. It goes in as NTT values, and comes out as
    /// coefficients.
    pub fn multiply(&self, element: &mut Poly) {
        self.kernel.multiply(&self.plan, element);
    }
}

impl fmt::Debug for Multiplier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Multiplier").field("kernel", &self.kernel).finish_non_exhaustive()
    }
}
