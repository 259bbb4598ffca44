//! Adds up masked uploads, one part at a time.

use keyfold_kernel::{Kernel, Poly};
use keyfold_model::Buffer;

use crate::message::{HEADER_BYTES, Kind};
use crate::parts::{self, DIGEST_BYTES, FRAME_BYTES};
use crate::redact::redacted_debug;
use crate::threads::Threads;
use crate::{CheckedDescriptor, CheckedProbe, Digest, MessageError, Packing, RoundId};

/// A running sum of the same part of several clients' uploads, still masked. This is the paper's
/// Agg.
///
/// It takes at most 8 MiB, whatever the sizes of the model and the cohort.
pub struct PartSum {
    round: RoundId,
    /// Which part of each upload is being added, counted from 0.
    number: u32,
    packing: Packing,
    /// The coefficients of each block.
    sums: Buffer,
}

/// The blocks of a part that has passed [`PartSum::check`], and so may be added.
#[derive(Debug)]
pub struct CheckedPart<'a>(&'a [u8]);

impl PartSum {
    /// The number of parts to pass to [`Self::add`] at once, for the best speed.
    pub const BATCH: usize = 5;

    /// Starts an empty sum of the parts with this number, each of which is `bytes` long.
    pub fn new(round: &CheckedDescriptor, number: u32, bytes: u64) -> Self {
        Self::start(round.id(), round.packing(), number, bytes)
    }

    /// Starts an empty sum of a probe's uploads.
    pub fn of_probe(round: &CheckedProbe) -> Self {
        Self::start(round.id(), round.packing, 0, round.parts().total_bytes())
    }

    fn start(round: RoundId, packing: Packing, number: u32, bytes: u64) -> Self {
        let blocks = (bytes as usize).saturating_sub(FRAME_BYTES) / packing.block_bytes();
        Self { round, number, packing, sums: Buffer::zeroed(blocks * size_of::<Poly>()) }
    }

    /// Checks a part against the digest that the coordinator recorded when it accepted the part.
    /// This catches any change while the part was in storage.
    pub fn check<'a>(
        &self,
        part: &'a [u8],
        accepted: Digest,
    ) -> Result<CheckedPart<'a>, MessageError> {
        let checked = self.check_frame(part, accepted)?;
        let is_intact = parts::part_digest(checked.0, self.number) == accepted;
        is_intact.then_some(checked).ok_or(MessageError::Digest)
    }

    /// As [`Self::check`], but without hashing the blocks again. It is only for the very bytes that
    /// the coordinator hashed, in the same process.
    pub fn check_frame<'a>(
        &self,
        part: &'a [u8],
        accepted: Digest,
    ) -> Result<CheckedPart<'a>, MessageError> {
        let body = Kind::Upload.sized_body(self.round, part, self.bytes() - HEADER_BYTES)?;
        let (blocks, trailer) = body.split_at(body.len() - DIGEST_BYTES);
        (trailer == accepted.0).then_some(CheckedPart(blocks)).ok_or(MessageError::Digest)
    }

    /// Adds parts that this sum has checked. Adding several at once is faster, since each block of
    /// the sum is then loaded from memory only once.
    pub fn add(&mut self, parts: &[CheckedPart<'_>]) {
        let (packing, len) = (self.packing, self.packing.block_bytes());
        let sums: &mut [Poly] = bytemuck::cast_slice_mut(&mut self.sums);
        Threads::for_blocks(sums.len()).for_each(sums.iter_mut().enumerate(), |(block, sum)| {
            Kernel::best().run(
                #[inline(always)]
                || {
                    for CheckedPart(blocks) in parts {
                        packing.add_unpacked(&blocks[block * len..], sum);
                    }
                },
            );
        });
    }

    /// Encodes the sum as if it were one client's part, and returns that with its digest. Another
    /// [`PartSum`] can add it, so the work can be split into shards. It is still masked.
    pub fn to_part(&self) -> (Vec<u8>, Digest) {
        let packing = self.packing;
        let part = parts::frame(self.round, self.number, self.bytes(), |blocks| {
            let pairs = blocks.chunks_exact_mut(packing.block_bytes()).zip(self.blocks());
            Threads::for_blocks(pairs.len()).for_each(pairs, |(block, sum)| {
                Kernel::best().run(
                    #[inline(always)]
                    || packing.pack(sum, block),
                );
            });
        });
        let digest = Digest(bytemuck::pod_read_unaligned(&part[part.len() - DIGEST_BYTES..]));
        (part, digest)
    }

    pub(super) fn blocks(&self) -> &[Poly] {
        bytemuck::cast_slice(&self.sums)
    }

    pub(super) fn bytes(&self) -> usize {
        self.blocks().len() * self.packing.block_bytes() + FRAME_BYTES
    }
}

redacted_debug!(PartSum, round: |it| it.round);
