//! A client's requests, on a network that loses, delays and repeats them.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::future::join_all;
use keyfold_api::{Opaque, Phase};
use keyfold_protocol::{Challenge, Digest};
use keyfold_store::blobs::{Blob, Path};

use super::bugs::Bug;
use super::client::Process;
use super::data::weight;
use super::world::ms;
use crate::driver::RoundEnvironment;
use crate::live_round::{ClientView, LiveRound, MessageSlot, StoredMessage};
use crate::online::{OnlineSet, Presence};

pub(super) const POLL_MS: u64 = 50;
/// How long a part that is ahead waits for the one before it.
const AHEAD_MS: u64 = 1000;

/// The body of a reply, which brings the next task. It ends when the request drops its share.
pub(super) type ReplyBody = Rc<RefCell<Option<Call>>>;

/// What a client is asked for.
pub(super) struct Call {
    pub view: ClientView,
    pub phase: Phase,
    pub notice: Opaque,
}

impl Process {
    /// Sends every part, and returns the reply to the last.
    pub(super) async fn upload(
        &self,
        round: u64,
        parts: impl Iterator<Item = &[u8]>,
    ) -> Option<ReplyBody> {
        let sends = (0..)
            .zip(parts)
            .map(|(part, bytes)| self.send(round, Phase::Upload, part, bytes.into()));
        if self.overlaps {
            return join_all(Vec::from_iter(sends)).await.pop()?;
        }
        let mut reply = None;
        for send in sends {
            reply = Some(send.await?);
        }
        reply
    }

    /// The notice of `phase`, from a reply's body or else from a poll.
    pub(super) async fn next_call(
        &self,
        round: u64,
        reply: ReplyBody,
        phase: Phase,
    ) -> Option<Opaque> {
        while Rc::strong_count(&reply) > 1 {
            self.world.sleep(POLL_MS / 5).await;
        }
        let call = match reply.take() {
            Some(call) => {
                self.world.count("tasks in replies");
                call
            }
            None => self.await_call(round).await?,
        };
        (call.phase == phase).then_some(call.notice)
    }

    /// Returns false if another process has taken over.
    pub(super) async fn beat(&self, take_over: bool) -> bool {
        let (now, campaign) = (self.world.now.get(), &self.world.campaign);
        let expires_at = now + ms(campaign.spec.timeouts.presence_ms);
        let presence = Presence {
            takes_probes: true,
            heard_at: None,
            session: self.session,
            weight: weight(self.slot),
            expires_at,
        };
        OnlineSet::of(&self.world.live, campaign.id)
            .beat(self.id, presence, take_over, now)
            .await
            .is_ok()
    }

    /// Waits to be called in `round`, unless that ends first.
    pub(super) async fn await_call(&self, round: u64) -> Option<Call> {
        while !self.world.record(round).await.round.status.has_ended() {
            match self.call().await {
                Some(call) if call.view.header.number == round => return Some(call),
                _ => self.world.sleep(POLL_MS).await,
            }
        }
        None
    }

    pub(super) async fn call(&self) -> Option<Call> {
        let view = self.seated().await?;
        let (round, phase) = (view.header.number, view.awaited_in?);
        if self.world.record(round).await.round.status.has_ended() {
            return None;
        }
        let notice = self.live_round().notice(&view, self.id).await.unwrap()?;
        let (world, id) = (&self.world, view.header.rules.id);
        let mut notice = Opaque(world.content(notice).await.unwrap());
        let record = &world.catalog.borrow().rounds[round as usize - 1];
        if phase == Phase::Response && world.has(Bug::SharesAChallenge) {
            notice = world.challenges.borrow().get(&round).cloned().unwrap_or(notice);
        }
        if phase == Phase::Response && record.is_sum() && world.has(Bug::DropsASiteFromTheChallenge)
        {
            let mut challenge = Challenge::parse(id, &notice.0).unwrap();
            challenge.members.pop();
            notice = Opaque(challenge.to_bytes(id));
        }
        world.check_notice(record, id, phase, &notice);
        Some(Call { view, phase, notice })
    }

