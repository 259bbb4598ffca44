//! What a ledger holds, and the rules by which that changes. Nothing here touches a file.

use keyfold_api::CampaignId;
use keyfold_privacy::{Terms, Unit};
use serde::{Deserialize, Serialize};

const MAX_RESERVATIONS: usize = 1000;
/// Lets three reservations of 0.1 fit a budget of 0.3. The accountant's margin is far larger.
const ROUNDING: f64 = 1.0 + 1e-12;

/// The most that all campaigns together may cost one unit of a site's data.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Budget {
    /// What is protected. The site takes part only in campaigns with this unit.
    pub unit: Unit,
    /// The limit on the sum of the campaigns' ε.
    pub epsilon: f64,
    /// The limit on the sum of their δ.
    pub delta: f64,
}

/// A site's budget, and what each campaign has taken out of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statement {
    /// It is `None` for a site that only counts its attempts.
    pub budget: Option<Budget>,
    /// One for each private campaign that the site has joined, oldest first.
    pub reservations: Vec<Reservation>,
}

/// What a site has set aside for one campaign. It is never returned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reservation {
    /// The campaign's id.
    pub campaign: CampaignId,
    /// Its name, by the server's word.
    pub name: Option<String>,
    /// The URL of the deployment at which the site first joined it.
    pub server: String,
    /// Its terms, with the ε and δ that are reserved.
    pub terms: Terms,
    /// How many of its attempts the site has used.
    pub attempts_used: u32,
}

impl Budget {
    /// A budget of this much for each unit.
    pub fn new(unit: Unit, epsilon: f64, delta: f64) -> Self {
        Self { unit, epsilon, delta }
    }

    fn covers(&self, epsilon: f64, delta: f64) -> bool {
        epsilon <= self.epsilon * ROUNDING && delta <= self.delta * ROUNDING
    }
}

impl Reservation {
    /// The ε of the attempts that have been used. It runs the accountant, and so takes a moment.
    pub fn epsilon_spent(&self) -> f64 {
        self.terms.epsilon_after(self.attempts_used).unwrap_or(self.terms.epsilon)
    }
}

impl Statement {
    /// The sum of the reservations' ε, and that of their δ.
    ///
    /// They are simply added. A tighter rule would fail against a server that picks each campaign
    /// after it has seen the last.
    pub fn reserved(&self) -> (f64, f64) {
        let terms = self.reservations.iter().map(|it| it.terms);
        terms.fold((0.0, 0.0), |(epsilon, delta), it| (epsilon + it.epsilon, delta + it.delta))
    }

    pub(super) fn set_budget(&mut self, budget: Budget) -> Result<(), String> {
        let (Budget { unit, epsilon, delta, .. }, reserved) = (budget, self.reserved());
        if !(epsilon > 0.0 && epsilon.is_finite() && delta > 0.0 && delta < 1.0) {
            return Err("a budget needs an ε above 0, and a δ above 0 and below 1".into());
        }
        if let Some(other) = self.reservations.iter().find(|it| it.terms.unit != unit) {
            return Err(format!(
                "the unit must stay {}, since a campaign has reserved that",
                other.terms.unit
            ));
        }
        if !budget.covers(reserved.0, reserved.1) {
            return Err(format!(
                "campaigns have already reserved {}, so the budget cannot be less",
                pair(reserved)
            ));
        }
        self.budget = Some(budget);
        Ok(())
    }

    /// Reserves a campaign's terms, unless it has them already. Returns the attempts that it has used.
    pub(super) fn reserve(&mut self, new: Reservation) -> Result<u32, String> {
        let terms = new.terms;
        if let Some(old) = self.reservations.iter().find(|it| it.campaign == new.campaign) {
            let changed = "the campaign's terms of privacy are not those that this site reserved for it. \
                           They can never change, so do not trust its server";
            return (old.terms == terms).then_some(old.attempts_used).ok_or(changed.into());
        }
        if self.reservations.len() >= MAX_RESERVATIONS {
            return Err(format!("a ledger holds {MAX_RESERVATIONS} campaigns at most"));
        }
        if let Some(budget) = self.budget {
            let (epsilon, delta) = self.reserved();
            if terms.unit != budget.unit {
                return Err(format!(
                    "the campaign's unit is {}, and the budget's is {}",
                    terms.unit, budget.unit
                ));
            }
            if !budget.covers(epsilon + terms.epsilon, delta + terms.delta) {
                return Err(format!(
                    "the campaign needs {}, and only {} is left. See `keyfold budget show`, and ask the \
                     tenant for a campaign that needs less",
                    pair((terms.epsilon, terms.delta)),
                    pair(((budget.epsilon - epsilon).max(0.0), (budget.delta - delta).max(0.0))),
                ));
            }
        }
        self.reservations.push(new);
        Ok(0)
    }

    /// Uses one of a campaign's attempts. Returns how many are then left, or `None` if there was none.
    pub(super) fn use_attempt(&mut self, campaign: CampaignId) -> Option<u32> {
        let reservation = self.reservations.iter_mut().find(|it| it.campaign == campaign)?;
        let left =
            reservation.terms.attempts.checked_sub(reservation.attempts_used)?.checked_sub(1)?;
        reservation.attempts_used += 1;
        Some(left)
    }
}

fn pair((epsilon, delta): (f64, f64)) -> String {
    format!("ε = {epsilon:.3} and δ = {delta:.1e}")
}
