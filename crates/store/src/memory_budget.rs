//! A limit on the memory that buffers of one kind may take together.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The semaphore counts in these, so that a permit's 32 bits are enough for any buffer.
const UNIT_BYTES: u64 = 1 << 10;

/// A number of bytes that buffers can reserve. Clones share it.
///
/// Nobody waits for it: whoever finds no room uses the disk instead.
#[derive(Clone, Debug)]
pub struct MemoryBudget(Arc<Semaphore>);

/// A share of a [`MemoryBudget`], which is given back when this is dropped.
#[derive(Debug)]
pub struct Reservation {
    _permit: OwnedSemaphorePermit,
}

/// A buffer together with the reservation that covers it.
struct Reserved(Bytes, #[expect(dead_code, reason = "it is only held")] Reservation);

impl MemoryBudget {
    /// A budget of this many bytes.
    pub fn new(bytes: u64) -> Self {
        let units = (bytes / UNIT_BYTES).min(Semaphore::MAX_PERMITS as u64);
        Self(Arc::new(Semaphore::new(units as usize)))
    }

    /// Reserves room for a buffer, if there is any.
    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        let units = bytes.div_ceil(UNIT_BYTES).try_into().ok()?;
        Some(Reservation { _permit: self.0.clone().try_acquire_many_owned(units).ok()? })
    }
}

impl Reservation {
    /// Makes the reservation last until every clone of the result has been dropped.
    pub fn cover(self, buffer: impl Into<Bytes>) -> Bytes {
        Bytes::from_owner(Reserved(buffer.into(), self))
    }
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
