//! A client's policy options, and the SDK policy that they describe.

use std::path::PathBuf;

use anyhow::{Result, bail};
use keyfold_sdk::{Pins, Policy, Refusal};

/// The protections that a client demands of each round, as its user states them.
#[derive(Debug)]
pub struct PolicyOptions {
    /// Turns on every protection. It needs `pin`, and the other options can only add to it.
    pub strict: bool,
    /// A pin file, which lists the only peers that the client accepts.
    pub pin: Option<PathBuf>,
    /// The fewest clients that a sum may cover.
    pub min_cohort: u32,
    /// How many colluding clients a round must be built to withstand.
    pub colluders: u32,
    /// Refuses a round in which clients have weights of their own.
    pub equal_weights: bool,
    /// The smallest size at which a round may clip a tensor's changes.
    pub min_range: f64,
    /// The fewest bits that a round may use for each value.
    pub min_precision: u32,
    /// The fewest key holders that a round may have.
    pub min_key_holders: u32,
    /// The earliest version of the protocol that a round may use.
    pub min_protocol: u32,
}

impl PolicyOptions {
    /// Checks the options, reads the pin file, and builds the policy.
    pub fn policy(&self) -> Result<Policy> {
        if !(0.0..=2f64.powi(31)).contains(&self.min_range) {
            bail!("min_range must be from 0 to 2^31, not {}", self.min_range);
        }
        let pins = self.pin.as_ref().map(Pins::load).transpose()?;
        let policy = match (self.strict, pins) {
            (true, None) => bail!("strict needs pin: the file that lists each client's identity"),
            (true, Some(pins)) => Policy::strict(pins.identities())
                .min_cohort(self.min_cohort.max(Policy::DEFAULT_MIN_COHORT))
                .colluders(self.colluders.max(1))
                .min_range(self.min_range.max(Policy::STRICT_RANGE))
                .min_precision(self.min_precision.max(Policy::STRICT_PRECISION)),
            (false, pins) => pins
                .iter()
                .fold(Policy::default(), |policy, pins| policy.pin(pins.identities()))
                .min_cohort(self.min_cohort)
                .colluders(self.colluders)
                .equal_weights(self.equal_weights)
                .min_range(self.min_range)
                .min_precision(self.min_precision),
        };
        Ok(policy.min_key_holders(self.min_key_holders).min_protocol(self.min_protocol))
    }

    /// What to do about a refusal that an option caused. `spell` writes an option's name and a
    /// value as the user would type them.
    pub fn advice(refusal: &Refusal, spell: fn(&str, u32) -> String) -> Option<String> {
        let (option, value, term) = match *refusal {
            Refusal::Policy { term: "minimum cohort", offered, .. } => {
                ("min_cohort", offered, "min_cohort")
            }
            Refusal::Policy { term: "precision", offered, .. } => {
                ("min_precision", offered, "precision")
            }
            Refusal::Policy { term: "protocol version", offered, .. } => {
                ("min_protocol", offered, "protocol")
            }
            Refusal::Policy { offered, .. } => ("colluders", offered, "colluders"),
            Refusal::UnequalWeights => ("equal_weights", 0, "weighting"),
            Refusal::SmallRange { .. } => ("min_range", 0, "min_range"),
            Refusal::FewHolders { offered, .. } => ("min_key_holders", offered, "max_key_holders"),
            _ => return None,
        };
        Some(format!(
            "To accept the campaign, join with {}. Or ask the tenant for one with another `{term}`. \
             A strict client needs a strict campaign",
            spell(option, value)
        ))
    }
}
