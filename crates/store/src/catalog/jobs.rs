//! The aggregators' job queue, and the transaction that publishes a round's model.
//!
//! A round has one final job, which unmasks the sum and publishes the model. A large round also has
//! shards, which add up parts of the uploads first. An aggregator works on a job under a lease, and
//! another can take the job over once that has expired.

use keyfold_api::{
    Campaign, CampaignId, CampaignState, Opaque, Outcome, Participation, TenantId, Time, Void,
};
use keyfold_model::encoding::private::Estimates;
use sqlx::{AssertSqlSafe, query};
use uuid::Uuid;

use super::columns::json;
use super::pool::Transaction;
use super::rounds::on_round;
use super::{
    Catalog, Columns, ModelFiles, PartialSum, Shard, Work, affects_rows, campaigns, models, privacy,
};
use crate::Result;

/// An aggregator's claim on a job. It stays valid, even past its expiry, until another aggregator
/// leases the job.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// The campaign that the job belongs to.
    pub campaign: CampaignId,
    /// The number of the round that the job belongs to.
    pub round: u64,
    /// The shard's number, from 1, or 0 for the final job.
    pub shard: u32,
    /// A random value that changes each time the job is leased, which fences off earlier holders.
    token: Uuid,
}

/// An aggregation job that has just been leased: a shard, or a round's final job.
#[derive(Debug)]
pub struct Job {
    /// The claim that must be shown to renew or finish the job.
    pub lease: Lease,
    /// The tenant that owns the job's campaign.
    pub tenant: TenantId,
    /// How often the job has been leased, this time included.
    pub attempts: u32,
    /// The JSON of a [`Shard`], or of the final job's [`Work`].
    work: String,
}

impl Job {
    /// The shard to add up, or `None` if this is the final job.
    pub fn shard(&self) -> Result<Option<Shard>> {
        Ok((self.lease.shard > 0).then(|| serde_json::from_str(&self.work)).transpose()?)
    }
}

