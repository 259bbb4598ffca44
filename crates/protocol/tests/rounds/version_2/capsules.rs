//! A server that tampers with the post-quantum half of the pads: the keys, capsules and tags.

use keyfold_protocol::client::Refusal;
use keyfold_protocol::{
    Challenge, Committee, Digest, HEADER_BYTES, KeyError, MessageError, RoundId, RoundKey, Seal,
    Version,
};
use libcrux_ml_kem::mlkem768;

use crate::play::{Script, Transcript};
use crate::stage::Stage;

/// Where the encapsulation key starts in an answer to the roll call.
const KEM_KEY: usize = HEADER_BYTES + 128;

/// An honest round of five clients, of which the first four hold the keys.
struct Round {
    stage: Stage,
    transcript: Transcript,
}

impl Round {
    fn new() -> Self {
        Self::of(Stage::small(5).in_version_2(&[]), 0)
    }

    fn of(stage: Stage, spares: u16) -> Self {
        Self { transcript: stage.play(&Script::full(5, 4, spares), |_| stage.model()), stage }
    }

    fn challenge(&self, holder: usize) -> Challenge {
        self.transcript.challenge(self.stage.id(), self.stage.keys[holder].identity())
    }

    /// The first holder's refusal of its challenge, once that has been altered so.
    fn respond(&self, alter: impl FnOnce(&mut Challenge)) -> Option<Refusal> {
        let (id, mut challenge) = (self.stage.id(), self.challenge(0));
        alter(&mut challenge);
        let sealed = self.stage.roll_call(0).1.seal(&self.transcript.committee.to_bytes(id));
        sealed.unwrap().1.unwrap().respond(&challenge.to_bytes(id)).err()
    }

    /// The first client's refusal of a committee of itself and the second, which answered so.
    fn seal(&self, second_answer: &[u8]) -> Option<Refusal> {
        let (own, answered) = self.stage.roll_call(0);
        let mut committee = Committee::new(Vec::new(), 0).to_bytes(self.stage.id());
        committee.extend([&own[HEADER_BYTES..], &second_answer[HEADER_BYTES..]].concat());
        answered.seal(&committee).err()
    }

    /// The second client's answer with this encapsulation key, and a signature on `digest`.
    fn answer(&self, kem_key: &[u8], signed_in: RoundId, digest: Option<Digest>) -> Vec<u8> {
        let key = self.stage.answer(1).0.key;
        let signed = RoundKey::sign(signed_in, &self.stage.keys[1], key, digest);
        [&signed.to_bytes(self.stage.id(), None), kem_key].concat()
    }

    fn kem_key(&self, client: usize) -> Vec<u8> {
        self.stage.roll_call(client).0.split_off(KEM_KEY)
    }

    fn bad_tag(&self, member: usize) -> Option<Refusal> {
        Some(MessageError::Tag(self.stage.keys[member].identity()).into())
    }

    fn bad_signature(&self, member: usize) -> Option<Refusal> {
        Some(KeyError::Signature(self.stage.keys[member].identity()).into())
    }
}

#[test]
fn a_holder_refuses_capsules_that_the_server_made_for_all_members_but_one() {
    let round = Round::new();
    assert_eq!(round.respond(|_| ()), None);
    let key = round.kem_key(0)[..].try_into().unwrap();
    let ciphertext = mlkem768::encapsulate(&key, [1; 32]).0.into();
    for victim in 0..5 {
        let refusal = round.respond(|challenge| {
            for member in (0..5).filter(|&member| member != victim) {
                challenge.capsules[member].ciphertext = ciphertext;
            }
        });
        assert_eq!(refusal, round.bad_tag(usize::from(victim == 0)));
    }
}

#[test]
fn one_wrong_bit_in_any_members_capsule_or_tag_stops_the_whole_response() {
    let round = Round::new();
    for member in 0..5 {
        for at in [0, 1087] {
            let refusal = round.respond(|it| it.capsules[member].ciphertext[at] ^= 1);
            assert_eq!(refusal, round.bad_tag(member));
        }
        for at in [0, 31] {
            assert_eq!(round.respond(|it| it.capsules[member].tag[at] ^= 1), round.bad_tag(member));
        }
    }
}

#[test]
fn a_capsule_is_refused_under_another_member_or_in_the_other_direction() {
    let round = Round::new();
    assert_eq!(round.respond(|it| it.capsules.swap(2, 4)), round.bad_tag(2));
    // Both directions have the same Diffie–Hellman secret.
    let reflected = round.challenge(1).capsules.remove(0);
    assert_eq!(round.respond(|it| it.capsules[1] = reflected), round.bad_tag(1));
}

