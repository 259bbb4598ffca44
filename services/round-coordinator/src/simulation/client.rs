//! A client's outer loop, and its requests on a network that loses, delays and repeats them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::join_all;
use keyfold_api::{ClientId, Opaque, Phase, SessionId};
use keyfold_model::encoding::Metrics;
use keyfold_protocol::Digest;
use keyfold_protocol::client::{Client, Policy};
use keyfold_store::blobs::{Blob, Path};
use rand::RngExt;
use uuid::Uuid;

use super::world::{World, ms};
use crate::live_round::{ClientView, LiveRound, MessageSlot, StoredMessage};
use crate::online::{OnlineSet, Presence};

const POLL_MS: u64 = 50;
const HEARTBEAT_MS: u64 = 400;
/// How long a part that is ahead waits for the one before it.
const AHEAD_MS: u64 = 1000;

pub(super) fn weight(slot: usize) -> u32 {
    slot as u32 + 1
}

/// One run of a client's process, which adds 1 to its own element of the model.
#[derive(Clone)]
struct Process {
    world: World,
    slot: usize,
    id: ClientId,
    session: SessionId,
    /// Whether it sends all parts at once, and takes its next task from the reply to a message. If
    /// not, it polls as a client of the first release does.
    overlaps: bool,
}

/// The body of a reply, which brings the next task. It ends when the request drops its share.
type ReplyBody = Rc<RefCell<Option<Call>>>;

/// What a client is asked for.
struct Call {
    view: ClientView,
    phase: Phase,
    notice: Opaque,
}

pub(super) async fn run(world: World, slot: usize) {
    let (id, session) =
        (world.clients[slot].0.id, SessionId(Uuid::from_u128(world.fork_rng().random())));
    let process = Process { world: world.clone(), slot, id, session, overlaps: world.below(4) > 0 };
    process.beat(true).await;

    // Heartbeats have a task of their own, which ends when this one does.
    let alive = Rc::new(());
    let (heart, is_alive) = (process.clone(), Rc::downgrade(&alive));
    let replaced = Rc::new(Cell::new(false));
    // Made here, since the task may be killed before it first runs.
    let ending = Ending(replaced.clone());
    world.sent.borrow_mut().push(Box::pin(async move {
        let _ending = ending;
        while is_alive.strong_count() > 0 && heart.beat(false).await {
            heart.world.sleep(HEARTBEAT_MS).await;
        }
    }));

    let mut client = Client::new(world.clients[slot].1.clone(), Policy::default(), Uuid::nil());
    client.declare(weight(slot));
    while !replaced.get() {
        let Some(call) = process.call().await else {
            world.sleep(POLL_MS).await;
            continue;
        };
        let round = call.view.header.number;
        process.steps(&mut client, call).await;
        while let Some(call) = process.await_call(round).await {
            process.live_round().withdraw(&call.view, id).await.unwrap();
        }
    }
}

/// A process whose heartbeats have ended is over, and its supervisor starts another.
struct Ending(Rc<Cell<bool>>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.set(true);
    }
}

impl Process {
    async fn steps(&self, client: &mut Client, call: Call) -> Option<()> {
        let (round, rng) = (call.view.header.number, &mut self.world.fork_rng());
        let place = call.view.assignment.filter(|_| call.phase == Phase::Upload)?;
        let opened = client.open(&call.notice.0, place.entry.weight, &place.wrapped_key.0).ok()?;
        let model = self.world.blobs.borrow()[&Path::round(&self.world.campaign, round)].clone();
        let received = opened.receive(&model[..]).unwrap();
        let mut trained = received.model().clone();
        trained.values_mut::<f64>("w").unwrap()[self.slot] += 1.0;
        let (masked, uploaded) = opened.mask(received, trained, &Metrics::new(), rng).unwrap();
        let parts = call.view.header.rules.parts;
        let reply = self.upload(round, masked.part(0).chunks(parts.bytes(0) as usize)).await?;

        self.next_call(round, reply, Phase::RollCall).await?;
        let (round_key, answered) = uploaded.answer(rng);
        let reply = self.send(round, Phase::RollCall, 0, round_key).await?;
        let committee = self.next_call(round, reply, Phase::Seal).await?;
        let (seal, holder) = answered.seal(&committee.0).ok()?;
        let reply = self.send(round, Phase::Seal, 0, seal).await?;
        let response = holder?.respond(&self.next_call(round, reply, Phase::Response).await?.0);
        self.send(round, Phase::Response, 0, response.ok()?).await.map(drop)
    }

    /// Sends every part, and returns the reply to the last.
    async fn upload(&self, round: u64, parts: impl Iterator<Item = &[u8]>) -> Option<ReplyBody> {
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
    async fn next_call(&self, round: u64, reply: ReplyBody, phase: Phase) -> Option<Opaque> {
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
    async fn beat(&self, take_over: bool) -> bool {
        let (now, campaign) = (self.world.now.get(), &self.world.campaign);
        let expires_at = now + ms(campaign.spec.timeouts.presence_ms);
        let presence = Presence {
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
    async fn await_call(&self, round: u64) -> Option<Call> {
        while !self.world.record(round).await.round.status.has_ended() {
            match self.call().await {
                Some(call) if call.view.header.number == round => return Some(call),
                _ => self.world.sleep(POLL_MS).await,
            }
        }
        None
    }

    async fn call(&self) -> Option<Call> {
        let view = self.seated().await?;
        let (round, phase) = (view.header.number, view.awaited_in?);
        if self.world.record(round).await.round.status.has_ended() {
            return None;
        }
        let notice = self.live_round().notice(&view, self.id).await.unwrap()?;
        let notice =
            Opaque(crate::driver::RoundEnvironment::content(&self.world, notice).await.unwrap());
        if phase == Phase::Response {
            let is_first =
                *self.world.challenges.borrow_mut().entry(round).or_insert(notice.clone())
                    == notice;
            self.world
                .require(is_first, || format!("round {round} is challenged under two cohorts"));
        }
        Some(Call { view, phase, notice })
    }

    /// Repeats a message until it has an answer.
    async fn send(&self, round: u64, phase: Phase, part: u32, bytes: Vec<u8>) -> Option<ReplyBody> {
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
            self.world.scheme().check_message(rules.context(phase), sender, &bytes).ok()?;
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
            Phase::RollCall | Phase::Response => StoredMessage::Inline(Opaque(bytes)),
            Phase::Upload | Phase::Seal => {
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

    fn live_round(&self) -> LiveRound<'_> {
        LiveRound::of(&self.world.live, self.world.campaign.id)
    }
}
