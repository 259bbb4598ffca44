//! Works out from a participant's events when its update is in a published sum.

use keyfold_sdk::{Event, Phase};

/// The round of training that a client is in, and the last phase for which it made a message.
#[derive(Default)]
pub(crate) struct Progress(Option<(u64, Phase)>);

impl Progress {
    /// Takes the next event, and says whether it is the publication of a round with the update.
    pub(crate) fn is_counted_by(&mut self, event: &Event) -> bool {
        match (event, self.0) {
            // A `sum` round has the later phases too, but no upload.
            (&Event::Step { round, phase: Phase::Upload, .. }, _) => {
                self.0 = Some((round, Phase::Upload));
            }
            (&Event::Step { round, phase, .. }, Some((current, _))) if round == current => {
                self.0 = Some((round, phase));
            }
            // A seal that has been turned away does not count. After the seal, nothing undoes it.
            (Event::SatOut { .. }, Some((_, phase))) if phase != Phase::Response => self.0 = None,
            (Event::RoundOver { round, void, .. }, Some((current, phase))) => {
                self.0 = None;
                let has_sealed = matches!(phase, Phase::Seal | Phase::Response);
                return has_sealed && *round == current && void.is_none();
            }
            _ => {}
        }
        false
    }
}
