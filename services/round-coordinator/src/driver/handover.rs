//! What the driver makes of a round's messages: each phase's notice, and the aggregator's job.

use keyfold_api::{Opaque, Phase};
use keyfold_protocol::Digest;
use keyfold_schemes::{Notice, NoticeInputs, PhaseContext};
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::catalog::{Contribution, Work};
use keyfold_store::{Error, Result};

use super::{RoundDriver, RoundEnvironment};
use crate::live_round::{MessageSlot, RoundSnapshot, StoredMessage, StoredNotice, state_lost};
use crate::message_rules::MessageRules;
use crate::round::{ClientSet, Committee, RoundState, Stage};

impl<E: RoundEnvironment> RoundDriver<'_, E> {
    /// What the clients that `state` calls are told. A long personal notice goes to the blob store.
    pub(super) async fn stored_notice(
        &self,
        state: &RoundState,
        rules: &MessageRules,
    ) -> Result<StoredNotice> {
        let Notice { common, mut personal } = match &state.stage {
            Stage::Seal { committee, .. } => {
                self.notice(state, rules.context(Phase::Seal), committee, &committee.holders)
                    .await?
            }
            Stage::Response { cohort, committee } => {
                self.notice(state, rules.context(Phase::Response), committee, cohort).await?
            }
            _ => return Ok(StoredNotice::default()),
        };
        let mut stored = StoredNotice { common, ..StoredNotice::default() };
        for (&client, entry) in &state.roster {
            let Some(bytes) = personal.remove(&entry.identity) else { continue };
            stored.personal.insert(client, self.store_notice(state.number, bytes).await?);
        }
        Ok(stored)
    }

    async fn store_notice(&self, round: u64, bytes: Vec<u8>) -> Result<StoredMessage> {
        if bytes.len() <= StoredMessage::MAX_INLINE_BYTES {
            return Ok(StoredMessage::Inline(Opaque(bytes)));
        }
        let path = Path::round(self.campaign, round).unique("notice");
        let blob = Blob { path, bytes: bytes.len() as u64, digest: Digest::of(&bytes) };
        self.environment.write_blob(&blob, bytes).await?;
        Ok(StoredMessage::Stored(blob))
    }

    /// Has the scheme make the notice of a phase, from what `senders` sent earlier.
    async fn notice(
        &self,
        state: &RoundState,
        context: PhaseContext,
        committee: &Committee,
        senders: &ClientSet,
    ) -> Result<Notice> {
        let mut messages = Vec::new();
        for &source in self.scheme.notice_sources(context.phase) {
            messages.push(self.excerpts(context, source, senders).await?);
        }
        let identities = |clients: &ClientSet| {
            Vec::from_iter(clients.iter().map(|it| state.roster[it].identity))
        };
        let (called, mut holders) = (identities(&state.called()), identities(&committee.holders));
        holders.sort_unstable();
        let parameters = self.environment.parameters(self.campaign).await?;
        let inputs = NoticeInputs { called, holders, messages, parameters: parameters.as_deref() };
        self.scheme.notice(context, inputs).map_err(Error::corrupt)
    }

    /// What a notice needs of the message that each of `senders` sent in the phase `source`.
    async fn excerpts(
        &self,
        context: PhaseContext,
        source: Phase,
        senders: &ClientSet,
    ) -> Result<Vec<Vec<u8>>> {
        let mut sent = self.live_round.messages(source, senders).await?;
        let mut excerpts = Vec::new();
        for client in senders {
            let message =
                self.environment.content(sent.remove(client).ok_or_else(state_lost)?).await?;
            excerpts.push(self.scheme.excerpt(context, source, message));
        }
        Ok(excerpts)
    }

    /// The aggregator's job: all that the cohort sent, and nothing that anyone else did.
    pub(super) async fn work(
        &self,
        snapshot: &RoundSnapshot,
        cohort: &ClientSet,
        committee: &Committee,
    ) -> Result<Work> {
        let (live_round, rules, state) =
            (&self.live_round, &snapshot.header.rules, &snapshot.state);
        let notice =
            self.notice(state, rules.context(Phase::Seal), committee, &committee.holders).await?;
        let mut work = Work {
            committee: Opaque(notice.common),
            descriptor: live_round.descriptor().await?,
            ..Work::default()
        };
        for part in 0..rules.parts.count() {
            let sent =
                live_round.messages(MessageSlot::new(rules, Phase::Upload, part), cohort).await?;
            work.parts.push(
                cohort.iter().map(|client| blob_of(sent.get(client))).collect::<Result<_>>()?,
            );
        }
        let seals = live_round.messages(Phase::Seal, cohort).await?;
        let round_keys = live_round.messages(Phase::RollCall, cohort).await?;
        for client in cohort {
            let (round_key, seal) =
                (bytes_of(round_keys.get(client))?, blob_of(seals.get(client))?);
            work.cohort.push(Contribution { weight: state.roster[client].weight, round_key, seal });
        }
        for (client, response) in live_round.messages(Phase::Response, &committee.holders).await? {
            let holder = state.roster[&client].identity;
            match response {
                StoredMessage::Inline(bytes) => drop(work.responses.insert(holder, bytes)),
                StoredMessage::Stored(blob) => drop(work.stored_responses.insert(holder, blob)),
            }
        }
        Ok(work)
    }
}

fn bytes_of(message: Option<&StoredMessage>) -> Result<Opaque> {
    let Some(StoredMessage::Inline(bytes)) = message else { return Err(state_lost()) };
    Ok(bytes.clone())
}

fn blob_of(message: Option<&StoredMessage>) -> Result<Blob> {
    let Some(StoredMessage::Stored(blob)) = message else { return Err(state_lost()) };
    Ok(blob.clone())
}
