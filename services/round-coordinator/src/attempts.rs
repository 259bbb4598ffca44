//! Ends a private campaign once too few of its clients have attempts left.

use std::collections::BTreeSet;

use chrono::Utc;
use keyfold_api::{Campaign, Membership};
use keyfold_store::Result;
use keyfold_store::live::Topic;

use crate::Coordinator;
use crate::online::OnlineSet;

impl Coordinator {
    /// Completes the campaign if no other round can start, and returns whether it did.
    pub(crate) async fn complete_if_out_of_attempts(&self, campaign: &Campaign) -> Result<bool> {
        let id = campaign.id;
        if !self.lacks_attempts(campaign).await?
            || !self.catalog.complete_out_of_attempts(id).await?
        {
            return Ok(false);
        }
        tracing::info!("too few clients have attempts left, so the campaign is complete");
        self.live.notify([Topic::Clients(id), Topic::Questions(id)]).await;
        OnlineSet::of(&self.live, id).clear().await?;
        Ok(true)
    }

    /// Whether some clients have used all their attempts, and too few others are left for a round.
    ///
    /// Without a list of members, a client counts once it has been drawn, or while it is online.
    pub(crate) async fn lacks_attempts(
        &self,
        Campaign { id, spec, .. }: &Campaign,
    ) -> Result<bool> {
        let (catalog, id) = (&self.catalog, *id);
        let Some(attempts) = spec.privacy_terms().map(|terms| terms.attempts) else {
            return Ok(false);
        };
        if catalog.most_attempts(id).await? < attempts {
            return Ok(false);
        }
        if spec.has_one_list() {
            return Ok(true);
        }
        let suspended = catalog.suspended(id).await?.len();
        let (needed, is_open) =
            (spec.quorum_without(suspended), spec.membership == Membership::Open);
        let mut left =
            BTreeSet::from_iter(catalog.with_attempts_left(id, attempts, is_open, needed).await?);
        if left.len() >= needed as usize {
            return Ok(false);
        }
        if !is_open {
            return Ok(left.len() + catalog.not_enrolled(id, needed).await?.len() < needed as usize);
        }
        let online =
            Vec::from_iter(OnlineSet::of(&self.live, id).all(Utc::now()).await?.into_keys());
        left.extend(&online);
        Ok(left.len() - catalog.out_of_attempts(id, attempts, &online).await?.len().min(left.len())
            < needed as usize)
    }
}
