//! The clients that a phase closed without, and how to say so.

use std::collections::BTreeMap;
use std::time::Duration;

use keyfold_api::{ClientId, Phase, Time};

use super::{ClientSet, PhaseStatus, RoundState};

/// How many clients of each kind a void round's detail names.
const MAX_NAMED: usize = 5;

/// The clients that had not answered a phase when it closed.
pub(crate) struct MissingClients {
    pub phase: Phase,
    /// Still online, and silent at the deadline.
    pub late: ClientSet,
    /// Withdrawn, offline or restarted.
    gone: ClientSet,
    /// What the late clients did, as in "missed the upload timeout of 2s".
    pub lateness: String,
}

impl RoundState {
    /// Who has not answered, if the round's phase closes `now`.
    pub(crate) fn missing(&self, status: &PhaseStatus, now: Time) -> Option<MissingClients> {
        let silent = &(&self.called() - &status.answered) - &status.gone;
        let timeout = humantime::format_duration(Duration::from_millis(self.timeout_ms));
        let phase = self.phase()?;
        Some(MissingClients {
            phase,
            // The response phase can close before its deadline, and then nobody is late.
            late: if now >= self.deadline { silent } else { ClientSet::new() },
            gone: status.gone.clone(),
            lateness: match self.is_in_grace {
                true => format!("missed the grace period of {timeout} after the quorum's uploads"),
                false => format!("missed the {phase} timeout of {timeout}"),
            },
        })
    }
}

impl MissingClients {
    /// The clients whose names [`Self::describe`] needs.
    pub(crate) fn named(&self) -> Vec<ClientId> {
        self.late.iter().take(MAX_NAMED).chain(self.gone.iter().take(MAX_NAMED)).copied().collect()
    }

    /// Clauses to add to a void round's detail. A client without a name appears by its id.
    ///
    /// Peers read the detail too, so it never quotes the reasons that clients have given.
    pub(crate) fn describe(&self, names: &BTreeMap<ClientId, String>) -> String {
        let name = |id: &ClientId| names.get(id).cloned().unwrap_or_else(|| id.to_string());
        let clause = |(clients, what): (&ClientSet, &str)| {
            let listed = Vec::from_iter(clients.iter().take(MAX_NAMED).map(name)).join(", ");
            match clients.len().checked_sub(MAX_NAMED + 1) {
                _ if clients.is_empty() => String::new(),
                None => format!("; {listed} {what}"),
                Some(beyond) => format!("; {listed} and {} more {what}", beyond + 1),
            }
        };
        [(&self.late, &*self.lateness), (&self.gone, "dropped out")].map(clause).concat()
    }
}
