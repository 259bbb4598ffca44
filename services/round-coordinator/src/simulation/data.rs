//! What the clients know, and the questions that they are asked about it.

use keyfold_api::NewQuestion;
use keyfold_model::Model;
use keyfold_model::encoding::Metrics;
use keyfold_model::numbers::{NamedValues, Values, Vector};
use keyfold_protocol::SumDescriptor;
use serde_json::Map;

/// Every client reports the first, and only those from [`FIRST_RARE_REPORTER`] on the second.
pub(super) const METRICS: [&str; 2] = ["loss", "rare"];
pub(super) const FIRST_RARE_REPORTER: usize = 2;
/// The clip of a private campaign, which is below the length of every change.
pub(super) const CLIP: f64 = 0.5;
/// So many numbers make a response too long for the live store.
const LONG: u32 = 4100;

pub(super) fn weight(slot: usize) -> u32 {
    slot as u32 + 1
}

/// Both metrics have this value, which differs by client and by round.
pub(super) fn metric(slot: usize, round: u64) -> f64 {
    (slot * slot) as f64 - 7.0 + round as f64 / 3.0
}

pub(super) fn metrics(slot: usize, round: u64) -> Metrics {
    let reported = if slot < FIRST_RARE_REPORTER { &METRICS[..1] } else { &METRICS };
    reported.iter().map(|&name| (name.into(), metric(slot, round))).collect()
}

/// Its factor is the round's number, so that no two rounds have the same totals.
pub(super) fn question(round: u64, is_long: bool) -> NewQuestion {
    let vectors = vec![
        Vector::whole("whole", if is_long { LONG } else { 2 }),
        Vector::real("real", 1, -4),
        Vector::whole("model", 1),
    ];
    NewQuestion::new(Map::from_iter([("factor".into(), round.into())]), vectors)
}

/// A site's answer. Its whole numbers have both signs, and more digits than a float has. It also
/// gives the bits of its own element of the model, or 0 if the round has none.
pub(super) fn answer(slot: usize, terms: &SumDescriptor, model: Option<&Model>) -> NamedValues {
    let factor = terms.request["factor"].as_i64().unwrap();
    let own = i128::from(factor) * (slot as i128 + 1);
    let whole = (0..terms.vectors[0].length).map(|at| own - (i128::from(at) << 90));
    let bits = model.map_or(0, |model| model.values::<f64>("w").unwrap()[slot].to_bits());
    NamedValues::from([
        ("whole".into(), Values::Whole(whole.collect())),
        ("real".into(), Values::Real(vec![own as f64 / -7.0])),
        ("model".into(), Values::Whole(vec![bits.into()])),
    ])
}

/// How many ways [`spoil`] knows.
pub(super) const SPOILS: u64 = 5;

/// Makes an answer one that cannot travel, or none at all.
pub(super) fn spoil(mut answer: NamedValues, way: u64) -> Option<NamedValues> {
    let (name, values) = match way {
        0 => ("real", Values::Real(vec![f64::NAN])),
        // These two are the least that are too large.
        1 => ("real", Values::Real(vec![16384.0])),
        2 => ("model", Values::Whole(vec![1 << 110])),
        3 => ("model", Values::Whole(vec![])),
        _ => return None,
    };
    answer.insert(name.into(), values);
    Some(answer)
}
