//! Stores each round's status and history.
//!
//! Every update names the status that it expects, so if two replicas race, only one succeeds.

use keyfold_api::{
    Campaign, CampaignId, CampaignState, ClientId, Page, Paging, Participation, QuestionId, Round,
    RoundDetail, RoundKind, RoundStatus, Time, Void,
};
use keyfold_evaluation::Schedule;
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, query};

use super::columns::{json, number};
use super::quotas::Resource;
use super::{
    Catalog, Columns, Query, affects_rows, campaigns, evaluations, garbage, lists, privacy,
    questions, suspensions,
};
use crate::Result;
use crate::blobs::Path;

/// The columns of a [`StoredRound`]. They leave out the cohort, which can be large.
pub(super) const COLUMNS: &str = "number, status, base_version, precision_bits, upload_bytes,
    participation, outcome, void, left_out, voids_before, opened_at, ended_at, swept_at";

/// The values that are recorded when a round starts.
#[derive(Clone, Debug)]
pub struct NewRound {
    /// The round's number, from 1, void rounds included.
    pub number: u64,
    /// The model version that the round is about, which must be the campaign's latest, or 0.
    pub base_version: u64,
    /// How many rounds in a row were void just before this one.
    pub voids_before: u64,
    /// How many clients were selected for the round.
    pub roster: u32,
    /// The number of bits for each value of an update.
    pub precision: u32,
    /// The size of each client's upload.
    pub upload_bytes: u64,
    /// The most that the round can store, its new model included. It counts against the tenant's
    /// quota until the round is cleaned up.
    pub reserved_bytes: u64,
    /// What the round is for.
    pub subject: RoundSubject,
    /// The campaign's list of sites, if this round fixes it.
    pub list: Option<Vec<ClientId>>,
    /// The clients to whom the round costs an attempt: its roster, if the campaign is private.
    pub attempts: Vec<ClientId>,
    /// The new state of the campaign's investigation, if that has chosen the roster.
    pub investigation: Option<String>,
}

/// What a new round is for.
#[derive(Clone, Debug)]
pub enum RoundSubject {
    /// It trains the model.
    Training,
    /// It puts this question to a study's sites.
    Question(QuestionId),
    /// It evaluates the model, which leaves the campaign's evaluations in this state.
    Evaluation(Schedule),
    /// It evaluates the model with differential privacy, which takes no schedule.
    PrivateEvaluation,
    /// It has some clients send zeros, to find one that is broken.
    Probe,
}

/// A round as the catalog has it: its public record, and what only the coordinator needs.
#[derive(Clone, Debug)]
pub struct StoredRound {
    /// What the API shows of the round.
    pub round: Round,
    /// The clients that the next round's roster leaves out.
    pub left_out: Vec<ClientId>,
    /// How many rounds in a row were void just before this one.
    pub voids_before: u64,
    /// Whether the round has been cleaned up: its blobs and its live state have been removed.
    pub swept: bool,
}

/// What is recorded about a round that becomes void before it reaches an aggregator.
#[derive(Clone, Debug)]
pub struct VoidRecord {
    /// Why the round is void.
    pub void: Void,
    /// How many clients had reached each step.
    pub participation: Participation,
    /// The clients that the next round's roster leaves out.
    pub left_out: Vec<ClientId>,
}

