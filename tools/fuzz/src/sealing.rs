//! The messages from the roll call on, in a `train` round of each version and in a `sum` round.

use std::sync::LazyLock;

use keyfold_protocol::client::{Answered, Holder};
use keyfold_protocol::server::SealSum;
use keyfold_protocol::{
    Capsule, Challenge, Committee, HEADER_BYTES, Response, RoundKey, Seal, SealTerms, ServerKey,
    Version,
};

use crate::fixture::{FIXTURE, FIXTURE_2, OPENING_SECRET, SUM, accept_sum, rng, site_values};

/// Leads one of the two clients through the roll call.
type RollCall = fn(usize) -> (Vec<u8>, Answered);

static ROUNDS: LazyLock<[SealedRound; 3]> = LazyLock::new(|| {
    [
        SealedRound::new(FIXTURE.round.seal_terms(), |client| FIXTURE.answer(client)),
        SealedRound::new(FIXTURE_2.round.seal_terms(), |client| FIXTURE_2.answer(client)),
        SealedRound::new(SUM.seal_terms(), |site| {
            let accepted = accept_sum(site, &SUM.descriptor().to_bytes()).unwrap();
            accepted.contribute(Some(&site_values()), &mut rng(site)).0.answer(&mut rng(site + 2))
        }),
    ]
});

/// The honest messages of one round, in which a fuzzed one takes the place of the first client's.
struct SealedRound {
    terms: &'static SealTerms,
    roll_call: RollCall,
    committee: Committee,
    keys: [RoundKey; 2],
    seals: [Vec<u8>; 2],
    responses: [Vec<u8>; 2],
}

pub(crate) fn messages() -> impl Iterator<Item = Vec<u8>> {
    ROUNDS.iter().flat_map(|round| {
        let (answer, committee) =
            ((round.roll_call)(0).0, round.committee.to_bytes(round.terms.round()));
        [answer, committee, round.seals[0].clone(), round.challenge(0), round.responses[0].clone()]
    })
}

/// Passes a message to its receiver in the round that it names, or else in the first.
pub(crate) fn receive(message: &[u8]) -> bool {
    let is_named =
        |it: &&SealedRound| message.get(4..HEADER_BYTES) == Some(&it.terms.round().hash[..]);
    let round = ROUNDS.iter().find(is_named).unwrap_or(&ROUNDS[0]);
    let (id, shape) = (round.terms.round(), round.terms.shape());
    match message.get(2) {
        Some(b'K') => {
            RoundKey::parse(id, message).is_ok_and(|key| key.check(id, key.identity).is_ok())
        }
        Some(b'D') => {
            Committee::parse(id, message).is_ok() && (round.roll_call)(0).1.seal(message).is_ok()
        }
        Some(b'S') => {
            match (0..3).find(|&spares| Seal::check(id, shape, 2, spares, message).is_ok()) {
                Some(0) => round.opens(message, &round.responses[0]),
                spares => spares.is_some(),
            }
        }
        Some(b'C') => {
            Challenge::parse(id, message).is_ok() && round.holder(0).respond(message).is_ok()
        }
        _ => Response::parse(id, shape, message).is_ok() && round.opens(&round.seals[0], message),
    }
}

impl SealedRound {
    fn new(terms: &'static SealTerms, roll_call: RollCall) -> Self {
        let (id, answers) = (terms.round(), [0, 1].map(|client| roll_call(client).0));
        let committee = Committee::of_answers(id, &answers, 0).unwrap();
        let keys = answers.map(|answer| RoundKey::parse(id, &answer).unwrap());
        let seals =
            [0, 1].map(|client| roll_call(client).1.seal(&committee.to_bytes(id)).unwrap().0);
        let round =
            Self { terms, roll_call, committee, keys, seals, responses: Default::default() };
        let respond = |client| round.holder(client).respond(&round.challenge(client)).unwrap();
        Self { responses: [0, 1].map(respond), ..round }
    }

    fn holder(&self, client: usize) -> Holder {
        let committee = self.committee.to_bytes(self.terms.round());
        (self.roll_call)(client).1.seal(&committee).unwrap().1.unwrap()
    }

    fn challenge(&self, holder: usize) -> Vec<u8> {
        let id = self.terms.round();
        if id.version == Version::One {
            return Challenge::new(self.keys.into()).to_bytes(id);
        }
        let place = self.committee.holders.iter().position(|it| *it == self.keys[holder]).unwrap();
        let capsule =
            |member: usize| Capsule::from_bytes(&Seal::capsules(2, &self.seals[member])[place]);
        Challenge::with_capsules([0, 1].map(|it| (self.keys[it], capsule(it))).into()).to_bytes(id)
    }

    /// Whether the sum passes the aggregator's checks. The aggregator must be able to read whatever
    /// the coordinator has accepted.
    fn opens(&self, seal: &[u8], response: &[u8]) -> bool {
        let opening_key = ServerKey::from_bytes(&OPENING_SECRET);
        let mut sum = SealSum::new(self.terms, &self.committee, &opening_key);
        sum.add(&self.keys[0], seal).unwrap();
        sum.add(&self.keys[1], &self.seals[1]).unwrap();
        let parse = |bytes| Response::parse(self.terms.round(), self.terms.shape(), bytes).unwrap();
        let responses = [parse(response), parse(&self.responses[1])];
        sum.finish(&self.keys.iter().map(|key| key.identity).zip(responses).collect()).is_ok()
    }
}