#[test]
fn a_holder_refuses_another_holders_challenge() {
    let round = Round::new();
    assert_eq!(round.respond(|it| *it = round.challenge(1)), round.bad_tag(0));
    let one_entry = round.challenge(1).capsules.remove(3);
    assert_eq!(round.respond(|it| it.capsules[3] = one_entry), round.bad_tag(3));
}

#[test]
fn a_capsule_from_under_another_committee_or_round_is_refused() {
    let round = Round::new();
    let with_spare = Round::of(Stage::small(5).in_version_2(&[]), 1);
    for other in [with_spare, Round::of(round.stage.another_round(), 0)] {
        let capsule = other.challenge(0).capsules.remove(4);
        assert_eq!(round.respond(|it| it.capsules[4] = capsule), round.bad_tag(4));
    }
}

#[test]
fn an_encapsulation_key_that_the_server_swapped_is_refused() {
    let round = Round::new();
    let mut answer = round.stage.roll_call(1).0;
    assert_eq!(round.seal(&answer), None);
    answer[KEM_KEY..].copy_from_slice(&round.kem_key(2));
    assert_eq!(round.seal(&answer), round.bad_signature(1));

    let (id, sender) = (round.stage.id(), round.stage.keys[1].identity());
    let verdict = RoundKey::parse(id, &answer).unwrap().check(id, sender);
    assert_eq!(verdict, Err(KeyError::Signature(sender).into()));

    let mut committee = round.transcript.committee.clone();
    committee.kem_keys[0] = committee.kem_keys[3].clone();
    let own_swapped = round.stage.roll_call(0).1.seal(&committee.to_bytes(id));
    assert_eq!(own_swapped.err(), round.bad_signature(0));
}

#[test]
fn a_challenge_must_have_the_hash_that_each_member_signed() {
    let round = Round::new();
    for member in [0, 1, 4] {
        let refusal = round.respond(|it| it.members[member].kem_digest = Some(Digest([0; 32])));
        assert_eq!(refusal, round.bad_signature(member));
    }
}

#[test]
fn a_signature_in_the_manner_of_version_1_is_refused() {
    let round = Round::new();
    let (id, key) = (round.stage.id(), round.kem_key(1));
    let (old, digest) = (RoundId { version: Version::One, ..id }, Some(Digest::of(&key)));
    assert_eq!(round.seal(&round.answer(&key, id, digest)), None);
    for (signed_in, digest) in [(id, None), (old, digest), (old, None)] {
        assert_eq!(round.seal(&round.answer(&key, signed_in, digest)), round.bad_signature(1));
    }
}

#[test]
fn an_encapsulation_key_that_is_not_reduced_is_refused_although_it_is_signed() {
    let round = Round::new();
    let id = round.stage.id();
    // A key starts with 768 coefficients of 12 bits, which must be below 3329.
    for (at, shift) in [(0, 0), (1150, 4)] {
        for coefficient in [3328u16, 3329, 4095] {
            let mut key = round.kem_key(1);
            key[at..at + 2].copy_from_slice(&(coefficient << shift).to_le_bytes());
            // The other four bits belong to the next coefficient, and are now 0.
            let answer = round.answer(&key, id, Some(Digest::of(&key)));
            let error = || (coefficient > 3328).then_some(MessageError::EncapsulationKey);
            assert_eq!(RoundKey::parse(id, &answer).err(), error());
            assert_eq!(Committee::of_answers(id, &[&answer], 0).err(), error());
            assert_eq!(round.seal(&answer), error().map(Refusal::from));
        }
    }
}

#[test]
fn no_key_or_capsule_is_used_twice() {
    let round = Round::new();
    let next = Round::of(round.stage.another_round(), 0);
    assert_ne!(round.kem_key(0), next.kem_key(0));

    // A corrupt holder may sign another's encapsulation key as its own.
    let (id, key) = (round.stage.id(), round.kem_key(0));
    let (own, answered) = round.stage.roll_call(0);
    let answers = [own, round.answer(&key, id, Some(Digest::of(&key)))];
    let committee = Committee::of_answers(id, &answers, 0).unwrap();
    let (seal, _) = answered.seal(&committee.to_bytes(id)).unwrap();
    let capsules = Seal::capsules(2, &seal);
    assert_ne!(capsules[0][..1088], capsules[1][..1088]);
}
