//! Clients' accounts of why they are not taking part, and the list that the tenant sees.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::AbsenceReason::{NotAdmitted, NotJoined, Offline, OutOfAttempts, Refused, SatOut};
use keyfold_api::{
    Absence, AbsenceReport, Campaign, Client, ClientId, MAX_ABSENCE_CHARS, Membership, Paging,
    Problem,
};
use keyfold_service::Result;
use keyfold_service::extract::Json;

use super::{ClientAccess, InCampaign};
use crate::Coordinator;
use crate::absences::{AbsenceRecord, AbsenceTable};
use crate::round::ClientSet;

const MAX_LISTED: usize = 100;

/// Tell the tenant why this client is not taking part
///
/// The report stands until the client joins afresh or seals an update. A client that has not been
/// admitted can only say that it is waiting for that. One that is out of attempts is not drawn again.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/absence", tag = "taking part", params(InCampaign),
    responses((status = NO_CONTENT, description = "The tenant can see it")),
)]
pub(super) async fn report_absence(
    ClientAccess { campaign, client, is_member }: ClientAccess,
    State(coordinator): State<Coordinator>,
    Json(AbsenceReport { reason, detail }): Json<AbsenceReport>,
) -> Result<StatusCode> {
    if ![NotAdmitted, SatOut, Refused, OutOfAttempts].contains(&reason) {
        return Err(Problem::invalid(
            "reason",
            "must be not_admitted, sat_out, refused or out_of_attempts",
        )
        .into());
    }
    if detail.chars().count() > MAX_ABSENCE_CHARS || detail.chars().any(char::is_control) {
        let rule = format!("must be one line of at most {MAX_ABSENCE_CHARS} characters");
        return Err(Problem::invalid("detail", rule).into());
    }
    let record = match is_member {
        true => AbsenceRecord::new(reason, detail, Utc::now()),
        false => AbsenceRecord::new(NotAdmitted, "it has asked to be admitted", Utc::now()),
    };
    if !campaign.state.has_ended() {
        AbsenceTable::of(&coordinator.live, campaign.id).record([&client], &record).await?;
    }
    // The client's own count can be ahead, as after a restore. The campaign is completed before the
    // reply, so that the client can then fetch the final model.
    if let Some(terms) = campaign.spec.privacy_terms().filter(|_| record.reason == OutOfAttempts) {
        coordinator.catalog.use_up_attempts(campaign.id, client, terms.attempts).await?;
        coordinator.complete_if_out_of_attempts(&campaign).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

impl Coordinator {
    /// The clients that are not taking part: the suspended, the latest to miss something, and then
    /// any that are expected and have never come.
    pub(super) async fn absent(
        &self,
        campaign: &Campaign,
        online: &ClientSet,
    ) -> Result<Vec<Absence>> {
        let records = AbsenceTable::of(&self.live, campaign.id).all().await?;
        let mut absent = self.recorded(campaign, online, &records).await?;

        // Without a list, nothing says which of the tenant's clients are expected.
        if campaign.spec.membership == Membership::Listed {
            let never = |client, name, detail: &str| Absence {
                client,
                name,
                reason: NotJoined,
                detail: detail.into(),
                since: None,
            };
            let paging = Paging { limit: Some(500), ..Paging::default() };
            for Client { id, name, .. } in self.catalog.members(campaign.id, &paging).await?.items {
                let is_recorded = records.get(&id).is_some_and(|it| it.reason != NotAdmitted);
                if !online.contains(&id) && !is_recorded {
                    absent.push(never(Some(id), name, "it has not joined"));
                }
            }
            for (identity, name) in
                self.catalog.not_enrolled(campaign.id, MAX_LISTED as u32).await?
            {
                absent.push(never(None, name, &format!("identity {identity} has not enrolled")));
            }
        }
        let suspended = self.suspended_absences(campaign).await?;
        absent.retain(|absence| suspended.iter().all(|it| it.client != absence.client));
        absent.splice(..0, suspended);
        absent.truncate(MAX_LISTED);
        Ok(absent)
    }

    /// The latest records that still hold.
    async fn recorded(
        &self,
        campaign: &Campaign,
        online: &ClientSet,
        records: &BTreeMap<ClientId, AbsenceRecord>,
    ) -> Result<Vec<Absence>> {
        let mut ids = Vec::from_iter(records.keys().copied());
        ids.retain(|id| !(records[id].reason == Offline && online.contains(id)));
        ids.sort_by_key(|id| Reverse(records[id].at));
        ids.truncate(MAX_LISTED);

        let members = self.catalog.members_among(campaign.id, &ids).await?;
        let mut clients = self.catalog.clients_among(campaign.tenant, &ids).await?;
        clients.retain(|client| {
            let is_member = members.iter().any(|member| member.id == client.id);
            client.revoked_at.is_none() && is_member != (records[&client.id].reason == NotAdmitted)
        });
        clients.sort_by(|a, b| (&a.name, a.id).cmp(&(&b.name, b.id)));
        let absence = |Client { id, name, identity, .. }| {
            let AbsenceRecord { reason, mut detail, at } = records[&id].clone();
            // A client chooses its own name, so the tenant should check more than that.
            if reason == NotAdmitted {
                detail += &format!(", with identity {identity}");
            }
            Absence { client: Some(id), name, reason, detail, since: Some(at) }
        };
        Ok(clients.into_iter().map(absence).collect())
    }
}
