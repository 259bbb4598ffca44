//! How a client's requests read the round in progress, and record messages in it.

use keyfold_api::{ClientId, Opaque, Peer, Phase};
use keyfold_store::Result;
use keyfold_store::live::{Change, Topic, Value};

use super::*;

/// The part of the round that concerns one client, as it was read at one moment.
pub(crate) struct ClientView {
    pub header: RoundHeader,
    /// `None` if the client is not on the roster.
    pub assignment: Option<Assignment>,
    /// The phase whose message the round is waiting for from this client, if any.
    pub awaited_in: Option<Phase>,
    /// The header's bytes, on which this client's writes are conditional.
    stored_header: Value,
}

impl LiveRound<'_> {
    /// Reads the round as it concerns `client`, unless none is in progress.
    pub(crate) async fn view(&self, client: ClientId) -> Result<Option<ClientView>> {
        let own = |kind| client_field(kind, client);
        let fields = [HEADER.into(), own(ASSIGNMENT), own(CALLED), own(WITHDRAWN)];
        let [stored_header, assignment, called, withdrawn] =
            self.live.get_array(&self.table, fields).await?;
        let Some(header) = parse::<RoundHeader>(&stored_header)? else { return Ok(None) };
        let awaited_in =
            parse(&called)?.filter(|&phase| header.phase == Some(phase) && withdrawn.is_none());
        Ok(Some(ClientView { header, assignment: parse(&assignment)?, awaited_in, stored_header }))
    }

    /// The roster as its members are shown it.
    pub(crate) async fn peers(&self) -> Result<Vec<Peer>> {
        let [peers] = self.live.get_array(&self.table, [PEERS.into()]).await?;
        Ok(parse(&peers)?.unwrap_or_default())
    }

    /// What a client is told in the phase that `view` shows, unless the round has moved on since.
    /// In the round's first phase, that is the descriptor.
    pub(crate) async fn notice(
        &self,
        view: &ClientView,
        client: ClientId,
    ) -> Result<Option<StoredMessage>> {
        let common = if view.header.step == 0 { DESCRIPTOR } else { NOTICE };
        let fields = [HEADER.into(), common.into(), personal_notice(view.header.step, client)];
        let [header, common, personal] = self.live.get_array(&self.table, fields).await?;
        let notice = parse(&personal)?.or(common.map(|it| StoredMessage::Inline(Opaque(it))));
        Ok(notice.filter(|_| header == view.stored_header))
    }

    /// What the client has already sent in a slot of the round that `view` shows.
    pub(crate) async fn message(
        &self,
        view: &ClientView,
        client: ClientId,
        slot: MessageSlot,
    ) -> Result<Option<StoredMessage>> {
        let [header, message] =
            self.live.get_array(&self.table, [HEADER.into(), client_field(slot, client)]).await?;
        let number = parse::<RoundHeader>(&header)?.map(|header| header.number);
        parse(&message.filter(|_| number == Some(view.header.number)))
    }

    /// Records a message. Returns false if its slot is taken, if the part before it is missing, or
    /// if the round has moved on since `view`.
    pub(crate) async fn submit(
        &self,
        view: &ClientView,
        client: ClientId,
        slot: MessageSlot,
        message: &StoredMessage,
    ) -> Result<bool> {
        let field = client_field(slot, client);
        let mut change =
            Change::default().only_if(&field, None).set(&field, serde_json::to_vec(message)?);
        if let Some(previous) = slot.previous().map(|slot| client_field(slot, client)) {
            let [stored @ Some(_)] = self.live.get_array(&self.table, [previous.clone()]).await?
            else {
                return Ok(false);
            };
            change = change.only_if(previous, stored);
        }
        if !slot.is_last {
            // An unfinished upload changes nothing for the driver, so it is not woken.
            let change = change.only_if(HEADER, view.stored_header.clone());
            return self.live.apply(&self.table, change).await;
        }
        let change = change.set(LATEST, field.into_bytes()).remove(client_field(CALLED, client));
        self.apply_and_wake_driver(view, change).await
    }

    /// Has the round stop waiting for a client. Returns false if it has moved on since `view`.
    pub(crate) async fn withdraw(
        &self,
        view: &ClientView,
        client: ClientId,
        false_tag: bool,
    ) -> Result<bool> {
        let mark = serde_json::to_vec(&true)?;
        let mut change = Change::default().set(client_field(WITHDRAWN, client), mark.clone());
        if false_tag && view.awaited_in == Some(Phase::Response) {
            change = change.set(client_field(FALSE_TAG, client), mark);
        }
        self.apply_and_wake_driver(view, change).await
    }

    async fn apply_and_wake_driver(&self, view: &ClientView, change: Change) -> Result<bool> {
        let change = change.only_if(HEADER, view.stored_header.clone());
        let applied = self.live.apply(&self.table, change).await?;
        self.live.notify_here(Topic::Driver(self.campaign));
        Ok(applied)
    }
}
