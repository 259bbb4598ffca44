//! Tells Valgrind which bytes are secret, by marking them as undefined.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use crabgrind::memcheck::{MemState, mark_memory, vbits};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng, TryCryptoRng, TryRng};

/// Marks values as secret. Valgrind then reports any branch or address that depends on them.
pub(crate) fn classify<T>(values: &mut [T]) {
    mark(values, MemState::Undefined);
}

/// Marks a message as public, since it is sent.
///
/// It fails unless the message depends on a secret, which shows that Valgrind has followed those.
pub(crate) fn send(mut message: Vec<u8>) -> Result<Vec<u8>> {
    let mut undefined = vec![0; message.len()];
    let is_read = vbits(message.as_ptr().cast(), &mut undefined).is_ok();
    ensure!(is_read && undefined.iter().any(|&it| it != 0), "a message depends on no secret");
    mark(&mut message, MemState::Defined);
    Ok(message)
}

fn mark<T>(values: &mut [T], state: MemState) {
    // Outside Valgrind this does nothing, and `send` then fails.
    _ = mark_memory(values.as_mut_ptr().cast(), size_of_val(values), state);
}

/// A seeded generator, all of whose output is secret.
pub(crate) struct SecretRng(StdRng);

impl SecretRng {
    pub(crate) fn new() -> Self {
        Self(StdRng::seed_from_u64(1))
    }

    pub(crate) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill_bytes(&mut bytes);
        bytes
    }
}

impl TryRng for SecretRng {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(u32::from_le_bytes(self.bytes()))
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(u64::from_le_bytes(self.bytes()))
    }

    fn try_fill_bytes(&mut self, output: &mut [u8]) -> Result<(), Infallible> {
        self.0.fill_bytes(output);
        classify(output);
        Ok(())
    }
}

impl TryCryptoRng for SecretRng {}
