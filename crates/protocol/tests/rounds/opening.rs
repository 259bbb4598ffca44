//! What a client refuses before it uploads. Each deviation stands beside the nearest honest case.

use std::io::{self, ErrorKind, Read, Write};

use keyfold_model::encoding::{EncodingError, Range, UpdateError};
use keyfold_model::file::FileError;
use keyfold_model::{Mismatch, Model, Tensor, Tied};
use keyfold_protocol::client::{Client, Policy, ReceiveError, Refusal};
use keyfold_protocol::{
    CheckedDescriptor, DescriptorError, Digest, KeyError, MessageError, ModelRef, SchemeId,
    ServerKey,
};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::stage::{CAMPAIGN, Stage, low_order_keys, vector};

const HEADER: usize = 36;
const CHUNK: usize = 65_536 + 16;

/// The first client's refusal of a round of five that was altered so.
fn refusal(alter: impl FnOnce(&mut Stage)) -> Option<Refusal> {
    let mut stage = Stage::small(5);
    alter(&mut stage);
    stage.open(0).err()
}

/// As [`refusal`], of the model.
fn model_refusal(alter: impl FnOnce(&mut Stage)) -> Option<Refusal> {
    let mut stage = Stage::small(5);
    alter(&mut stage);
    receive(&stage, &stage.encrypted_model()).err()
}

fn receive(stage: &Stage, message: &[u8]) -> Result<Model, Refusal> {
    match stage.open(0).unwrap().receive(message) {
        Ok(received) => Ok(received.model().clone()),
        Err(ReceiveError::Refused(refusal)) => Err(refusal),
        Err(ReceiveError::Io(error)) => panic!("{error}"),
    }
}

fn parse_altered(alter: impl FnOnce(&mut Value)) -> Result<CheckedDescriptor, DescriptorError> {
    let mut fields = json!(Stage::small(2).descriptor);
    alter(&mut fields);
    CheckedDescriptor::parse(fields.to_string().as_bytes())
}

/// A model of two whole chunks and a shorter one.
fn three_chunks() -> Stage {
    Stage::new(&vector(&(0..20_000).map(f64::from).collect::<Vec<_>>()), &[1, 1], 16)
}

#[test]
fn a_descriptor_must_be_json_with_every_field() {
    let stage = Stage::small(2);
    let refusal = stage.client(0).open(b"<html>", 1, &stage.wrapped_key(0)).unwrap_err();
    assert!(matches!(refusal, Refusal::Descriptor(DescriptorError::Malformed(_))));

    for field in json!(stage.descriptor).as_object().unwrap().keys() {
        let result = parse_altered(|fields| drop(fields.as_object_mut().unwrap().remove(field)));
        let names_it = |text: &str| text.starts_with(&format!("missing field `{field}`"));
        assert!(matches!(result, Err(DescriptorError::Malformed(text)) if names_it(&text)));
    }
}

#[test]
fn an_unknown_field_is_ignored_but_changes_the_round_id() {
    let plain = parse_altered(|_| ()).unwrap();
    let extended = parse_altered(|fields| fields["new"] = json!(1)).unwrap();
    assert_eq!(extended.descriptor(), plain.descriptor());
    assert_ne!(extended.id(), plain.id());
}

#[test]
fn a_range_must_be_from_2_to_the_minus_30_to_2_to_the_31() {
    let malformed = [-31, -30, 31, 32].map(|exponent| {
        let result = parse_altered(|fields| fields["encoding"]["ranges"]["w"] = json!(exponent));
        matches!(result, Err(DescriptorError::Malformed(_)))
    });
    assert_eq!(malformed, [true, false, false, true]);
}

#[test]
fn another_scheme_or_version_is_named_whatever_its_other_fields() {
    for (name, version) in [("keyfold", 0), ("keyfold", 3), ("paper", 1), ("paper", 2)] {
        let scheme = SchemeId { name: name.into(), version };
        let error = || DescriptorError::Scheme(scheme.clone());
        assert_eq!(refusal(|stage| stage.descriptor.scheme = scheme.clone()), Some(error().into()));
        let bare = parse_altered(|fields| *fields = json!({"scheme": scheme}));
        assert_eq!(bare.unwrap_err(), error());
    }
}

