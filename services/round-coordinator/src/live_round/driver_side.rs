//! How the driver stores, reads, advances and removes the round in progress.

use std::collections::BTreeMap;
use std::fmt::Display;

use keyfold_api::{ClientId, Opaque, Peer};
use keyfold_schemes::RoundPlan;
use keyfold_store::Result;
use keyfold_store::live::{Change, Topic};
use serde::de::DeserializeOwned;

use super::*;
use crate::round::{ClientSet, RoundState};

/// What a new round tells its roster.
pub(crate) struct Announcement {
    pub plan: RoundPlan,
    pub roster: BTreeMap<ClientId, RosterEntry>,
    /// The model's key, wrapped for each member in the order of the roster. Each is empty if the
    /// round has no model.
    pub wrapped_keys: Vec<Opaque>,
    /// The members' identities and names. It is empty for a large roster.
    pub peers: Vec<Peer>,
}

/// What the clients that a phase calls are told, as the live store keeps it.
#[derive(Default)]
pub(crate) struct StoredNotice {
    pub common: Vec<u8>,
    /// What some of them are told instead.
    pub personal: BTreeMap<ClientId, StoredMessage>,
}

/// The whole round as the driver read it at one moment.
pub(crate) struct RoundSnapshot {
    pub header: RoundHeader,
    pub state: RoundState,
    /// An empty change that applies only if the round is still as it was read.
    if_unchanged: Change,
}

