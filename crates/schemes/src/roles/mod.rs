//! The traits that every scheme implements, one for each role.

mod aggregator;
mod client;
mod coordinator;

use keyfold_api::Phase;
use keyfold_protocol::{CheckedDescriptor, SchemeId};

pub use self::aggregator::*;
pub use self::client::*;
pub use self::coordinator::*;

/// A failure that the caller can only log, such as a stored message that has been damaged.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// One version of one way to hide updates and to unmask their sum.
pub trait Scheme: ClientRole + CoordinatorRole + AggregatorRole + Sync {
    /// The name and version that its rounds' descriptors carry.
    fn id(&self) -> SchemeId;

    /// Whether it keeps updates private. If not, the operator and each client must opt in to it.
    fn hides_updates(&self) -> bool;

    /// Whether each campaign has public parameters, which an aggregator makes once and the other
    /// roles fetch.
    fn has_parameters(&self) -> bool {
        false
    }

    /// The kind of a round of this scheme.
    fn kind(&self, _round: &CheckedDescriptor) -> RoundKind {
        RoundKind::TRAIN
    }
}

/// What a round is for, as the phases in which clients send a message. A kind may leave out the
/// upload, and has the other phases in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundKind(pub &'static [Phase]);

impl RoundKind {
    /// Clients train the model, and the round publishes the next version.
    pub const TRAIN: Self = Self(&[Phase::Upload, Phase::RollCall, Phase::Seal, Phase::Response]);
}
