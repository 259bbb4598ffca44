//! What a private campaign's terms cost in noise, and what is left of them without honest peers.

use serde::{Deserialize, Serialize};

use crate::{Terms, TermsError};

/// The figures by which people judge a private campaign's terms.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cost {
    /// The noise that a trusted curator would add, in multiples of one unit's bound.
    pub noise_multiplier: f64,
    /// The share of the noise that each site adds, in the same multiples.
    pub site_noise: f64,
    /// The number of sites that `excess` is for.
    pub sites: u32,
    /// How many times the curator's noise a sum over that many sites has.
    pub excess: f64,
    /// The ε that a site's own share gives, if every other site colludes or is invented.
    pub epsilon_alone: f64,
}

impl Terms {
    /// What these terms cost in rounds of this many sites.
    pub fn cost(&self, sites: u32) -> Result<Cost, TermsError> {
        Ok(Cost {
            noise_multiplier: self.noise_multiplier,
            site_noise: self.noise_share(),
            sites,
            excess: self.excess(sites as usize),
            epsilon_alone: self.check()?.epsilon_of(self.noise_share()),
        })
    }
}

/// A few sentences for people, without the last full stop.
impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { noise_multiplier, site_noise, sites, excess, epsilon_alone } = self;
        write!(
            f,
            "The noise multiplier is {noise_multiplier:.3}. Each site adds {site_noise:.3}, so a sum \
             over {sites} sites has {excess:.2} times a trusted curator's noise. If every other site \
             colludes, a site is left with ε = {epsilon_alone:.2}"
        )
    }
}
