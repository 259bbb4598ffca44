//! What the messages of one round are checked against when they arrive.

use keyfold_api::{Phase, SchemeName};
use keyfold_protocol::server::UploadCheck;
use keyfold_protocol::{Parts, RoundId};
use keyfold_schemes::{PhaseContext, RoundPlan};
use serde::{Deserialize, Serialize};

/// The id and sizes that a round's messages must have.
///
/// Replicas compare these as stored bytes, so adding or removing a field would stall rounds during
/// an upgrade.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct MessageRules {
    pub id: RoundId,
    #[serde(default)]
    pub scheme: SchemeName,
    /// The lengths of an upload's parts.
    pub parts: Parts,
    /// The committee's spares, on which a seal's length depends. It is 0 until that is drawn.
    pub spares: u16,
}

impl MessageRules {
    pub(crate) fn new(plan: &RoundPlan, scheme: SchemeName) -> Self {
        Self { id: plan.round.id(), scheme, parts: plan.parts, spares: 0 }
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
        PhaseContext { round: self.id, phase, spares: self.spares }
    }
}