#[test]
fn colluders_cohort_and_roster_must_be_in_order() {
    let with = |(colluders, min_cohort, roster)| {
        refusal(|Stage { descriptor, policy, .. }| {
            *policy = Policy::default().min_cohort(0);
            (descriptor.colluders, descriptor.min_cohort) = (colluders, min_cohort);
            (descriptor.roster, descriptor.encoding.precision) = (roster, 8);
        })
    };
    for sizes in [(0, 2, 2), (3, 5, 5), (0, 2, 65_520)] {
        assert_eq!(with(sizes), None);
    }
    for sizes in [(0, 1, 2), (4, 5, 5), (3, 6, 5), (0, 2, 65_521), (u32::MAX, 2, 5)] {
        let (colluders, min_cohort, roster) = sizes;
        let error = DescriptorError::Sizes { colluders, min_cohort, roster };
        assert_eq!(with(sizes), Some(error.into()));
    }
}

#[test]
fn the_precision_must_be_from_8_to_24_and_fit_the_roster() {
    let with = |(precision, roster)| {
        refusal(|Stage { descriptor, .. }| {
            (descriptor.encoding.precision, descriptor.roster) = (precision, roster);
        })
    };
    for terms in [(8, 5), (24, 5), (16, 58_026)] {
        assert_eq!(with(terms), None);
    }
    for (precision, roster) in [(0, 5), (7, 5), (25, 5), (u32::MAX, 5), (16, 58_027)] {
        let error = DescriptorError::Precision { precision, roster };
        assert_eq!(with((precision, roster)), Some(error.into()));
    }
}

#[test]
fn the_round_must_be_of_the_clients_campaign() {
    let other = Uuid::from_u128(2);
    assert_eq!(refusal(|stage| stage.descriptor.campaign = CAMPAIGN), None);
    assert_eq!(refusal(|stage| stage.descriptor.campaign = other), Some(Refusal::Campaign(other)));
}

#[test]
fn the_minimum_cohort_must_meet_the_policy_which_by_default_is_three() {
    let with = |offered| {
        refusal(|stage| (stage.policy, stage.descriptor.min_cohort) = (Policy::default(), offered))
    };
    assert_eq!(with(3), None);
    assert_eq!(with(2), Some(Refusal::Policy { term: "minimum cohort", offered: 2, required: 3 }));
}

#[test]
fn the_number_of_colluders_must_meet_the_policy() {
    let with = |offered| {
        refusal(|stage| {
            stage.policy = Policy::default().colluders(2);
            (stage.descriptor.colluders, stage.descriptor.min_cohort) = (offered, 5);
        })
    };
    let term = "number of colluders";
    assert_eq!(with(2), None);
    assert_eq!(with(1), Some(Refusal::Policy { term, offered: 1, required: 2 }));
}

/// What a client that has declared `declared` says to rounds that give it each of `given` in turn.
fn weight_refusals<const N: usize>(declared: &[u32], given: [u32; N]) -> [Option<Refusal>; N] {
    let mut stage = Stage::new(&vector(&[0.0]), &[1, 1000], 16);
    let mut client = Client::new(stage.keys[0].clone(), stage.policy.clone(), CAMPAIGN);
    declared.iter().for_each(|&weight| client.declare(weight));
    given.map(|weight| {
        // The SDK declares its weight again after each round.
        client.declare(*declared.last().unwrap());
        stage = stage.another_round();
        client.open(&stage.descriptor.to_bytes(), weight, &stage.wrapped_key(0)).err()
    })
}

