//! The flags for a client's policy.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use keyfold_config::PolicyOptions;
use keyfold_sdk::Policy;

/// The flags that fill in [`PolicyOptions`].
#[derive(Args)]
#[command(next_help_heading = "Policy")]
pub(super) struct PolicyFlags {
    /// Turn on every protection. It needs --pin, and the other options can only add to it
    #[arg(long)]
    strict: bool,
    /// Refuse every peer but those in this file
    #[arg(long, value_name = "FILE")]
    pin: Option<PathBuf>,
    /// Refuse a round whose sum may cover fewer clients
    #[arg(long, value_name = "N", default_value_t = Policy::DEFAULT_MIN_COHORT)]
    min_cohort: u32,
    /// Refuse a round that is built to withstand fewer colluding clients
    #[arg(long, value_name = "N", default_value_t = 0)]
    colluders: u32,
    /// Refuse a round in which clients have weights of their own
    #[arg(long)]
    equal_weights: bool,
    /// Refuse a round that clips any tensor's changes below this size
    #[arg(long, value_name = "SIZE", default_value_t = 0.0)]
    min_range: f64,
    /// Refuse a round with fewer bits for each value
    #[arg(long, value_name = "BITS", default_value_t = 0)]
    min_precision: u32,
    /// Refuse a round with fewer key holders
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_key_holders: u32,
    /// Refuse a round under an earlier version of the protocol
    #[arg(long, value_name = "VERSION", default_value_t = 1)]
    min_protocol: u32,
}

impl PolicyFlags {
    pub(super) fn policy(self) -> Result<Policy> {
        let options = PolicyOptions {
            strict: self.strict,
            pin: self.pin,
            min_cohort: self.min_cohort,
            colluders: self.colluders,
            equal_weights: self.equal_weights,
            min_range: self.min_range,
            min_precision: self.min_precision,
            min_key_holders: self.min_key_holders,
            min_protocol: self.min_protocol,
        };
        options.policy()
    }
}
