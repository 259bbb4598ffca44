//! Pooled figures of a model, from sums over the sites' test data.
//!
//! A mean of the sites' own figures is not the figure of their pooled rows. So each site only counts
//! ([`Request::tally`]), a `sum` round adds the counts up, and the figures follow from those totals
//! ([`Request::conclude`]). A [`Schedule`] says when a campaign asks, and what. A campaign with
//! differential privacy asks a [`PrivateRequest`] instead.
//!
//! Nothing here does any I/O.

mod figures;
mod noisy_roc;
mod private;
mod request;
mod roc;
mod scales;
mod schedule;
mod tally;
#[cfg(test)]
mod tests;

pub use figures::Conclusion;
pub use private::PrivateRequest;
pub use request::{InvalidRequest, Request};
pub use schedule::{Decision, Schedule};
pub use tally::{InvalidPredictions, Predictions};
