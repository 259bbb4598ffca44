//! The outer loops of a coordinator and of an aggregator, and the rules that a published model obeys.

use std::collections::BTreeMap;

use keyfold_api::{Participation, RoundStatus, Void, VoidReason};
use keyfold_model::encoding::{Averager, Layout, RoundResult};
use keyfold_model::{Model, Optimiser, RunningStatistics, ServerModel};
use keyfold_protocol::server::{PartSum, SealSum, Unmasker};
use keyfold_protocol::{Committee, Digest, ModelRef, Response, RoundKey, ServerKey};
use keyfold_schemes::RoundInputs;
use keyfold_store::Result;
use keyfold_store::blobs::Path;
use keyfold_store::catalog::Work;
use rand::RngExt;
use serde_json::json;

use super::client::weight;
use super::world::{Bug, World, ms};
use crate::driver::{NextStep, RoundDriver, RoundEnvironment};
use crate::live_round::{Announcement, LiveRound};
use crate::model_delivery::ModelDelivery;
use crate::online::OnlineSet;
use crate::round::{RosterEntry, roster};

const MODEL_SECRET: [u8; 32] = [1; 32];
const OPENING_SECRET: [u8; 32] = [2; 32];
const LEASE_MS: u64 = 500;
const TICK_MS: u64 = 60;

pub(super) async fn drive(world: World) {
    loop {
        if !matches!(step(&world).await, Ok(NextStep::Now)) {
            world.sleep(TICK_MS).await;
        }
    }
}

pub(super) async fn step(world: &World) -> Result<NextStep> {
    let round_driver = RoundDriver::new(world, &world.live, &world.campaign, world.scheme());
    let latest = world.reach_catalog().await.rounds.last().map(|it| (it.round.clone(), it.swept));
    let round = match latest {
        Some((round, false)) => round,
        _ => return open(world, latest.map_or(1, |(round, _)| round.number + 1)).await,
    };
    match round.status {
        RoundStatus::Opening if world.now.get() > round.opened_at + ms(LEASE_MS) => {
            world.interrupt(world.campaign.id, &round, "its opener did not finish").await
        }
        RoundStatus::Open => {
            let snapshot =
                LiveRound::of(&world.live, world.campaign.id).snapshot(round.number).await?;
            if snapshot.is_some_and(|it| it.state.is_in_grace) {
                world.count("steps in a grace period");
            }
            round_driver.advance(&round).await
        }
        RoundStatus::Published | RoundStatus::Void => {
            let live_round = LiveRound::of(&world.live, world.campaign.id);
            if let Some(snapshot) = live_round.snapshot(round.number).await? {
                live_round.clear(snapshot).await?;
            }
            world.record(round.number).await.swept = true;
            Ok(NextStep::Now)
        }
        _ => Ok(NextStep::Never),
    }
}

async fn open(world: &World, number: u64) -> Result<NextStep> {
    let (campaign, rng) = (&world.campaign, &mut world.fork_rng());
    let (model, version, range_history) = {
        let catalog = world.reach_catalog().await;
        (catalog.model.clone(), catalog.version, catalog.range_history.clone())
    };
    let online = OnlineSet::of(&world.live, campaign.id).all(world.now.get()).await?;
    let Some(drawn) = roster::draw(&campaign.spec, &online.keys().copied().collect(), &[], rng)
    else {
        return Ok(NextStep::Never);
    };
    let mut members = Vec::from_iter(world.clients.iter().map(|(client, _)| client.clone()));
    members.retain(|member| drawn.contains(&member.id));
    members.sort_by_key(|member| member.id);
    let seats = BTreeMap::from_iter(members.iter().map(|member| {
        let (presence, identity) = (online[&member.id], member.identity);
        (member.id, RosterEntry { session: presence.session, identity, weight: presence.weight })
    }));

    let mut file = Vec::new();
    model.write(&mut file)?;
    let (bytes, digest, now) = (file.len() as u64, Digest::of(&file), world.now.get());
    let model_key = ServerKey::from_bytes(&MODEL_SECRET);
    let inputs = RoundInputs {
        basis: keyfold_schemes::RoundBasis {
            campaign,
            number,
            nonce: rng.random(),
            model_key: model_key.public(),
            opening_key: ServerKey::from_bytes(&OPENING_SECRET).public(),
        },
        model: ModelRef { version, bytes, digest },
        schema: model.schema(),
        range_history: &range_history,
        weights: seats.values().map(|seat| seat.weight).collect(),
        parameters: None,
    };
    let mut plan = world.scheme().plan(inputs).unwrap();
    let total = plan.parts.total_bytes();
    let parts = json!({"total": total, "longest": total.div_ceil(world.parts).max(1)});
    plan.parts = serde_json::from_value(parts)?;
    let record = keyfold_api::Round {
        number,
        status: RoundStatus::Opening,
        base_version: version,
        opened_at: now,
        ended_at: None,
        precision: plan.precision,
        kind: plan.kind,
        upload_bytes: plan.parts.total_bytes(),
        participation: Participation::default(),
        outcome: None,
        void: None,
    };
    if !world.reach_catalog().await.begin(record) {
        return Ok(NextStep::Never);
    }

    let mut encrypted = Vec::new();
    let delivery = ModelDelivery { round: plan.id, model: plan.model.unwrap(), members, model_key };
    let wrapped_keys = delivery.encrypt(&file[..], &mut encrypted, rng)?;
    world.blobs.borrow_mut().insert(Path::round(campaign, number), encrypted);
    let round_driver = RoundDriver::new(world, &world.live, campaign, world.scheme());
    round_driver
        .announce(Announcement { plan, roster: seats, wrapped_keys, peers: vec![] })
        .await?;
    Ok(NextStep::Now)
}