    /// Repeats a message until it has an answer.
    pub(super) async fn send(
        &self,
        round: u64,
        phase: Phase,
        part: u32,
        bytes: Vec<u8>,
    ) -> Option<ReplyBody> {
        let (world, answer) = (&self.world, Rc::new(RefCell::new(None)));
        while answer.borrow().is_none() {
            for _ in 0..=u8::from(world.strikes("duplicates", 0.1)) {
                let (process, bytes, answer) = (self.clone(), bytes.clone(), answer.clone());
                world.sent.borrow_mut().push(Box::pin(async move {
                    let world = &process.world;
                    if world.strikes("drops", 0.05) {
                        return;
                    }
                    if world.strikes("delays", 0.1) {
                        world.sleep(world.below(1500)).await;
                    }
                    let slot = process.receive(round, phase, part, bytes).await;
                    if world.strikes("lost replies", 0.05) {
                        return;
                    }
                    let body = ReplyBody::default();
                    answer.borrow_mut().get_or_insert(slot.map(|_| body.clone()));
                    let is_last = phase != Phase::Upload || u64::from(part) + 1 == world.parts;
                    if slot.is_some() && is_last && process.overlaps {
                        process.stream_task(round, body).await;
                    }
                }));
            }
            world.sleep(POLL_MS).await;
        }
        answer.replace(Some(None))?
    }

    /// What the coordinator does after it has replied to a message. The task may be out of date by
    /// the time that it arrives.
    async fn stream_task(&self, round: u64, body: ReplyBody) {
        let call = self.await_call(round).await;
        if self.world.strikes("delayed tasks", 0.1) {
            self.world.sleep(self.world.below(1500)).await;
        }
        body.replace(call.filter(|_| !self.world.strikes("broken replies", 0.05)));
    }

    /// What the coordinator does with a message. Returns its slot if it counts.
    async fn receive(
        &self,
        round: u64,
        phase: Phase,
        part: u32,
        bytes: Vec<u8>,
    ) -> Option<MessageSlot> {
        let view = self.seated().await.filter(|view| view.header.number == round)?;
        let (rules, live_round) = (view.header.rules, self.live_round());
        if phase != Phase::Upload {
            let sender = self.world.clients[self.slot].0.identity;
            self.world.scheme.check_message(rules.context(phase), sender, &bytes).ok()?;
        }
        let slot = MessageSlot::new(&rules, phase, part);
        let until = self.world.now.get() + ms(AHEAD_MS);
        while let Some(previous) = slot.previous()
            && self.world.now.get() < until
            && live_round.message(&view, self.id, previous).await.unwrap().is_none()
        {
            self.world.count("waits of a part that is ahead");
            self.world.sleep(POLL_MS).await;
        }
        let message = match phase {
            Phase::RollCall | Phase::Response if bytes.len() <= StoredMessage::MAX_INLINE_BYTES => {
                StoredMessage::Inline(Opaque(bytes))
            }
            _ => {
                let digest = Digest::of(&bytes);
                let path = Path::round(&self.world.campaign, round).child(&digest.to_string());
                let blob = Blob { path: path.clone(), bytes: bytes.len() as u64, digest };
                self.world.blobs.borrow_mut().insert(path, bytes);
                StoredMessage::Stored(blob)
            }
        };
        if view.awaited_in == Some(phase)
            && live_round.submit(&view, self.id, slot, &message).await.unwrap()
        {
            let record = &mut self.world.catalog.borrow_mut().rounds[round as usize - 1];
            match phase {
                Phase::Upload if part + 1 == rules.parts.count() => {
                    _ = record.uploaded.insert(self.id)
                }
                Phase::Seal => _ = record.sealed.insert(self.id),
                _ => {}
            }
            return Some(slot);
        }
        let earlier = live_round.message(&view, self.id, slot).await.unwrap()?;
        (earlier.digest() == message.digest()).then_some(slot)
    }

    async fn seated(&self) -> Option<ClientView> {
        let view = self.live_round().view(self.id).await.unwrap()?;
        (view.assignment.as_ref()?.entry.session == self.session).then_some(view)
    }

    pub(super) fn live_round(&self) -> LiveRound<'_> {
        LiveRound::of(&self.world.live, self.world.campaign.id)
    }
}
