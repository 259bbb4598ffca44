//! The fuzz target for the exact numbers of version 2.

use std::iter::zip;
use std::sync::LazyLock;

use keyfold_model::encoding::{Averager, Metrics};
use keyfold_model::numbers::{self, NamedValues, RealLimit, Values, Vector};

use crate::fixture::FIXTURE_2;
use crate::round::{averager, doubled};

static UPLOAD_SUMS: LazyLock<Vec<u64>> =
    LazyLock::new(|| doubled(&FIXTURE_2.update(&Metrics::new())).map(u64::from).collect());

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    // The metric's weight, value and count, and the scalar's weight and change.
    vec![[2i128, -1 << 40, 2, 2, -6].into_iter().flat_map(i128::to_le_bytes).collect()]
}

/// The sums of a `train` round's numbers, which a dishonest client can turn into any at all.
pub(crate) fn run(input: &[u8]) -> bool {
    let sums = Vec::from_iter(input.as_chunks().0.iter().map(|&sum| i128::from_le_bytes(sum)));
    sums.iter().copied().for_each(check_round_trip);
    let vectors = &FIXTURE_2.round.descriptor().vectors;
    numbers::decode(vectors, &sums, RealLimit::Train, 2).is_some_and(|values| {
        let averager = averager(&FIXTURE_2).sealed_sums(values);
        averager.absorb(&UPLOAD_SUMS).and_then(Averager::finish).is_ok()
    })
}

/// Reads `bits` as a site's values. The server must restore each one that the site sends.
fn check_round_trip(bits: i128) {
    let (real, scale) = (f64::from_bits(bits as u64), i32::from((bits >> 64) as i16) % 257);
    let vectors = [Vector::whole("whole", 1), Vector::real("real", 1, scale)];
    let values = [Values::Whole(vec![bits]), Values::Real(vec![real])];
    let named: NamedValues =
        zip(&vectors, values).map(|(it, values)| (it.name.clone(), values)).collect();
    for limit in [RealLimit::Sum, RealLimit::Train] {
        let sent = numbers::encode(&vectors, &named, limit, || 0.0).unwrap();
        let read = numbers::decode(&vectors, &sent.numbers, limit, 1).unwrap();
        assert!(sent.fits[0] == 0 || read["whole"] == named["whole"]);
        let error = (read["real"].real().unwrap()[0] - real).abs();
        assert!(sent.fits[1] == 0 || error <= 2f64.powi(-41 - scale));
    }
}
