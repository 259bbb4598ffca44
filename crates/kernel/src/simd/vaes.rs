//! AES-256 in counter mode on the vector AES (VAES) instructions, which encrypt two blocks at once,
//! or four with AVX-512.

use std::arch::x86_64::*;

use bytemuck::cast;

use crate::Kernel;

/// Enough AES blocks to keep the processor's pipeline full, which takes eight vectors.
type Batch = [u8; 512];

/// An AES-256-CTR key stream on the VAES instructions. Holding one proves that the processor has
/// them.
pub(crate) struct Vaes {
    counter: CounterMode,
    /// The last batch, kept for a read that ended inside it.
    buffer: Batch,
    /// How many bytes of `buffer` have been returned.
    used: usize,
}

/// The part of a key stream that makes whole batches.
struct CounterMode {
    /// The expanded AES-256 key schedule.
    keys: [__m128i; 15],
    /// The next counter block, as native words.
    next: [u64; 2],
    /// Whether to use 512-bit vectors. It is set only if the processor has AVX-512.
    is_wide: bool,
}

/// The byte shuffle that turns a counter block's two native words into big-endian ones.
const TO_BIG_ENDIAN: [u64; 2] = [0x0001_0203_0405_0607, 0x0809_0a0b_0c0d_0e0f];

impl Vaes {
    /// Starts a stream, or returns `None` if the processor lacks the instructions.
    pub(crate) fn new(kernel: Kernel, key: &[u8; 32], index: u64) -> Option<Self> {
        let found = is_x86_feature_detected!("vaes")
            && is_x86_feature_detected!("aes")
            && is_x86_feature_detected!("avx2");
        // SAFETY: the features have just been detected.
        let keys = found.then(|| unsafe { expand(key) })?;
        let counter = CounterMode { keys, next: [index, 0], is_wide: kernel.has_avx512() };
        Some(Self { counter, buffer: [0; _], used: size_of::<Batch>() })
    }

    pub(crate) fn fill(&mut self, bytes: &mut [u8]) {
        let (start, rest) = bytes.split_at_mut(bytes.len().min(self.buffer.len() - self.used));
        self.take_buffered(start);
        let (batches, end) = rest.as_chunks_mut();
        self.counter.fill(batches);
        if !end.is_empty() {
            self.counter.fill(std::slice::from_mut(&mut self.buffer));
            self.used = 0;
            self.take_buffered(end);
        }
    }

    fn take_buffered(&mut self, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.buffer[self.used..][..bytes.len()]);
        self.used += bytes.len();
    }
}

impl Drop for Vaes {
    fn drop(&mut self) {
        zeroize::zeroize_bytes(bytemuck::cast_slice_mut(&mut self.counter.keys));
        zeroize::zeroize_bytes(&mut self.buffer);
    }
}

impl CounterMode {
    fn fill(&mut self, batches: &mut [Batch]) {
        // SAFETY: `self` is made only once VAES and AVX2 have been detected, and is wide only for
        // a kernel whose token proves AVX-512 F and BW.
        unsafe { if self.is_wide { self.fill_512(batches) } else { self.fill_256(batches) } }
        self.next[1] += (size_of_val(batches) / 16) as u64;
    }

    #[target_feature(enable = "avx2,vaes")]
    fn fill_256(&self, batches: &mut [Batch]) {
        let [whitening, middle @ .., last] = &self.keys;
        let spread = |block: &__m128i| _mm256_broadcastsi128_si256(*block);
        let mut counters = _mm256_add_epi64(cast([self.next; 2]), cast([0u64, 0, 0, 1]));
        for half in batches.as_flattened_mut().as_chunks_mut::<256>().0 {
            let mut pairs = [spread(whitening); 8];
            for pair in &mut pairs {
                let blocks = _mm256_shuffle_epi8(counters, cast([TO_BIG_ENDIAN; 2]));
                *pair = _mm256_xor_si256(*pair, blocks);
                counters = _mm256_add_epi64(counters, cast([[0u64, 2]; 2]));
            }
            for key in middle {
                for pair in &mut pairs {
                    *pair = _mm256_aesenc_epi128(*pair, spread(key));
                }
            }
            for (bytes, pair) in half.as_chunks_mut::<32>().0.iter_mut().zip(pairs) {
                *bytes = cast(_mm256_aesenclast_epi128(pair, spread(last)));
            }
        }
    }

    #[target_feature(enable = "avx512f,avx512bw,vaes")]
    fn fill_512(&self, batches: &mut [Batch]) {
        let [whitening, middle @ .., last] = &self.keys;
        let spread = |block: &__m128i| _mm512_broadcast_i32x4(*block);
        let mut counters =
            _mm512_add_epi64(cast([self.next; 4]), cast([0u64, 0, 0, 1, 0, 2, 0, 3]));
        for batch in batches {
            let mut quads = [spread(whitening); 8];
            for quad in &mut quads {
                let blocks = _mm512_shuffle_epi8(counters, cast([TO_BIG_ENDIAN; 4]));
                *quad = _mm512_xor_si512(*quad, blocks);
                counters = _mm512_add_epi64(counters, cast([[0u64, 4]; 4]));
            }
            for key in middle {
                for quad in &mut quads {
                    *quad = _mm512_aesenc_epi128(*quad, spread(key));
                }
            }
            for (bytes, quad) in batch.as_chunks_mut::<64>().0.iter_mut().zip(quads) {
                *bytes = cast(_mm512_aesenclast_epi128(quad, spread(last)));
            }
        }
    }
}

/// Computes the AES-256 key schedule.
#[target_feature(enable = "aes,avx2")]
fn expand(key: &[u8; 32]) -> [__m128i; 15] {
    let [mut older, mut newer]: [__m128i; 2] = cast(*key);
    let mut keys = [_mm_setzero_si128(); 15];
    for (round, key) in keys.iter_mut().enumerate() {
        *key = older;
        // The last word is copied to all four columns, where ShiftRows has no effect. AES's last
        // round is then just the key schedule's SubWord, and an XOR with the constant.
        let (last_word, constant) =
            if round % 2 == 0 { (0x0c0f_0e0d, 1 << (round / 2)) } else { (0x0f0e_0d0c, 0) };
        let spread = _mm_shuffle_epi8(newer, _mm_set1_epi32(last_word));
        let substituted = _mm_aesenclast_si128(spread, _mm_set1_epi32(constant));
        older = _mm_xor_si128(older, _mm_slli_si128::<4>(older));
        older = _mm_xor_si128(older, _mm_slli_si128::<8>(older));
        (older, newer) = (newer, _mm_xor_si128(older, substituted));
    }
    keys
}
