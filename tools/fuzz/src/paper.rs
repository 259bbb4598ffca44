//! The fuzz target for the parameters and messages of the paper's scheme.

use std::sync::LazyLock;

use keyfold_model::encoding::{Metrics, Update};
use keyfold_paper::rounds::{Member, Setup};

use crate::fixture::{FIXTURE, SECRET, rng};

/// The scheme's parameters, with a small prime p to keep each run short.
static SETUP: LazyLock<Setup> = LazyLock::new(|| {
    Setup::generate(128, (FIXTURE.layout.values(), 2), &SECRET, &mut rng(0)).unwrap()
});
static UPDATE: LazyLock<Update> = LazyLock::new(|| FIXTURE.update(&Metrics::new()));
static SEEDS: LazyLock<[Vec<u8>; 7]> = LazyLock::new(|| {
    let (id, (upload, member)) = (FIXTURE.round.id(), join(&SETUP, 0).unwrap());
    let answers = [member.answer(), join(&SETUP, 1).unwrap().1.answer()];
    let committee = SETUP.committee(id, &answers).unwrap();
    let seal = member.seal(&committee, &mut rng(2)).unwrap();
    let challenge = SETUP.challenge(id, std::slice::from_ref(&seal)).unwrap();
    let (answer, response) = (member.answer(), member.respond(&challenge).unwrap());
    [upload, seal, SETUP.to_bytes(), answer, committee, challenge, response]
});

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    SEEDS.to_vec()
}

fn join(setup: &Setup, client: usize) -> Option<(Vec<u8>, Member)> {
    Member::upload(setup, &FIXTURE.round, &UPDATE, &mut rng(client)).ok()
}

/// Passes a message to the party that receives its kind, which is its third byte.
pub(crate) fn receive(message: &[u8]) -> bool {
    let [upload, seal, ..] = &*SEEDS;
    let member = || join(&SETUP, 0).unwrap().1;
    let sum = || SETUP.sum(&SECRET, &FIXTURE.round, &FIXTURE.layout).unwrap();
    match message.get(2) {
        Some(b'P') => Setup::parse(message).is_ok_and(|setup| join(&setup, 0).is_some()),
        Some(b'U') => sum().add(message, seal).is_ok(),
        Some(b'K') => SETUP.committee(FIXTURE.round.id(), &[message.into()]).is_ok(),
        Some(b'D') => member().seal(message, &mut rng(2)).is_ok(),
        Some(b'S') => sum().add(upload, message).is_ok(),
        Some(b'C') => member().respond(message).is_ok(),
        _ => {
            let mut sum = sum();
            sum.add(upload, seal).unwrap();
            !matches!(sum.open([message].into_iter()), Err(keyfold_paper::Error::Message(_)))
        }
    }
}
