//! A coordinator's outer loop, which opens rounds, has the real driver advance them, and cleans up.

use std::collections::BTreeMap;

use keyfold_api::{Client, ClientId, Opaque, Participation, Round, RoundStatus};
use keyfold_protocol::{Digest, ModelRef, ServerKey};
use keyfold_schemes::{QuestionInputs, RoundBasis, RoundInputs, RoundPlan};
use keyfold_store::Result;
use rand::RngExt;
use serde_json::json;

use super::aggregator::OPENING_SECRET;
use super::bugs::Bug;
use super::catalog::Catalog;
use super::data;
use super::world::{LEASE_MS, TICK_MS, Workload, World, ms};
use crate::driver::{NextStep, RoundDriver, RoundEnvironment};
use crate::live_round::{Announcement, LiveRound};
use crate::model_delivery::ModelDelivery;
use crate::online::OnlineSet;
use crate::round::{RosterEntry, roster};

const MODEL_SECRET: [u8; 32] = [1; 32];

pub(super) async fn run(world: World) {
    loop {
        if !matches!(step(&world).await, Ok(NextStep::Now)) {
            world.sleep(TICK_MS).await;
        }
    }
}

async fn step(world: &World) -> Result<NextStep> {
    let round_driver = RoundDriver::new(world, &world.live, &world.campaign, world.scheme);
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
    let (mut model, version, range_history, follows_training) = {
        let catalog = world.reach_catalog().await;
        let follows_training = catalog.rounds.last().is_some_and(|last| !last.is_sum());
        (catalog.model.clone(), catalog.version, catalog.range_history.clone(), follows_training)
    };
    let online = OnlineSet::of(&world.live, campaign.id).all(world.now.get()).await?;
    let list = Vec::from_iter(world.clients[..world.sites].iter().map(|(site, _)| site.id));
    // While a site is away, training goes on.
    let is_sum = world.workload == Workload::Sums
        && (follows_training || rng.random_bool(0.25))
        && list.iter().all(|site| online.contains_key(site));
    let drawn = match is_sum {
        true => Some(list),
        false => roster::eligible(
            &campaign.spec,
            campaign.spec.quorum(),
            online.keys().copied().collect(),
            &[],
        )
        .map(|eligible| roster::draw(&campaign.spec, &eligible, rng)),
    };
    let Some(drawn) = drawn else { return Ok(NextStep::Never) };
    let members = members(world, &drawn);
    let roster = BTreeMap::from_iter(members.iter().map(|&Client { id, identity, .. }| {
        let is_equal = is_sum || world.workload == Workload::Private;
        let weight = if is_equal { 1 } else { online[&id].weight };
        (id, RosterEntry { session: online[&id].session, identity, weight })
    }));

    if is_sum && world.has(Bug::SendsAnOldModel) {
        model = Catalog::new().model;
    }
    let mut file = Vec::new();
    model.write(&mut file)?;
    let model_ref = ModelRef { version, bytes: file.len() as u64, digest: Digest::of(&file) };
    let model_key = ServerKey::from_bytes(&MODEL_SECRET);
    let basis = RoundBasis {
        campaign,
        number,
        nonce: rng.random(),
        model_key: model_key.public(),
        opening_key: ServerKey::from_bytes(&OPENING_SECRET).public(),
    };
    let plan = if is_sum {
        let model = rng.random::<bool>().then_some(model_ref);
        let question = data::question(number, rng.random_bool(0.15));
        let list = members.iter().map(|member| member.identity).collect();
        plan_sum(world, QuestionInputs { basis, model, question, list })
    } else {
        let (schema, range_history) = (model.schema(), &range_history);
        let weights = roster.values().map(|entry| entry.weight).collect();
        let inputs = RoundInputs {
            estimates: Default::default(),
            basis,
            model: model_ref,
            schema,
            range_history,
            weights,
            parameters: None,
        };
        plan_training(world, inputs)
    };
    let record = record(world, &plan, version);
    if !world.reach_catalog().await.begin(record) {
        return Ok(NextStep::Never);
    }

    let wrapped_keys = match plan.model {
        Some(model) => {
            let (delivery, mut encrypted) =
                (ModelDelivery { round: plan.id, model, members, model_key }, Vec::new());
            let wrapped_keys = delivery.encrypt(&file[..], &mut encrypted, rng)?;
            world.blobs.borrow_mut().insert(ModelDelivery::path(campaign, number), encrypted);
            wrapped_keys
        }
        None => vec![Opaque::default(); members.len()],
    };
    let round_driver = RoundDriver::new(world, &world.live, campaign, world.scheme);
    round_driver.announce(Announcement { plan, roster, wrapped_keys, peers: vec![] }).await?;
    Ok(NextStep::Now)
}

/// These clients' records, in order of id.
fn members(world: &World, ids: &[ClientId]) -> Vec<Client> {
    let mut members = Vec::from_iter(world.clients.iter().map(|(client, _)| client.clone()));
    members.retain(|member| ids.contains(&member.id));
    members.sort_by_key(|member| member.id);
    members
}

fn plan_training(world: &World, inputs: RoundInputs<'_>) -> RoundPlan {
    let mut plan = world.scheme.plan(inputs).unwrap();
    if world.has(Bug::GoesOnWithTooLittleNoise) {
        plan.cohort_rules.min_cohort -= 1;
    }
    let total = plan.parts.total_bytes();
    let parts = json!({"total": total, "longest": total.div_ceil(world.parts)});
    RoundPlan { parts: serde_json::from_value(parts).unwrap(), ..plan }
}

fn plan_sum(world: &World, inputs: QuestionInputs<'_>) -> RoundPlan {
    let mut plan = world.scheme.plan_sum(inputs).unwrap();
    let rules = &mut plan.cohort_rules;
    if world.has(Bug::GoesOnWithoutASite) {
        rules.min_cohort = world.campaign.spec.min_cohort;
    }
    if world.has(Bug::KeepsSpares) {
        rules.spares = world.campaign.spec.spares;
    }
    if world.has(Bug::NeedsASiteTooMany) {
        rules.min_cohort += 1;
    }
    plan
}

fn record(world: &World, plan: &RoundPlan, base_version: u64) -> Round {
    Round {
        number: plan.number,
        status: RoundStatus::Opening,
        base_version,
        opened_at: world.now.get(),
        ended_at: None,
        precision: plan.precision,
        kind: plan.kind,
        upload_bytes: plan.parts.total_bytes(),
        participation: Participation::default(),
        outcome: None,
        void: None,
    }
}
