//! The caller of a request within a round, and whether the round is waiting for it.

use std::sync::Arc;

use keyfold_api::{Campaign, ClientId, Code, Phase, SessionId};
use keyfold_service::{Failure, Result};

use super::MemberAccess;
use crate::Coordinator;
use crate::live_round::{ClientView, LiveRound};
use crate::round::RosterEntry;

/// The caller of a request within a round, once it has been found on the roster of that round.
pub(super) struct RosterMember {
    pub coordinator: Coordinator,
    pub campaign: Arc<Campaign>,
    pub client: ClientId,
    pub entry: RosterEntry,
    pub view: ClientView,
}

impl RosterMember {
    /// Fails unless `round` is in progress, and has drawn this session of the client.
    pub(super) async fn find(
        coordinator: &Coordinator,
        &MemberAccess(ref campaign, client): &MemberAccess,
        round: u64,
        session: SessionId,
    ) -> Result<Self> {
        tracing::Span::current().record("round", round);
        let view = LiveRound::of(&coordinator.live, campaign.id).view(client).await?;
        let view = view
            .filter(|view| view.header.number == round && !campaign.state.has_ended())
            .ok_or_else(|| {
            Failure::new(Code::PhaseClosed, format!("round {round} is not open"))
        })?;
        let entry = view.assignment.as_ref().map(|assignment| assignment.entry);
        let entry = entry.filter(|entry| entry.session == session).ok_or_else(|| {
            let detail = format!("this session is not on the roster of round {round}");
            Failure::new(Code::NotCalled, detail)
        })?;
        Ok(Self {
            coordinator: coordinator.clone(),
            campaign: campaign.clone(),
            client,
            entry,
            view,
        })
    }

    /// As [`Self::find`], but returns `None` if the round has ended or has not drawn the session.
    pub(super) async fn find_if_drawn(
        coordinator: &Coordinator,
        access: &MemberAccess,
        round: u64,
        session: SessionId,
    ) -> Result<Option<Self>> {
        match Self::find(coordinator, access, round, session).await {
            Err(failure) if matches!(failure.0.code, Code::PhaseClosed | Code::NotCalled) => {
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    pub(super) fn live_round(&self) -> LiveRound<'_> {
        LiveRound::of(&self.coordinator.live, self.campaign.id)
    }

    /// Fails unless the round is waiting for this client's message in `phase`.
    pub(super) fn expect_called(&self, phase: Phase) -> Result<()> {
        let round = self.view.header.number;
        match self.view.header.phase {
            _ if self.view.awaited_in == Some(phase) => Ok(()),
            Some(open) if open <= phase => Err(Failure::new(
                Code::NotCalled,
                format!("round {round} is not asking this client for a {phase} message"),
            )),
            _ => Err(self.closed(phase)),
        }
    }

    /// The refusal of a message that is too late for its phase.
    pub(super) fn closed(&self, phase: Phase) -> Failure {
        let round = self.view.header.number;
        Failure::new(Code::PhaseClosed, format!("the {phase} phase of round {round} has closed"))
    }
}
