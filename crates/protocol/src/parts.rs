//! Splits an upload into parts. Each part is a complete message, so it can be sent, stored and
//! added on its own.

use keyfold_model::encoding::Layout;
use serde::{Deserialize, Serialize};

use crate::message::{HEADER_BYTES, Kind};
use crate::threads::Threads;
use crate::{CheckedDescriptor, Digest, RoundId};

/// The number of blocks in every part but the last. It keeps a part within 6.5 MB.
pub(crate) const PART_BLOCKS: usize = 512;
pub(crate) const DIGEST_BYTES: usize = 32;
/// The bytes of a part that are not blocks: the header before them, and the digest after.
pub(crate) const FRAME_BYTES: usize = HEADER_BYTES + DIGEST_BYTES;

/// The number and the lengths of the parts of an upload, which are the same for every client in a
/// round.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Parts {
    total: u64,
    /// The length of every part but the last.
    longest: u64,
}

impl CheckedDescriptor {
    /// Returns how this round splits an upload whose values have this layout.
    pub fn parts(&self, layout: &Layout) -> Parts {
        let (blocks, block_bytes) = (self.packing().blocks(layout), self.packing().block_bytes());
        let frames = (blocks.div_ceil(PART_BLOCKS) * FRAME_BYTES) as u64;
        Parts {
            total: blocks as u64 * block_bytes as u64 + frames,
            longest: (PART_BLOCKS * block_bytes + FRAME_BYTES) as u64,
        }
    }
}

impl Parts {
    /// Describes the upload of a round that has none.
    pub const NONE: Self = Self { total: 0, longest: 1 };

    /// Describes an upload that is sent as a single part.
    pub fn whole(bytes: u64) -> Self {
        Self { total: bytes, longest: bytes }
    }

    /// The number of parts in an upload.
    pub fn count(self) -> u32 {
        self.total.div_ceil(self.longest) as u32
    }

    /// The length of all parts together, with their headers and digests.
    pub fn total_bytes(self) -> u64 {
        self.total
    }

    /// The length of one part, counted from 0. It is 0 for any part after the last.
    pub fn bytes(self, part: u32) -> u64 {
        self.total.saturating_sub(u64::from(part) * self.longest).min(self.longest)
    }
}

/// Builds a part of `bytes` bytes: the header, the blocks that `write` fills in, and their digest.
pub(crate) fn frame(
    round: RoundId,
    number: u32,
    bytes: usize,
    write: impl FnOnce(&mut [u8]),
) -> Vec<u8> {
    let mut part = vec![0; bytes];
    let (header, rest) = part.split_at_mut(HEADER_BYTES);
    let (blocks, trailer) = rest.split_at_mut(bytes - FRAME_BYTES);
    header.copy_from_slice(&Kind::Upload.header(round));
    write(blocks);
    trailer.copy_from_slice(&part_digest(blocks, number).0);
    part
}

/// Computes the digest that ends a part.
///
/// It covers the part's number as well as its blocks. Two parts that changed places would unmask to
/// noise, which the checks on a sum can miss.
pub fn part_digest(blocks: &[u8], number: u32) -> Digest {
    let mut hasher = blake3::Hasher::new();
    match Threads::for_hashing(blocks.len()) {
        Threads::Caller => hasher.update(blocks),
        Threads::Pool => hasher.update_rayon(blocks),
    };
    finish_digest(hasher, number)
}

/// Completes a part's digest from a hasher that has read its blocks. The number is hashed last so
/// that the blocks stay aligned for BLAKE3's widest instructions.
pub(crate) fn finish_digest(mut blocks: blake3::Hasher, number: u32) -> Digest {
    Digest(blocks.update(&number.to_le_bytes()).finalize().into())
}
