//! What a client refuses in a committee, and a key holder in a challenge.

use ed25519_dalek::{Verifier, VerifyingKey};
use keyfold_protocol::client::{Holder, Policy, Refusal};
use keyfold_protocol::{
    Challenge, ClientKeys, Committee, Identity, KeyError, MessageError, RoundKey, Signature,
};

use crate::stage::{Stage, low_order_keys};

/// The first client's refusal of a committee, which is sent in the order given.
fn seal(stage: &Stage, holders: &[RoundKey], spares: u16) -> Option<Refusal> {
    let committee = Committee { holders: holders.to_vec(), kem_keys: Vec::new(), spares };
    stage.answer(0).1.seal(&committee.to_bytes(stage.id())).err()
}

/// The first client, as one of two holders.
fn holder(stage: &Stage) -> Holder {
    let committee = Committee::new(stage.round_keys(2), 0).to_bytes(stage.id());
    stage.answer(0).1.seal(&committee).unwrap().1.unwrap()
}

fn respond(stage: &Stage, members: &[RoundKey]) -> Option<Refusal> {
    let challenge = Challenge { members: members.to_vec(), capsules: Vec::new() };
    holder(stage).respond(&challenge.to_bytes(stage.id())).err()
}

/// Holders and members must pass the same checks, so each list is tried as both.
#[track_caller]
fn assert_verdict(stage: &Stage, peers: &[RoundKey], expected: Option<Refusal>) {
    assert_eq!(seal(stage, peers, 0), expected, "as holders");
    assert_eq!(respond(stage, peers), expected, "as members");
}

/// A round of three, and their round keys.
fn three() -> (Stage, [RoundKey; 3]) {
    let stage = Stage::small(3);
    let keys = stage.round_keys(3).try_into().unwrap();
    (stage, keys)
}

/// A valid entry of a client that the server made up.
fn invented(stage: &Stage, number: usize) -> RoundKey {
    let keys = ClientKeys::generate(&mut stage.rng("invented", number));
    RoundKey::sign(stage.id(), &keys, stage.descriptor.model_key, None)
}

fn sorted(peers: impl IntoIterator<Item = RoundKey>) -> Vec<RoundKey> {
    Challenge::new(peers.into_iter().collect()).members
}

#[test]
fn there_must_be_from_two_holders_to_as_many_as_the_roster() {
    let (stage, keys) = three();
    let too_many = sorted(keys.into_iter().chain([invented(&stage, 0)]));
    assert_eq!(seal(&stage, &keys[..2], 0), None);
    assert_eq!(seal(&stage, &keys, 0), None);
    for holders in [&[], &keys[..1], &too_many] {
        let refusal = Refusal::Holders { holders: holders.len(), most: 3 };
        assert_eq!(seal(&stage, holders, 0), Some(refusal));
    }
}

#[test]
fn a_small_committee_cannot_weaken_a_large_minimum_cohort_under_a_policy_against_that() {
    let mut stage = Stage::small(6);
    (stage.descriptor.min_cohort, stage.descriptor.colluders) = (5, 1);
    stage.descriptor.equal_weights = true;
    let keys = stage.round_keys(6);
    assert_eq!(seal(&stage, &keys[..2], 0), None);

    let strict = Policy::strict(keys.iter().map(|key| key.identity));
    for policy in [Policy::default().min_key_holders(5), strict.clone(), strict.min_key_holders(2)]
    {
        stage.policy = policy;
        let refusal = Refusal::FewHolders { offered: 4, required: 5 };
        assert_eq!(seal(&stage, &keys[..4], 0), Some(refusal));
        assert_eq!(seal(&stage, &keys[..5], 0), None);
    }
}

#[test]
fn there_may_be_1024_holders_and_no_more_on_any_roster() {
    let mut stage = Stage::small(2);
    stage.descriptor.roster = 2000;
    let holders = sorted((0..1025).map(|number| invented(&stage, number)));
    assert_eq!(seal(&stage, &holders[1..], 0), None);
    assert_eq!(seal(&stage, &holders, 0), Some(Refusal::Holders { holders: 1025, most: 1024 }));
}

#[test]
fn the_holders_less_the_colluders_must_be_more_than_three_times_the_spares() {
    for (fewest, colluders, spares) in [(4, 0, 1), (7, 0, 2), (3, 2, 0), (6, 2, 1), (8, 1, 2)] {
        let mut stage = Stage::small(8);
        (stage.descriptor.colluders, stage.descriptor.min_cohort) = (colluders, colluders + 2);
        let keys = stage.round_keys(fewest);
        assert_eq!(seal(&stage, &keys, spares), None);
        let refusal = Refusal::Spares { holders: fewest - 1, spares, colluders };
        assert_eq!(seal(&stage, &keys[1..], spares), Some(refusal));
    }
}

#[test]
fn three_times_the_spares_does_not_wrap_around() {
    let (stage, keys) = three();
    // Three times this is 2 modulo 2^16.
    let refusal = Refusal::Spares { holders: 3, spares: 21_846, colluders: 0 };
    assert_eq!(seal(&stage, &keys, 21_846), Some(refusal));
}

#[test]
fn the_cohort_must_be_from_the_minimum_to_the_roster() {
    let mut stage = Stage::small(5);
    (stage.descriptor.min_cohort, stage.descriptor.roster) = (3, 4);
    let keys = stage.round_keys(5);
    for members in [3, 4] {
        assert_eq!(respond(&stage, &keys[..members]), None);
    }
    for members in [0, 1, 2, 5] {
        let refusal = Refusal::Cohort { members, least: 3, most: 4 };
        assert_eq!(respond(&stage, &keys[..members]), Some(refusal));
    }
}