#[test]
fn an_old_weight_lapses_at_the_first_round_after_the_new_one_is_declared() {
    let lapsed = |weight| Some(Refusal::LapsedWeight(weight));
    assert_eq!(weight_refusals(&[1, 600], [600, 1, 600]), [None, lapsed(1), None]);
    assert_eq!(weight_refusals(&[1, 600], [1, 1, 600]), [None, lapsed(1), None]);
    assert_eq!(weight_refusals(&[1, 500, 600], [1, 500]), [lapsed(1), None]);
    assert_eq!(weight_refusals(&[1, 600], [7]), [Some(Refusal::UndeclaredWeight(7))]);
}

#[test]
fn the_weighting_every_range_and_the_precision_must_meet_the_policy() {
    let with = |policy: &Policy, (equal_weights, range, precision)| {
        let model =
            Model::from_iter(["a", "b"].map(|name| (name, Tensor::new(&[1], &[0.0]).unwrap())));
        let mut stage = Stage::new(&model, &[1; 3], precision);
        stage.policy = policy.clone();
        (stage.descriptor.min_cohort, stage.descriptor.colluders) = (3, 1);
        stage.descriptor.equal_weights = equal_weights;
        stage.descriptor.encoding.ranges.insert("b".into(), Range::holding(range).unwrap());
        stage.open(0).err()
    };
    let each = Policy::default().equal_weights(true).min_range(0.05).min_precision(16);
    for policy in [each, Policy::strict([])] {
        let [offered, required] = [1.0 / 32.0, 1.0 / 16.0].map(|it| Range::holding(it).unwrap());
        let few_bits = Refusal::Policy { term: "precision", offered: 15, required: 16 };
        assert_eq!(with(&policy, (true, 0.0625, 16)), None);
        assert_eq!(with(&policy, (false, 0.0625, 16)), Some(Refusal::UnequalWeights));
        assert_eq!(
            with(&policy, (true, 0.03, 16)),
            Some(Refusal::SmallRange { offered, required })
        );
        assert_eq!(with(&policy, (true, 0.0625, 15)), Some(few_bits));
    }
    assert_eq!(with(&Policy::default(), (false, 1e-9, 8)), None);
}

#[test]
fn equal_weights_must_all_be_one() {
    let given = |weight, max_weight| {
        let mut stage = Stage::new(&vector(&[0.0]), &[7, 7], 16);
        stage.descriptor.equal_weights = true;
        stage.descriptor.encoding.max_weight = max_weight;
        stage.client(0).open(&stage.descriptor.to_bytes(), weight, &stage.wrapped_key(0)).err()
    };
    assert_eq!(given(1, 1), None);
    assert_eq!(given(7, 1), Some(Refusal::UndeclaredWeight(7)));
    assert_eq!(given(1, 2), Some(Refusal::UndeclaredWeight(1)));
}

#[test]
fn the_weight_must_be_from_one_to_the_rounds_largest() {
    let given = |weight| {
        refusal(|stage| (stage.weights[0], stage.descriptor.encoding.max_weight) = (weight, 9))
    };
    assert_eq!([1, 9].map(given), [None, None]);
    for weight in [0, 10] {
        assert_eq!(given(weight), Some(Refusal::WeightAboveMax { weight, max_weight: 9 }));
    }
}

#[test]
fn a_client_joins_a_round_once() {
    let first = Stage::small(2);
    let mut client = first.client(0);
    let mut join =
        |stage: &Stage, key| client.open(&stage.descriptor.to_bytes(), 1, &stage.wrapped_key(key));

    // A key that does not unwrap leaves the round open to a second try.
    assert!(join(&first, 1).is_err());
    assert!(join(&first, 0).is_ok());
    assert!(join(&first.another_round(), 0).is_ok());
    assert_eq!(join(&first, 0).unwrap_err(), Refusal::Repeated);
}

