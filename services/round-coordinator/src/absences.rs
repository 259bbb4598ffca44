//! Why each client is not taking part, kept in the live store for the tenant to read.
//!
//! No round depends on these records, so losing them only makes the tenant's view less complete.

use std::collections::BTreeMap;
use std::fmt::Display;

use keyfold_api::{AbsenceReason, CampaignId, ClientId, Time};
use keyfold_store::live::Change;
use keyfold_store::{Error, Live, Result};
use serde::{Deserialize, Serialize};

/// Why one client is absent, and since when.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AbsenceRecord {
    pub reason: AbsenceReason,
    pub detail: String,
    pub at: Time,
}

impl AbsenceRecord {
    pub(crate) fn new(reason: AbsenceReason, detail: impl Display, at: Time) -> Self {
        Self { reason, detail: detail.to_string(), at }
    }
}

/// Access to one campaign's absence records in the live store. Each client has at most one.
pub(crate) struct AbsenceTable<'a> {
    live: &'a Live,
    table: String,
}

impl<'a> AbsenceTable<'a> {
    pub(crate) fn of(live: &'a Live, campaign: CampaignId) -> Self {
        Self { live, table: format!("{campaign}:absences") }
    }

    pub(crate) async fn record(
        &self,
        clients: impl IntoIterator<Item = &ClientId>,
        record: &AbsenceRecord,
    ) -> Result<()> {
        let value = serde_json::to_vec(record)?;
        let set = |change: Change, client: &ClientId| change.set(client.to_string(), value.clone());
        let change = clients.into_iter().fold(Change::default(), set);
        self.live.apply(&self.table, change).await.map(drop)
    }

    /// Records that a client has gone offline, unless it has said why it was leaving.
    pub(crate) async fn record_offline(
        &self,
        client: ClientId,
        detail: &str,
        at: Time,
    ) -> Result<()> {
        let has_said = |it: AbsenceRecord| {
            matches!(it.reason, AbsenceReason::Refused | AbsenceReason::OutOfAttempts)
        };
        if self.get(client).await?.is_some_and(has_said) {
            return Ok(());
        }
        self.record([&client], &AbsenceRecord::new(AbsenceReason::Offline, detail, at)).await
    }

    pub(crate) async fn get(&self, client: ClientId) -> Result<Option<AbsenceRecord>> {
        let [stored] = self.live.get_array(&self.table, [client.to_string()]).await?;
        Ok(stored.as_deref().map(serde_json::from_slice).transpose()?)
    }

    pub(crate) async fn all(&self) -> Result<BTreeMap<ClientId, AbsenceRecord>> {
        let read = |(client, value): (String, Vec<u8>)| {
            Ok((client.parse().map_err(Error::corrupt)?, serde_json::from_slice(&value)?))
        };
        self.live.get_all(&self.table).await?.into_iter().map(read).collect()
    }

    /// Removes the records of clients that are taking part again.
    pub(crate) async fn remove(&self, clients: impl IntoIterator<Item = &ClientId>) -> Result<()> {
        if self.live.count(&self.table).await? == 0 {
            return Ok(());
        }
        let remove = |change: Change, client: &ClientId| change.remove(client.to_string());
        let change = clients.into_iter().fold(Change::default(), remove);
        self.live.apply(&self.table, change).await.map(drop)
    }

    pub(crate) async fn clear(&self) -> Result<()> {
        self.live.apply(&self.table, Change::default().clear()).await.map(drop)
    }
}
