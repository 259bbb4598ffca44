//! A client's outer loop, which takes the real steps of each round that calls it.

use std::cell::Cell;
use std::rc::Rc;

use keyfold_api::{ClientId, Phase, SessionId};
use keyfold_model::encoding::Metrics;
use keyfold_model::numbers::{NamedValues, Values};
use keyfold_protocol::client::{AgreedPrivacy, Client, Policy, Prepared, Refusal};
use rand::RngExt;
use uuid::Uuid;

use super::bugs::Bug;
use super::data::{self, weight};
use super::requests::{Call, POLL_MS};
use super::world::{Workload, World};
use crate::model_delivery::ModelDelivery;

const HEARTBEAT_MS: u64 = 400;

/// One run of a client's process, which adds 1 to its own element of the model.
#[derive(Clone)]
pub(super) struct Process {
    pub world: World,
    pub slot: usize,
    pub id: ClientId,
    pub session: SessionId,
    /// Whether it sends all parts at once, and takes its next task from the reply to a message. If
    /// not, it polls as a client of the first release does.
    pub overlaps: bool,
}

pub(super) async fn run(world: World, slot: usize) {
    let (id, session) =
        (world.clients[slot].0.id, SessionId(Uuid::from_u128(world.fork_rng().random())));
    if world.has(Bug::RefundsAttemptsAtARestart) {
        world.ledgers.borrow_mut()[slot] = 0;
    }
    if !world.has_attempts_left(slot) {
        return world.sleep(u32::MAX.into()).await;
    }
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
    if let Some(terms) = world.campaign.spec.privacy_terms() {
        client.require_privacy(AgreedPrivacy { terms, has_budget: true });
    }
    while !replaced.get() && world.has_attempts_left(slot) {
        let Some(call) = process.call().await else {
            world.sleep(POLL_MS).await;
            continue;
        };
        let round = call.view.header.number;
        process.steps(&mut client, call).await;
        while let Some(call) = process.await_call(round).await {
            world.check_withdrawal(&*world.record(round).await);
            process.live_round().withdraw(&call.view, id, false).await.unwrap();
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
        let round = call.view.header.number;
        let prepared = match call.phase {
            phase if phase != call.view.header.rules.first_phase() => return None,
            Phase::Upload => self.train(client, call).await?,
            _ => self.contribute(client, call).await?,
        };
        let (round_key, answered) = prepared.answer(&mut self.world.fork_rng());
        let reply = self.send(round, Phase::RollCall, 0, round_key).await?;
        let committee = self.next_call(round, reply, Phase::Seal).await?;
        let (seal, holder) =
            self.unless_refused(round, Phase::Seal, answered.seal(&committee.0))?;
        let reply = self.send(round, Phase::Seal, 0, seal).await?;
        let response = holder?.respond(&self.next_call(round, reply, Phase::Response).await?.0);
        let response = self.unless_refused(round, Phase::Response, response)?;
        self.send(round, Phase::Response, 0, response).await.map(drop)
    }

    /// Takes the steps of a `train` round, until its roll call has begun.
    async fn train(&self, client: &mut Client, call: Call) -> Option<Prepared> {
        let (world, round, place) = (&self.world, call.view.header.number, call.view.assignment?);
        let opened = client.open(&call.notice.0, place.entry.weight, &place.wrapped_key.0);
        let opened = self.unless_refused(round, call.phase, opened)?;
        let use_attempt = || world.ledgers.borrow_mut()[self.slot] += 1;
        if !world.has(Bug::CountsAnAttemptLate) {
            use_attempt();
        }
        let received = opened.receive(&self.encrypted_model(round)[..]).unwrap();
        let mut trained = received.model().clone();
        trained.values_mut::<f64>("w").unwrap()[self.slot] += 1.0;
        let metrics = match world.workload {
            Workload::Version1 | Workload::Private => Metrics::new(),
            _ => data::metrics(self.slot, round - u64::from(world.has(Bug::ReportsOldMetrics))),
        };
        let rng = &mut world.fork_rng();
        let masked = match world.workload {
            Workload::Private => {
                opened.mask_bounded(received.bound_change(trained, &metrics).unwrap(), rng)
            }
            _ => opened.mask(received, trained, &metrics, rng),
        };
        let (masked, prepared) = masked.unwrap();
        let upload = masked.part(0);
        world.check_budget(self.slot, &upload);
        let parts = call.view.header.rules.parts;
        let reply = self.upload(round, upload.chunks(parts.bytes(0) as usize)).await?;
        if world.has(Bug::CountsAnAttemptLate) {
            use_attempt();
        }
        self.next_call(round, reply, Phase::RollCall).await.map(|_| prepared)
    }

    /// Takes the steps of a `sum` round that come before the answer to its roll call.
    async fn contribute(&self, client: &mut Client, call: Call) -> Option<Prepared> {
        let (world, round, place) = (&self.world, call.view.header.number, call.view.assignment?);
        let offered = client.open_sum(&call.notice.0, &place.wrapped_key.0);
        let accepted = offered.and_then(|offered| offered.accept(&world.list()));
        let accepted = self.unless_refused(round, call.phase, accepted)?;
        let terms = accepted.descriptor();
        let model =
            terms.model.map(|_| accepted.receive(&self.encrypted_model(round)[..]).unwrap());
        let answer = data::answer(self.slot, terms, model.as_ref());
        let answer = match world.strikes("bad values", 0.08) {
            true => self.spoil(round, answer).await?,
            false => Some(answer),
        };
        Some(accepted.contribute(answer.as_ref(), &mut world.fork_rng()).0)
    }

    /// What a site with a bad value contributes, unless a bug has it leave.
    async fn spoil(&self, round: u64, mut answer: NamedValues) -> Option<Option<NamedValues>> {
        let world = &self.world;
        world.record(round).await.has_bad_value = true;
        if world.has(Bug::HidesABadValue) {
            answer.insert("real".into(), Values::Real(vec![0.0]));
            return Some(Some(answer));
        }
        (!world.has(Bug::SitsOutABadValue)).then(|| data::spoil(answer, world.below(data::SPOILS)))
    }

    fn encrypted_model(&self, round: u64) -> Vec<u8> {
        self.world.blobs.borrow()[&ModelDelivery::path(&self.world.campaign, round)].clone()
    }

    fn unless_refused<T>(&self, round: u64, phase: Phase, step: Result<T, Refusal>) -> Option<T> {
        let record = &self.world.catalog.borrow().rounds[round as usize - 1];
        step.inspect_err(|refusal| self.world.check_refusal(record, phase, refusal)).ok()
    }
}
