//! When the driver of a campaign should look at it again.

use std::time::Duration;

use chrono::Utc;
use keyfold_api::{CampaignId, ClientId, Phase, SessionId};
use keyfold_store::{Live, Result};

use crate::live_round::LiveRound;
use crate::online::OnlineSet;

/// How often to look if no signal comes. It bounds how late a client that has gone is noticed.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// About four times what a step spends on each member of the roster, so that a driver that has to
/// look at every message still leaves most of a core to the requests.
pub(super) const PAUSE_PER_MEMBER: Duration = Duration::from_micros(10);

/// At the next signal or tick.
pub(super) const LATER: NextStep = NextStep::within(TICK);

/// When a campaign's driver should take its next step.
pub(crate) enum NextStep {
    Now,
    /// At the next signal or tick, and after `delay` at the latest. It then waits for `pause`, so
    /// that one step takes in all the messages of that time.
    Within {
        pause: Duration,
        delay: Duration,
    },
    /// The same, but signals are ignored while the phase still awaits this client. Checking one
    /// client is cheap, where reading the whole round at each message would be quadratic.
    After(Straggler, Duration),
    /// Not until the campaign is started again.
    Never,
}

impl NextStep {
    pub(super) const fn within(delay: Duration) -> Self {
        Self::Within { pause: Duration::ZERO, delay }
    }
}

/// One client that a phase is still waiting for, so that it cannot close before its deadline.
#[derive(Clone, Copy)]
pub(crate) struct Straggler {
    pub client: ClientId,
    pub session: SessionId,
    pub phase: Phase,
}

impl Straggler {
    /// Whether the client is still online, and has still not answered.
    pub(super) async fn is_awaited(self, live: &Live, campaign: CampaignId) -> Result<bool> {
        let (round, online) = (LiveRound::of(live, campaign), OnlineSet::of(live, campaign));
        let clients = [self.client];
        let (view, sessions) =
            tokio::try_join!(round.view(self.client), online.sessions(&clients, Utc::now()))?;
        Ok(view.is_some_and(|view| view.awaited_in == Some(self.phase))
            && sessions == [Some(self.session)])
    }
}
