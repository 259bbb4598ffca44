//! Element types, and the arithmetic that differs between them.

use std::fmt;

use bytemuck::{CheckedBitPattern, NoUninit};
use half::{bf16, f16};
use serde::{Deserialize, Serialize};

use crate::constant_time::ConstantTime;

/// The type of a tensor's elements. It serialises under its safetensors name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Dtype {
    /// A boolean, stored as a byte that is 0 or 1.
    Bool,
    /// An unsigned 8-bit integer.
    U8,
    /// A signed 8-bit integer.
    I8,
    /// An unsigned 16-bit integer.
    U16,
    /// A signed 16-bit integer.
    I16,
    /// An unsigned 32-bit integer.
    U32,
    /// A signed 32-bit integer.
    I32,
    /// An unsigned 64-bit integer.
    U64,
    /// A signed 64-bit integer.
    I64,
    /// An IEEE 754 half-precision float.
    F16,
    /// A bfloat16, which is the upper half of a single-precision float.
    Bf16,
    /// An IEEE 754 single-precision float.
    F32,
    /// An IEEE 754 double-precision float.
    F64,
}

/// Evaluates `$body` with `$T` naming the Rust type of `$dtype`.
macro_rules! with_element {
    ($dtype:expr, $T:ident => $body:expr) => {
        with_element!($dtype, $T => $body;
            Bool bool, U8 u8, I8 i8, U16 u16, I16 i16, U32 u32, I32 i32, U64 u64, I64 i64,
            F16 half::f16, Bf16 half::bf16, F32 f32, F64 f64)
    };
    ($dtype:expr, $T:ident => $body:expr; $($variant:ident $type:ty),*) => {
        match $dtype {
            $($crate::Dtype::$variant => {
                type $T = $type;
                $body
            })*
        }
    };
}
pub(crate) use with_element;

impl Dtype {
    /// The number of bytes in one element.
    pub fn size(self) -> usize {
        with_element!(self, T => size_of::<T>())
    }

    /// Whether this is one of the four floating-point types.
    pub fn is_float(self) -> bool {
        self.is_half() || matches!(self, Self::F32 | Self::F64)
    }

    pub(crate) fn is_half(self) -> bool {
        matches!(self, Self::F16 | Self::Bf16)
    }
}

impl fmt::Display for Dtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A Rust type that a tensor can hold.
pub trait Element: Arithmetic + CheckedBitPattern + NoUninit {
    /// The element type of a tensor that holds this Rust type.
    const DTYPE: Dtype;
}

/// The conversions and the subtraction that each element type provides. It is not exported, so no
/// other crate can implement [`Element`].
///
/// Clients call `change`, `widen` and `to_integer` on their secret updates, so none may branch.
#[allow(unreachable_pub)]
pub trait Arithmetic: Copy + Sync {
    /// Returns `trained − received`, or 0 if the two have the same bits, even those of a NaN or an
    /// infinity.
    fn change(trained: Self, received: Self, ct: ConstantTime) -> f64;
    /// The same as `to_float`, which is quicker but may branch.
    fn widen(self, ct: ConstantTime) -> f64;
    fn to_float(self) -> f64;
    fn to_integer(self) -> i128;
    /// Converts to the nearest finite value of this type.
    fn from_float(value: f64) -> Self;
    /// Converts to the nearest value of this type.
    fn from_integer(value: i128) -> Self;
}

/// Implements [`Element`] for float types, given conversions to f64 (without branches) and back.
macro_rules! floats {
    ($($type:ty, $dtype:ident, $widen:expr, $narrow:expr;)*) => {$(
        impl Element for $type {
            const DTYPE: Dtype = Dtype::$dtype;
        }

        impl Arithmetic for $type {
            #[inline(always)]
            fn change(trained: Self, received: Self, ct: ConstantTime) -> f64 {
                let difference = trained.widen(ct) - received.widen(ct);
                ct.keep_if((trained.to_bits() ^ received.to_bits()).into(), difference)
            }
            #[inline(always)]
            fn widen(self, ct: ConstantTime) -> f64 {
                $widen(self, ct)
            }
            #[inline(always)]
            fn to_float(self) -> f64 {
                self.into()
            }
            fn to_integer(self) -> i128 {
                self.to_float() as i128
            }
            #[inline(always)]
            fn from_float(value: f64) -> Self {
                $narrow(value.clamp(Self::MIN.to_float(), Self::MAX.to_float()))
            }
            fn from_integer(value: i128) -> Self {
                Self::from_float(value as f64)
            }
        }
    )*};
}

