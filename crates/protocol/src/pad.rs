//! Derives the one-time pads that a sealing client shares with the aggregator and the key holders.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use zeroize::Zeroizing;

use crate::kem::DecapsulationKey;
use crate::prg::SecretKey;
use crate::seal_vector::SealVector;
use crate::{
    Capsule, Committee, Digest, EncapsulationKey, ExchangeKey, Identity, MessageError, RoundId,
    RoundKey, SealShape, SealTerms,
};

/// The round and the committee that every pad's key derivation is bound to.
///
/// A derivation also covers the sender's round key and both parties. If any of these were left out,
/// a server could obtain a pad in one setting, and use it to strip a seal made in another.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PadContext {
    round: RoundId,
    /// The hash of the committee's message, which includes the number of spares.
    committee: Digest,
    shape: SealShape,
}

/// A sealing client and one key holder, with their Diffie–Hellman secret.
#[derive(Clone, Copy)]
pub(crate) struct HolderLink<'a> {
    pub sender: &'a RoundKey,
    pub holder: Identity,
    pub shared: &'a SecretKey,
}

/// A capsule whose tag has been checked, and which may therefore be decapsulated.
pub(crate) struct CheckedCapsule<'a>(&'a Capsule);

impl PadContext {
    pub(crate) fn new(terms: &SealTerms, committee: &Committee) -> Self {
        Self { round: terms.round, committee: committee.digest(terms.round), shape: terms.shape }
    }

    /// Derives k_i0, from the Diffie–Hellman secret of `sender` and the aggregator.
    pub(crate) fn aggregator_pad(
        &self,
        shared: &SecretKey,
        sender: &RoundKey,
        opening_key: ExchangeKey,
    ) -> SealVector {
        let context = [&self.committee.0, &sender.key.0, &sender.identity.0, &opening_key.0];
        self.pad(SecretKey::derive(self.round, &shared.0, "aggregator-pad", &context))
    }

    /// Derives k_ij in version 1.
    pub(crate) fn holder_pad(&self, link: HolderLink<'_>) -> SealVector {
        self.pad(self.derive(link, &link.shared.0, "holder-pad", None))
    }

    /// Derives k_ij in version 2 as its sender, with the capsule that lets the holder do the same.
    pub(crate) fn encapsulate(
        &self,
        link: HolderLink<'_>,
        key: &EncapsulationKey,
        randomness: &SecretKey,
    ) -> (SealVector, Capsule) {
        let (ciphertext, secret) = key.encapsulate(randomness);
        let digest = Digest::of(&ciphertext);
        let tag = self.tag(link, digest).0;
        (self.hybrid_pad(link, &secret, digest), Capsule { ciphertext, tag })
    }

