//! Connects the search for spoilers to a campaign's rounds, and starts its probes.

use chrono::Utc;
use keyfold_api::{Campaign, Round, Spoilers, VoidReason};
use keyfold_store::catalog::{RoundSubject, StoredInvestigation};
use keyfold_store::{Error, Result};

use super::next_step::{LATER, NextStep};
use super::start::{PlannedRound, RoundStarter};
use crate::Coordinator;
use crate::online::OnlineSet;
use crate::round::ClientSet;
use crate::spoilers::Investigation;

/// What a campaign's invalid sums have led to so far.
#[derive(Default)]
pub(crate) struct Findings {
    pub investigation: Investigation,
    /// The latest round whose result the investigation includes.
    round: u64,
    pub suspended: ClientSet,
}

impl Coordinator {
    /// Most campaigns never have an invalid sum, and then this is one query.
    pub(crate) async fn findings(&self, campaign: &Campaign) -> Result<Findings> {
        let Some(stored) = self.catalog.investigation(campaign.id).await? else {
            return Ok(Findings::default());
        };
        let investigation = match campaign.spec.spoilers {
            Spoilers::Ignore => Investigation::default(),
            _ => serde_json::from_str(&stored.state)?,
        };
        let suspended = self.catalog.suspended(campaign.id).await?;
        Ok(Findings { investigation, round: stored.round, suspended })
    }

    /// Adds the result of the latest round to the findings, and suspends whom that convicts.
    /// Returns false if there was nothing to add.
    pub(super) async fn investigate(
        &self,
        campaign: &Campaign,
        findings: &Findings,
        latest: &Round,
    ) -> Result<bool> {
        let is_spoiled = latest.void.as_ref().is_some_and(|it| it.reason == VoidReason::InvalidSum);
        if findings.round >= latest.number
            || (findings.investigation.is_idle() && !is_spoiled)
            || campaign.spec.spoilers == Spoilers::Ignore
            || !campaign.spec.scheme.is_keyfold()
        {
            return Ok(false);
        }
        let Some(detail) = self.catalog.round_detail(campaign.id, latest.number).await? else {
            return Ok(false);
        };
        let mut investigation = findings.investigation.clone();
        let spoilers = investigation.observe(&campaign.spec, &detail.into());
        let next = StoredInvestigation {
            round: latest.number,
            state: serde_json::to_string(&investigation)?,
        };
        if self.catalog.advance_investigation(campaign, next, &spoilers, Utc::now()).await? {
            for (client, evidence) in spoilers {
                tracing::warn!(%client, evidence, "suspended a client that spoils sums");
                OnlineSet::of(&self.live, campaign.id).evict(client).await?;
            }
        }
        Ok(true)
    }
}

impl RoundStarter<'_> {
    /// Starts the next probe, or returns `None` if there is nobody to probe.
    pub(super) async fn start_probe(&self) -> Result<Option<NextStep>> {
        let Self { coordinator, campaign, scheme, findings, .. } = *self;
        if !findings.investigation.wants_probe() {
            return Ok(None);
        }
        let online = OnlineSet::of(&coordinator.live, campaign.id).all(Utc::now()).await?;
        let able =
            online.iter().filter(|(id, it)| it.takes_probes && !findings.suspended.contains(id));
        let mut investigation = findings.investigation.clone();
        let Some(group) = investigation.draw_probe(&ClientSet::from_iter(able.map(|(&id, _)| id)))
        else {
            return Ok(None);
        };
        let roster = coordinator.roster_of(campaign, &group, &online).await?;
        let Some((mut roster, (basis, model_key))) = roster.zip(self.basis().await?) else {
            return Ok(Some(LATER));
        };
        roster.entries.values_mut().for_each(|entry| entry.weight = 1);
        roster.investigation = Some(investigation);
        let plan = scheme.plan_probe(basis, group.len() as u32).map_err(Error::corrupt)?;
        let subject = RoundSubject::Probe;
        self.begin(PlannedRound { plan, roster, subject, model: None, model_key }).await.map(Some)
    }
}
