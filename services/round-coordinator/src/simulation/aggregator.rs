//! An aggregator's outer loop, which leases a job, has the real scheme unmask it, and publishes.

use bytes::Bytes;
use keyfold_api::{RoundStatus, Void, VoidReason};
use keyfold_model::encoding::{Averager, RoundResult};
use keyfold_model::numbers::NamedValues;
use keyfold_model::{Model, Optimiser, RunningStatistics, ServerModel};
use keyfold_protocol::{CheckedDescriptor, CheckedSum};
use keyfold_schemes::{BoxError, Contents, SealInputs, SumError, SumInputs};
use keyfold_store::blobs::Blob;
use keyfold_store::catalog::Work;

use super::bugs::Bug;
use super::world::{LEASE_MS, TICK_MS, World, ms};
use super::{CLIENTS, shards};

pub(super) const OPENING_SECRET: [u8; 32] = [2; 32];

/// What a round publishes.
enum Outcome {
    Model(Box<RoundResult>),
    Totals(NamedValues),
}

pub(super) async fn run(world: World) {
    loop {
        world.sleep(TICK_MS).await;
        shards::add_up_one(&world).await;
        let (number, is_sum, lease, work, sums, base) = {
            let mut catalog = world.reach_catalog().await;
            let (now, base) = (world.now.get(), catalog.model.clone());
            let Some(record) = catalog.rounds.last_mut().filter(|it| it.lease.1 <= now) else {
                continue;
            };
            let Some(work) = record.job.clone() else { continue };
            if record.shards.unfinished() > usize::from(world.has(Bug::SkipsTheLastShard)) {
                continue;
            }
            world.check_shards(record);
            record.lease = (record.lease.0 + 1, now + ms(LEASE_MS));
            let sums = record.shards.sums.clone();
            (record.round.number, record.is_sum(), record.lease.0, work, sums, base)
        };
        let outcome =
            if is_sum { total(&world, &work) } else { unmask(&world, &work, sums, &base) };
        if world.strikes("slow sums", 0.1) {
            world.sleep(2 * LEASE_MS).await;
        }
        publish(&world, number, lease, &work, outcome).await;
    }
}

fn total(world: &World, work: &Work) -> Result<Outcome, SumError> {
    let seals = &mut seals(world, work);
    world
        .scheme
        .total(&work.descriptor.0, sealed(world, work, seals))
        .map(|it| Outcome::Totals(it.sums))
}

/// `sums` are those of the job's shards, if it has any.
fn unmask(world: &World, work: &Work, sums: Vec<Bytes>, base: &Model) -> Result<Outcome, SumError> {
    let round = &CheckedDescriptor::parse(&work.descriptor.0)?;
    let uploads = match sums.is_empty() {
        true => (0..work.cohort.len()).map(|member| shards::upload(world, work, member)).collect(),
        false => sums,
    };
    let mut weights = Vec::from_iter(work.cohort.iter().map(|member| member.weight));
    if world.has(Bug::MixesUpWeights) {
        weights[0] = weights[1];
    }
    let least = if world.has(Bug::ShowsRareMetrics) { 1 } else { world.campaign.spec.min_cohort };
    let averager = || -> Result<_, BoxError> {
        let (layout, model) = (round.layout(base.schema())?, ServerModel::new(base.clone())?);
        let optimiser = Optimiser::fedavg(RunningStatistics::default());
        Ok(Averager::new(layout, optimiser, model, &weights)?.min_reporters(least))
    };
    let result = world.scheme.unmask(SumInputs {
        round,
        parameters: None,
        sealed: sealed(world, work, &mut seals(world, work)),
        parts: vec![shards::describe(&uploads)],
        uploads: &mut uploads.into_iter().map(Ok),
        averager: &averager,
    })?;
    Ok(Outcome::Model(result.into()))
}

fn sealed<'a>(world: &World, work: &'a Work, seals: Contents<'a>) -> SealInputs<'a> {
    let inline = work.responses.iter().map(|(&holder, it)| (holder, it.0.clone().into()));
    let stored = work.stored_responses.iter().map(|(&holder, blob)| (holder, read(world, blob)));
    SealInputs {
        opening_secret: &OPENING_SECRET,
        committee: &work.committee.0,
        round_keys: work.cohort.iter().map(|member| &member.round_key.0[..]).collect(),
        seals,
        responses: inline.chain(stored).collect(),
    }
}

fn seals(world: &World, work: &Work) -> impl Iterator<Item = Result<Bytes, BoxError>> {
    work.cohort.iter().map(|member| Ok(read(world, &member.seal)))
}

fn read(world: &World, blob: &Blob) -> Bytes {
    world.blobs.borrow()[&blob.path].clone().into()
}

async fn publish(
    world: &World,
    number: u64,
    lease: u32,
    work: &Work,
    outcome: Result<Outcome, SumError>,
) {
    let catalog = &mut *world.reach_catalog().await;
    let record = &mut catalog.rounds[number as usize - 1];
    if (record.job.is_none() || record.lease.0 != lease) && !world.has(Bug::IgnoresTheLease) {
        return world.count("lost leases");
    }
    match outcome {
        Err(error) => {
            world.check_failure(record, &error);
            let void = Void::new(VoidReason::InvalidSum, format!("{error:?}"));
            return world.end_as_void(record, void);
        }
        Ok(Outcome::Model(result)) => {
            world.check_publication(record);
            world.check_model(record, &catalog.model, &result);
            world.count(&format!("models under {:?}", world.workload));
            if record.shards.count() > 0 {
                world.count("models from shards");
            }
            if work.cohort.len() < CLIENTS {
                world.count("models without some");
            }
            if !result.withheld.is_empty() {
                world.count("withheld metrics");
            }
            catalog.version += 1;
            catalog.model = result.server_model.model().clone();
            catalog.range_history.record(result.bounds);
        }
        Ok(Outcome::Totals(sums)) => {
            let has_model =
                CheckedSum::parse(&work.descriptor.0).unwrap().descriptor().model.is_some();
            world.check_publication(record);
            world.check_totals(record, has_model.then_some(&catalog.model), &sums);
            world.count(if has_model { "totals with a model" } else { "totals without a model" });
            if !work.stored_responses.is_empty() {
                world.count("totals from stored responses");
            }
            catalog.totals += 1;
        }
    }
    (record.round.status, record.job) = (RoundStatus::Published, None);
}