#[test]
fn the_wrapped_key_must_be_for_this_member_and_round() {
    let stage = Stage::small(2);
    let given = |key: &[u8]| stage.client(0).open(&stage.descriptor.to_bytes(), 1, key).err();
    let (own, replayed) = (stage.wrapped_key(0), stage.another_round().wrapped_key(0));
    let relabelled = [&own[..HEADER], &replayed[HEADER..]].concat();

    assert_eq!(given(&own), None);
    assert_eq!(given(&stage.wrapped_key(1)), Some(MessageError::Forged.into()));
    assert_eq!(given(&replayed), Some(MessageError::Round.into()));
    assert_eq!(given(&relabelled), Some(MessageError::Forged.into()));
    let too_long = MessageError::Length { expected: 84, actual: 85 };
    assert_eq!(given(&[&own[..], &[0]].concat()), Some(too_long.into()));
}

#[test]
fn the_model_key_must_be_the_one_that_wrapped_and_not_of_low_order() {
    let with = |key| refusal(|stage| stage.descriptor.model_key = key);
    assert_eq!(with(ServerKey::from_bytes(&[9; 32]).public()), Some(MessageError::Forged.into()));
    for key in low_order_keys() {
        assert_eq!(with(key), Some(KeyError::LowOrder(key).into()));
    }
}

#[test]
fn the_model_must_match_its_digest() {
    assert_eq!(model_refusal(|_| ()), None);
    let other_value = model_refusal(|stage| *stage.file.last_mut().unwrap() ^= 1);
    assert_eq!(other_value, Some(Refusal::ModelDigest));
    assert_eq!(model_refusal(|stage| stage.file.fill(0)), Some(Refusal::ModelDigest));
    let cut = model_refusal(|stage| stage.descriptor.model.bytes -= 1);
    assert_eq!(cut, Some(Refusal::ModelDigest));
}

#[test]
fn a_model_that_matches_its_digest_must_still_be_safetensors() {
    let refusal = model_refusal(|stage| {
        stage.file = b"\x80\x02}q\0(X\x01\0\0\0wq\x01K\0u.".to_vec();
        let (bytes, digest) = (stage.file.len() as u64, Digest::of(&stage.file));
        stage.descriptor.model = ModelRef { version: 0, bytes, digest };
    });
    assert_eq!(refusal, Some(Refusal::Model(FileError::Pickle.to_string())));
}

#[test]
fn the_models_chunks_must_come_unaltered_in_order_and_with_nothing_after() {
    let stage = three_chunks();
    let message = stage.encrypted_model();
    let (header, body) = message.split_at(HEADER);
    let [a, b, c] = body.chunks(CHUNK).collect::<Vec<_>>()[..] else { unreachable!() };
    let given = |chunks: &[&[u8]]| receive(&stage, &[header, &chunks.concat()].concat());
    let replayed = stage.another_round().encrypted_model();
    let mut flipped = c.to_vec();
    flipped[0] ^= 1;

    assert_eq!(given(&[a, b, c]), Ok(stage.model()));
    let forgeries: [&[&[u8]]; 5] =
        [&[b, a, c], &[a, a, c], &[a, b, &flipped], &[a, b, c, &[0]], &[&replayed[HEADER..]]];
    for chunks in forgeries {
        assert_eq!(given(chunks), Err(MessageError::Forged.into()));
    }
    assert_eq!(receive(&stage, &replayed), Err(MessageError::Round.into()));
}

#[test]
fn a_model_that_breaks_off_is_not_used_and_can_be_fetched_again() {
    let stage = three_chunks();
    let (opened, message) = (stage.open(0).unwrap(), stage.encrypted_model());
    for len in [0, 20, HEADER, 100, HEADER + CHUNK, HEADER + 2 * CHUNK, message.len() - 1] {
        let error = opened.receive(&message[..len]).unwrap_err();
        let broke_off =
            matches!(&error, ReceiveError::Io(e) if e.kind() == ErrorKind::UnexpectedEof);
        assert!(broke_off, "{error:?} after {len} bytes");
    }
    assert_eq!(opened.receive(&message[..]).unwrap().model(), &stage.model());
}

