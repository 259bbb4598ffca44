//! A client's steps in a `probe` round, which the coordinator starts to find a broken client.
//!
//! The program hears nothing of a probe. It might take one that passes for a published round.

use std::sync::Arc;

use keyfold_api::{AbsenceReason, Opaque, RoundKind, Task};

use super::RoundLoop;
use crate::participant::exit::Exit;

impl RoundLoop<'_> {
    /// Takes part in a probe, and waits for its end.
    pub(super) async fn probe(&mut self, round: u64, descriptor: Opaque) -> Result<(), Exit> {
        tracing::info!(round, "sending zeros in a probe, since some client is spoiling sums");
        match self.send_zeros(round, descriptor).await {
            Ok(()) | Err(Exit::RoundOver) => {}
            Err(Exit::SatOut(reason, _)) => {
                let account = format!("it sat out the probe in round {round}: {reason}");
                tracing::warn!("{account}");
                self.session.report_absence(AbsenceReason::SatOut, &account).await;
            }
            Err(exit) => return Err(exit),
        }
        while !matches!(self.task(round).await?, Task::RoundOver { .. } | Task::CampaignOver { .. })
        {
            self.session.withdraw(round, self.found_false_tag).await?;
        }
        Ok(())
    }

    async fn send_zeros(&mut self, round: u64, descriptor: Opaque) -> Result<(), Exit> {
        drop(self.tasks.take_rest());
        let (upload, step) = keyfold_schemes::probe(&mut self.client, &descriptor.0)?;
        self.tasks = self.session.upload(round, &Arc::from(upload)).await?;
        let mut next = Some(step);
        for &phase in &RoundKind::Probe.phases()[1..] {
            let Some(step) = next else { break };
            let notice = self.await_notice(round, phase).await?;
            next = self.send_message(round, phase, step, notice).await?;
        }
        Ok(())
    }
}
