//! Fuzz targets for the descriptors and the messages of a round, in both versions.

use keyfold_model::encoding::{Averager, Metrics, Update};
use keyfold_model::{Optimiser, RunningStatistics, ServerModel};
use keyfold_protocol::server::{PartSum, UploadCheck};
use keyfold_protocol::{
    CheckedDescriptor, CheckedProbe, CheckedSum, Descriptor, Digest, ProbeDescriptor, RoundKind,
};

use crate::fixture::{FIXTURE, FIXTURE_2, RoundFixture, SUM, accept_sum, rng, site_values};
use crate::sealing;

pub(crate) fn descriptors() -> Vec<Vec<u8>> {
    let [one, two] = [&FIXTURE, &FIXTURE_2].map(|it| it.round.descriptor().to_bytes());
    let Descriptor { scheme, campaign, round, nonce, opening_key, roster, .. } =
        FIXTURE.round.descriptor().clone();
    let probe = ProbeDescriptor {
        scheme,
        kind: RoundKind::Probe,
        campaign,
        round,
        nonce,
        opening_key,
        roster,
    };
    vec![one, two, SUM.descriptor().to_bytes(), probe.to_bytes()]
}

pub(crate) fn descriptor(input: &[u8]) -> bool {
    if CheckedProbe::parse(input).is_ok() {
        let has_data = CheckedDescriptor::parse(input).is_ok() || CheckedSum::parse(input).is_ok();
        assert!(!has_data, "a probe's descriptor is also another kind's");
        return true;
    }
    let Ok(round) = CheckedDescriptor::parse(input) else {
        let accepted = accept_sum(0, input);
        return accepted.map(|it| it.contribute(Some(&site_values()), &mut rng(0))).is_ok();
    };
    assert!(CheckedSum::parse(input).is_err(), "the descriptor is of both kinds");
    let layout = round.layout(FIXTURE.model.schema());
    layout
        .map(|layout| assert!(round.parts(&layout).total_bytes() > layout.values() as u64))
        .is_ok()
}

pub(crate) fn messages() -> Vec<Vec<u8>> {
    let first = |it: &RoundFixture| [it.wrapped_key(0), it.encrypted_model(), it.mask(0).0.part(0)];
    [first(&FIXTURE), first(&FIXTURE_2)].into_iter().flatten().chain(sealing::messages()).collect()
}

/// Passes a message to the party that receives its kind, which is its third byte. The fourth
/// is its version.
pub(crate) fn receive(message: &[u8]) -> bool {
    let fixture = if message.get(3) == Some(&2) { &*FIXTURE_2 } else { &*FIXTURE };
    let (round, id) = (&fixture.round, fixture.round.id());
    match message.get(2) {
        Some(b'W') => fixture.open(0, message).is_ok(),
        Some(b'M') => fixture.opened(0).receive(message).is_ok(),
        Some(b'U') => {
            let bytes = round.parts(&fixture.layout).bytes(0);
            let mut check = UploadCheck::new(id, 0, bytes);
            let fed = message.chunks(1000).try_for_each(|chunk| check.update(chunk));
            let digest = fed.and_then(|()| check.finish());
            let accepted = digest.is_ok();
            let mut sum = PartSum::new(round, 0, bytes);
            let intact = sum.check(message, digest.unwrap_or(Digest([0; 32])));
            assert_eq!(intact.map(|part| sum.add(&[part])).is_ok(), accepted);
            accepted
        }
        _ => sealing::receive(message),
    }
}

pub(crate) fn sums() -> Vec<Vec<u8>> {
    let update = FIXTURE.update(&Metrics::from([("loss".into(), 0.5)]));
    vec![doubled(&update).flat_map(u32::to_le_bytes).collect()]
}

/// The unmasked sums of two clients that both send `update`.
pub(crate) fn doubled(update: &Update) -> impl Iterator<Item = u32> + use<> {
    let mut values = vec![0; update.layout().values()];
    update.fill(0, &vec![0; values.len()], &mut values);
    values.into_iter().map(|value| 2 * value)
}

/// Unmasked sums, which a dishonest client can turn into any numbers at all.
pub(crate) fn average(input: &[u8]) -> bool {
    let sums =
        Vec::from_iter(input.as_chunks().0.iter().map(|&sum| u32::from_le_bytes(sum).into()));
    if sums.len() != FIXTURE.layout.values() {
        return false;
    }
    averager(&FIXTURE).absorb(&sums).and_then(Averager::finish).is_ok()
}

pub(crate) fn averager(fixture: &RoundFixture) -> Averager {
    let optimiser = Optimiser::fedavg(RunningStatistics::default());
    let model = ServerModel::new(fixture.model.clone()).unwrap();
    Averager::new(fixture.layout.clone(), optimiser, model, &[1, 1]).unwrap()
}
