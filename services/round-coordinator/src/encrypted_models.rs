//! Keeps each campaign's encrypted model in memory, so that a roster costs one read of it at most.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use futures_util::TryStreamExt;
use keyfold_api::CampaignId;
use keyfold_protocol::RoundId;
use keyfold_store::blobs::{Content, Path};
use keyfold_store::{Blobs, MemoryBudget, Reservation, Result};
use tokio::sync::OnceCell;

/// The memory for all campaigns together. A model that does not fit is streamed from the blob store.
const BUDGET_BYTES: u64 = 256 << 20;

/// A cache of the encrypted model of each campaign's round in progress. Clones share it.
#[derive(Clone)]
pub(crate) struct EncryptedModels {
    budget: MemoryBudget,
    entries: Arc<Mutex<HashMap<CampaignId, Arc<Entry>>>>,
}

/// One round's model, once it has been loaded, or `None` if there was no room for it.
struct Entry {
    /// Not the round's number, which another round can get after a restore from a backup.
    round: RoundId,
    model: OnceCell<Option<Bytes>>,
}

impl EncryptedModels {
    pub(crate) fn new() -> Self {
        Self { budget: MemoryBudget::new(BUDGET_BYTES), entries: Arc::default() }
    }

    /// Reserves room for a model that is about to be encrypted.
    pub(crate) fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.budget.reserve(bytes)
    }

    /// Adds a model that a reservation covers.
    pub(crate) fn insert(&self, campaign: CampaignId, round: RoundId, model: Bytes) {
        self.lock().insert(campaign, Arc::new(Entry { round, model: Some(model).into() }));
    }

    /// A round's model, unless there is no room for it. If another replica has started the round,
    /// the first caller loads it from `path`.
    pub(crate) async fn get(
        &self,
        campaign: CampaignId,
        round: RoundId,
        blobs: &Blobs,
        path: &Path,
    ) -> Result<Option<Bytes>> {
        let entry = {
            let mut entries = self.lock();
            if entries.get(&campaign).is_none_or(|entry| entry.round != round) {
                entries.insert(campaign, Arc::new(Entry { round, model: OnceCell::new() }));
            }
            entries[&campaign].clone()
        };
        entry.model.get_or_try_init(|| Box::pin(self.load(blobs, path))).await.cloned()
    }

    pub(crate) fn forget(&self, campaign: CampaignId) {
        self.lock().remove(&campaign);
    }

    async fn load(&self, blobs: &Blobs, path: &Path) -> Result<Option<Bytes>> {
        let Content { range, mut chunks } = blobs.stream(path, 0).await?;
        let Some(room) = self.reserve(range.end) else { return Ok(None) };
        let mut model = Vec::with_capacity(range.end as usize);
        while let Some(chunk) = chunks.try_next().await? {
            model.extend_from_slice(&chunk);
        }
        Ok(Some(room.cover(model)))
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<CampaignId, Arc<Entry>>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl std::fmt::Debug for EncryptedModels {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("EncryptedModels")
    }
}