impl Catalog {
    /// Queues a round for the aggregators, with shards if it is large, and marks it `aggregating`.
    ///
    /// It does nothing unless the round's status is `open`, so only one replica queues it.
    pub async fn add_job(
        &self,
        campaign: CampaignId,
        round: u64,
        participation: Participation,
        mut work: Work,
        now: Time,
    ) -> Result<()> {
        let mut transaction = self.pool.for_progress().begin().await?;
        let Campaign { tenant, spec, .. } = campaigns::lock(&mut transaction, campaign).await?;
        let sql = "UPDATE rounds SET status = 'aggregating', participation = $3
                   WHERE campaign = $1 AND number = $2 AND status = 'open'";
        let update = on_round(sql, campaign, round).bind(json(&participation)?);
        if !affects_rows(&mut *transaction, update).await? {
            return Ok(());
        }
        let shards = if spec.scheme.is_keyfold() { work.split() } else { Vec::new() };
        let insert = |shard: usize, work: String, waits_for: usize| {
            let sql = "INSERT INTO jobs
                       (campaign, round, shard, work, waits_for, created_at, turn, tenant)
                       VALUES ($1, $2, $3, $4, $5, $6, $6, $7)";
            let insert = on_round(sql, campaign, round).bind(shard as i64).bind(work);
            insert.bind(waits_for as i64).bind(now.timestamp_millis()).bind(tenant.to_string())
        };
        insert(0, json(&work)?, shards.len()).execute(&mut *transaction).await?;
        for (number, shard) in (1..).zip(&shards) {
            insert(number, json(shard)?, 0).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// The input of a final job. If the round had shards, their partial sums replace the uploads.
    pub async fn work(&self, job: &Job) -> Result<Work> {
        let mut work: Work = serde_json::from_str(&job.work)?;
        if !work.is_split() {
            return Ok(work);
        }
        let sql = "SELECT partial_sum FROM jobs WHERE campaign = $1 AND round = $2 AND shard > 0";
        let select = on_round(sql, job.lease.campaign, job.lease.round);
        work.join(self.all(select, |row| row.json("partial_sum")).await?)?;
        Ok(work)
    }

    /// The descriptor of a shard's round, or `None` if the round has ended. It can be megabytes
    /// long, so only the final job stores it.
    pub async fn descriptor(&self, lease: Lease) -> Result<Option<Opaque>> {
        let sql = "SELECT work FROM jobs WHERE campaign = $1 AND round = $2 AND shard = 0";
        let select = on_round(sql, lease.campaign, lease.round);
        self.optional(select, |row| Ok(row.json::<Work>("work")?.descriptor)).await
    }

    /// Records a shard's partial sum. Returns false, and changes nothing, if the lease has been
    /// lost.
    pub async fn finish_shard(&self, lease: Lease, sum: &PartialSum) -> Result<bool> {
        let mut transaction = self.pool.for_progress().begin().await?;
        campaigns::lock(&mut transaction, lease.campaign).await?;
        let sql = "UPDATE jobs SET partial_sum = $4, lease = NULL
                   WHERE campaign = $1 AND round = $2 AND lease = $3";
        if !affects_rows(&mut *transaction, lease.statement(sql).bind(json(sum)?)).await? {
            return Ok(false);
        }
        let sql = "UPDATE jobs SET waits_for = waits_for - 1
                   WHERE campaign = $1 AND round = $2 AND shard = 0";
        on_round(sql, lease.campaign, lease.round).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// Leases a job until `until`, if one is ready and free. It skips the jobs of the tenant
    /// `except`.
    ///
    /// Tenants are served round-robin: leasing a job sends the rest of its tenant's jobs to the
    /// back of the queue, which is ordered by the column `turn`.
    pub async fn lease_job(
        &self,
        now: Time,
        until: Time,
        except: Option<TenantId>,
    ) -> Result<Option<Job>> {
        const READY: &str = "SELECT campaign, round, shard FROM jobs
            WHERE leased_until <= $1 AND tenant <> $2 AND waits_for = 0 AND partial_sum IS NULL
            ORDER BY turn, created_at, shard LIMIT 1";
        let (token, except) = (Uuid::new_v4(), except.map(|it| it.to_string()).unwrap_or_default());
        let ready = |sql| query(AssertSqlSafe(sql)).bind(now.timestamp_millis()).bind(&except);
        // Most looks find nothing, and a read costs less than a transaction.
        if self.optional(ready(READY.into()), |_| Ok(())).await?.is_none() {
            return Ok(None);
        }
        let skip_locked = if self.is_postgres { "FOR UPDATE SKIP LOCKED" } else { "" };
        let sql = format!(
            "UPDATE jobs SET lease = $3, leased_until = $4, attempts = attempts + 1
             WHERE (campaign, round, shard) = ({READY} {skip_locked})
             RETURNING campaign, round, shard, tenant, attempts, work"
        );
        let update = ready(sql).bind(token.to_string()).bind(until.timestamp_millis());
        let mut transaction = self.pool.for_progress().begin().await?;
        let Some(row) = update.fetch_optional(&mut *transaction).await? else { return Ok(None) };

        let tenant: TenantId = row.parse("tenant")?;
        let sql = format!(
            "UPDATE jobs SET turn = $2
             WHERE (campaign, round, shard) IN (
                 SELECT campaign, round, shard FROM jobs
                 WHERE tenant = $1 AND partial_sum IS NULL {skip_locked}
             )"
        );
        let requeue = query(AssertSqlSafe(sql)).bind(tenant.to_string());
        requeue.bind(now.timestamp_millis()).execute(&mut *transaction).await?;
        transaction.commit().await?;

        let (campaign, round) = (row.parse("campaign")?, row.number("round")?);
        let lease = Lease { campaign, round, shard: row.number("shard")?, token };
        Ok(Some(Job { lease, tenant, attempts: row.number("attempts")?, work: row.text("work")? }))
    }

    /// Sets when a lease expires, which may be earlier than before. Returns false if it has been
    /// lost.
    pub async fn renew_lease(&self, lease: Lease, until: Time) -> Result<bool> {
        let sql =
            "UPDATE jobs SET leased_until = $4 WHERE campaign = $1 AND round = $2 AND lease = $3";
        let update = lease.statement(sql).bind(until.timestamp_millis());
        affects_rows(&self.pool.for_progress(), update).await
    }

    /// Publishes a round: adds its model version, and updates the campaign's progress and state.
    ///
    /// Returns false, and changes nothing, if the lease has been lost.
    pub async fn publish(
        &self,
        lease: Lease,
        files: &ModelFiles,
        outcome: &Outcome,
        estimates: Option<&Estimates>,
        now: Time,
    ) -> Result<bool> {
        let mut transaction = self.pool.begin().await?;
        let published = lease.publish(&mut transaction, Some(outcome), now).await?;
        let Some(mut campaign) = published else { return Ok(false) };
        let (version, spec) = (outcome.model_version, &campaign.spec);
        models::insert(&mut transaction, campaign.id, version, Some(lease.round), files, now)
            .await?;
        if let Some(estimates) = estimates {
            privacy::store_estimates(&mut transaction, campaign.id, estimates).await?;
        }

        let stop = spec.early_stop.as_ref().filter(|_| !spec.stops_on_evaluation());
        let stop = stop.map(|stop| stop.allowing_for_noise(spec.protocol));
        let progress = campaign.progress.after(stop.as_ref(), version, &outcome.metrics);
        campaign.state = match stop {
            // Its last evaluation is still to come.
            _ if progress.completion.is_some() && spec.evaluation.is_some() => campaign.state,
            _ if progress.completion.is_some() => CampaignState::Completed,
            // The early stop needs the scorer's metric. Without it, the campaign might run forever.
            Some(stop) if stop.is_on_score() && !outcome.metrics.contains_key(&stop.metric) => {
                CampaignState::Paused
            }
            _ => campaign.state,
        };
        (campaign.model_version, campaign.progress) = (Some(version), progress);
        campaigns::store_progress(&mut transaction, &campaign).await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// Ends a probe whose zeros have added up, unless the lease has been lost.
    pub async fn pass_probe(&self, lease: Lease, now: Time) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        lease.publish(&mut transaction, None, now).await?;
        Ok(transaction.commit().await?)
    }

    /// Voids the job's round and deletes its jobs, unless the lease has been lost.
    pub async fn void_job(&self, lease: Lease, void: &Void, now: Time) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        if lease.finish(&mut transaction).await?.is_some() {
            let sql = "UPDATE rounds SET status = 'void', void = $3, ended_at = $4
                       WHERE campaign = $1 AND number = $2";
            let update = on_round(sql, lease.campaign, lease.round).bind(json(void)?);
            update.bind(now.timestamp_millis()).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }
}

impl Lease {
    /// Prepares a statement, and binds the campaign, the round and the lease's token as `$1` to
    /// `$3`.
    fn statement(self, sql: &'static str) -> super::Query<'static> {
        on_round(sql, self.campaign, self.round).bind(self.token.to_string())
    }

    /// As [`Self::finish`], and marks the round as published.
    pub(super) async fn publish(
        self,
        transaction: &mut Transaction,
        outcome: Option<&Outcome>,
        now: Time,
    ) -> Result<Option<Campaign>> {
        let Some(campaign) = self.finish(transaction).await? else { return Ok(None) };
        let sql = "UPDATE rounds SET status = 'published', outcome = $3, ended_at = $4
                   WHERE campaign = $1 AND number = $2";
        let update = on_round(sql, campaign.id, self.round).bind(outcome.map(json).transpose()?);
        update.bind(now.timestamp_millis()).execute(transaction).await?;
        Ok(Some(campaign))
    }

    /// Locks the campaign, deletes all of the round's jobs, and returns the campaign. Returns
    /// `None` if the lease has been lost.
    async fn finish(self, transaction: &mut Transaction) -> Result<Option<Campaign>> {
        let campaign = campaigns::lock(transaction, self.campaign).await?;
        let delete =
            self.statement("DELETE FROM jobs WHERE campaign = $1 AND round = $2 AND lease = $3");
        if !affects_rows(&mut *transaction, delete).await? {
            return Ok(None);
        }
        let sql = "DELETE FROM jobs WHERE campaign = $1 AND round = $2";
        on_round(sql, self.campaign, self.round).execute(transaction).await?;
        Ok(Some(campaign))
    }
}
