//! Stores a study's questions, from when they are asked until their sums have been read.

use keyfold_api::{
    CampaignId, Code, Completion, NewQuestion, Problem, Question, QuestionId, Time, Void,
};
use keyfold_model::numbers::NamedValues;
use sqlx::any::AnyRow;
use sqlx::query;

use super::audit::AuditEvent;
use super::columns::json;
use super::pool::Transaction;
use super::rounds::on_round;
use super::{Catalog, Columns, Creation, Lease, affects_rows, campaigns, not_found};
use crate::Result;

/// The most questions that wait in one study.
const MAX_WAITING: i64 = 32;
/// How many of its latest questions a study keeps. Their sums can be megabytes long.
const KEPT: i64 = 100;

/// A study's oldest question that has no sums yet.
#[derive(Debug)]
pub struct WaitingQuestion {
    /// Its id.
    pub id: QuestionId,
    /// What the sites are asked.
    pub question: NewQuestion,
    /// The latest round that has put it to them.
    pub round: Option<u64>,
    /// How many rounds have.
    pub attempts: u64,
}

impl Catalog {
    /// Adds a question to a study that has not ended. A repeat returns the same question.
    pub async fn add_question(
        &self,
        creation: Creation,
        campaign: CampaignId,
        new: &NewQuestion,
    ) -> Result<Question> {
        let sql = "INSERT INTO questions (id, fingerprint, created_at, campaign, question, status)
                   VALUES ($1, $2, $3, $4, $5, 'waiting') ON CONFLICT DO NOTHING";
        let insert = creation.insert(sql).bind(campaign.to_string()).bind(json(new)?);
        let event =
            AuditEvent::new("campaign.ask", campaign.0).with(format!("question {}", creation.id));

        let mut transaction = self.pool.begin().await?;
        let study = campaigns::lock(&mut transaction, campaign).await?;
        let (row, is_new) = creation.run(&mut transaction, "questions", insert, event).await?;
        if is_new && study.state.has_ended() {
            let detail = match study.progress.completion {
                Some(Completion::Attempts) => {
                    "the study has ended, since too few sites have attempts left"
                }
                _ => "the study has ended: resume it first",
            };
            return Err(Problem::new(Code::WrongState, detail).into());
        }
        let count =
            query("SELECT COUNT(*) AS n FROM questions WHERE campaign = $1 AND status = 'waiting'");
        let waiting = count.bind(campaign.to_string()).fetch_one(&mut *transaction).await?;
        if waiting.number::<i64>("n")? > MAX_WAITING {
            let detail =
                format!("{MAX_WAITING} questions are waiting: wait for one, or withdraw it");
            return Err(Problem::new(Code::WrongState, detail).into());
        }
        let prune = query(
            "DELETE FROM questions WHERE campaign = $1 AND status <> 'waiting' AND id NOT IN (
                 SELECT id FROM questions WHERE campaign = $1 ORDER BY created_at DESC LIMIT $2
             )",
        );
        prune.bind(campaign.to_string()).bind(KEPT).execute(&mut *transaction).await?;
        transaction.commit().await?;
        match is_new {
            true => question(&row),
            false => self
                .question(campaign, QuestionId(creation.id))
                .await?
                .ok_or_else(|| not_found("question")),
        }
    }

    /// One of a study's questions, unless it has been pruned.
    pub async fn question(&self, campaign: CampaignId, id: QuestionId) -> Result<Option<Question>> {
        let select = query(
            "SELECT id, status, created_at, round, sums, failure, noise
             FROM questions LEFT JOIN question_noise ON question_noise.question = id
             WHERE campaign = $1 AND id = $2",
        );
        self.optional(select.bind(campaign.to_string()).bind(id.to_string()), |row| {
            Ok(Question { noise: row.nullable("noise", Columns::json)?, ..question(row)? })
        })
        .await
    }

    /// The question whose turn it is, if any.
    pub async fn waiting_question(&self, campaign: CampaignId) -> Result<Option<WaitingQuestion>> {
        let select = query(
            "SELECT id, question, round, attempts FROM questions
             WHERE campaign = $1 AND status = 'waiting' ORDER BY attempts DESC, created_at, id LIMIT 1",
        );
        self.optional(select.bind(campaign.to_string()), |row| {
            Ok(WaitingQuestion {
                id: row.parse("id")?,
                question: row.json("question")?,
                round: row.nullable("round", Columns::number)?,
                attempts: row.number("attempts")?,
            })
        })
        .await
    }

    /// Ends a question without sums, unless it has ended already.
    pub async fn fail_question(
        &self,
        campaign: CampaignId,
        id: QuestionId,
        why: &Void,
    ) -> Result<()> {
        let update = query(
            "UPDATE questions SET status = 'failed', failure = $3
             WHERE campaign = $1 AND id = $2 AND status = 'waiting'",
        );
        let update = update.bind(campaign.to_string()).bind(id.to_string()).bind(json(why)?);
        affects_rows(&self.pool, update).await.map(drop)
    }

    /// Publishes a study's round, and gives its question these sums with this much noise. It does
    /// nothing if the lease has been lost.
    pub async fn publish_answer(
        &self,
        lease: Lease,
        sums: &NamedValues,
        noise: Option<f64>,
        now: Time,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        if lease.publish(&mut transaction, None, now).await?.is_some() {
            let sql = "UPDATE questions SET status = 'answered', sums = $3
                       WHERE campaign = $1 AND round = $2 AND status = 'waiting'";
            let update = on_round(sql, lease.campaign, lease.round).bind(json(sums)?);
            update.execute(&mut *transaction).await?;
            if let Some(noise) = noise {
                let sql = "INSERT INTO question_noise SELECT id, $3 FROM questions WHERE campaign = $1 AND round = $2";
                on_round(sql, lease.campaign, lease.round)
                    .bind(json(&noise)?)
                    .execute(&mut *transaction)
                    .await?;
            }
        }
        Ok(transaction.commit().await?)
    }
}

/// Notes that `round` puts a question to the sites. Returns false if it is no longer waiting.
pub(super) async fn attempt(
    transaction: &mut Transaction,
    campaign: CampaignId,
    round: u64,
    id: QuestionId,
) -> Result<bool> {
    let sql = "UPDATE questions SET round = $2, attempts = attempts + 1
               WHERE campaign = $1 AND id = $3 AND status = 'waiting'";
    affects_rows(transaction, on_round(sql, campaign, round).bind(id.to_string())).await
}

/// Ends all of a study's questions that are waiting.
pub(super) async fn fail_all(
    transaction: &mut Transaction,
    campaign: CampaignId,
    why: &Void,
) -> Result<()> {
    let update = query(
        "UPDATE questions SET status = 'failed', failure = $2 WHERE campaign = $1 AND status = 'waiting'",
    );
    affects_rows(transaction, update.bind(campaign.to_string()).bind(json(why)?)).await.map(drop)
}

fn question(row: &AnyRow) -> Result<Question> {
    Ok(Question {
        id: row.parse("id")?,
        status: row.parse("status")?,
        created_at: row.time("created_at")?,
        round: row.nullable("round", Columns::number)?,
        sums: row.nullable("sums", Columns::json)?,
        noise: None,
        failure: row.nullable("failure", Columns::json)?,
    })
}
