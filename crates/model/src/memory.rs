//! Allocates the memory for long arrays of numbers, such as a tensor's elements.

use std::fmt;
use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

const CACHE_LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;

/// Bytes that start as zeros. They begin on a cache line, so they are aligned for every element
/// type, and no vector load or store straddles two lines.
pub struct Buffer {
    allocation: Allocation,
    /// Where the bytes begin in the allocation.
    start: usize,
    len: usize,
}

/// The memory behind a [`Buffer`], with room to align it.
enum Allocation {
    /// An ordinary allocation, for a small buffer.
    Heap(Vec<u8>),
    /// An anonymous mapping, on huge pages where the system has them. With small pages, the page
    /// faults take longer than decrypting the model that fills them.
    Mapped(MmapMut),
}

impl Buffer {
    /// Allocates `len` bytes, or returns `None` if memory runs out.
    pub(crate) fn try_zeroed(len: usize) -> Option<Self> {
        if len < HUGE_PAGE {
            let bytes = bytemuck::allocation::try_zeroed_vec(len + CACHE_LINE).ok()?;
            return Some(Self::on_heap(bytes, len));
        }
        // Linux aligns a mapping to huge pages if its length is a multiple of their size.
        let map = MmapMut::map_anon(len.checked_next_multiple_of(HUGE_PAGE)?).ok()?;
        #[cfg(target_os = "linux")]
        advise(&map, len);
        Some(Self { allocation: Allocation::Mapped(map), start: 0, len })
    }

    /// Allocates `len` bytes. It aborts if memory runs out, as an ordinary allocation does, so
    /// `len` must not come from outside input.
    pub fn zeroed(len: usize) -> Self {
        Self::try_zeroed(len).unwrap_or_else(|| Self::on_heap(vec![0; len + CACHE_LINE], len))
    }

    fn on_heap(bytes: Vec<u8>, len: usize) -> Self {
        let start = bytes.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        Self { allocation: Allocation::Heap(bytes), start, len }
    }
}

/// Asks for the pages that are quickest to fill. This is only advice, so errors are ignored.
#[cfg(target_os = "linux")]
fn advise(map: &MmapMut, len: usize) {
    use memmap2::Advice;

    // The remainder at the end gets a huge page only if that wastes little.
    if map.len() - len <= len / 16 {
        return drop(map.advise(Advice::HugePage));
    }
    let whole = len - len % HUGE_PAGE;
    drop(map.advise(Advice::NoHugePage));
    drop(map.advise_range(Advice::HugePage, 0, whole));
    // One call for all of its small pages costs less than a fault for each.
    drop(map.advise_range(Advice::PopulateWrite, whole, len - whole));
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let bytes: &[u8] = match &self.allocation {
            Allocation::Heap(bytes) => bytes,
            Allocation::Mapped(map) => map,
        };
        &bytes[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let bytes: &mut [u8] = match &mut self.allocation {
            Allocation::Heap(bytes) => bytes,
            Allocation::Mapped(map) => map,
        };
        &mut bytes[self.start..][..self.len]
    }
}

/// Leaves the bytes out, since they may be secret.
impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer").field("len", &self.len).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_of_any_length_is_aligned_zeros_that_can_be_written() {
        for len in [0, 1, 63, 64, HUGE_PAGE - 1, HUGE_PAGE, HUGE_PAGE + 1, 2 * HUGE_PAGE - 1] {
            let mut buffer = Buffer::zeroed(len);
            assert_eq!(buffer.as_ptr().addr() % 64, 0);
            assert!(*buffer == vec![0; len]);
            buffer.fill(7);
            assert!(*buffer == vec![7; len]);
        }
        assert!(Buffer::try_zeroed(usize::MAX).is_none());
    }
}