pub(super) async fn aggregate(world: World) {
    loop {
        world.sleep(TICK_MS).await;
        let (number, lease, work, base) = {
            let mut catalog = world.reach_catalog().await;
            let (now, base) = (world.now.get(), catalog.model.clone());
            let Some(record) = catalog.rounds.last_mut().filter(|it| it.lease.1 <= now) else {
                continue;
            };
            let Some(work) = record.job.clone() else { continue };
            record.lease = (record.lease.0 + 1, now + ms(LEASE_MS));
            (record.round.number, record.lease.0, work, base)
        };
        let sum = sum(&world, work, base);
        if world.strikes("slow sums", 0.1) {
            world.sleep(2 * LEASE_MS).await;
        }
        publish(&world, number, lease, sum).await;
    }
}

fn sum(world: &World, work: Work, base: Model) -> Result<RoundResult, Box<dyn std::error::Error>> {
    let round = keyfold_protocol::CheckedDescriptor::parse(&work.descriptor.0)?;
    let (id, blobs, key) =
        (round.id(), world.blobs.borrow(), ServerKey::from_bytes(&OPENING_SECRET));
    let committee = Committee::parse(id, &work.committee.0)?;
    let layout = Layout::new(base.schema(), round.descriptor().encoding.clone())?;
    let (mut seals, mut uploads) = (
        SealSum::new(round.seal_terms(), &committee, &key),
        PartSum::new(&round, 0, round.parts(&layout).bytes(0)),
    );
    for (index, member) in work.cohort.iter().enumerate() {
        seals.add(&RoundKey::parse(id, &member.round_key.0)?, &blobs[&member.seal.path])?;
        let pieces = work.parts.iter().flat_map(|part| &blobs[&part[index].path]);
        let upload = Vec::from_iter(pieces.copied());
        uploads.add(&[uploads.check(&upload, Digest(*upload.last_chunk().unwrap()))?]);
    }
    let mut responses = BTreeMap::new();
    for (&holder, response) in &work.responses {
        responses.insert(holder, Response::parse(id, round.seal_terms().shape(), &response.0)?);
    }
    let mut weights = Vec::from_iter(work.cohort.iter().map(|member| member.weight));
    if world.bug == Some(Bug::MixesUpWeights) {
        weights[0] = weights[1];
    }
    let optimiser = Optimiser::fedavg(RunningStatistics::default());
    let averager = Averager::new(layout, optimiser, ServerModel::new(base)?, &weights)?;
    Ok(Unmasker::new(&round, seals.finish(&responses)?, averager).absorb(&uploads)?.finish()?)
}

async fn publish(
    world: &World,
    number: u64,
    lease: u32,
    sum: Result<RoundResult, Box<dyn std::error::Error>>,
) {
    let catalog = &mut *world.reach_catalog().await;
    let record = &mut catalog.rounds[number as usize - 1];
    if (record.job.is_none() || record.lease.0 != lease) && world.bug != Some(Bug::IgnoresTheLease)
    {
        return world.count("lost leases");
    }
    let average = match sum {
        Ok(average) => average,
        Err(error) => {
            // Honest seals fail only if a live store that went back has mixed two committees.
            world.require(record.lost_state, || format!("round {number} does not open: {error}"));
            return world.end_as_void(record, Void::new(VoidReason::InvalidSum, error));
        }
    };
    let is_first = record.round.status == RoundStatus::Aggregating;
    world.require(is_first, || format!("round {number} is published twice"));

    let cohort = record.cohort.clone().unwrap_or_default();
    let all_count = record.lost_state || record.sealed.iter().all(|client| cohort.contains(client));
    world.require(all_count, || format!("round {number} leaves out a seal that it accepted"));
    let weights = Vec::from_iter(world.clients.iter().enumerate().map(|(slot, (client, _))| {
        if cohort.contains(&client.id) { f64::from(weight(slot)) } else { 0.0 }
    }));
    let [before, after] =
        [&catalog.model, average.server_model.model()].map(|it| it.values::<f64>("w").unwrap());
    for ((before, after), weight) in before.iter().zip(after).zip(&weights) {
        let is_mean = (after - before - weight / weights.iter().sum::<f64>()).abs() < 1e-3;
        world.require(is_mean, || format!("round {number} is not the mean over its cohort"));
    }

    world.count("published");
    if cohort.len() < world.clients.len() {
        world.count("published without some");
    }
    (record.round.status, record.job) = (RoundStatus::Published, None);
    (catalog.version, catalog.model) = (catalog.version + 1, average.server_model.model().clone());
    catalog.range_history.record(average.bounds);
}
