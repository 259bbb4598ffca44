//! A client's heartbeats, its polls for work, and the tasks that the coordinator gives it.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{CampaignState, Opaque, Peer, Phase, SessionId, Void, Wait};

/// A client's request to go online in a campaign, or to stay online.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Heartbeat {
    /// The client's weight in the mean, usually its number of examples.
    #[schema(minimum = 1)]
    pub weight: u64,
    /// Whether to replace any other session of this client. A process sets it on its first
    /// heartbeat only.
    #[serde(default)]
    pub take_over: bool,
}

/// The reply to a heartbeat.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Pulse {
    /// How long to wait before the next heartbeat.
    pub interval_ms: u64,
}

/// The query parameters of a client's long poll for its next task.
#[derive(Clone, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Poll {
    /// The round that the client is in, if any. The client is then told when that round ends, and
    /// gets no task of another round until it has.
    pub round: Option<u64>,
    /// How long to wait for a task.
    #[param(maximum = 60_000, default = 25_000)]
    pub wait_ms: Option<u64>,
    /// Keeps the client online with this weight while it waits, in place of heartbeats.
    #[param(minimum = 1)]
    pub weight: Option<u64>,
}

/// The query parameter with which a client says what it can do beyond its campaign's protocol.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Abilities {
    /// Whether the client takes part in `probe` rounds. Only such a client is drawn for one.
    #[serde(default)]
    #[param(required = false)]
    pub probes: bool,
}

/// The query parameter that says which of a client's sessions is making a request in a round.
#[derive(Clone, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Sender {
    /// The session that was drawn for the round.
    pub session: SessionId,
}

/// The query parameter that says why a client leaves a round.
#[derive(Clone, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct WithdrawalQuery {
    /// Whether it is a key holder whose challenge has a capsule that does not match its tag. A round
    /// that fails for that reason counts as an invalid sum, so the coordinator looks for the sender.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[param(required = false)]
    pub false_tag: bool,
}

/// The query parameters that say which part of an upload a message is.
#[derive(Clone, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PartQuery {
    /// Which part of an upload this is, counted from 0. Parts are sent in order.
    #[param(default = 0)]
    pub part: Option<u32>,
    /// Whether the part before may still be on its way. This one then waits for it, for up to 20
    /// seconds, so that the link need not be idle between the two.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[param(required = false)]
    pub ahead: bool,
}

/// The query parameter that asks for a client's next tasks in the reply to its message.
#[derive(Clone, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TasksQuery {
    /// The version of the format in which the reply may carry them, which is 1. Without it, or with
    /// a version that the server lacks, the reply is empty.
    pub tasks: Option<u32>,
    /// Whether the task `train` in that reply should have its `roster`. Only a client that pins its
    /// peers has a use for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[param(required = false)]
    pub roster: bool,
}

/// The version of [`TASKS_TYPE`]'s format.
pub const TASKS_VERSION: u32 = 1;

/// The media type of a reply that carries tasks, each as a line of JSON.
///
/// Only `round_over` can be followed by another task. After `train` or `sum`, the rest of the body is the
/// round's encrypted model if that is small, and otherwise empty.
pub const TASKS_TYPE: &str = "application/vnd.keyfold.tasks";

/// Whether a round still waits for one client's upload.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct UploadStatus {
    /// False once the upload is in, or once the round has gone on without it.
    pub is_awaited: bool,
}

/// What a client is to do next.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(tag = "task", rename_all = "snake_case")]
pub enum Task {
    /// There is nothing to do yet, so poll again.
    Wait {
        /// Between rounds, what keeps the next one from starting.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        waiting_for: Option<Wait>,
    },
    /// Fetch the round's model, train, and send an upload. In a `probe` round, upload zeros.
    Train {
        /// The round's number.
        round: u64,
        /// The round's terms as JSON. The hash of these exact bytes is the round's id.
        descriptor: Opaque,
        /// The client's weight in this round.
        weight: u32,
        /// The key that decrypts the round's model, encrypted for this client. It is empty only
        /// in a `probe` round.
        wrapped_key: Opaque,
        /// The clients that were drawn, so that a client can check them against its pinned peers
        /// before it trains. It is left out if there are more than 256.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        roster: Vec<Peer>,
        /// Whether the round may go on without its slowest clients. If so, watch the upload's
        /// status while training.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        has_quorum: bool,
    },
    /// Work out the answer to a request, and send the message of the roll call.
    Sum {
        /// The round's number.
        round: u64,
        /// The round's terms as JSON, with the request. The hash of these bytes is the round's id.
        descriptor: Opaque,
        /// The key that decrypts the round's model, encrypted for this site. It is empty if the
        /// request is about no model.
        wrapped_key: Opaque,
    },
    /// Send the message of a phase after the round's first.
    Send {
        /// The round's number.
        round: u64,
        /// The phase whose message is due.
        phase: Phase,
        /// What the client needs to make the message: the committee for a seal, the challenge for a
        /// response, and nothing for the roll call.
        notice: Opaque,
    },
    /// The round has ended, so forget its secrets.
    RoundOver {
        /// The round's number.
        round: u64,
        /// Why the round failed. Null if it was published.
        void: Option<Void>,
    },
    /// There will be no more rounds, unless the tenant resumes the campaign.
    CampaignOver {
        /// How the campaign ended.
        state: CampaignState,
    },
}
