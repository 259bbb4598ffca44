//! Makes a client's messages false, while they still pass the coordinator's checks of their form.

use keyfold_protocol::{Digest, HEADER_BYTES, part_digest};
use keyfold_sdk::Phase;
use rand::Rng;

/// The phases whose messages a spoiler falsifies, one in each round.
const IN_TURN: [Phase; 3] = [Phase::Upload, Phase::Seal, Phase::Response];
/// Enough values for one to show for certain, and too few to reach the capsules that end a seal of
/// a training round.
const FALSE_BYTES: usize = 256;

/// Falsifies one message of each round: its upload, its seal and its response in turn.
pub fn spoil_in_turn(round: u64, phase: Phase, part: u32, message: &mut [u8]) {
    if IN_TURN[round.saturating_sub(1) as usize % IN_TURN.len()] == phase {
        spoil(phase, part, message);
    }
}

/// Falsifies an upload's part, a seal or a response.
pub fn spoil(phase: Phase, part: u32, message: &mut [u8]) {
    let body = &mut message[HEADER_BYTES..];
    if phase == Phase::Upload {
        let (blocks, digest) = body.split_at_mut(body.len() - size_of::<Digest>());
        keyfold_protocol::system_rng().fill_bytes(blocks);
        digest.copy_from_slice(&part_digest(blocks, part).0);
    } else {
        // Every value is padded, so zeros in its place are as false as any other numbers.
        body.iter_mut().take(FALSE_BYTES).for_each(|byte| *byte = 0);
    }
}
