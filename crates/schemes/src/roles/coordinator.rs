//! What the coordinator asks of a scheme.

use std::collections::BTreeMap;

use keyfold_api::Phase;
use keyfold_protocol::{Identity, MessageError, RoundId, SealShape};

use super::BoxError;
use crate::{QuestionInputs, RoundBasis, RoundInputs, RoundPlan};

/// All that the coordinator needs to know about the content of a round's messages.
pub trait CoordinatorRole {
    /// Fixes the terms of a new `train` round.
    fn plan(&self, inputs: RoundInputs<'_>) -> Result<RoundPlan, BoxError>;

    /// Fixes the terms of a new `sum` round. The tenant is shown the error.
    fn plan_sum(&self, _inputs: QuestionInputs<'_>) -> Result<RoundPlan, BoxError> {
        Err(super::NO_SUMS.into())
    }

    /// Fixes the terms of a new `probe` round for this many clients, if the scheme has such rounds.
    fn plan_probe(&self, _basis: RoundBasis<'_>, _roster: u32) -> Result<RoundPlan, BoxError> {
        Err("this scheme has no probes".into())
    }

    /// The limit on any message but an upload.
    fn max_message_bytes(&self) -> u64 {
        2 << 20
    }

    /// Checks the form of a message. An upload is checked as it streams in, and does not come here.
    fn check_message(
        &self,
        phase: PhaseContext,
        sender: Identity,
        message: &[u8],
    ) -> Result<(), MessageError>;

    /// The earlier phases from whose messages the notice for `phase` is made.
    fn notice_sources(&self, phase: Phase) -> &'static [Phase];

    /// Cuts a message of the phase `source` down to what notices need of it, to save memory.
    fn excerpt(&self, _phase: PhaseContext, _source: Phase, message: Vec<u8>) -> Vec<u8> {
        message
    }

    /// Makes the notice with which clients are called to seal or to respond.
    fn notice(&self, phase: PhaseContext, inputs: NoticeInputs<'_>) -> Result<Notice, BoxError>;
}

/// What the notice of a phase is made from.
#[allow(missing_debug_implementations, reason = "no seal may reach a log")]
pub struct NoticeInputs<'a> {
    /// The clients that the phase calls.
    pub called: Vec<Identity>,
    /// All of the key holders, in order.
    pub holders: Vec<Identity>,
    /// For each source phase, the messages of the key holders if the notice is for the seal, and
    /// those of the cohort if it is for the response. The senders are in the same order in each.
    pub messages: Vec<Vec<Vec<u8>>>,
    /// The campaign's public parameters, in a scheme that has any.
    pub parameters: Option<&'a [u8]>,
}

/// What the clients that a phase calls are told.
#[derive(Debug, Default)]
pub struct Notice {
    /// What each is told, unless it has an entry in `personal`.
    pub common: Vec<u8>,
    /// The notices that differ from client to client.
    pub personal: BTreeMap<Identity, Vec<u8>>,
}

impl From<Vec<u8>> for Notice {
    fn from(common: Vec<u8>) -> Self {
        Self { common, personal: BTreeMap::new() }
    }
}

/// The round and phase that a message or a notice belongs to.
#[derive(Clone, Copy, Debug)]
pub struct PhaseContext {
    /// The id in the header of each message.
    pub round: RoundId,
    /// The phase that is taking messages, or is about to.
    pub phase: Phase,
    /// What the round's seals hide.
    pub shape: SealShape,
    /// The number of key holders, if a seal's length depends on it. It is 0 until they are drawn.
    pub holders: u16,
    /// The committee's spares. It is 0 until the committee has been drawn.
    pub spares: u16,
}
