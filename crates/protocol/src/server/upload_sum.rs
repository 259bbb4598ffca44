//! The sum of the cohort's uploads.

use std::fmt;
use std::io::Read;

use keyfold_model::encoding::{Average, Averager, Layout};

use super::upload_check::DIGEST_BYTES;
use super::{KeySum, OpenError, UploadCheck};
use crate::mask::Mask;
use crate::message::HEADER_BYTES;
use crate::ring::{DEGREE, Kernel, Poly};
use crate::{Digest, MessageError, Packing, Round, RoundId};

/// Blocks read and hashed at once.
const BATCH_BLOCKS: usize = 16;

/// Agg, on uploads. Its size depends on the model, and not on the cohort.
pub struct UploadSum {
    round: RoundId,
    packing: Packing,
    upload_bytes: u64,
    blocks: Vec<Poly>,
}

impl UploadSum {
    pub fn new(round: &Round, layout: &Layout) -> Self {
        let (packing, upload_bytes) = (round.packing(), round.upload_bytes(layout));
        let blocks = vec![[0; DEGREE]; packing.blocks(layout)];
        Self { round: round.id(), packing, upload_bytes, blocks }
    }

    /// Adds the upload that was accepted with `digest`. One that fails takes the sum with it.
    pub fn add(mut self, mut upload: impl Read, digest: Digest) -> Result<Self, OpenError> {
        let mut check = UploadCheck::new(self.round, self.upload_bytes);
        let mut read = |bytes: &mut [u8]| {
            upload.read_exact(bytes)?;
            Ok::<_, OpenError>(check.update(bytes)?)
        };
        let (kernel, packing) = (Kernel::best(), self.packing);
        let mut words = Vec::new();

        read(&mut [0; HEADER_BYTES])?;
        for sums in self.blocks.chunks_mut(BATCH_BLOCKS) {
            words.resize(sums.len() * packing.block_words(), 0);
            read(bytemuck::cast_slice_mut(&mut words))?;
            for (words, sum) in words.chunks_exact(packing.block_words()).zip(sums) {
                kernel.run(
                    #[inline(always)]
                    || packing.add_unpacked(words, sum),
                );
            }
        }
        read(&mut [0; DIGEST_BYTES])?;
        let mut excess = Vec::new();
        upload.take(1).read_to_end(&mut excess)?;
        check.update(&excess)?;
        if check.finish()? != digest {
            return Err(MessageError::Digest.into());
        }
        Ok(self)
    }

    /// Dec: unmasks the sum block by block, into the model.
    pub fn open(self, key: KeySum, mut averager: Averager) -> Result<Average, OpenError> {
        let mask = Mask::new(Kernel::best(), self.round, self.packing, &key.0);
        let mut sums = vec![0; self.packing.block_values()];
        for (index, block) in self.blocks.iter().enumerate() {
            mask.remove(index, block, &mut sums);
            averager = averager.absorb(&sums)?;
        }
        Ok(averager.finish()?)
    }
}

impl fmt::Debug for UploadSum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UploadSum").field("round", &self.round).finish_non_exhaustive()
    }
}