    /// Checks that the link's sender made this capsule for its holder.
    ///
    /// Without the tag, a server could swap in capsules of its own for all members but one, and
    /// unmask that one once it can break X25519.
    pub(crate) fn check_tag<'a>(
        &self,
        link: HolderLink<'_>,
        capsule: &'a Capsule,
    ) -> Result<CheckedCapsule<'a>, MessageError> {
        let expected = self.tag(link, Digest::of(&capsule.ciphertext));
        verify_slices_are_equal(&expected.0, &capsule.tag)
            .map(|()| CheckedCapsule(capsule))
            .map_err(|_| MessageError::Tag(link.sender.identity))
    }

    /// Derives k_ij in version 2 as its holder.
    pub(crate) fn decapsulate(
        &self,
        link: HolderLink<'_>,
        key: &DecapsulationKey,
        CheckedCapsule(capsule): &CheckedCapsule<'_>,
    ) -> SealVector {
        self.hybrid_pad(link, &key.decapsulate(capsule), Digest::of(&capsule.ciphertext))
    }

    fn tag(&self, link: HolderLink<'_>, ciphertext: Digest) -> SecretKey {
        self.derive(link, &link.shared.0, "capsule-tag", Some(ciphertext))
    }

    fn hybrid_pad(&self, link: HolderLink<'_>, kem: &SecretKey, ciphertext: Digest) -> SealVector {
        let secrets = Zeroizing::new([link.shared.0, kem.0]);
        self.pad(self.derive(link, secrets.as_flattened(), "holder-pad", Some(ciphertext)))
    }

    fn derive(
        &self,
        HolderLink { sender, holder, .. }: HolderLink<'_>,
        secret: &[u8],
        purpose: &str,
        ciphertext: Option<Digest>,
    ) -> SecretKey {
        let mut context = vec![&self.committee.0, &sender.key.0, &sender.identity.0, &holder.0];
        context.extend(ciphertext.as_ref().map(|digest| &digest.0));
        SecretKey::derive(self.round, secret, purpose, &context)
    }

    fn pad(&self, key: SecretKey) -> SealVector {
        SealVector::uniform(self.shape, &key)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;
    use crate::curves::ExchangeSecret;
    use crate::mersenne::P;
    use crate::residues::MODULUS;
    use crate::{ClientKeys, Version};

    const BOTH_PARTS: SealShape = SealShape { has_key: true, numbers: 3 };

    /// Everything that a pad is derived from.
    #[derive(Clone)]
    struct Inputs {
        round: RoundId,
        committee: Committee,
        sender: RoundKey,
        holder: Identity,
        /// It stays when a key changes, as if a corrupt client had copied a round key.
        shared: [u8; 32],
    }

    impl Inputs {
        fn context(&self, shape: SealShape) -> PadContext {
            PadContext { round: self.round, committee: self.committee.digest(self.round), shape }
        }

        fn with_link<T>(&self, derive: impl FnOnce(HolderLink<'_>) -> T) -> T {
            let shared = &SecretKey(self.shared);
            derive(HolderLink { sender: &self.sender, holder: self.holder, shared })
        }
    }

    fn kem_keys(seed: u64) -> (DecapsulationKey, EncapsulationKey) {
        DecapsulationKey::generate(&mut StdRng::seed_from_u64(seed))
    }

    /// One set of inputs, followed by copies that each differ from it in one way.
    fn variations(version: Version) -> Vec<Inputs> {
        let mut rng = StdRng::seed_from_u64(1);
        let round = RoundId { hash: [1; 32], version };
        let [a, b, c] = [(); 3].map(|()| {
            let key = ExchangeSecret::generate(&mut rng).public();
            RoundKey::sign(round, &ClientKeys::generate(&mut rng), key, None)
        });
        let committee = Committee { holders: vec![a, b], kem_keys: Vec::new(), spares: 0 };
        let first = Inputs { round, committee, sender: a, holder: b.identity, shared: [7; 32] };
        let changes: [&dyn Fn(&mut Inputs); 10] = [
            &|_| (),
            &|it| it.round.hash = [2; 32],
            &|it| it.committee.holders[0] = c,
            &|it| it.committee.holders[1].key = c.key,
            &|it| it.committee.spares = 1,
            &|it| it.sender.key = c.key,
            &|it| it.sender.identity = c.identity,
            &|it| it.holder = c.identity,
            &|it| (it.sender.identity, it.holder) = (b.identity, a.identity),
            &|it| it.shared = [8; 32],
        ];
        let mut variations = vec![first; changes.len()];
        variations.iter_mut().zip(changes).for_each(|(inputs, change)| change(inputs));
        variations
    }

    fn key_part(pad: &SealVector) -> [u16; 2048] {
        *pad.key.as_ref().unwrap().0
    }

    #[test]
    fn a_pad_changes_with_everything_that_it_is_bound_to() {
        let inputs = variations(Version::One);
        let pad = |it: &Inputs| it.with_link(|link| it.context(SealShape::KEY).holder_pad(link));
        let to_aggregator = inputs[0].with_link(|HolderLink { sender, holder, shared }| {
            inputs[0].context(SealShape::KEY).aggregator_pad(shared, sender, ExchangeKey(holder.0))
        });
        let pads = inputs.iter().map(pad).chain([to_aggregator]);
        let pads: HashSet<_> = pads.map(|pad| key_part(&pad)).collect();
        assert_eq!(pads.len(), inputs.len() + 1);
        assert!(pads.iter().flatten().all(|&x| u32::from(x) < MODULUS));
    }

    #[test]
    fn in_version_2_so_do_both_of_its_parts_and_its_tag() {
        let (mut inputs, (_, key)) = (variations(Version::Two), kem_keys(0));
        for seed in [1, 2] {
            let mut other_keys = inputs[0].clone();
            other_keys.committee.kem_keys = vec![key.clone(), kem_keys(seed).1];
            inputs.push(other_keys);
        }
        let encapsulate = |it: &Inputs, randomness| {
            let context = it.context(BOTH_PARTS);
            it.with_link(|link| context.encapsulate(link, &key, &SecretKey([randomness; 32])))
        };
        let mut made = Vec::from_iter(inputs.iter().map(|it| encapsulate(it, 0)));
        made.push(encapsulate(&inputs[0], 1));

        let keys: HashSet<_> = made.iter().map(|(pad, _)| key_part(pad)).collect();
        let numbers: HashSet<_> = made.iter().flat_map(|(pad, _)| &pad.numbers).collect();
        let tags: HashSet<_> = made.iter().map(|(_, capsule)| capsule.tag).collect();
        assert_eq!([keys.len(), numbers.len() / 3, tags.len()], [made.len(); 3]);
        assert!(numbers.into_iter().all(|&x| x < P));
    }

    #[test]
    fn whoever_breaks_x25519_still_needs_the_decapsulation_key() {
        let (inputs, (secret, public)) = (&variations(Version::Two)[0], kem_keys(0));
        let context = inputs.context(BOTH_PARTS);
        inputs.with_link(|link| {
            let (sent, capsule) = context.encapsulate(link, &public, &SecretKey([0; 32]));
            let capsule = context.check_tag(link, &capsule).unwrap();
            let [right, wrong] =
                [secret, kem_keys(1).0].map(|key| context.decapsulate(link, &key, &capsule));
            assert!(key_part(&right) == key_part(&sent) && right.numbers == sent.numbers);
            assert!(key_part(&wrong) != key_part(&sent) && wrong.numbers != sent.numbers);
        });
    }
}
