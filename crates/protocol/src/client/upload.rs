//! The masked update, made a part at a time as it is sent.

use bytemuck::{cast_slice, cast_slice_mut};
use keyfold_kernel::Kernel;
use keyfold_model::Buffer;
use keyfold_model::encoding::private::BoundedUpdate;
use keyfold_model::encoding::{Update, UpdateSummary};

use crate::gaussian::fill_normal;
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
/// All of its randomness comes from seeds, so a part that is sent again has the same bytes. That
/// matters: two different encryptions of a block under one key would leak information.
pub struct Upload {
    round: RoundId,
    packing: Packing,
    parts: Parts,
    plaintext: Plaintext,
    mask: Mask,
    /// The seed of each block's error, and of the dither for stochastic rounding.
    seed: SecretKey,
}

/// What an upload hides.
pub(super) enum Plaintext {
    /// A change, which is rounded stochastically.
    Quantised(Update),
    /// A private round's x, and the seed of the noise that is added to it.
    Noisy(BoundedUpdate, SecretKey),
}

impl Upload {
    pub(super) fn new(
        round: &CheckedDescriptor,
        plaintext: Plaintext,
        key: &Noise,
        seed: SecretKey,
    ) -> Self {
        let mask = Mask::new(Kernel::best(), round.id(), round.packing(), key);
        let parts = round.parts(match &plaintext {
            Plaintext::Quantised(update) => update.layout(),
            Plaintext::Noisy(update, _) => update.layout(),
        });
        Self { round: round.id(), packing: round.packing(), parts, plaintext, mask, seed }
    }

    /// The number of messages that the upload is sent in.
    pub fn parts(&self) -> u32 {
        self.parts.count()
    }

    /// What the client should be warned of. Ask only once the upload has been sent.
    pub fn remarks(&self) -> UpdateSummary {
        match &self.plaintext {
            Plaintext::Quantised(update) => update.remarks(),
            Plaintext::Noisy(update, _) => update.remarks(),
        }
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
        let random_bytes = match self.plaintext {
            Plaintext::Quantised(_) => size_of::<u16>(),
            Plaintext::Noisy(..) => size_of::<f64>(),
        };
        let mut scratch = Buffer::zeroed(block_values * (size_of::<u32>() + random_bytes));
        let (values, random) = scratch.split_at_mut(block_values * size_of::<u32>());
        let values: &mut [u32] = cast_slice_mut(values);
        for (block, masked) in (first..).zip(blocks.chunks_exact_mut(self.packing.block_bytes())) {
            let mut prg = self.seed.stream(block as u64);
            let error = Noise::draw(Kernel::best(), &mut prg);
            match &self.plaintext {
                Plaintext::Quantised(update) => {
                    prg.fill(random);
                    update.fill(block * block_values, cast_slice(random), values);
                }
                Plaintext::Noisy(update, seed) => {
                    fill_normal(Kernel::best(), seed.stream(block as u64), cast_slice_mut(random));
                    update.fill(block * block_values, cast_slice(random), values);
                }
            }
            self.mask.apply(block, values, &error, masked);
        }
        wipe(&mut scratch);
    }
}

redacted_debug!(Upload, parts: |it| it.parts);
