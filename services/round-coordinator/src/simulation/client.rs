//! A client's outer loop, and its requests on a network that loses, delays and repeats them.

use std::cell::Cell;
use std::rc::Rc;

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
}

/// What a client is asked for.
struct Call {
    view: ClientView,
    phase: Phase,
    notice: Opaque,
}

pub(super) async fn run(world: World, slot: usize) {
    let (id, session) =
        (world.clients[slot].0.id, SessionId(Uuid::from_u128(world.fork_rng().random())));
    let process = Process { world: world.clone(), slot, id, session };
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
        self.send(round, Phase::Upload, masked.part(0)).await?;

        let notice = async |phase| self.await_call(round).await.filter(|call| call.phase == phase);
        notice(Phase::RollCall).await?;
        let (round_key, answered) = uploaded.answer(rng);
        self.send(round, Phase::RollCall, round_key).await?;
        let (seal, holder) = answered.seal(&notice(Phase::Seal).await?.notice.0).ok()?;
        self.send(round, Phase::Seal, seal).await?;
        let response = holder?.respond(&notice(Phase::Response).await?.notice.0).ok()?;
        self.send(round, Phase::Response, response).await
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
    async fn send(&self, round: u64, phase: Phase, bytes: Vec<u8>) -> Option<()> {
        let (world, answer) = (&self.world, Rc::new(Cell::new(None)));
        while answer.get().is_none() {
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
                    let counts = process.receive(round, phase, bytes).await.is_some();
                    if !world.strikes("lost replies", 0.05) {
                        answer.set(Some(counts));
                    }
                }));
            }
            world.sleep(POLL_MS).await;
        }
        answer.get()?.then_some(())
    }

    /// What the coordinator does with a message.
    async fn receive(&self, round: u64, phase: Phase, bytes: Vec<u8>) -> Option<()> {
        let view = self.seated().await.filter(|view| view.header.number == round)?;
        let terms = view.header.rules;
        if phase == Phase::Upload {
            let mut check = terms.upload_check(0);
            check.update(&bytes).and_then(|()| check.finish()).ok()?;
        } else {
            let sender = self.world.clients[self.slot].0.identity;
            self.world.scheme().check_message(terms.context(phase), sender, &bytes).ok()?;
        }
        let message = match phase {
            Phase::RollCall | Phase::Response => StoredMessage::Inline(Opaque(bytes)),
            Phase::Upload | Phase::Seal => {
                let digest = Digest(*bytes.last_chunk().unwrap());
                let path = Path::round(&self.world.campaign, round).child(&digest.to_string());
                let blob = Blob { path: path.clone(), bytes: bytes.len() as u64, digest };
                self.world.blobs.borrow_mut().insert(path, bytes);
                StoredMessage::Stored(blob)
            }
        };
        let (live_round, slot) = (self.live_round(), MessageSlot::new(&terms, phase, 0));
        if view.awaited_in == Some(phase)
            && live_round.submit(&view, self.id, slot, &message).await.unwrap()
        {
            let record = &mut self.world.catalog.borrow_mut().rounds[round as usize - 1];
            match phase {
                Phase::Upload => _ = record.uploaded.insert(self.id),
                Phase::Seal => _ = record.sealed.insert(self.id),
                _ => {}
            }
            return Some(());
        }
        let earlier = live_round.message(&view, self.id, slot).await.unwrap()?;
        (earlier.digest() == message.digest()).then_some(())
    }

    async fn seated(&self) -> Option<ClientView> {
        let view = self.live_round().view(self.id).await.unwrap()?;
        (view.assignment.as_ref()?.entry.session == self.session).then_some(view)
    }

    fn live_round(&self) -> LiveRound<'_> {
        LiveRound::of(&self.world.live, self.world.campaign.id)
    }
}
