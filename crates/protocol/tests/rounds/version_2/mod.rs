//! Version 2: post-quantum pads, exact numbers in the seal, and `sum` rounds.

mod study;

mod capsules;
mod descriptors;
mod limits;
mod lists;
mod messages;
mod noise;
mod privacy;
mod private_vectors;
mod sums;
mod training;
mod vectors;

use keyfold_protocol::HEADER_BYTES;

/// The modulus of exact numbers.
const P: u128 = (1 << 127) - 1;
/// Where a second part starts in the seal or the response of a `train` round.
const AFTER_KEY: usize = HEADER_BYTES + 4096;

/// Adds `amount` to the exact number that starts at byte `at`.
fn add_to_number(message: &mut [u8], at: usize, amount: i128) {
    let number = message[at..].first_chunk_mut().unwrap();
    let amount = amount.rem_euclid(P as i128) as u128;
    *number = ((u128::from_le_bytes(*number) + amount) % P).to_le_bytes();
}
