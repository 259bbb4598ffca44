//! The fuzz target for a private round's sums, which a dishonest client can turn into any at all.
//!
//! An input is a descriptor, a zero byte, the sum of every uploaded value as a u32, and the sealed sums.

use keyfold_model::encoding::Averager;
use keyfold_model::encoding::private::{Estimates, PrivateSum, SIZES};
use keyfold_model::numbers::{NamedValues, Vector};
use keyfold_model::{Optimiser, RunningStatistics, ServerModel};
use keyfold_privacy::Unit;
use keyfold_protocol::{CheckedDescriptor, CheckedSum};
use serde::Deserialize;
use serde_json::json;

use crate::fixture::FIXTURE_2;
use crate::private::{sum_descriptor, train_descriptor};

const WEIGHTS: [u32; 2] = [1, 1];

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let sums = [20i128, -7, 300].map(i128::to_le_bytes).concat();
    let seed = |text: Vec<u8>| [&text[..], &[0], &65_000u32.to_le_bytes(), &sums].concat();
    let both = |unit| [train_descriptor(unit).to_bytes(), sum_descriptor(unit).to_bytes()];
    [Unit::Record, Unit::Client].into_iter().flat_map(both).map(seed).collect()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |&byte| byte == 0);
    let (text, rest) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let Some((&uploaded, sealed)) = rest.split_first_chunk() else { return false };
    let sealed = Vec::from_iter(sealed.as_chunks().0.iter().map(|&sum| i128::from_le_bytes(sum)));
    match CheckedDescriptor::parse(text) {
        Ok(round) => average(&round, u32::from_le_bytes(uploaded), &sealed).is_some(),
        Err(_) => CheckedSum::parse(text).is_ok_and(|round| {
            let fields = round.descriptor();
            fields.privacy.and_then(|it| decode(&it, &fields.vectors, &sealed)).is_some()
        }),
    }
}

fn decode(privacy: &PrivateSum, vectors: &[Vector], sums: &[i128]) -> Option<NamedValues> {
    let values = privacy.decode(vectors, sums, WEIGHTS.len() as u32)?;
    assert!(values.values().flat_map(|it| it.real().unwrap()).all(|it| it.is_finite()));
    Some(values)
}

/// Publishes two rounds, so that the second starts from the estimates of the first.
fn average(round: &CheckedDescriptor, uploaded: u32, sealed: &[i128]) -> Option<()> {
    let fields = round.descriptor();
    let sealed = decode(&fields.privacy.as_ref()?.seal(), &fields.vectors, sealed)?;
    let layout = round.layout(FIXTURE_2.model.schema()).ok()?;
    // The layout ends with 64 zeros.
    let mut sums = vec![u64::from(uploaded); layout.values() - 64];
    sums.resize(layout.values(), 0);

    let mut estimates = Estimates::default();
    for _ in 0..2 {
        let optimiser = Optimiser::fedavg(RunningStatistics::default());
        let model = ServerModel::new(FIXTURE_2.model.clone()).unwrap();
        let averager = Averager::new(layout.clone(), optimiser, model, &WEIGHTS).unwrap();
        let averager = averager.estimates(estimates).sealed_sums(sealed.clone());
        let result = averager.absorb(&sums).ok()?.finish().unwrap();
        let figures = result.noisy.unwrap();
        let metrics = result.metrics.values().chain(figures.metric_noise.values());
        assert!(metrics.chain([&figures.units, &figures.clipped_share]).all(|it| it.is_finite()));
        // The catalog stores them as JSON, and clients must accept the clip that follows.
        estimates = Estimates::deserialize(json!(figures.estimates)).unwrap();
        assert!(SIZES.contains(&estimates.next_clip(0.5).unwrap()));
    }
    Some(())
}
