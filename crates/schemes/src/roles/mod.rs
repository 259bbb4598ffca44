//! The traits that every scheme implements, one for each role.

mod aggregator;
mod client;
mod coordinator;

use keyfold_protocol::SchemeId;

pub use self::aggregator::*;
pub use self::client::*;
pub use self::coordinator::*;

/// A failure that the caller can only log, such as a stored message that has been damaged.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

const NO_SUMS: &str = "this scheme has no `sum` rounds";
const NO_PRIVACY: &str = "this scheme has no differential privacy";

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
}
