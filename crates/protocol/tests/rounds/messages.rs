//! What the decoders refuse, and the server's checks on keys and signatures.

use ed25519_dalek::{Signer, SigningKey};
use keyfold_protocol::{
    Challenge, Committee, Identity, KeyError, MessageError, Registration, Response, RoundId,
    RoundKey, Seal, SealShape, ServerKey, Signature,
};

use crate::play::Script;
use crate::stage::{MODEL_SECRET, Stage, low_order_keys};

/// Parses a message, and writes it again.
type Decoder = fn(RoundId, &[u8]) -> Result<Vec<u8>, MessageError>;
/// The name, the decoder and an honest instance of a short message.
type Example = (&'static str, Decoder, Vec<u8>);

const SEAL: Decoder =
    |id, bytes| Seal::check(id, SealShape::KEY, 4, 1, bytes).map(|()| bytes.into());
const RESPONSE: Decoder = |id, bytes| Ok(Response::parse(id, SealShape::KEY, bytes)?.to_bytes(id));

fn messages() -> (RoundId, [Example; 5]) {
    let stage = Stage::small(4);
    let (id, mut transcript) = (stage.id(), stage.play(&Script::full(4, 4, 1), |_| stage.model()));
    let (member, committee) = (transcript.cohort.remove(0), transcript.committee);
    let messages: [Example; 5] = [
        ("a seal", SEAL, member.seal),
        ("a response", RESPONSE, transcript.responses.pop_first().unwrap().1),
        (
            "a round key",
            |id, bytes| Ok(RoundKey::parse(id, bytes)?.to_bytes(id, None)),
            member.round_key.to_bytes(id, None),
        ),
        (
            "a committee",
            |id, bytes| Ok(Committee::parse(id, bytes)?.to_bytes(id)),
            committee.to_bytes(id),
        ),
        (
            "a challenge",
            |id, bytes| Ok(Challenge::parse(id, bytes)?.to_bytes(id)),
            Challenge::new(committee.holders).to_bytes(id),
        ),
    ];
    (id, messages)
}

#[test]
fn a_decoder_reads_its_own_kind_and_no_other() {
    let (id, messages) = messages();
    for (name, decode, _) in &messages {
        for (kind, _, message) in &messages {
            let expected =
                if kind == name { Ok(message.clone()) } else { Err(MessageError::Kind(name)) };
            assert!(decode(id, message) == expected, "{kind} read as {name}");
        }
    }
}

#[test]
fn every_byte_of_a_header_is_checked() {
    let (id, messages) = messages();
    for (name, decode, message) in messages {
        for byte in 0..36 {
            let mut altered = message.clone();
            altered[byte] ^= 3;
            let expected = match byte {
                0..3 => MessageError::Kind(name),
                3 => MessageError::Version(2),
                _ => MessageError::Round,
            };
            assert_eq!(decode(id, &altered), Err(expected));
            assert_eq!(decode(id, &message[..byte]), Err(MessageError::Kind(name)));
        }
    }
}

#[test]
fn a_byte_too_many_or_too_few_is_refused() {
    let (id, messages) = messages();
    for (name, decode, mut message) in messages {
        let whole = message.len();
        message.push(0);
        for len in [37, whole - 1, whole + 1] {
            let expected = match name {
                "a committee" | "a challenge" => MessageError::Ragged,
                _ => MessageError::Length { expected: whole as u64, actual: len as u64 },
            };
            assert_eq!(decode(id, &message[..len]), Err(expected), "{name}");
        }
    }
}

#[test]
fn a_seal_must_have_a_parity_for_each_spare() {
    let (id, [(_, _, seal), ..]) = messages();
    for (spares, expected) in [(0, 36 + 4096), (2, 36 + 3 * 4096)] {
        let error = MessageError::Length { expected, actual: 36 + 2 * 4096 };
        assert_eq!(Seal::check(id, SealShape::KEY, 4, spares, &seal), Err(error));
    }
}

#[test]
fn residues_must_be_below_65521() {
    let (id, [seal, response, ..]) = messages();
    for (name, decode, message) in [seal, response] {
        for at in [36, 36 + 4094, message.len() - 2] {
            let verdicts = [65_520, 65_521, u16::MAX].map(|residue| {
                let mut message = message.clone();
                message[at..at + 2].copy_from_slice(&residue.to_le_bytes());
                decode(id, &message).err()
            });
            let expected = [None, Some(MessageError::Residue), Some(MessageError::Residue)];
            assert_eq!(verdicts, expected, "byte {at} of {name}");
        }
    }
}

#[test]
fn the_coordinator_takes_a_round_key_only_from_its_signer_in_its_round() {
    let stage = Stage::small(2);
    let [own, other] = stage.round_keys(2)[..] else { unreachable!() };
    let forged = Err(KeyError::Signature(own.identity).into());

    assert_eq!(own.check(stage.id(), own.identity), Ok(()));
    assert_eq!(own.check(stage.id(), other.identity), Err(MessageError::Sender));
    assert_eq!(own.check(stage.another_round().id(), own.identity), forged);
    assert_eq!(RoundKey { key: other.key, ..own }.check(stage.id(), own.identity), forged);
}

#[test]
fn the_coordinator_uses_no_key_of_low_order() {
    let stage = Stage::small(2);
    let (identity, model_key) = (stage.keys[0].identity(), ServerKey::from_bytes(&MODEL_SECRET));
    for key in low_order_keys() {
        let signed = RoundKey::sign(stage.id(), &stage.keys[0], key, None);
        assert_eq!(signed.check(stage.id(), identity), Err(KeyError::LowOrder(key).into()));
        let wrapped = stage.content_key(&stage.round()).wrap(&model_key, identity, key);
        assert_eq!(wrapped, Err(KeyError::LowOrder(key)));
    }
}

#[test]
fn a_registration_holds_for_its_own_keys_and_invitation() {
    let stage = Stage::small(2);
    let [own, other] = [0, 1].map(|client| stage.keys[client].register("invitation"));
    let forged = Err(KeyError::Signature(own.identity));

    assert_eq!(own.verify("invitation"), Ok(()));
    assert_eq!(own.verify("another invitation"), forged);
    let swapped = Registration { exchange_key: other.exchange_key, ..own };
    assert_eq!(swapped.verify("invitation"), forged);
}

#[test]
fn a_registration_of_a_low_order_key_is_refused_although_it_is_signed() {
    let signer = SigningKey::from_bytes(&[1; 32]);
    let identity = Identity(signer.verifying_key().to_bytes());
    for exchange_key in low_order_keys() {
        let invitation = blake3::hash(b"invitation");
        let signed =
            [b"keyfold/1/enrol\0", &identity.0[..], &exchange_key.0, invitation.as_bytes()];
        let signature = Signature(signer.sign(&signed.concat()).to_bytes());
        let registration = Registration { identity, exchange_key, signature };
        assert_eq!(registration.verify("invitation"), Err(KeyError::LowOrder(exchange_key)));
    }
}

#[test]
fn a_sign_in_holds_for_its_own_identity_and_challenge() {
    let stage = Stage::small(2);
    let [own, other] = [0, 1].map(|client| stage.keys[client].identity());
    let signature = stage.keys[0].sign_in("challenge");

    assert_eq!(own.verify_sign_in("challenge", &signature), Ok(()));
    assert_eq!(own.verify_sign_in("another", &signature), Err(KeyError::Signature(own)));
    assert_eq!(other.verify_sign_in("challenge", &signature), Err(KeyError::Signature(other)));
}