impl LiveRound<'_> {
    /// A compare-and-set that clears the round, unless its header has changed since this read.
    pub(crate) async fn clear_if_unchanged(&self) -> Result<Change> {
        let [header] = self.live.get_array(&self.table, [HEADER.into()]).await?;
        Ok(Change::default().only_if(HEADER, header).clear())
    }

    /// Stores a new round, as part of the change from [`Self::clear_if_unchanged`].
    pub(crate) async fn create(
        &self,
        clear: Change,
        state: &RoundState,
        rules: MessageRules,
        Announcement { plan, roster, wrapped_keys, peers }: Announcement,
    ) -> Result<()> {
        let mut change =
            clear.set(DESCRIPTOR, plan.descriptor).set(PEERS, serde_json::to_vec(&peers)?);
        for ((client, entry), wrapped_key) in roster.into_iter().zip(wrapped_keys) {
            let assignment = serde_json::to_vec(&Assignment { entry, wrapped_key })?;
            change = change.set(client_field(ASSIGNMENT, client), assignment);
        }
        self.write_state(change, state, rules, 0).await.map(drop)
    }

    /// Reads round `number`, unless the live store has no round or another.
    pub(crate) async fn snapshot(&self, number: u64) -> Result<Option<RoundSnapshot>> {
        let [stored, state, latest] =
            self.live.get_array(&self.table, [HEADER, STATE, LATEST].map(String::from)).await?;
        let header = parse::<RoundHeader>(&stored)?.filter(|header| header.number == number);
        let if_unchanged = Change::default().only_if(HEADER, stored).only_if(LATEST, latest);
        Ok(header.zip(parse(&state)?).map(|(header, state)| RoundSnapshot {
            header,
            state,
            if_unchanged,
        }))
    }

    /// Moves to the state `next` and wakes the clients that it calls, unless anything has changed
    /// since `snapshot`. Returns whether it moved.
    pub(crate) async fn commit_stage(
        &self,
        snapshot: RoundSnapshot,
        next: &RoundState,
        rules: MessageRules,
        notice: StoredNotice,
    ) -> Result<bool> {
        let step = snapshot.header.step + 1;
        let mut change = snapshot.if_unchanged.set(NOTICE, notice.common);
        for (client, personal) in notice.personal {
            change = change.set(personal_notice(step, client), serde_json::to_vec(&personal)?);
        }
        let moved = self.write_state(change, next, rules, step).await?;
        if moved {
            self.wake(&next.called()).await;
        }
        Ok(moved)
    }

    /// Changes the round's state within its stage, so that messages on their way stay valid.
    pub(crate) async fn amend(&self, snapshot: &RoundSnapshot, state: &RoundState) -> Result<()> {
        let change = Change::default().only_if(HEADER, Some(serde_json::to_vec(&snapshot.header)?));
        self.live.apply(&self.table, change.set(STATE, serde_json::to_vec(state)?)).await.map(drop)
    }

    /// The clients that the phase has called and that have not answered, unless the round has moved
    /// on since `snapshot`. It reads only their marks, which are far smaller than their messages.
    pub(crate) async fn silent(&self, snapshot: &RoundSnapshot) -> Result<Option<ClientSet>> {
        let called = snapshot.state.called();
        let marks = called.iter().map(|&client| client_field(CALLED, client));
        let fields = Vec::from_iter(marks.chain([HEADER.into()]));
        let mut values = self.live.get(&self.table, &fields).await?;
        let is_unchanged = values.pop().flatten() == Some(serde_json::to_vec(&snapshot.header)?);
        let silent = called.into_iter().zip(values).filter(|(_, mark)| mark.is_some());
        Ok(is_unchanged.then(|| silent.map(|(client, _)| client).collect()))
    }

    /// The message of each of `clients` that has sent one. `slot` is a [`MessageSlot`], or a phase
    /// to stand for its last part.
    pub(crate) async fn messages(
        &self,
        slot: impl Display,
        clients: &ClientSet,
    ) -> Result<BTreeMap<ClientId, StoredMessage>> {
        self.read_each(slot, clients).await
    }

    /// Those of `clients` that have withdrawn from the round.
    pub(crate) async fn withdrawn(&self, clients: &ClientSet) -> Result<ClientSet> {
        Ok(self.read_each::<bool>(WITHDRAWN, clients).await?.into_keys().collect())
    }

    /// How many of `clients` have withdrawn because of a false tag.
    pub(crate) async fn false_tags(&self, clients: &ClientSet) -> Result<usize> {
        Ok(self.read_each::<bool>(FALSE_TAG, clients).await?.len())
    }

    pub(crate) async fn descriptor(&self) -> Result<Opaque> {
        let [descriptor] = self.live.get_array(&self.table, [DESCRIPTOR.into()]).await?;
        descriptor.map(Opaque).ok_or_else(state_lost)
    }

    /// Removes the round, unless it has moved on or been replaced since `snapshot`.
    pub(crate) async fn clear(&self, snapshot: RoundSnapshot) -> Result<()> {
        let header = serde_json::to_vec(&snapshot.header)?;
        let change = Change::default().only_if(HEADER, Some(header)).clear();
        self.live.apply(&self.table, change).await.map(drop)
    }

    /// Whether the round is still in the stage that had this header.
    pub(crate) async fn is_unchanged(&self, header: &RoundHeader) -> Result<bool> {
        let [stored] = self.live.get_array(&self.table, [HEADER.into()]).await?;
        Ok(stored == Some(serde_json::to_vec(header)?))
    }

    /// Removes whatever is there, for a campaign that has been deleted.
    pub(crate) async fn erase(&self) -> Result<()> {
        self.live.apply(&self.table, Change::default().clear()).await.map(drop)
    }

    /// Notes that the tenant's quota has no room for a round. The next round to start clears that.
    pub(crate) async fn mark_over_quota(&self) -> Result<()> {
        let mark = Change::default().only_if(HEADER, None).set(OVER_QUOTA, Vec::new());
        self.live.apply(&self.table, mark).await.map(drop)
    }

    pub(crate) async fn is_over_quota(&self) -> Result<bool> {
        let [mark] = self.live.get_array(&self.table, [OVER_QUOTA.into()]).await?;
        Ok(mark.is_some())
    }

    /// Signals these clients' long polls, on every replica, to look for a new task.
    pub(crate) async fn wake(&self, clients: impl IntoIterator<Item = &ClientId>) {
        let topics: Vec<_> =
            clients.into_iter().map(|&client| Topic::Client(self.campaign, client)).collect();
        self.live.notify(topics).await;
    }

    /// Applies `change` together with the round's new stage, and marks each client that it calls.
    async fn write_state(
        &self,
        change: Change,
        state: &RoundState,
        rules: MessageRules,
        step: u32,
    ) -> Result<bool> {
        let header = RoundHeader { number: state.number, phase: state.phase(), rules, step };
        let change =
            change.set(HEADER, serde_json::to_vec(&header)?).set(STATE, serde_json::to_vec(state)?);
        let phase = serde_json::to_vec(&header.phase)?;
        let call = |change: Change, client| change.set(client_field(CALLED, client), phase.clone());
        self.live.apply(&self.table, state.called().into_iter().fold(change, call)).await
    }

    /// One kind of field, for each of `clients` that has it.
    async fn read_each<T: DeserializeOwned>(
        &self,
        kind: impl Display,
        clients: &ClientSet,
    ) -> Result<BTreeMap<ClientId, T>> {
        let fields: Vec<_> = clients.iter().map(|&client| client_field(&kind, client)).collect();
        let values = clients.iter().zip(self.live.get(&self.table, &fields).await?);
        values
            .filter_map(|(&client, value)| Some(parse(&value).transpose()?.map(|it| (client, it))))
            .collect()
    }
}
