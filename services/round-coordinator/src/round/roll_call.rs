//! When the roll call closes, the key holders are drawn from those who answered.

use keyfold_schemes::CohortRules;
use rand::Rng;
use rand::seq::IteratorRandom;

use super::{ClientSet, Committee, PhaseOutcome, Stage, require_cohort};

pub(super) fn close(
    rules: CohortRules,
    colluders: u32,
    answered: ClientSet,
    rng: &mut impl Rng,
) -> PhaseOutcome {
    require_cohort(rules, &answered, "answered the roll call")?;
    let holders = rules.max_key_holders.min(answered.len() as u32);
    let spares = keyfold_protocol::spares(holders, colluders, rules.spares);
    let spares = rules.most_spares.map_or(spares, |most| spares.min(most));
    let holders = ClientSet::from_iter(answered.iter().copied().sample(rng, holders as usize));
    Ok(Stage::Seal { answered, committee: Committee { holders, spares } })
}
