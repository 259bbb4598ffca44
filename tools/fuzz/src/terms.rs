//! The fuzz target for the accountant, which a client runs on the terms that a server states.

use keyfold_privacy::{Kind, Terms, Unit};

use crate::private::terms;

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let seed = |it: Terms| {
        // With an exponent in each number, one changed byte moves it by orders of magnitude.
        let Terms { epsilon, delta, attempts, rate, noise_multiplier, .. } = it;
        let kind = serde_json::json!(it.kind);
        format!(
            r#"{{"kind":{kind},"unit":"{}","epsilon":{epsilon:e},"delta":{delta:e},"attempts":{attempts},"rate":{rate:e},"noise_multiplier":{noise_multiplier:e},"min_cohort":5,"colluders":1}}"#,
            it.unit
        )
    };
    let sampled = Terms { rate: 0.01, attempts: 100, ..terms(Kind::Train, Unit::Record) };
    [terms(Kind::Sum, Unit::Client), sampled].map(|it| seed(it).into()).into()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Ok(terms) = serde_json::from_slice::<Terms>(input) else { return false };
    let Ok(accountant) = terms.check() else {
        assert!(terms.verify().is_err() && terms.cost(3).is_err());
        assert!(terms.epsilon_after(1).is_err());
        return false;
    };
    let [none, all] = [0, u32::MAX].map(|attempts| terms.epsilon_after(attempts).unwrap());
    assert_eq!(none, 0.0);
    assert_eq!(terms.verify().is_ok(), all <= terms.epsilon);
    let cost = terms.cost(terms.min_cohort).unwrap();
    for figure in [all, cost.site_noise, cost.excess, cost.epsilon_alone] {
        assert!(figure.is_finite() && figure >= 0.0, "ε = {all}, and {cost:?}");
    }
    // Clients must accept the noise that a server finds.
    let noise_multiplier = accountant.noise_multiplier(terms.epsilon).unwrap();
    Terms { noise_multiplier, ..terms }.verify().unwrap();
    true
}
