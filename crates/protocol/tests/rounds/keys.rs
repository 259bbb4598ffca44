//! The signatures and derivations of long-lived keys, which the key registry and the stores rely on.

use curve25519_dalek::MontgomeryPoint;
use ed25519_dalek::{Signer, SigningKey};
use keyfold_protocol::{ClientKeys, Handover, KeyError, ServerKey, Signature};

use crate::stage::low_order_keys;

fn keys(seed: u8) -> ClientKeys {
    ClientKeys::from_bytes(&[seed; 32], &[seed + 100; 32])
}

#[test]
fn keys_are_stored_as_they_were_loaded() {
    assert_eq!(*keys(2).to_bytes(), [[2; 32], [102; 32]]);
}

#[test]
fn a_bound_sign_in_holds_for_one_client_url_and_challenge() {
    let (client, url) = (keys(2), "https://a.example");
    let (identity, signature) = (client.identity(), client.sign_in_at(url, "challenge"));
    assert_eq!(identity.verify_sign_in_at(url, "challenge", &signature), Ok(()));
    for verdict in [
        identity.verify_sign_in_at("https://b.example", "challenge", &signature),
        identity.verify_sign_in_at(url, "another", &signature),
        identity.verify_sign_in_at(url, "challenge", &keys(3).sign_in_at(url, "challenge")),
        identity.verify_sign_in_at(url, "challenge", &client.sign_in("challenge")),
        identity.verify_sign_in("challenge", &signature),
    ] {
        assert_eq!(verdict, Err(KeyError::Signature(identity)));
    }
}

#[test]
fn a_handover_needs_both_signatures_and_a_sound_exchange_key() {
    let handover = keys(2).hand_over(&keys(3));
    assert_eq!(handover.verify(), Ok(()));
    for (index, signer) in [handover.previous, handover.identity].into_iter().enumerate() {
        let mut forged = handover.clone();
        forged.signatures[index] = forged.signatures[1 - index];
        assert_eq!(forged.verify(), Err(KeyError::Signature(signer)));
    }
    for exchange_key in low_order_keys() {
        let Handover { previous, identity, .. } = handover;
        let signed =
            [&b"keyfold/1/rotate\0"[..], &previous.0, &identity.0, &exchange_key.0].concat();
        let sign = |seed| Signature(SigningKey::from_bytes(&[seed; 32]).sign(&signed).to_bytes());
        let weak = Handover { previous, identity, exchange_key, signatures: [2, 3].map(sign) };
        assert_eq!(weak.verify(), Err(KeyError::LowOrder(exchange_key)));
    }
}

#[test]
fn the_two_services_derive_one_wrapping_key_from_their_shared_secret() {
    let [coordinator, aggregator] = [2, 3].map(|seed| ServerKey::from_bytes(&[seed; 32]));
    let shared = MontgomeryPoint::mul_base_clamped([2; 32]).mul_clamped([3; 32]);
    let expected = blake3::derive_key("keyfold 1 storage wrapping key", &shared.0);
    assert_eq!(*coordinator.storage_wrapping_key(aggregator.public()).unwrap(), expected);
    assert_eq!(*aggregator.storage_wrapping_key(coordinator.public()).unwrap(), expected);
    assert!(low_order_keys().all(|key| coordinator.storage_wrapping_key(key).is_err()));
}