impl Catalog {
    /// Claims a round's number, and records the round with the status `opening`.
    ///
    /// Returns `None` if another replica was first, if the campaign is no longer running or has
    /// a newer model, or if the round's question has been withdrawn.
    ///
    /// It fails if the tenant's storage quota has no room for the round.
    pub async fn begin_round(
        &self,
        campaign: CampaignId,
        new: NewRound,
        now: Time,
    ) -> Result<Option<Round>> {
        let mut transaction = self.pool.for_progress().begin().await?;
        let current = campaigns::lock(&mut transaction, campaign).await?;
        if current.state != CampaignState::Running
            || current.model_version.unwrap_or(0) != new.base_version
        {
            return Ok(None);
        }
        let sql = "INSERT INTO rounds (campaign, number, status, base_version, precision_bits,
                                       upload_bytes, participation, opened_at, voids_before,
                                       reserved_bytes)
                   VALUES ($1, $2, 'opening', $3, $4, $5, $6, $7, $8, $9)
                   ON CONFLICT DO NOTHING RETURNING *";
        let insert = on_round(sql, campaign, new.number)
            .bind(number(new.base_version))
            .bind(i64::from(new.precision))
            .bind(number(new.upload_bytes))
            .bind(json(&Participation { roster: new.roster, ..Participation::default() })?)
            .bind(now.timestamp_millis())
            .bind(number(new.voids_before))
            .bind(number(new.reserved_bytes));
        let Some(claimed) = insert.fetch_optional(&mut *transaction).await? else {
            return Ok(None);
        };
        match &new.subject {
            RoundSubject::Training | RoundSubject::PrivateEvaluation | RoundSubject::Probe => {}
            RoundSubject::Question(id) => {
                if !questions::attempt(&mut transaction, campaign, new.number, *id).await? {
                    return Ok(None);
                }
            }
            RoundSubject::Evaluation(schedule) => {
                evaluations::store_schedule(&mut transaction, campaign, schedule).await?;
            }
        }
        if let Some(clients) = &new.list {
            lists::fix(&mut transaction, campaign, clients).await?;
        }
        if let Some(state) = &new.investigation {
            suspensions::store_plan(&mut transaction, campaign, state).await?;
        }
        privacy::count_attempts(&mut transaction, campaign, &new.attempts).await?;
        Resource::StoredBytes.check(&mut transaction, current.tenant).await?;
        transaction.commit().await?;
        round(&claimed).map(Some)
    }

    /// Moves a round from `opening` to `open`, the status in which it takes messages. Returns false
    /// if it is no longer `opening`, as when it was voided meanwhile.
    pub async fn mark_open(&self, campaign: CampaignId, round: u64) -> Result<bool> {
        let sql = "UPDATE rounds SET status = 'open'
                   WHERE campaign = $1 AND number = $2 AND status = 'opening'";
        affects_rows(&self.pool.for_progress(), on_round(sql, campaign, round)).await
    }

    /// Records a round's cohort: the clients whose uploads are summed. Returns false if the round
    /// already has a different cohort, or is no longer `open`.
    ///
    /// Redis can go back in time when it restores a snapshot. Recording the cohort here ensures
    /// that even then the same uploads are never challenged under two cohorts, whose sums would
    /// reveal the updates in which they differ.
    pub async fn fix_cohort(
        &self,
        campaign: CampaignId,
        round: u64,
        cohort: &[ClientId],
    ) -> Result<bool> {
        let sql = "UPDATE rounds SET cohort = $3
                   WHERE campaign = $1 AND number = $2 AND status = 'open'
                   AND (cohort IS NULL OR cohort = $3)";
        let update = on_round(sql, campaign, round).bind(json(&cohort)?);
        affects_rows(&self.pool.for_progress(), update).await
    }

    /// Voids a round, and returns false if its status is no longer `from`.
    pub async fn void_round(
        &self,
        campaign: CampaignId,
        round: u64,
        from: RoundStatus,
        ending: &VoidRecord,
        now: Time,
    ) -> Result<bool> {
        let sql = "UPDATE rounds SET status = 'void', void = $4, participation = $5, left_out = $6,
                   ended_at = $7
                   WHERE campaign = $1 AND number = $2 AND status = $3";
        let update = on_round(sql, campaign, round)
            .bind(from.to_string())
            .bind(json(&ending.void)?)
            .bind(json(&ending.participation)?)
            .bind(json(&ending.left_out)?)
            .bind(now.timestamp_millis());
        affects_rows(&self.pool, update).await
    }

    /// Records that a finished round has been cleaned up, and schedules a second sweep of its
    /// blobs. Returns false if the round has not ended, or another replica was first.
    pub async fn mark_swept(&self, campaign: &Campaign, round: u64, now: Time) -> Result<bool> {
        let mut transaction = self.pool.for_progress().begin().await?;
        let sql = "UPDATE rounds SET swept_at = $3
                   WHERE campaign = $1 AND number = $2 AND ended_at IS NOT NULL AND swept_at IS NULL
                   RETURNING status";
        let update = on_round(sql, campaign.id, round).bind(now.timestamp_millis());
        let Some(row) = update.fetch_optional(&mut *transaction).await? else { return Ok(false) };
        let due = now + garbage::SECOND_SWEEP;
        garbage::schedule_sweep(&mut transaction, &Path::round(campaign, round), None, due).await?;
        if row.parse::<RoundStatus>("status")? == RoundStatus::Void {
            // An aggregator may still be storing a model that it cannot publish.
            garbage::schedule_sweep(&mut transaction, &Path::model(campaign, round), None, due)
                .await?;
        }
        transaction.commit().await?;
        Ok(true)
    }

    pub(super) async fn read_round(
        &self,
        campaign: CampaignId,
        number: u64,
    ) -> Result<Option<Round>> {
        let sql = format!("SELECT {COLUMNS} FROM rounds WHERE campaign = $1 AND number = $2");
        self.optional(on_round(AssertSqlSafe(sql), campaign, number), round).await
    }

    /// One of a campaign's rounds with its cohort, which is empty if none has been recorded.
    pub async fn round_detail(
        &self,
        campaign: CampaignId,
        number: u64,
    ) -> Result<Option<RoundDetail>> {
        let select =
            on_round("SELECT * FROM rounds WHERE campaign = $1 AND number = $2", campaign, number);
        self.optional(select, |row| {
            let cohort = row.nullable("cohort", Columns::json)?.unwrap_or_default();
            Ok(RoundDetail { round: round(row)?, cohort })
        })
        .await
    }

    /// A page of a campaign's rounds, in order of number.
    pub async fn rounds(&self, campaign: CampaignId, paging: &Paging) -> Result<Page<Round>> {
        let select = format!("SELECT {COLUMNS} FROM rounds WHERE campaign = $1");
        self.page_by_number(&select, "number", campaign.0, paging, round).await
    }
}

