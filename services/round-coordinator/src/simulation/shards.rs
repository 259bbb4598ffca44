//! The shards of a `train` round's job, which aggregators lease one by one and add up still masked.

use bytes::Bytes;
use keyfold_api::Time;
use keyfold_protocol::{CheckedDescriptor, Digest};
use keyfold_schemes::StoredPart;
use keyfold_store::catalog::Work;

use super::bugs::Bug;
use super::world::{LEASE_MS, World, ms};

/// The shards of one job, and their sums.
#[derive(Default)]
pub(super) struct Shards {
    all: Vec<Shard>,
    /// The sums that have been stored, in the order in which they were finished.
    pub sums: Vec<Bytes>,
}

struct Shard {
    /// The positions in the cohort of the members whose uploads it adds up.
    members: Vec<usize>,
    /// How often it has been leased, and until when.
    lease: (u32, Time),
    is_finished: bool,
}

impl Shards {
    /// Splits the uploads of some rounds. The real job does so only for larger cohorts than these.
    pub(super) fn of(world: &World, work: &Work) -> Self {
        if work.parts.is_empty() || world.below(2) == 0 {
            return Self::default();
        }
        let mut members = Vec::from_iter(0..work.cohort.len());
        if world.has(Bug::LeavesAnUploadOutOfTheShards) {
            members.pop();
        }
        let shard = |members: &[usize]| Shard {
            members: members.into(),
            lease: Default::default(),
            is_finished: false,
        };
        let all = members.chunks(1 + world.below(3) as usize).map(shard).collect();
        Self { all, sums: Vec::new() }
    }

    pub(super) fn unfinished(&self) -> usize {
        self.all.iter().filter(|shard| !shard.is_finished).count()
    }

    pub(super) fn count(&self) -> usize {
        self.all.len()
    }
}

/// Leases a shard of the latest round and adds it up, if one is free.
pub(super) async fn add_up_one(world: &World) {
    let (number, index, lease, members, work) = {
        let (mut catalog, now) = (world.reach_catalog().await, world.now.get());
        let Some(record) = catalog.rounds.last_mut() else { return };
        let Some(work) = &record.job else { return };
        let is_free = |(_, it): &(_, &mut Shard)| !it.is_finished && it.lease.1 <= now;
        let Some((index, shard)) = record.shards.all.iter_mut().enumerate().find(is_free) else {
            return;
        };
        shard.lease = (shard.lease.0 + 1, now + ms(LEASE_MS));
        (record.round.number, index, shard.lease.0, shard.members.clone(), work.clone())
    };
    let round = CheckedDescriptor::parse(&work.descriptor.0).unwrap();
    let uploads = Vec::from_iter(members.into_iter().map(|member| upload(world, &work, member)));
    let (parts, contents) = (describe(&uploads), &mut uploads.into_iter().map(Ok));
    let sum = match world.scheme.add_parts(&round, 0, &parts, contents) {
        Ok((sum, _)) => sum,
        Err(error) => return world.require(false, || format!("a shard does not open: {error}")),
    };
    if world.strikes("slow shards", 0.1) {
        world.sleep(2 * LEASE_MS).await;
    }

    let shards = &mut world.record(number).await.shards;
    let shard = &mut shards.all[index];
    if shard.lease.0 != lease && !world.has(Bug::IgnoresAShardsLease) {
        return world.count("lost leases of shards");
    }
    world.require(!shard.is_finished, || format!("round {number} counts a shard twice"));
    shard.is_finished = true;
    shards.sums.push(sum.into());
}

/// A member's upload, joined again from the pieces that stood in for its parts.
pub(super) fn upload(world: &World, work: &Work, member: usize) -> Bytes {
    let blobs = world.blobs.borrow();
    let mut pieces = Vec::from_iter(work.parts.iter().map(|part| &blobs[&part[member].path][..]));
    if world.has(Bug::MixesUpParts) {
        pieces.reverse();
    }
    pieces.concat().into()
}

/// What the catalog would say of these uploads or sums, each of which ends with its digest.
pub(super) fn describe(contents: &[Bytes]) -> Vec<StoredPart> {
    let part = |content: &Bytes| StoredPart {
        bytes: content.len() as u64,
        digest: Digest(*content.last_chunk().unwrap()),
        is_checked: false,
    };
    contents.iter().map(part).collect()
}
