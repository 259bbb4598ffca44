//! [`Admin`]'s methods for a study's questions and results.

use std::time::Duration;

use keyfold_api::{CampaignId, NewQuestion, Question, QuestionId, QuestionPoll, StudyResult};
use reqwest::Method;

use super::milliseconds;
use crate::{Admin, Result};

/// The longest that one request waits for a question. Some proxies give up after half a minute.
const LONGEST_WAIT: Duration = Duration::from_secs(25);

impl Admin {
    /// Asks a study's sites a question, and returns at once. [`Self::question`] waits for its sums.
    pub async fn ask(&self, study: CampaignId, question: &NewQuestion) -> Result<Question> {
        question.validate()?;
        self.create(&format!("campaigns/{study}/questions"), question).await
    }

    /// Gets a question once it is answered or has failed, or else after `wait`, or 25 seconds at most.
    pub async fn question(
        &self,
        study: CampaignId,
        question: QuestionId,
        wait: Duration,
    ) -> Result<Question> {
        let poll = QuestionPoll { wait_ms: Some(milliseconds(wait.min(LONGEST_WAIT))) };
        self.0.call(self.0.request(Method::GET, &path(study, question)).query(&poll)).await
    }

    /// Withdraws a question, if it is still waiting.
    pub async fn withdraw_question(&self, study: CampaignId, question: QuestionId) -> Result<()> {
        self.call(Method::DELETE, &path(study, question)).await
    }

    /// Shows a result to the study's viewers, in place of any earlier one with its title.
    pub async fn publish_result(&self, study: CampaignId, result: &StudyResult) -> Result<()> {
        result.validate()?;
        self.send(Method::PUT, &format!("campaigns/{study}/results"), result).await
    }

    /// Lists the results that a study shows.
    pub async fn results(&self, study: CampaignId) -> Result<Vec<StudyResult>> {
        self.list(&format!("campaigns/{study}/results")).await
    }
}

fn path(study: CampaignId, question: QuestionId) -> String {
    format!("campaigns/{study}/questions/{question}")
}
