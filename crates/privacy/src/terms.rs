//! The terms of a private campaign, which a client reserves when it joins and holds each round to.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::accountant::check_noise;
use crate::{Accountant, OutOfRange};

/// What differential privacy protects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// One example, or one patient's examples taken together.
    Record,
    /// All of one client's data.
    Client,
}

/// The one kind of round that a private campaign has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// It trains a model.
    Train,
    /// It is a study or an evaluation.
    Sum,
}

/// All that the guarantee of a private campaign depends on. None of it changes between rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    /// The kind of all of its rounds.
    pub kind: Kind,
    /// What is protected.
    pub unit: Unit,
    /// With `delta`, what the whole campaign may cost one unit.
    pub epsilon: f64,
    /// The δ of (ε, δ)-differential privacy.
    pub delta: f64,
    /// The most rounds that one client attempts.
    pub attempts: u32,
    /// The chance that a unit is in a round's sample.
    pub rate: f64,
    /// z: every sum has noise of at least this many times the most by which one unit moves it.
    pub noise_multiplier: f64,
    /// The fewest clients whose sum may be unmasked.
    pub min_cohort: u32,
    /// c, the number of colluding clients to withstand.
    pub colluders: u32,
}

/// Why the terms of a private campaign are rejected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TermsError {
    /// A term is out of range.
    #[error(transparent)]
    Range(#[from] OutOfRange),
    /// They have a rate below 1 where no client samples.
    #[error("sample_rate must be 1, unless the campaign trains with the unit record")]
    Rate,
    /// Their minimum cohort does not leave two honest clients.
    #[error("the minimum cohort must be at least colluders + 2")]
    Cohort,
    /// The accountant finds a larger ε than they state.
    #[error("the noise is too small for the stated ε and δ")]
    TooLittleNoise,
}

impl Terms {
    /// Checks all but the noise against ε, which is slow. Returns the accountant for these terms.
    pub fn check(&self) -> Result<Accountant, TermsError> {
        Accountant::check_epsilon(self.epsilon)?;
        check_noise(self.noise_multiplier)?;
        let accountant = Accountant::new(self.rate, self.attempts, self.delta)?;
        if self.rate != 1.0 && (self.kind, self.unit) != (Kind::Train, Unit::Record) {
            return Err(TermsError::Rate);
        }
        if self.min_cohort.saturating_sub(self.colluders) < 2 {
            return Err(TermsError::Cohort);
        }
        Ok(accountant)
    }

    /// Checks everything, also that the noise is enough for ε and δ after all the attempts.
    pub fn verify(&self) -> Result<(), TermsError> {
        let is_enough = self.check()?.epsilon_of(self.noise_multiplier) <= self.epsilon;
        is_enough.then_some(()).ok_or(TermsError::TooLittleNoise)
    }

    /// h: how many shares of the noise in any sum an attacker does not know. A member knows its own.
    pub fn hidden_shares(&self) -> u32 {
        self.min_cohort.saturating_sub(self.colluders.max(1)).max(1)
    }

    /// σ: the standard deviation of one client's share of the noise.
    pub fn noise_share(&self) -> f64 {
        self.noise_multiplier / f64::from(self.hidden_shares()).sqrt()
    }

    /// The standard deviation of the noise in a sum over this many clients.
    pub fn noise_in_sum(&self, clients: usize) -> f64 {
        self.noise_share() * (clients as f64).sqrt()
    }

    /// How many times a trusted curator's noise a sum over this many clients has.
    pub fn excess(&self, clients: usize) -> f64 {
        self.noise_in_sum(clients) / self.noise_multiplier
    }

    /// The ε that a client has spent after this many of its attempts.
    pub fn epsilon_after(&self, attempts: u32) -> Result<f64, TermsError> {
        Ok(self.check()?.after(attempts).epsilon_of(self.noise_multiplier))
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Unit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_named = |unit: &Self| text.trim().eq_ignore_ascii_case(&unit.to_string());
        [Self::Record, Self::Client]
            .into_iter()
            .find(is_named)
            .ok_or("the unit must be record or client")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Gaussian mechanism needs a noise multiplier of 3.73 for ε = 1 and δ = 10⁻⁵.
    const TERMS: Terms = Terms {
        kind: Kind::Train,
        unit: Unit::Client,
        epsilon: 1.0,
        delta: 1e-5,
        attempts: 4,
        rate: 1.0,
        noise_multiplier: 7.48,
        min_cohort: 5,
        colluders: 0,
    };

    #[test]
    fn terms_that_claim_too_much_are_rejected() {
        assert_eq!(TERMS.verify(), Ok(()));
        // This is enough for δ itself, but not for 0.99 of it.
        let on_the_edge = Terms { noise_multiplier: 7.4625, ..TERMS };
        for (terms, error) in [
            (on_the_edge, TermsError::TooLittleNoise),
            (Terms { attempts: 5, ..TERMS }, TermsError::TooLittleNoise),
            (Terms { rate: 0.5, ..TERMS }, TermsError::Rate),
            (Terms { kind: Kind::Sum, unit: Unit::Record, rate: 0.5, ..TERMS }, TermsError::Rate),
            (Terms { colluders: 4, ..TERMS }, TermsError::Cohort),
        ] {
            assert_eq!(terms.verify(), Err(error));
        }
    }

    #[test]
    fn a_member_or_the_colluders_know_their_own_shares() {
        let shares = [0, 1, 2, 3].map(|colluders| Terms { colluders, ..TERMS }.hidden_shares());
        assert_eq!(shares, [4, 4, 3, 2]);
        assert_eq!((TERMS.noise_share(), TERMS.excess(16)), (3.74, 2.0));
    }

    #[test]
    fn epsilon_grows_with_the_attempts() {
        let spent = [0, 1, 2, 4].map(|attempts| TERMS.epsilon_after(attempts).unwrap());
        assert!(
            spent[0] == 0.0 && spent.is_sorted_by(|a, b| a < b) && spent[3] > 0.99,
            "{spent:?}"
        );
    }
}
