//! What the messages of one round are checked against when they arrive.

use keyfold_api::{Phase, SchemeName};
use keyfold_protocol::server::UploadCheck;
use keyfold_protocol::{Parts, RoundId, SealShape};
use keyfold_schemes::{PhaseContext, RoundPlan};
use serde::{Deserialize, Serialize};

use crate::round::Committee;

/// The id and sizes that a round's messages must have.
///
/// Replicas compare these as stored bytes, so a field that version 1's rounds gained or lost would
/// stall them during an upgrade.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct MessageRules {
    pub id: RoundId,
    #[serde(default)]
    pub scheme: SchemeName,
    /// The lengths of an upload's parts.
    pub parts: Parts,
    /// The committee's spares, on which a seal's length depends. It is 0 until that is drawn.
    pub spares: u16,
    /// The length of a seal's second part, which version 1 lacks.
    #[serde(default, skip_serializing_if = "is_zero")]
    numbers: u32,
    /// In version 2, the size of the committee once that is drawn.
    #[serde(default, skip_serializing_if = "is_zero")]
    holders: u32,
}

impl MessageRules {
    pub(crate) fn new(plan: &RoundPlan, scheme: SchemeName) -> Self {
        let numbers = plan.shape.numbers as u32;
        Self { id: plan.id, scheme, parts: plan.parts, spares: 0, numbers, holders: 0 }
    }

    /// The rules once the committee has been drawn.
    pub(crate) fn with_committee(self, committee: &Committee) -> Self {
        let holders = if self.numbers > 0 { committee.holders.len() as u32 } else { 0 };
        Self { spares: committee.spares, holders, ..self }
    }

    /// The phase in which members get the descriptor, and any model.
    pub(crate) fn first_phase(&self) -> Phase {
        if self.parts.count() > 0 { Phase::Upload } else { Phase::RollCall }
    }

    /// A check of one part of an upload, which is fed the bytes as they stream in.
    pub(crate) fn upload_check(&self, part: u32) -> UploadCheck {
        UploadCheck::new(self.id, part, self.parts.bytes(part))
    }

    /// How many requests carry the message of `phase`.
    pub(crate) fn parts_in(&self, phase: Phase) -> u32 {
        if phase == Phase::Upload { self.parts.count() } else { 1 }
    }

    pub(crate) fn context(&self, phase: Phase) -> PhaseContext {
        let has_key = self.first_phase() == Phase::Upload;
        let shape = SealShape { has_key, numbers: self.numbers as usize };
        PhaseContext {
            round: self.id,
            phase,
            shape,
            holders: self.holders as u16,
            spares: self.spares,
        }
    }
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}