/// A stream whose first use fails, and that is then empty or takes anything.
struct FailsOnce(bool);

impl FailsOnce {
    fn attempt(&mut self, bytes: usize) -> io::Result<usize> {
        if std::mem::replace(&mut self.0, true) {
            Ok(bytes)
        } else {
            Err(ErrorKind::TimedOut.into())
        }
    }
}

impl Read for FailsOnce {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.attempt(0)
    }
}

impl Write for FailsOnce {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn no_failure_to_read_or_write_a_model_is_passed_over() {
    let stage = three_chunks();
    let (key, file) = (|| stage.content_key(&stage.round()), &stage.file[..]);
    assert!(key().encrypt(&file[1..], io::sink()).is_err());
    assert!(key().encrypt(file, FailsOnce(false)).is_err());
    assert!(key().encrypt(file, &mut [0; HEADER + CHUNK][..]).is_err());

    let message = stage.encrypted_model();
    let interrupted = message[..100].chain(FailsOnce(false)).chain(&message[100..]);
    let error = stage.open(0).unwrap().receive(interrupted).unwrap_err();
    assert!(
        matches!(&error, ReceiveError::Io(it) if it.kind() == ErrorKind::TimedOut),
        "{error:?}"
    );
}

#[test]
fn a_model_that_ends_on_a_whole_chunk_has_no_empty_one_after_it() {
    let stage = Stage::new(&vector(&[1.0; 8183]), &[1, 1], 16);
    let message = stage.encrypted_model();
    assert_eq!((stage.file.len(), message.len()), (65_536, HEADER + CHUNK));
    assert_eq!(receive(&stage, &message), Ok(stage.model()));
}

#[test]
fn the_encoding_must_fit_the_model() {
    let missing = model_refusal(|stage| stage.descriptor.encoding.ranges.clear());
    assert_eq!(missing, Some(EncodingError::MissingRange("w".into()).into()));

    let extra = model_refusal(|stage| {
        stage.descriptor.encoding.ranges.insert("v".into(), Range::holding(1.0).unwrap());
    });
    assert_eq!(extra, Some(EncodingError::ExtraRange.into()));

    let tied = Tied(vec![vec!["w".into(), "v".into()]]);
    let unknown = model_refusal(|stage| stage.descriptor.encoding.tied = tied);
    assert_eq!(unknown, Some(EncodingError::Tied(Mismatch::UnknownTie("v".into())).into()));
}

#[test]
fn the_trained_model_must_have_the_tensors_that_were_sent() {
    let refusal = Stage::small(2).mask(0, Model::new()).unwrap_err();
    assert_eq!(refusal, UpdateError::Mismatch(Mismatch::Missing("w".into())).into());
}

#[test]
fn another_scheme_must_be_allowed_and_never_passes_for_pinned() {
    let mut stage = Stage::small(3);
    let own = stage.descriptor.scheme.clone();
    (stage.descriptor.scheme, stage.descriptor.min_cohort) = (SchemeId::named("other"), 3);
    let descriptor = stage.descriptor.to_bytes();
    let refusal = |policy: Policy, allowed: &SchemeId| {
        let mut client = Client::new(stage.keys[0].clone(), policy, CAMPAIGN);
        client.allow([allowed.clone()]);
        client.open(&descriptor, 1, &[]).unwrap_err()
    };
    let (scheme, pins) = (&stage.descriptor.scheme, [stage.keys[1].identity()]);
    assert_eq!(refusal(Policy::default(), &own), DescriptorError::Scheme(scheme.clone()).into());
    // It gets as far as its weight, which it has not declared.
    assert_eq!(refusal(Policy::default(), scheme), Refusal::UndeclaredWeight(1));
    assert_eq!(refusal(Policy::default().pin(pins), scheme), Refusal::CannotPin);

    let client = Client::new(stage.keys[0].clone(), Policy::default().pin(pins), CAMPAIGN);
    assert_eq!(client.policy().pinned(), Some(&pins.into()));
}
