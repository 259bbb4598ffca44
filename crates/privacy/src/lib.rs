//! The terms of differential privacy, and the accountant that relates them.
//!
//! In each attempt, a client samples its units, bounds each one's vector to length 1, and adds a
//! share of Gaussian noise to their sum. The [`Accountant`] says what ε that costs over a whole
//! campaign, and [`Terms`] are all that a client must agree to for that ε to hold.
//!
//! Nothing here does any I/O, or touches a secret.

mod accountant;
mod composition;
mod cost;
mod gaussian;
mod loss_distribution;
mod terms;

pub use accountant::{Accountant, OutOfRange};
pub use cost::Cost;
pub use terms::{Kind, Terms, TermsError, Unit};
