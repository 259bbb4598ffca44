//! The online set: each client's session, weight and last heartbeat.

use std::collections::BTreeMap;

use keyfold_api::{CampaignId, ClientId, Code, Problem, SessionId, Time};
use keyfold_store::live::{Change, Topic, Value};
use keyfold_store::{Error, Live, Result};
use serde::{Deserialize, Serialize};

use crate::absences::AbsenceTable;

/// One client's entry in the online set, from its latest heartbeat.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Presence {
    pub session: SessionId,
    pub weight: u32,
    pub expires_at: Time,
    /// When the heartbeat came. A replica of the first release does not record that.
    #[serde(default)]
    pub heard_at: Option<Time>,
    /// Whether the client has said that it takes part in `probe` rounds.
    #[serde(default)]
    pub takes_probes: bool,
}

/// Access to the set of one campaign's clients that are online, in the live store.
pub(crate) struct OnlineSet<'a> {
    live: &'a Live,
    campaign: CampaignId,
    table: String,
}

impl<'a> OnlineSet<'a> {
    pub(crate) fn of(live: &'a Live, campaign: CampaignId) -> Self {
        Self { live, campaign, table: format!("{campaign}:online") }
    }

    /// Records a heartbeat. With `take_over` it replaces any other session of the client, so that a
    /// process that has restarted need not wait for its old session to time out.
    pub(crate) async fn beat(
        &self,
        client: ClientId,
        presence: Presence,
        take_over: bool,
        now: Time,
    ) -> Result<()> {
        loop {
            let (stored, session) = self.session(client, now).await?;
            let replaces = session.is_some_and(|session| session != presence.session);
            if replaces && !take_over {
                return Err(replaced());
            }
            let change = Change::default().only_if(client.to_string(), stored);
            if self
                .live
                .apply(&self.table, change.set(client.to_string(), serde_json::to_vec(&presence)?))
                .await?
            {
                if replaces {
                    self.live.notify([Topic::Client(self.campaign, client)]).await;
                }
                if session != Some(presence.session) {
                    self.live.notify_here(Topic::Driver(self.campaign));
                }
                if take_over {
                    self.absences().remove([&client]).await?;
                }
                return Ok(());
            }
        }
    }

    /// Fails if another session has taken over.
    pub(crate) async fn check(
        &self,
        client: ClientId,
        session: SessionId,
        now: Time,
    ) -> Result<()> {
        match self.session(client, now).await? {
            (_, Some(current)) if current != session => Err(replaced()),
            _ => Ok(()),
        }
    }

    /// Takes a client offline at its own request, unless another session has taken over.
    pub(crate) async fn leave(
        &self,
        client: ClientId,
        session: SessionId,
        now: Time,
    ) -> Result<()> {
        let (stored, current) = self.session(client, now).await?;
        if current == Some(session) {
            if self.remove(client, stored).await? {
                self.absences().record_offline(client, "it has left", now).await?;
            }
            self.live.notify_here(Topic::Driver(self.campaign));
        }
        Ok(())
    }

    /// The session of each of `clients` that is online.
    pub(crate) async fn sessions(
        &self,
        clients: &[ClientId],
        now: Time,
    ) -> Result<Vec<Option<SessionId>>> {
        let fields: Vec<_> = clients.iter().map(ClientId::to_string).collect();
        self.live
            .get(&self.table, &fields)
            .await?
            .iter()
            .map(|value| current_session(value, now))
            .collect()
    }

    /// A cheap upper bound on how many are online: it also counts entries that have expired.
    pub(crate) async fn at_most(&self) -> Result<usize> {
        self.live.count(&self.table).await
    }

    /// Everyone who is online.
    pub(crate) async fn all(&self, now: Time) -> Result<BTreeMap<ClientId, Presence>> {
        self.unexpired(self.live.get_all(&self.table).await?, now).await
    }

