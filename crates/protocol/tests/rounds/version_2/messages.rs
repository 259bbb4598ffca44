//! What the decoders refuse in version 2.

use keyfold_protocol::{
    Challenge, Committee, HEADER_BYTES, MessageError, Response, RoundKey, Seal,
};

use super::{AFTER_KEY, P};
use crate::play::Script;
use crate::stage::Stage;

/// The numbers in the rounds here: one metric, and the zero.
const NUMBERS: usize = 4;

/// An honest round key, committee, seal, challenge and response, in a round with one spare.
fn messages(stage: &Stage) -> [Vec<u8>; 5] {
    let (id, mut transcript) = (stage.id(), stage.play(&Script::full(4, 4, 1), |_| stage.model()));
    let (holder, response) = transcript.responses.pop_first().unwrap();
    let (committee, challenge) = (&transcript.committee, transcript.challenge(id, holder));
    let seal = transcript.cohort[0].seal.clone();
    [stage.roll_call(0).0, committee.to_bytes(id), seal, challenge.to_bytes(id), response]
}

fn stage() -> Stage {
    Stage::small(4).in_version_2(&["loss"])
}

/// Passes a message to the decoder for its letter.
fn decode(stage: &Stage, message: &[u8]) -> Result<(), MessageError> {
    let (id, shape) = (stage.id(), stage.round().seal_terms().shape());
    match message[2] {
        b'K' => RoundKey::parse(id, message).map(drop),
        b'D' => Committee::parse(id, message).map(drop),
        b'S' => Seal::check(id, shape, 4, 1, message),
        b'C' => Challenge::parse(id, message).map(drop),
        _ => Response::parse(id, shape, message).map(drop),
    }
}

#[test]
fn each_message_has_its_stated_length_and_no_other() {
    let (stage, vector) = (stage(), 4096 + 16 * NUMBERS);
    let bodies = [1312, 2 + 4 * 1312, 2 * vector + 4 * 1120, 4 * 1280, vector];
    for (mut message, body) in messages(&stage).into_iter().zip(bodies) {
        let whole = HEADER_BYTES + body;
        assert_eq!((message.len(), decode(&stage, &message)), (whole, Ok(())));
        message.push(0);
        for len in [37, whole - 1, whole + 1] {
            let expected = match message[2] {
                b'D' | b'C' => MessageError::Ragged,
                _ => MessageError::Length { expected: whole as u64, actual: len as u64 },
            };
            assert_eq!(decode(&stage, &message[..len]), Err(expected));
        }
    }
}

#[test]
fn a_message_of_one_version_is_refused_in_a_round_of_the_other_under_any_header() {
    let (one, two) = (Stage::small(4), stage());
    for (from, version, to) in [(&one, 1, &two), (&two, 2, &one)] {
        for mut message in messages(from) {
            message[4..HEADER_BYTES].copy_from_slice(&to.id().hash);
            assert_eq!(decode(to, &message), Err(MessageError::Version(version)));
        }
    }
    for mut message in messages(&one) {
        message[3] = 2;
        message[4..HEADER_BYTES].copy_from_slice(&two.id().hash);
        let error = decode(&two, &message).unwrap_err();
        assert!(matches!(error, MessageError::Ragged | MessageError::Length { .. }), "{error}");
    }
}

#[test]
fn a_client_refuses_a_wrapped_key_that_is_marked_as_version_1() {
    let stage = stage();
    let mut wrapped_key = stage.wrapped_key(0);
    wrapped_key[3] = 1;
    let opened = stage.client(0).open(&stage.descriptor.to_bytes(), 1, &wrapped_key);
    assert_eq!(opened.err(), Some(MessageError::Version(1).into()));
}

#[test]
fn numbers_must_be_below_the_prime_and_so_must_residues() {
    let stage = stage();
    let [_, _, seal, _, response] = messages(&stage);
    let (last, parity) = (AFTER_KEY + 16 * (NUMBERS - 1), 4096 + 16 * NUMBERS);
    for (message, at) in
        [(&seal, AFTER_KEY), (&seal, last), (&seal, parity + last), (&response, last)]
    {
        let verdicts = [P - 1, P, u128::MAX].map(|number| {
            let mut message = message.clone();
            message[at..at + 16].copy_from_slice(&number.to_le_bytes());
            decode(&stage, &message).err()
        });
        assert_eq!(verdicts, [None, Some(MessageError::Residue), Some(MessageError::Residue)]);
    }
    for mut message in [seal, response] {
        message[AFTER_KEY - 2..AFTER_KEY].copy_from_slice(&65_521u16.to_le_bytes());
        assert_eq!(decode(&stage, &message), Err(MessageError::Residue));
    }
}