/// Prepares a statement, and binds a campaign and a round's number as `$1` and `$2`.
pub(super) fn on_round(
    sql: impl sqlx::SqlSafeStr,
    campaign: CampaignId,
    round: u64,
) -> Query<'static> {
    query(sql).bind(campaign.to_string()).bind(number(round))
}

pub(super) fn stored_round(row: &AnyRow) -> Result<StoredRound> {
    Ok(StoredRound {
        round: round(row)?,
        left_out: row.nullable("left_out", Columns::json)?.unwrap_or_default(),
        voids_before: row.number("voids_before")?,
        swept: row.nullable("swept_at", Columns::time)?.is_some(),
    })
}

fn round(row: &AnyRow) -> Result<Round> {
    let (upload_bytes, precision) = (row.number("upload_bytes")?, row.number("precision_bits")?);
    Ok(Round {
        number: row.number("number")?,
        kind: match (upload_bytes, precision) {
            (0, _) => RoundKind::Sum,
            (_, 0) => RoundKind::Probe,
            _ => RoundKind::Train,
        },
        status: row.parse("status")?,
        base_version: row.number("base_version")?,
        opened_at: row.time("opened_at")?,
        ended_at: row.nullable("ended_at", Columns::time)?,
        precision,
        upload_bytes,
        participation: row.json("participation")?,
        outcome: row.nullable("outcome", Columns::json)?,
        void: row.nullable("void", Columns::json)?,
    })
}
