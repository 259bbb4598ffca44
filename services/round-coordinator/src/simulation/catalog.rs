//! A model of the catalog. Each change is atomic, and has the conditions of the real one's SQL.

use std::cell::RefMut;
use std::collections::BTreeMap;

use keyfold_api::{
    Campaign, CampaignId, ClientId, Participation, Round, RoundKind, RoundStatus, Time, Void,
};
use keyfold_model::encoding::RangeHistory;
use keyfold_model::{Model, Tensor};
use keyfold_store::Result;
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::catalog::{VoidRecord, Work};
use rand::Rng;

use super::CLIENTS;
use super::bugs::Bug;
use super::shards::Shards;
use super::world::World;
use crate::driver::RoundEnvironment;
use crate::round::ClientSet;

pub(super) struct Catalog {
    pub rounds: Vec<Record>,
    pub version: u64,
    /// How many `sum` rounds have been published.
    pub totals: u64,
    /// How many rounds before the latest have been void.
    pub voids: u64,
    /// One element for each client.
    pub model: Model,
    pub range_history: RangeHistory,
}

pub(super) struct Record {
    pub round: Round,
    pub cohort: Option<Vec<ClientId>>,
    pub job: Option<Work>,
    /// How often the job has been leased, and until when.
    pub lease: (u32, Time),
    pub shards: Shards,
    pub swept: bool,
    /// Those who have been told that their upload is in.
    pub uploaded: ClientSet,
    /// Those who have been told that their seal counts.
    pub sealed: ClientSet,
    /// Whether the live store has lost or regained anything during the round.
    pub lost_state: bool,
    /// Whether a site has had no answer that could travel.
    pub has_bad_value: bool,
}

impl Catalog {
    pub(super) fn new() -> Self {
        let model = Model::from_iter([("w", Tensor::new(&[CLIENTS], &[0f64; CLIENTS]).unwrap())]);
        Self {
            rounds: Vec::new(),
            version: 0,
            totals: 0,
            voids: 0,
            model,
            range_history: RangeHistory::default(),
        }
    }

    /// Claims the next round, unless another replica has.
    pub(super) fn begin(&mut self, round: Round) -> bool {
        let is_next = round.number == self.rounds.len() as u64 + 1
            && round.base_version == self.version
            && self.rounds.last().is_none_or(|last| last.swept);
        if is_next {
            self.voids +=
                u64::from(self.rounds.last().is_some_and(|last| last.round.void.is_some()));
            let (cohort, job, lease, swept, uploaded, sealed, lost_state) = Default::default();
            self.rounds.push(Record {
                round,
                cohort,
                job,
                lease,
                shards: Shards::default(),
                swept,
                uploaded,
                sealed,
                lost_state,
                has_bad_value: false,
            });
        }
        is_next
    }

    pub(super) fn note_lost_state(&mut self) {
        self.rounds.last_mut().into_iter().for_each(|record| record.lost_state = true);
    }
}

impl Record {
    pub(super) fn is_sum(&self) -> bool {
        self.round.kind == RoundKind::Sum
    }
}

impl World {
    /// The catalog, after the time that it takes to reach it.
    pub(super) async fn reach_catalog(&self) -> RefMut<'_, Catalog> {
        tokio::task::yield_now().await;
        self.catalog.borrow_mut()
    }

    pub(super) async fn record(&self, round: u64) -> RefMut<'_, Record> {
        RefMut::map(self.reach_catalog().await, |catalog| &mut catalog.rounds[round as usize - 1])
    }

    pub(super) fn end_as_void(&self, record: &mut Record, void: Void) {
        let kind = if record.is_sum() { "sum" } else { "train" };
        self.count(&format!("void {kind}: {}", void.reason));
        (record.round.status, record.round.void, record.job) =
            (RoundStatus::Void, Some(void), None);
    }
}

impl RoundEnvironment for World {
    fn now(&self) -> Time {
        self.now.get()
    }

    fn rng(&self) -> impl Rng {
        self.fork_rng()
    }

    async fn status(&self, _: CampaignId, round: u64) -> Result<Option<RoundStatus>> {
        Ok(Some(self.record(round).await.round.status))
    }

    async fn mark_open(&self, _: CampaignId, round: u64) -> Result<bool> {
        let status = &mut self.record(round).await.round.status;
        let opens = *status == RoundStatus::Opening;
        if opens {
            *status = RoundStatus::Open;
        }
        Ok(opens)
    }

    async fn fix_cohort(&self, _: CampaignId, round: u64, cohort: &[ClientId]) -> Result<bool> {
        let mut record = self.record(round).await;
        if self.has(Bug::ForgetsTheCohort) {
            record.cohort = None;
        }
        if record.round.status != RoundStatus::Open {
            return Ok(false);
        }
        let is_fixed = record.cohort.get_or_insert_with(|| cohort.into()) == cohort;
        if !is_fixed {
            self.count("refused cohorts");
        }
        Ok(is_fixed)
    }

    async fn add_job(
        &self,
        _: CampaignId,
        round: u64,
        counts: Participation,
        mut work: Work,
    ) -> Result<()> {
        let mut record = self.record(round).await;
        if record.round.status == RoundStatus::Open {
            if record.is_sum() && self.has(Bug::DropsASiteFromTheJob) {
                work.cohort.pop();
            }
            self.check_job(&record, counts, &work);
            record.shards = Shards::of(self, &work);
            (record.round.status, record.job) = (RoundStatus::Aggregating, Some(work));
        }
        Ok(())
    }

    async fn void(&self, _: CampaignId, round: &Round, ending: VoidRecord) -> Result<()> {
        let mut record = self.record(round.number).await;
        if record.round.status == round.status {
            self.end_as_void(&mut record, ending.void);
        }
        Ok(())
    }

    async fn names(&self, _: &Campaign, _: &[ClientId]) -> Result<BTreeMap<ClientId, String>> {
        Ok(BTreeMap::new())
    }

    async fn read_blob(&self, path: &Path) -> Result<Vec<u8>> {
        Ok(self.blobs.borrow()[path].clone())
    }

    async fn write_blob(&self, blob: &Blob, bytes: Vec<u8>) -> Result<()> {
        self.blobs.borrow_mut().insert(blob.path.clone(), bytes);
        Ok(())
    }

    async fn parameters(&self, _: &Campaign) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
}