floats! {
    f16, F16, widen_f16, f16::from_f64;
    bf16, Bf16, |x: bf16, _| f64::from(f32::from_bits(u32::from(x.to_bits()) << 16)), bf16::from_f64;
    f32, F32, |x, _| f64::from(x), |x| x as f32;
    f64, F64, |x, _| x, f64::from;
}

/// Implements [`Element`] for integer types, given their bounds and a conversion from i128.
macro_rules! integers {
    ($($type:ty, $dtype:ident, $min:expr, $max:expr, $narrow:expr;)*) => {$(
        impl Element for $type {
            const DTYPE: Dtype = Dtype::$dtype;
        }

        impl Arithmetic for $type {
            #[inline(always)]
            fn change(trained: Self, received: Self, _: ConstantTime) -> f64 {
                // Converting an i128 to a float branches on its value, so convert it in two halves,
                // each of which is exact.
                let change = trained.to_integer() - received.to_integer();
                (change >> 32) as i64 as f64 * 4_294_967_296.0 + f64::from(change as u32)
            }
            #[inline(always)]
            fn widen(self, ct: ConstantTime) -> f64 {
                Self::change(self, Self::default(), ct)
            }
            #[inline(always)]
            fn to_float(self) -> f64 {
                self.to_integer() as f64
            }
            fn to_integer(self) -> i128 {
                self.into()
            }
            #[inline(always)]
            fn from_float(value: f64) -> Self {
                Self::from_integer(value.round_ties_even() as i128)
            }
            fn from_integer(value: i128) -> Self {
                $narrow(value.clamp($min.into(), $max.into()))
            }
        }
    )*};
}

integers! {
    bool, Bool, false, true, |x| x == 1;
    u8, U8, u8::MIN, u8::MAX, |x| x as u8;
    i8, I8, i8::MIN, i8::MAX, |x| x as i8;
    u16, U16, u16::MIN, u16::MAX, |x| x as u16;
    i16, I16, i16::MIN, i16::MAX, |x| x as i16;
    u32, U32, u32::MIN, u32::MAX, |x| x as u32;
    i32, I32, i32::MIN, i32::MAX, |x| x as i32;
    u64, U64, u64::MIN, u64::MAX, |x| x as u64;
    i64, I64, i64::MIN, i64::MAX, |x| x as i64;
}

/// Converts an f16 to an f64 without branches. On a processor with no instruction for this, the
/// `half` crate branches on whether the number is zero, subnormal or not finite.
#[inline(always)]
fn widen_f16(x: f16, ct: ConstantTime) -> f64 {
    let bits = u64::from(x.to_bits());
    let (sign, exponent, fraction) = (bits >> 15, (bits >> 10) & 31, bits & 1023);
    let normal = ct.is_nonzero(exponent);
    let scale = f64::from_bits((exponent + 999 - normal) << 52);
    let magnitude = (f64::from((fraction | normal << 10) as i32) * scale).to_bits();
    let not_finite = ct.is_nonzero(exponent ^ 31).wrapping_sub(1) & (0x7ff << 52);
    f64::from_bits(sign << 63 | magnitude | not_finite)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change<T: Arithmetic>(trained: T, received: T) -> f64 {
        T::change(trained, received, ConstantTime::new())
    }

    #[test]
    fn every_half_precision_value_widens_as_the_library_does() {
        for bits in 0..=u16::MAX {
            let (a, b) = (f16::from_bits(bits), bf16::from_bits(bits));
            for (ours, theirs) in
                [(change(a, f16::ZERO), a.to_f64()), (change(b, bf16::ZERO), b.to_f64())]
            {
                assert!(ours.to_bits() == theirs.to_bits() || ours.is_nan() && theirs.is_nan());
            }
        }
    }

    #[test]
    fn a_change_between_large_integers_is_exact() {
        assert_eq!(change(i64::MAX, i64::MAX - 3), 3.0);
        assert_eq!(change(u64::MAX - 3, u64::MAX), -3.0);
        assert_eq!(change(i64::MIN, i64::MAX), -(2f64.powi(64)));
        assert_eq!(change(false, true), -1.0);
    }
}
