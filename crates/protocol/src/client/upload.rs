//! The masked update, made a part at a time as it is sent.

use bytemuck::cast_slice_mut;
use keyfold_kernel::Kernel;
use keyfold_model::Buffer;
use keyfold_model::encoding::Update;

use crate::mask::Mask;
use crate::noise::Noise;
use crate::parts::{self, PART_BLOCKS};
use crate::prg::{SecretKey, wipe};
use crate::redact::redacted_debug;
use crate::threads::Threads;
use crate::{CheckedDescriptor, Packing, Parts, RoundId};

/// The number of blocks that one thread masks at a time.
const TASK_BLOCKS: usize = 16;

/// A client's masked update (the paper's E_i1), whose parts are computed on demand.
///
/// It holds the plain update and the mask key, so drop it once the server has accepted it.
///
/// All of its randomness comes from one seed, so a part that is sent again has the same bytes. That
/// matters: two different encryptions of a block under one key would leak information.
pub struct Upload {
    round: RoundId,
    packing: Packing,
    parts: Parts,
    update: Update,
    mask: Mask,
    /// The seed of each block's error, and of the dither for stochastic rounding.
    seed: SecretKey,
}

impl Upload {
    pub(super) fn new(
        round: &CheckedDescriptor,
        update: Update,
        key: &Noise,
        seed: SecretKey,
    ) -> Self {
        let mask = Mask::new(Kernel::best(), round.id(), round.packing(), key);
        let parts = round.parts(update.layout());
        Self { round: round.id(), packing: round.packing(), parts, update, mask, seed }
    }

    /// The number of messages that the upload is sent in.
    pub fn parts(&self) -> u32 {
        self.parts.count()
    }

    /// The plain update that this upload hides.
    pub fn update(&self) -> &Update {
        &self.update
    }

    /// Computes one part's message, on all cores if it is large. `part`
    /// must be below [`Self::parts`].
    pub fn part(&self, part: u32) -> Vec<u8> {
        let first = part as usize * PART_BLOCKS;
        parts::frame(self.round, part, self.parts.bytes(part) as usize, |blocks| {
            let block_bytes = self.packing.block_bytes();
            let threads = Threads::for_blocks(blocks.len() / block_bytes);
            let tasks =
                (first..).step_by(TASK_BLOCKS).zip(blocks.chunks_mut(TASK_BLOCKS * block_bytes));
            threads.for_each(tasks, |(first, blocks)| self.mask(first, blocks));
        })
    }

    /// Fills `blocks` with masked blocks, starting at the one numbered `first`. Each is quantised,
    /// masked and packed in one go, while it is still in the processor's cache.
    fn mask(&self, first: usize, blocks: &mut [u8]) {
        let block_values = self.packing.block_values();
        let mut scratch = Buffer::zeroed(block_values * (size_of::<u32>() + size_of::<u16>()));
        let (values, dither) = scratch.split_at_mut(block_values * size_of::<u32>());
        let (values, dither): (&mut [u32], &mut [u16]) =
            (cast_slice_mut(values), cast_slice_mut(dither));
        for (block, masked) in (first..).zip(blocks.chunks_exact_mut(self.packing.block_bytes())) {
            let mut prg = self.seed.stream(block as u64);
            let error = Noise::draw(Kernel::best(), &mut prg);
            prg.fill(dither);
            self.update.fill(block * block_values, dither, values);
            self.mask.apply(block, values, &error, masked);
        }
        wipe(&mut scratch);
    }
}

redacted_debug!(Upload, parts: |it| it.parts);
