//! Finds the clients for a new round: a random draw for training, and the one list for a sum.

use std::collections::BTreeMap;

use chrono::Utc;
use keyfold_api::{Campaign, Client, ClientId, Membership};
use keyfold_protocol::{Identity, MAX_HOLDERS, system_rng};
use keyfold_store::Result;
use rand::seq::IteratorRandom;

use crate::Coordinator;
use crate::driver::Findings;
use crate::online::{OnlineSet, Presence};
use crate::round::{ClientSet, RosterEntry, roster};
use crate::spoilers::Investigation;

/// The clients of a new round: their records in the catalog and their roster entries.
///
/// Both are sorted by id.
pub(crate) struct Roster {
    pub members: Vec<Client>,
    pub entries: BTreeMap<ClientId, RosterEntry>,
    /// If an investigation has chosen these clients, its state with that choice.
    pub investigation: Option<Investigation>,
}

/// Why a campaign's list cannot take part in a sum just now, for its tenant.
pub(crate) struct ListNotReady(pub String);

impl Roster {
    pub(crate) fn identities(&self) -> Vec<Identity> {
        self.members.iter().map(|member| member.identity).collect()
    }
}

impl Coordinator {
    /// Draws a roster from the online set, unless too few of the campaign's members are online.
    ///
    /// A training round gives its number as `training`, and a search for spoilers may then choose.
    pub(crate) async fn draw(
        &self,
        campaign: &Campaign,
        findings: &Findings,
        training: Option<u64>,
        left_out: &[ClientId],
    ) -> Result<Option<Roster>> {
        let (spec, online) = (&campaign.spec, OnlineSet::of(&self.live, campaign.id));
        let quorum = spec.quorum_without(findings.suspended.len());
        // Counting is cheap. Without it, each client's arrival would cost a read of all the others.
        if online.at_most().await? < quorum as usize {
            return Ok(None);
        }
        let searching = training.filter(|_| findings.investigation.is_searching(spec));
        let online = match searching {
            Some(_) => online.all(Utc::now()).await?,
            None => online.some(spec.max_roster as usize + left_out.len(), Utc::now()).await?,
        };
        let mut ids = ClientSet::from_iter(online.keys().copied());
        findings.suspended.iter().for_each(|id| _ = ids.remove(id));
        if let Some(terms) = campaign.spec.privacy_terms() {
            let all = Vec::from_iter(online.keys().copied());
            for id in self.catalog.out_of_attempts(campaign.id, terms.attempts, &all).await? {
                ids.remove(&id);
            }
        }
        let Some(eligible) = roster::eligible(spec, quorum, ids, left_out) else { return Ok(None) };
        let chosen = searching.and_then(|number| {
            let mut investigation = findings.investigation.clone();
            let drawn = investigation.draw_training(number, spec, &eligible, &mut system_rng())?;
            Some((drawn, investigation))
        });
        let (drawn, investigation) = chosen.unzip();
        let drawn = drawn.unwrap_or_else(|| roster::draw(spec, &eligible, &mut system_rng()));
        Ok(self
            .roster_of(campaign, &drawn, &online)
            .await?
            .map(|it| Roster { investigation, ..it }))
    }

    /// The roster of these clients, which are all `online`, unless some are members no longer.
    pub(crate) async fn roster_of(
        &self,
        campaign: &Campaign,
        drawn: &[ClientId],
        online: &BTreeMap<ClientId, Presence>,
    ) -> Result<Option<Roster>> {
        let Some(members) = self.still_members(campaign, drawn).await? else { return Ok(None) };
        let entry = |&Client { id, identity, .. }| {
            (id, RosterEntry { session: online[&id].session, identity, weight: online[&id].weight })
        };
        Ok(Some(Roster {
            entries: members.iter().map(entry).collect(),
            members,
            investigation: None,
        }))
    }

    /// The campaign's list as the roster of a `sum` round, if all of its sites are online. Until a
    /// round has fixed the list, this is only a proposal. A campaign without one list gets a draw.
    pub(crate) async fn sites(
        &self,
        campaign: &Campaign,
        findings: &Findings,
    ) -> Result<Result<Roster, ListNotReady>> {
        let not_ready = |cause: String| Ok(Err(ListNotReady(cause)));
        if !campaign.spec.has_one_list() {
            let too_few =
                || ListNotReady(format!("fewer than {} sites are online", campaign.spec.quorum()));
            return Ok(self.draw(campaign, findings, None, &[]).await?.ok_or_else(too_few));
        }
        let mut list = match self.proposed_list(campaign).await? {
            Ok(list) => list,
            Err(cause) => return Ok(Err(cause)),
        };
        list.sort_unstable();
        if list.iter().any(|site| findings.suspended.contains(site)) {
            return not_ready("one of its sites is suspended, and must be readmitted".into());
        }
        let Some(members) = self.still_members(campaign, &list).await? else {
            return not_ready(
                "one of its sites has been revoked, so it needs a new campaign".into(),
            );
        };
        let sessions = OnlineSet::of(&self.live, campaign.id).sessions(&list, Utc::now()).await?;
        let entry = |(&Client { id, identity, .. }, session): (&Client, &Option<_>)| {
            Some((id, RosterEntry { session: (*session)?, identity, weight: 1 }))
        };
        let Some(entries) = members.iter().zip(&sessions).map(entry).collect() else {
            let online = sessions.iter().flatten().count();
            return not_ready(format!("only {online} of its {} sites are online", list.len()));
        };
        Ok(Ok(Roster { members, entries, investigation: None }))
    }

    /// The listed members, or else the list that has been fixed, or else some who are online.
    async fn proposed_list(
        &self,
        campaign: &Campaign,
    ) -> Result<Result<Vec<ClientId>, ListNotReady>> {
        let not_ready = |cause: String| Ok(Err(ListNotReady(cause)));
        let spec = &campaign.spec;
        if spec.membership == Membership::Listed {
            let (members, least) = (
                self.catalog.member_ids(campaign.id).await?,
                spec.sites.unwrap_or(spec.min_cohort),
            );
            if !self.catalog.not_enrolled(campaign.id, 1).await?.is_empty() {
                return not_ready("some of its sites have not enrolled".into());
            }
            if !(least..=MAX_HOLDERS).contains(&(members.len() as u32)) {
                return not_ready(format!("it needs from {least} to {MAX_HOLDERS} members"));
            }
            return Ok(Ok(members));
        }
        if let Some(list) = self.catalog.list(campaign.id).await? {
            return Ok(Ok(list));
        }
        let (least, most) =
            spec.sites.map_or((spec.quorum(), spec.max_roster), |sites| (sites, sites));
        let online = OnlineSet::of(&self.live, campaign.id).some(most as usize, Utc::now()).await?;
        if online.len() < least as usize {
            return not_ready(format!("only {} of its {least} sites are online", online.len()));
        }
        Ok(Ok(online.into_keys().sample(&mut system_rng(), most as usize)))
    }

    /// These clients' records in order of id, unless some have been revoked or expelled since their
    /// last heartbeat. Those are taken offline.
    async fn still_members(
        &self,
        campaign: &Campaign,
        ids: &[ClientId],
    ) -> Result<Option<Vec<Client>>> {
        let mut members = self.catalog.members_among(campaign.id, ids).await?;
        members.sort_by_key(|member| member.id);
        for id in ids.iter().filter(|id| members.binary_search_by_key(id, |it| &it.id).is_err()) {
            OnlineSet::of(&self.live, campaign.id).evict(*id).await?;
        }
        Ok((members.len() == ids.len()).then_some(members))
    }
}
