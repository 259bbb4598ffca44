//! Keeps the blobs of rounds in progress in memory, when all services share one process.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use super::Path;
use crate::MemoryBudget;

/// The blobs that are in memory, and nowhere else.
pub(super) struct MemoryBlobs {
    budget: MemoryBudget,
    blobs: Mutex<BTreeMap<String, Bytes>>,
}

impl MemoryBlobs {
    pub(super) fn new(budget: MemoryBudget) -> Self {
        Self { budget, blobs: Mutex::default() }
    }

    /// Keeps a blob if it belongs to a round and there is room. Returns whether it did.
    pub(super) fn offer(&self, path: &Path, bytes: &Bytes) -> bool {
        let room = path.is_in_round().then(|| self.budget.reserve(bytes.len() as u64)).flatten();
        room.map(|room| self.lock().insert(path.0.clone(), room.cover(bytes.clone()))).is_some()
    }

    pub(super) fn get(&self, path: &Path) -> Option<Bytes> {
        self.lock().get(&path.0).cloned()
    }

    /// Returns whether the blob was here.
    pub(super) fn remove(&self, path: &Path) -> bool {
        self.lock().remove(&path.0).is_some()
    }

    pub(super) fn sweep(&self, folder: &Path, keep: &[&Path]) {
        // The names in a folder are those between these two, since `0` comes just after `/`.
        let names = format!("{}/", folder.0)..format!("{}0", folder.0);
        let is_swept = |name: &String, _: &mut _| keep.iter().all(|kept| kept.0 != *name);
        // They are collected so that their memory is freed outside the lock.
        let swept = Vec::from_iter(self.lock().extract_if(names, is_swept));
        drop(swept);
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Bytes>> {
        self.blobs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
