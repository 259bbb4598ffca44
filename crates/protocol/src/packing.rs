//! Packs several values into each ring coefficient, and masked coefficients into bytes.

use std::iter::zip;

use keyfold_model::encoding::Layout;

use crate::noise::Noise;
use keyfold_kernel::{DEGREE, Poly, prefetch};

/// The number of bits in the modulus q.
pub(crate) const COEFFICIENT_BITS: u32 = 50;
/// The number of interleaved bit streams in a block. Coefficient `i` goes to stream `i % COLUMNS`.
///
/// All streams are always at the same bit offset, which suits vector instructions. Each takes 64
/// coefficients, so it ends on a whole word.
const COLUMNS: usize = DEGREE / 64;

/// The division of a ring coefficient's bits into lanes, which hold one value each, and guard bits
/// below them. It plays the part of the paper's super-increasing sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packing {
    /// The width of a lane, which is enough for the sum of one value over the whole roster.
    pub(crate) lane_bits: u32,
    /// The number of values in a coefficient.
    pub(crate) lanes: u32,
    /// The number of bits below the lanes, which absorb noise and rounding errors.
    pub(crate) guard_bits: u32,
}

impl Packing {
    /// Finds the densest packing that keeps sums exact, for `roster` clients and values of
    /// `precision` bits. Returns `None` if there is none. The manual gives the condition.
    pub fn new(precision: u32, roster: u32) -> Option<Self> {
        let lane_bits = precision.checked_add(roster.checked_next_power_of_two()?.ilog2())?;
        let n = f64::from(roster);
        let rounding = ((n + 1.0) / 2.0).min(10.0 * ((n + 1.0) / 12.0).sqrt());
        let noise = Noise::bound(roster) + 2.0 * (n + 1.0);
        let is_exact = |packing: &Self| {
            let dropped = (1u64 << (COEFFICIENT_BITS - packing.width())) as f64;
            (1u64 << (packing.guard_bits - 1)) as f64 > rounding + noise / dropped
        };
        (1..=COEFFICIENT_BITS.checked_div(lane_bits)?).rev().find_map(|lanes| {
            let guards = 1..COEFFICIENT_BITS - lanes * lane_bits;
            guards.map(|guard_bits| Self { lane_bits, lanes, guard_bits }).find(is_exact)
        })
    }

    /// The number of bits of each coefficient that are sent. The lower ones are rounded away.
    pub(crate) fn width(self) -> u32 {
        self.lanes * self.lane_bits + self.guard_bits
    }

    pub(crate) fn blocks(self, layout: &Layout) -> usize {
        layout.values().div_ceil(self.block_values())
    }

    /// The number of values in a block, which is what one ring element masks.
    pub fn block_values(self) -> usize {
        DEGREE * self.lanes as usize
    }

    /// The length of a masked block in an upload.
    pub fn block_bytes(self) -> usize {
        DEGREE / 8 * self.width() as usize
    }

    /// Writes the low `width` bits of each coefficient as a block.
    #[inline(always)]
    pub(crate) fn pack(self, coefficients: &Poly, block: &mut [u8]) {
        let (words, _) = block.as_chunks_mut::<{ 8 * COLUMNS }>();
        let low = (1 << self.width()) - 1;
        let mut pending = [0u64; COLUMNS];
        for (row, (word, shift)) in zip(coefficients.as_chunks::<COLUMNS>().0, self.rows()) {
            zip(&mut pending, row).for_each(|(bits, c)| *bits |= (c & low) << shift);
            if shift + self.width() >= 64 {
                words[word] = bytemuck::cast(pending);
                zip(&mut pending, row).for_each(|(bits, c)| *bits = (c & low) >> (64 - shift));
            }
        }
    }

    /// Unpacks the first of `blocks`, and adds its coefficients to `sums`. Only the low `width`
    /// bits of each sum are meaningful, and the caller must discard the rest.
    #[inline(always)]
    pub(crate) fn add_unpacked(self, blocks: &[u8], sums: &mut Poly) {
        let (words, _) = blocks.as_chunks::<{ 8 * COLUMNS }>();
        let read = |word: usize| bytemuck::cast::<_, [u64; COLUMNS]>(words[word]);
        for (row, (word, shift)) in zip(sums.as_chunks_mut::<COLUMNS>().0, self.rows()) {
            // Adding waits mostly for memory, so the next block is fetched meanwhile.
            if let Some(ahead) = words.get(word + self.width() as usize) {
                prefetch(ahead);
            }
            let low = read(word);
            if shift + self.width() > 64 {
                for (sum, (low, high)) in zip(row, zip(&low, &read(word + 1))) {
                    *sum = sum.wrapping_add(low >> shift | high << (64 - shift));
                }
            } else {
                zip(row, &low).for_each(|(sum, low)| *sum = sum.wrapping_add(low >> shift));
            }
        }
    }

    /// Returns the word and the bit at which each row starts in the bit streams. A row is `COLUMNS`
    /// consecutive coefficients, one for each stream.
    #[inline(always)]
    fn rows(self) -> impl Iterator<Item = (usize, u32)> {
        (0..64).map(move |row| row * self.width()).map(|bit| ((bit / 64) as usize, bit % 64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uploads_take_the_designed_bits_a_value() {
        for (roster, bits) in [(10, 22.5), (100, 29.0), (1000, 34.0)] {
            let packing = Packing::new(16, roster).unwrap();
            assert_eq!(8.0 * packing.block_bytes() as f64 / packing.block_values() as f64, bits);
        }
    }

    #[test]
    fn sixteen_bits_serve_rosters_up_to_58026() {
        assert!((2..=58_026).all(|roster| Packing::new(16, roster).is_some()));
        assert_eq!(Packing::new(16, 58_027), None);
        assert_eq!(Packing::new(u32::MAX, u32::MAX), None);
        assert_eq!(Packing::new(0, 0), None);
    }
}
