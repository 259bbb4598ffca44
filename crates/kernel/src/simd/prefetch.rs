//! A hint to load memory before it is needed.

/// Starts loading `bytes` into the processor's cache. It changes no result, and does nothing on
/// processors other than x86-64.
#[inline(always)]
pub fn prefetch(bytes: &[u8]) {
    bytes.chunks(64).for_each(prefetch_line);
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch_line(line: &[u8]) {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};

    // SAFETY: every x86-64 processor has SSE, and a prefetch cannot fault.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_: &[u8]) {}

#[cfg(test)]
mod tests {
    #[test]
    fn prefetching_any_length_leaves_the_bytes_as_they_were() {
        let bytes = [7; 200];
        (0..=bytes.len()).for_each(|start| super::prefetch(&bytes[start..]));
        assert_eq!(std::hint::black_box(bytes), [7; 200]);
    }
}
