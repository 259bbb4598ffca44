//! The bytes of version 2, against what `scripts/vectors.py` computes from
//! `docs/reference/formats-2.md`.

use std::collections::BTreeMap;
use std::sync::Arc;

use keyfold_model::numbers::{NamedValues, Values};
use keyfold_protocol::client::{Client, Policy, Prepared};
use keyfold_protocol::server::{SealSum, SecretSum, UnmaskError};
use keyfold_protocol::{CheckedDescriptor, CheckedSum, Response, RoundKey, SealTerms, ServerKey};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::play::{Last, Present, Script, Transcript};
use crate::replay::{
    Replay, bytes, client_keys, encrypted_model, load, pin, replay_upload, text, wrapped_key,
};

/// Reads values, which the vectors give as text so that no JSON reader rounds them.
pub(super) fn named_values(values: &Value) -> Option<NamedValues> {
    fn parse<T: std::str::FromStr>(numbers: &Value) -> Option<Vec<T>> {
        numbers.as_array()?.iter().map(|it| text(it).parse().ok()).collect()
    }
    let vector = |(name, it): (&String, &Value)| {
        let values =
            parse(&it["whole"]).map(Values::Whole).or(parse(&it["real"]).map(Values::Real));
        (name.clone(), values.unwrap())
    };
    Some(values.as_object()?.iter().map(vector).collect())
}

/// Checks every message from the roll call on, and returns the sums that they open to.
pub(super) fn replay_seals(
    vector: &Value,
    terms: &SealTerms,
    mut prepare: impl FnMut(&Value) -> Prepared,
) -> Result<SecretSum, UnmaskError> {
    let (id, members) = (terms.round(), vector["members"].as_array().unwrap());
    assert_eq!(json!(id), vector["round_id"]);
    let present = members.iter().map(|member| {
        let mut rng = Replay::of(&member["secrets"], &["round_key", "kem_seed", "capsule_seed"]);
        let (answer, state) = prepare(member).answer(&mut rng);
        assert_eq!(pin(&answer), member["round_key"]);
        Present { weight: 1, upload: Vec::new(), answer, state }
    });
    // In reverse, so that the committee has to sort them.
    let holders = (0..members.len()).rev().filter(|&it| !members[it]["response"].is_null());
    let spares = u16::deserialize(&vector["spares"]).unwrap();
    let script =
        Script { last: vec![Last::Response; members.len()], holders: holders.collect(), spares };
    let mut transcript = Transcript::play(id, &script, present.enumerate().collect());
    assert_eq!(pin(&transcript.committee.to_bytes(id)), vector["committee"]);

    let opening_key =
        ServerKey::from_bytes(&bytes(&vector["secrets"]["opening_key"]).try_into().unwrap());
    let (committee, mut responses) = (transcript.committee.clone(), BTreeMap::new());
    let mut seals = SealSum::new(terms, &committee, &opening_key);
    // Likewise for the challenges.
    transcript.cohort.reverse();
    for (sent, member) in transcript.cohort.iter().rev().zip(members) {
        assert_eq!(pin(&sent.seal), member["seal"]);
        seals.add(&sent.round_key, &sent.seal)?;
        let RoundKey { identity, .. } = sent.round_key;
        if let Some(response) = transcript.responses.get(&identity) {
            assert_eq!(pin(&transcript.challenge(id, identity).to_bytes(id)), member["challenge"]);
            assert_eq!(pin(response), member["response"]);
            responses.insert(identity, Response::parse(id, terms.shape(), response)?);
        }
    }
    assert_eq!(responses.len(), script.holders.len());
    seals.finish(&responses)
}

fn replay_sum(vector: &Value) -> Result<NamedValues, UnmaskError> {
    let descriptor = text(&vector["descriptor"]).as_bytes();
    let round = CheckedSum::parse(descriptor).unwrap();
    let (id, terms) = (round.id(), round.descriptor());
    assert_eq!(json!(terms), serde_json::from_slice::<Value>(descriptor).unwrap());
    let model_message = terms.model.map(|model| encrypted_model(vector, id, model));

    replay_seals(vector, round.seal_terms(), |member| {
        let wrapped_key = terms.model.map(|model| wrapped_key(vector, member, id, model));
        let keys = Arc::new(client_keys(&member["secrets"]));
        let mut site = Client::new(keys, Policy::default(), terms.campaign);
        let offered = site.open_sum(descriptor, &wrapped_key.unwrap_or_default()).unwrap();
        let accepted = offered.accept(&terms.list.iter().copied().collect()).unwrap();
        accepted.receive(model_message.as_deref().unwrap_or_default()).unwrap();
        let mut rng = Replay::of(&member["secrets"], &["number_seed"]);
        accepted.contribute(named_values(&member["values"]).as_ref(), &mut rng).0
    })
    .map(|sum| sum.values)
}

#[test]
fn a_train_round_gives_the_pinned_messages_and_sums() {
    let vector = load("v2-train");
    let descriptor = text(&vector["descriptor"]).as_bytes();
    let round = CheckedDescriptor::parse(descriptor).unwrap();
    assert_eq!(json!(round.descriptor()), serde_json::from_slice::<Value>(descriptor).unwrap());
    let model_message = encrypted_model(&vector, round.id(), round.descriptor().model);
    let sums = replay_seals(&vector, round.seal_terms(), |member| {
        let mut rng = Replay::of(&member["secrets"], &["first_seed", "second_seed", "number_seed"]);
        replay_upload(&vector, member, &model_message, &mut rng)
    });
    assert_eq!(Some(sums.unwrap().values), named_values(&vector["sums"]));
}

#[test]
fn a_sum_round_gives_the_pinned_messages_and_sums() {
    let vector = load("v2-sum");
    assert_eq!(Some(replay_sum(&vector).unwrap()), named_values(&vector["sums"]));
}

#[test]
fn a_sum_round_with_a_value_too_large_gives_the_pinned_messages_and_is_void() {
    assert!(matches!(replay_sum(&load("v2-sum-void")), Err(UnmaskError::NotZero)));
}
