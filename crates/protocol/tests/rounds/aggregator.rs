//! The checks that make a round void rather than wrong.

use keyfold_model::encoding::{Inconsistent, RoundResult};
use keyfold_protocol::server::{PartSum, UnmaskError};
use keyfold_protocol::{Committee, MessageError, part_digest};

use crate::play::{Script, Transcript, values, written};
use crate::stage::{RANGE, Stage, vector};

const HEADER: usize = 36;
/// Where the counters and the zeros are, after a tensor of three values.
const COUNTERS: usize = 3;
const ZEROS: usize = COUNTERS + 64;

/// Three clients, in a single block with one lane of 26 bits.
fn honest_round() -> (Stage, Transcript) {
    let stage = Stage::new(&vector(&[0.0; 3]), &[1; 3], 24);
    assert_eq!(stage.round().packing().block_values(), 2048);
    let transcript = stage.play(&Script::full(3, 3, 0), |_| vector(&[RANGE, -RANGE, 0.0]));
    (stage, transcript)
}

/// Opens the honest round after one client has added these amounts to its values.
fn open_with(additions: &[(usize, i64)]) -> Result<RoundResult, Inconsistent> {
    let (stage, mut transcript) = honest_round();
    let block_bytes = stage.round().packing().block_bytes();
    let width = block_bytes / 256;
    let (block, digest) = transcript.cohort[0].upload[HEADER..].split_at_mut(block_bytes);

    for &(position, amount) in additions {
        let (row, stream) = (position / 32, position % 32);
        let place = |bit: usize| {
            let bit = row * width + bit;
            (8 * (32 * (bit / 64) + stream) + bit % 64 / 8, bit % 8)
        };
        let lane = || (width - 26..width).map(place).enumerate();
        let old: i64 = lane().map(|(i, (byte, bit))| i64::from(block[byte] >> bit & 1) << i).sum();
        for (i, (byte, bit)) in lane() {
            block[byte] ^= (((old ^ (old + amount)) >> i & 1) as u8) << bit;
        }
    }
    digest.copy_from_slice(&part_digest(block, 0).0);

    stage.aggregate(&transcript).map_err(|error| match error {
        UnmaskError::Inconsistent(inconsistent) => inconsistent,
        other => panic!("{other}"),
    })
}

fn add_to_first_residue(message: &mut [u8], amount: i32) {
    let residue = message[HEADER..].first_chunk_mut().unwrap();
    let sum = i32::from(u16::from_le_bytes(*residue)) + amount;
    *residue = (sum.rem_euclid(65_521) as u16).to_le_bytes();
}

#[test]
fn a_lane_may_reach_what_the_cohort_can_sum_to_and_no_more() {
    assert_eq!(values(&open_with(&[]).unwrap()), [RANGE, -RANGE, 0.0]);
    assert_eq!(open_with(&[(0, 1)]).unwrap_err(), Inconsistent::TooLarge);
    assert_eq!(open_with(&[(1, -1)]).unwrap_err(), Inconsistent::TooLarge);
}

#[test]
fn the_padding_must_sum_to_zero_up_to_the_end_of_the_block() {
    for position in [ZEROS, ZEROS + 63, ZEROS + 64, 2047] {
        assert_eq!(open_with(&[(position, 1)]).unwrap_err(), Inconsistent::Padding, "{position}");
    }
}

#[test]
fn the_counters_must_sum_to_the_size_of_the_cohort() {
    let (own, last) = (COUNTERS + 34, ZEROS - 1);
    for miscount in [(own, -1), (last, 1)] {
        assert_eq!(open_with(&[miscount]).unwrap_err(), Inconsistent::Counters("w".into()));
    }
    assert_eq!(open_with(&[(own, -1), (last, 1)]).unwrap().clipped["w"], 1);
}

#[test]
fn a_coefficient_of_the_key_sum_may_reach_ten_deviations_and_no_more() {
    let stage = Stage::small(2);
    let honest = stage.play(&Script::full(2, 2, 0), |_| stage.model());
    let passes = |&amount: &i32| {
        let mut transcript = honest.clone();
        add_to_first_residue(&mut transcript.cohort[0].seal, amount);
        let result = stage.key_sum(&transcript);
        assert!(matches!(result, Ok(_) | Err(UnmaskError::KeyTooLarge)));
        result.is_ok()
    };
    // The true coefficient is hidden, but the window around it is not: 10·√(32·2) is 80.
    let passed: Vec<_> = (-130..=130).filter(passes).collect();
    assert_eq!(passed, (passed[0]..=passed[0] + 2 * 80).collect::<Vec<_>>());
}

#[test]
fn a_seal_or_response_that_is_off_by_one_voids_the_round() {
    let (stage, honest) = honest_round();
    let (mut bad_seal, mut bad_response) = (honest.clone(), honest);
    add_to_first_residue(&mut bad_seal.cohort[1].seal, 1);
    add_to_first_residue(bad_response.responses.values_mut().next().unwrap(), 1);
    for transcript in [bad_seal, bad_response] {
        assert!(matches!(stage.aggregate(&transcript), Err(UnmaskError::Inconsistent(_))));
    }
}

#[test]
fn the_responses_open_no_cohort_but_the_one_challenged() {
    let (stage, honest) = honest_round();
    for cohort in [&[0][..], &[0, 1], &[0, 1, 1], &[0, 1, 2, 2]] {
        let members = cohort.iter().map(|&client| honest.cohort[client].clone()).collect();
        let result = stage.key_sum(&Transcript { cohort: members, ..honest.clone() });
        assert!(matches!(result, Err(UnmaskError::KeyTooLarge)), "{cohort:?}");
    }
}

#[test]
fn the_key_sum_opens_no_uploads_but_the_cohorts() {
    let (stage, honest) = honest_round();
    let other = stage.another_round();
    let mut relabelled = written(&other.mask(0, other.model()).unwrap().0);
    relabelled[..HEADER].copy_from_slice(&honest.cohort[0].upload[..HEADER]);

    for upload in [honest.cohort[1].upload.clone(), relabelled] {
        let mut transcript = honest.clone();
        transcript.cohort[0].upload = upload;
        assert!(matches!(stage.aggregate(&transcript), Err(UnmaskError::Inconsistent(_))));
    }
}

#[test]
fn a_seal_made_under_another_committee_cannot_be_opened() {
    let stage = Stage::small(5);
    let mut transcript = stage.play(&Script::full(5, 4, 1), |_| stage.model());
    assert!(stage.key_sum(&transcript).is_ok());

    // The same holders and a seal of the same length, but the client was told of no spare.
    let shown = Committee { spares: 0, ..transcript.committee.clone() };
    let (seal, _) = stage.answer(4).1.seal(&shown.to_bytes(stage.id())).unwrap();
    transcript.cohort[4].seal[..seal.len()].copy_from_slice(&seal);
    assert!(matches!(stage.key_sum(&transcript), Err(UnmaskError::KeyTooLarge)));
}

#[test]
fn a_sum_of_another_length_than_its_part_is_not_unmasked() {
    let (stage, transcript) = honest_round();
    let (round, expected) = (stage.round(), stage.parts().bytes(0));
    let actual = expected + round.packing().block_bytes() as u64;
    let unmasked = stage.unmasker(&transcript).unwrap().absorb(&PartSum::new(&round, 0, actual));
    let wrong_length = MessageError::Length { expected, actual };
    assert!(matches!(unmasked, Err(UnmaskError::Message(error)) if error == wrong_length));
}