#[test]
fn identities_must_be_distinct_and_in_order() {
    let (stage, [a, b, c]) = three();
    let b_again = RoundKey::sign(stage.id(), &stage.keys[1], c.key, None);
    assert_verdict(&stage, &[a, b, c], None);
    for peers in [[a, b, b], [a, b, b_again], [a, c, b]] {
        assert_verdict(&stage, &peers, Some(Refusal::NotDistinct(b.identity)));
    }
    for peers in [[a, a, b], [a, b, a]] {
        assert_verdict(&stage, &peers, Some(Refusal::NotDistinct(a.identity)));
    }
}

#[test]
fn a_round_key_that_the_server_swapped_is_refused_wherever_it_stands() {
    let (stage, keys) = three();
    for place in 0..3 {
        let mut peers = keys;
        peers[place].key = stage.descriptor.opening_key;
        assert_verdict(&stage, &peers, Some(KeyError::Signature(keys[place].identity).into()));
    }
}

#[test]
fn a_signature_from_another_round_or_signer_is_refused() {
    let (stage, [a, b, c]) = three();
    let replayed = stage.another_round().answer(2).0;
    let borrowed = RoundKey { identity: c.identity, ..b };
    for forged in [replayed, borrowed] {
        assert_verdict(&stage, &[a, b, forged], Some(KeyError::Signature(c.identity).into()));
    }
}

#[test]
fn an_identity_of_small_order_is_refused_although_lax_verification_accepts_it() {
    let (stage, [a, b, c]) = three();
    // With the neutral point as key and as R, and s = 0, the equation holds for any message.
    let identity = Identity(std::array::from_fn(|i| u8::from(i == 0)));
    let signature = Signature(std::array::from_fn(|i| u8::from(i == 0)));
    let lax = VerifyingKey::from_bytes(&identity.0).unwrap();
    assert!(lax.verify(b"anything", &signature.0.into()).is_ok());

    let peers = sorted([a, b, RoundKey { identity, key: c.key, kem_digest: None, signature }]);
    assert_verdict(&stage, &peers, Some(KeyError::Signature(identity).into()));
}

#[test]
fn a_round_key_of_low_order_is_refused_although_it_is_signed() {
    let (stage, [a, b, _]) = three();
    for key in low_order_keys() {
        let signed = RoundKey::sign(stage.id(), &stage.keys[2], key, None);
        assert_verdict(&stage, &[a, b, signed], Some(KeyError::LowOrder(key).into()));
    }
}

#[test]
fn no_seal_is_made_under_an_opening_key_of_low_order() {
    for key in low_order_keys() {
        let mut stage = Stage::small(2);
        stage.descriptor.opening_key = key;
        assert_eq!(seal(&stage, &stage.round_keys(2), 0), Some(KeyError::LowOrder(key).into()));
    }
}

#[test]
fn a_client_that_pins_refuses_anyone_else_and_need_not_list_itself() {
    let (mut stage, [a, b, c]) = three();
    let stranger = invented(&stage, 0);
    let with_stranger = sorted([a, b, stranger]);
    assert_verdict(&stage, &with_stranger, None);

    stage.policy = stage.policy.pin([b.identity, c.identity]);
    assert_verdict(&stage, &[a, b, c], None);
    assert_verdict(&stage, &with_stranger, Some(Refusal::NotPinned(stranger.identity)));
}

#[test]
fn an_empty_list_of_pins_admits_nobody() {
    let (mut stage, keys) = three();
    stage.policy = stage.policy.pin([]);
    assert_eq!(seal(&stage, &keys, 0), Some(Refusal::NotPinned(keys[1].identity)));
}

#[test]
fn a_client_refuses_the_round_key_of_another_process_with_its_identity() {
    let (stage, [_, b, c]) = three();
    let twin = RoundKey::sign(stage.id(), &stage.keys[0], stage.descriptor.model_key, None);
    assert_verdict(&stage, &[twin, b, c], Some(Refusal::ForeignKey));
}

#[test]
fn a_client_outside_the_committee_seals_and_keeps_no_secret() {
    let (stage, [_, b, c]) = three();
    let committee = Committee::new(vec![b, c], 0).to_bytes(stage.id());
    let holds = |client| stage.answer(client).1.seal(&committee).unwrap().1.is_some();
    assert_eq!([0, 1, 2].map(holds), [false, true, true]);
}

#[test]
fn a_holder_outside_the_cohort_does_not_respond() {
    let (stage, [a, b, c]) = three();
    assert_eq!(respond(&stage, &[a, c]), None);
    assert_eq!(respond(&stage, &[b, c]), Some(Refusal::LeftOut));
}

#[test]
fn a_committee_or_challenge_of_another_round_or_kind_is_refused() {
    let (stage, keys) = three();
    let committee = |id| Committee::new(keys.to_vec(), 0).to_bytes(id);
    let challenge = |id| Challenge::new(keys.to_vec()).to_bytes(id);
    let seal = |message: Vec<u8>| stage.answer(0).1.seal(&message).unwrap_err();
    let respond = |message: Vec<u8>| holder(&stage).respond(&message).unwrap_err();

    let other = stage.another_round().id();
    assert_eq!(seal(committee(other)), MessageError::Round.into());
    assert_eq!(respond(challenge(other)), MessageError::Round.into());
    assert_eq!(seal(challenge(stage.id())), MessageError::Kind("a committee").into());
    assert_eq!(respond(committee(stage.id())), MessageError::Kind("a challenge").into());
}
