//! The masked update, made as it is sent.

use std::fmt;
use std::io::{self, Write};

use keyfold_model::encoding::Update;
use zeroize::Zeroizing;

use crate::mask::Mask;
use crate::message::Kind;
use crate::noise::Noise;
use crate::prg::Key;
use crate::ring::Kernel;
use crate::{Packing, Round, RoundId};

/// About how much is hashed and written at once. Less would keep BLAKE3 off its vector path.
const BATCH_BYTES: usize = 1 << 17;

/// The paper's E_i1. It holds the update and the mask's key, so drop it once it has been accepted.
///
/// All of its randomness comes from one seed. A retry therefore sends the same bytes, as it must,
/// although they were never stored.
pub struct Upload {
    round: RoundId,
    packing: Packing,
    bytes: u64,
    update: Update,
    mask: Mask,
    seed: Key,
}

impl Upload {
    pub(super) fn new(round: &Round, update: Update, key: &Noise, seed: Key) -> Self {
        let mask = Mask::new(Kernel::best(), round.id(), round.packing(), key);
        let bytes = round.upload_bytes(update.layout());
        Self { round: round.id(), packing: round.packing(), bytes, update, mask, seed }
    }

    /// The length of the message.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Writes the header, the blocks, and the digest of the blocks.
    pub fn write(&self, mut output: impl Write) -> io::Result<()> {
        let (block_values, block_words) = (self.packing.block_values(), self.packing.block_words());
        let blocks = self.packing.blocks(self.update.layout());
        let batch = BATCH_BYTES / self.packing.block_bytes();
        let mut dither = Zeroizing::new(vec![0; block_values]);
        let mut values = Zeroizing::new(vec![0; block_values]);
        let mut words = Vec::new();
        let mut hasher = blake3::Hasher::new();

        output.write_all(&Kind::Upload.header(self.round))?;
        for first in (0..blocks).step_by(batch) {
            words.resize(batch.min(blocks - first) * block_words, 0);
            for (block, words) in (first..).zip(words.chunks_exact_mut(block_words)) {
                let mut prg = self.seed.stream(block as u64);
                let error = Noise::draw(Kernel::best(), &mut prg);
                prg.fill(&mut dither);
                self.update.fill(block * block_values, &dither, &mut values);
                self.mask.apply(block, &values, &error, words);
            }
            hasher.update(bytemuck::cast_slice(&words));
            output.write_all(bytemuck::cast_slice(&words))?;
        }
        output.write_all(hasher.finalize().as_bytes())?;
        output.flush()
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload").field("bytes", &self.bytes).finish_non_exhaustive()
    }
}
