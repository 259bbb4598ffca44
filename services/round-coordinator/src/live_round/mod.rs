//! The round in progress, as the live store holds it: its state, and what each client has sent.
//!
//! Every write is a compare-and-set. A message is recorded only if the round is still in the stage
//! that its sender saw, and the round moves on only if no message has arrived since the driver read
//! it. So every message that is accepted is counted.

mod client_side;
mod driver_side;

use std::fmt::{self, Display};

use keyfold_api::{CampaignId, ClientId, Opaque, Phase};
use keyfold_protocol::Digest;
use keyfold_store::blobs::Blob;
use keyfold_store::live::Value;
use keyfold_store::{Error, Live, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::client_side::ClientView;
pub(crate) use self::driver_side::{Announcement, RoundSnapshot, StoredNotice};
use crate::message_rules::MessageRules;
use crate::round::RosterEntry;

// The fields of the round's table. These names, and the renamed fields of the types below, stay
// as the first release stored them, because its replicas share the table during an upgrade.
const HEADER: &str = "head";
const STATE: &str = "round";
const DESCRIPTOR: &str = "descriptor";
const PEERS: &str = "peers";
const NOTICE: &str = "notice";
/// Names the message that arrived last, so that the driver can tell whether any is new.
const LATEST: &str = "latest";
/// Set while the tenant's quota keeps the next round from starting.
const OVER_QUOTA: &str = "over-quota";

// Each client has one field of each of these kinds, and one for each message that it has sent.
const ASSIGNMENT: &str = "place";
/// The phase that has called the client, until it answers.
const CALLED: &str = "called";
const WITHDRAWN: &str = "withdrawn";
/// Set by a key holder that has withdrawn because of a false tag in its challenge.
const FALSE_TAG: &str = "false-tag";

/// Access to one campaign's round in progress, in the live store.
pub(crate) struct LiveRound<'a> {
    live: &'a Live,
    campaign: CampaignId,
    table: String,
}

impl<'a> LiveRound<'a> {
    pub(crate) fn of(live: &'a Live, campaign: CampaignId) -> Self {
        Self { live, campaign, table: format!("{campaign}:round") }
    }
}

/// A small summary of the round, so that a client's request need not read the whole roster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RoundHeader {
    pub number: u64,
    /// The phase that is taking messages, if any.
    pub phase: Option<Phase>,
    #[serde(rename = "terms")]
    pub rules: MessageRules,
    /// Counts the round's stages, so that a compare-and-set can tell any two apart.
    step: u32,
}

/// The live store's record of one roster member: its entry, and its wrapped key to the model.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Assignment {
    #[serde(rename = "seat")]
    pub entry: RosterEntry,
    pub wrapped_key: Opaque,
}

/// A message or a notice as the round records it: the bytes if it is small, or else their blob.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum StoredMessage {
    Inline(Opaque),
    Stored(Blob),
}

impl StoredMessage {
    /// The longest response or personal notice that is kept in the live store itself.
    pub(crate) const MAX_INLINE_BYTES: usize = 64 << 10;

    pub(crate) fn digest(&self) -> Digest {
        match self {
            Self::Inline(bytes) => Digest::of(&bytes.0),
            Self::Stored(blob) => blob.digest,
        }
    }
}

/// The phase and part under which one request's message is recorded.
///
/// Only an upload has several parts. A client has answered a phase once its last part is in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MessageSlot {
    pub phase: Phase,
    pub part: u32,
    is_last: bool,
}

impl MessageSlot {
    pub(crate) fn new(rules: &MessageRules, phase: Phase, part: u32) -> Self {
        Self { phase, part, is_last: part + 1 == rules.parts_in(phase) }
    }

    /// The slot of the part that must arrive before this one.
    pub(crate) fn previous(self) -> Option<Self> {
        Some(Self { part: self.part.checked_sub(1)?, is_last: false, ..self })
    }
}

/// The slot's key in the live store. The last part's key is just the phase's name, so reading that
/// key shows who has finished the phase.
impl Display for MessageSlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_last { self.phase.fmt(f) } else { write!(f, "{}-{}", self.phase, self.part) }
    }
}

/// The error for a part of the round that the live store lost between two reads.
pub(crate) fn state_lost() -> Error {
    Error::corrupt("the round's live state has gone")
}

fn client_field(kind: impl Display, client: ClientId) -> String {
    format!("{kind}:{client}")
}

/// The field of a notice that one client gets in place of the common one, at one step of the round.
fn personal_notice(step: u32, client: ClientId) -> String {
    client_field(format_args!("{NOTICE}-{step}"), client)
}

fn parse<T: DeserializeOwned>(value: &Value) -> Result<Option<T>> {
    Ok(value.as_deref().map(serde_json::from_slice).transpose()?)
}
