//! Unmasks the sum of the cohort's uploads, and applies it to the model.

use keyfold_kernel::Kernel;
use keyfold_model::encoding::{Averager, RoundResult};

use super::{PartSum, SecretSum, UnmaskError};
use crate::mask::Mask;
use crate::parts::PART_BLOCKS;
use crate::redact::redacted_debug;
use crate::threads::Threads;
use crate::{CheckedDescriptor, MessageError, Parts};

/// How many blocks the pool unmasks before they are applied to the model. Its threads have to wait
/// after each batch, so batches are few.
const POOL_BATCH: usize = 128;

/// The aggregator's last step, in progress: it unmasks the sum one part at a time, and applies each
/// to the model. This is the paper's Dec.
pub struct Unmasker {
    mask: Mask,
    block_values: usize,
    parts: Parts,
    /// The number of the part that is expected next.
    next: u32,
    averager: Averager,
}

impl Unmasker {
    /// Starts at part 0. `averager` holds the model, and receives the unmasked sums.
    pub fn new(round: &CheckedDescriptor, secrets: SecretSum, averager: Averager) -> Self {
        Self {
            mask: Mask::new(Kernel::best(), round.id(), round.packing(), &secrets.key),
            block_values: round.packing().block_values(),
            parts: round.parts(averager.layout()),
            next: 0,
            averager: averager.sealed_sums(secrets.values),
        }
    }

    /// Unmasks the next part, which must be summed over the whole cohort. Parts must come in order.
    pub fn absorb(mut self, sum: &PartSum) -> Result<Self, UnmaskError> {
        let (expected, actual) = (self.parts.bytes(self.next), sum.bytes() as u64);
        if actual != expected {
            return Err(MessageError::Length { expected, actual }.into());
        }
        let threads = Threads::for_blocks(sum.blocks().len());
        // One thread applies each block at once, while it is still in the processor's cache.
        let batch = if threads == Threads::Pool { POOL_BATCH } else { 1 };
        let firsts = (self.next as usize * PART_BLOCKS..).step_by(batch);
        let mut sums = Vec::new();
        for (first, blocks) in firsts.zip(sum.blocks().chunks(batch)) {
            sums.resize(blocks.len() * self.block_values, 0);
            let tasks = (first..).zip(blocks).zip(sums.chunks_exact_mut(self.block_values));
            threads
                .for_each(tasks, |((number, block), sums)| self.mask.remove(number, block, sums));
            for sums in sums.chunks(self.block_values) {
                self.averager = self.averager.absorb(sums)?;
            }
        }
        self.next += 1;
        Ok(self)
    }

    /// Runs the last checks on the sum, and returns the next model with the round's metrics.
    pub fn finish(self) -> Result<RoundResult, UnmaskError> {
        Ok(self.averager.finish()?)
    }
}

redacted_debug!(Unmasker, next: |it| it.next);