    /// At least `wanted` of those who are online, at random, or all of them if they are fewer.
    pub(crate) async fn some(
        &self,
        wanted: usize,
        now: Time,
    ) -> Result<BTreeMap<ClientId, Presence>> {
        // Twice as many are read, since some of them may have expired.
        let entries = self.live.sample(&self.table, 2 * wanted).await?;
        let is_whole = entries.len() < 2 * wanted;
        let online = self.unexpired(entries, now).await?;
        if is_whole || online.len() >= wanted { Ok(online) } else { self.all(now).await }
    }

    /// Parses entries. Those that have expired are removed, and recorded as absences.
    async fn unexpired(
        &self,
        entries: BTreeMap<String, Vec<u8>>,
        now: Time,
    ) -> Result<BTreeMap<ClientId, Presence>> {
        let mut online = BTreeMap::new();
        for (client, value) in entries {
            let presence: Presence = serde_json::from_slice(&value)?;
            let client = client.parse().map_err(Error::corrupt)?;
            if presence.expires_at > now {
                online.insert(client, presence);
            } else if self.remove(client, Some(value)).await? {
                let since = presence.heard_at.unwrap_or(presence.expires_at);
                self.absences().record_offline(client, "it has gone silent", since).await?;
            }
        }
        Ok(online)
    }

    /// Takes an expelled or revoked client offline, and wakes its long poll so that it finds out.
    pub(crate) async fn evict(&self, client: ClientId) -> Result<()> {
        self.live.apply(&self.table, Change::default().remove(client.to_string())).await?;
        self.live.notify([Topic::Client(self.campaign, client)]).await;
        Ok(())
    }

    pub(crate) async fn clear(&self) -> Result<()> {
        self.live.apply(&self.table, Change::default().clear()).await?;
        self.absences().clear().await
    }

    fn absences(&self) -> AbsenceTable<'a> {
        AbsenceTable::of(self.live, self.campaign)
    }

    async fn session(&self, client: ClientId, now: Time) -> Result<(Value, Option<SessionId>)> {
        let [stored] = self.live.get_array(&self.table, [client.to_string()]).await?;
        let session = current_session(&stored, now)?;
        Ok((stored, session))
    }

    /// Removes an entry, unless a heartbeat has just renewed it.
    async fn remove(&self, client: ClientId, stored: Value) -> Result<bool> {
        let field = client.to_string();
        self.live.apply(&self.table, Change::default().only_if(&field, stored).remove(field)).await
    }
}

fn current_session(stored: &Value, now: Time) -> Result<Option<SessionId>> {
    let presence: Option<Presence> = stored.as_deref().map(serde_json::from_slice).transpose()?;
    Ok(presence.filter(|presence| presence.expires_at > now).map(|presence| presence.session))
}

fn replaced() -> Error {
    let detail = "another process has joined with this client's key file, and only the newer one \
                  takes part. If they are different clients, give each its own name or key file";
    Problem::new(Code::SessionReplaced, detail).into()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use uuid::Uuid;

    use super::*;

    #[tokio::test]
    async fn a_draw_reads_a_sample_unless_too_much_of_that_has_expired() {
        let live = Live::in_memory();
        let online = OnlineSet::of(&live, CampaignId(Uuid::nil()));
        let at = |seconds| Time::UNIX_EPOCH + Duration::from_secs(seconds);
        for number in 0..1000 {
            let (id, expires_at) = (Uuid::from_u128(number), at(if number < 12 { 9 } else { 5 }));
            let presence = Presence {
                session: SessionId(id),
                weight: 1,
                expires_at,
                heard_at: None,
                takes_probes: false,
            };
            online.beat(ClientId(id), presence, false, at(0)).await.unwrap();
        }
        assert_eq!(online.some(10, at(1)).await.unwrap().len(), 20);
        assert_eq!(online.some(10, at(6)).await.unwrap().len(), 12);
        assert_eq!(online.at_most().await.unwrap(), 12);
    }
}
