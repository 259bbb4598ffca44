//! Counts the unfinished work in the whole deployment, for metrics.

use keyfold_api::Time;
use sqlx::query;

use super::{Catalog, Columns};
use crate::Result;

/// A snapshot of the unfinished work of all tenants.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// The number of campaigns in the state `running`.
    pub running_campaigns: i64,
    /// The number of unfinished aggregation jobs, shards included.
    pub jobs: i64,
    /// The age of the oldest such job, or 0 if there is none.
    pub oldest_job_seconds: i64,
}

impl Catalog {
    /// Counts the running campaigns and the unfinished jobs as of `now`.
    pub async fn backlog(&self, now: Time) -> Result<Backlog> {
        let sql = "SELECT (SELECT COUNT(*) FROM campaigns WHERE state = 'running') AS campaigns,
                          COUNT(*) AS jobs, COALESCE(MIN(created_at), $1) AS oldest
                   FROM jobs WHERE partial_sum IS NULL";
        let row =
            query(sql).bind(now.timestamp_millis()).fetch_one(&self.pool.for_reading()).await?;
        Ok(Backlog {
            running_campaigns: row.number("campaigns")?,
            jobs: row.number("jobs")?,
            oldest_job_seconds: (now - row.time("oldest")?).num_seconds().max(0),
        })
    }
}
