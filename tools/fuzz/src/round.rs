//! Fuzz targets for the messages that the parties of a round send one another.

use std::sync::LazyLock;

use keyfold_model::encoding::{Averager, Layout, Metrics};
use keyfold_model::{Optimiser, RunningStatistics, ServerModel};
use keyfold_protocol::server::{PartSum, UploadCheck};
use keyfold_protocol::{Challenge, CheckedDescriptor, Committee, Digest, Response, RoundKey, Seal};

use crate::fixture::FIXTURE;

static COMMITTEE: LazyLock<Vec<u8>> = LazyLock::new(|| FIXTURE.committee());

pub(crate) fn descriptors() -> Vec<Vec<u8>> {
    vec![FIXTURE.round.descriptor().to_bytes()]
}

pub(crate) fn descriptor(input: &[u8]) -> bool {
    let Ok(round) = CheckedDescriptor::parse(input) else { return false };
    let layout = Layout::new(FIXTURE.model.schema(), round.descriptor().encoding.clone());
    layout
        .map(|layout| assert!(round.parts(&layout).total_bytes() > layout.values() as u64))
        .is_ok()
}

pub(crate) fn messages() -> Vec<Vec<u8>> {
    let upload = FIXTURE.mask(0).0.part(0);
    let (round_key, answered) = FIXTURE.answer(0);
    let (seal, holder) = answered.seal(&COMMITTEE).unwrap();
    let challenge = Challenge::new(FIXTURE.round_keys()).to_bytes(FIXTURE.round.id());
    let response = holder.unwrap().respond(&challenge).unwrap();
    let (wrapped_key, model) = (FIXTURE.wrapped_key(0), FIXTURE.encrypted_model());
    vec![wrapped_key, model, upload, round_key, COMMITTEE.clone(), seal, challenge, response]
}

/// Passes a message to the party that receives its kind, which is its third byte.
pub(crate) fn receive(message: &[u8]) -> bool {
    let (round, id) = (&FIXTURE.round, FIXTURE.round.id());
    match message.get(2) {
        Some(b'W') => FIXTURE.open(0, message).is_ok(),
        Some(b'M') => FIXTURE.opened(0).receive(message).is_ok(),
        Some(b'U') => {
            let bytes = round.parts(&FIXTURE.layout).bytes(0);
            let mut check = UploadCheck::new(id, 0, bytes);
            let fed = message.chunks(1000).try_for_each(|chunk| check.update(chunk));
            let digest = fed.and_then(|()| check.finish());
            let accepted = digest.is_ok();
            let mut sum = PartSum::new(round, 0, bytes);
            let intact = sum.check(message, digest.unwrap_or(Digest([0; 32])));
            assert_eq!(intact.map(|part| sum.add(&[part])).is_ok(), accepted);
            accepted
        }
        Some(b'K') => {
            RoundKey::parse(id, message).is_ok_and(|key| key.check(id, key.identity).is_ok())
        }
        Some(b'D') => {
            Committee::parse(id, message).is_ok() && FIXTURE.answer(0).1.seal(message).is_ok()
        }
        Some(b'S') => (0..3).any(|spares| {
            Seal::check(id, keyfold_protocol::SealShape::KEY, 2, spares, message).is_ok()
        }),
        Some(b'C') => {
            let holder = || FIXTURE.answer(0).1.seal(&COMMITTEE).unwrap().1.unwrap();
            Challenge::parse(id, message).is_ok() && holder().respond(message).is_ok()
        }
        _ => Response::parse(id, keyfold_protocol::SealShape::KEY, message).is_ok(),
    }
}

pub(crate) fn sums() -> Vec<Vec<u8>> {
    let update = FIXTURE.update(&Metrics::from([("loss".into(), 0.5)]));
    let mut values = vec![0; FIXTURE.layout.values()];
    update.fill(0, &vec![0; values.len()], &mut values);
    vec![values.iter().flat_map(|value| (2 * value).to_le_bytes()).collect()]
}

/// Unmasked sums, which a dishonest client can turn into any numbers at all.
pub(crate) fn average(input: &[u8]) -> bool {
    let sums =
        Vec::from_iter(input.as_chunks().0.iter().map(|&sum| u32::from_le_bytes(sum).into()));
    if sums.len() != FIXTURE.layout.values() {
        return false;
    }
    let (optimiser, master) =
        (Optimiser::fedavg(RunningStatistics::default()), FIXTURE.model.clone());
    let averager = Averager::new(
        FIXTURE.layout.clone(),
        optimiser,
        ServerModel::new(master).unwrap(),
        &[1, 1],
    );
    averager.unwrap().absorb(&sums).and_then(Averager::finish).is_ok()
}
