//! A client's roll call and seal. With the key holders' responses, they let the server recover the
//! sum of the cohort's secrets, and no single client's.

use rand::CryptoRng;

use super::peers::check_peers;
use super::{Holder, Refusal, RoundContext};
use crate::curves::ExchangeSecret;
use crate::kem::DecapsulationKey;
use crate::pad::{HolderLink, PadContext};
use crate::prg::SecretKey;
use crate::redact::redacted_debug;
use crate::seal_vector::SealVector;
use crate::threads::Threads;
use crate::{Committee, MAX_HOLDERS, RoundKey, Seal, SealTerms, Version};

/// The state of a client that has its mask key and exact numbers, and waits for the roll call.
pub struct Prepared {
    pub(super) context: RoundContext,
    pub(super) secrets: SealVector,
}

/// The state of a client that has answered the roll call, and waits for the committee.
pub struct Answered {
    context: RoundContext,
    secrets: SealVector,
    round_secret: ExchangeSecret,
    round_key: RoundKey,
    kem: Option<KemSecrets>,
}

/// What version 2 adds to a client's secrets at the roll call.
struct KemSecrets {
    key: DecapsulationKey,
    /// The seed of the randomness in its capsules.
    capsule_seed: SecretKey,
}

impl Prepared {
    /// Answers the roll call with a new, signed round key. Returns the message and the next state.
    pub fn answer(self, rng: &mut impl CryptoRng) -> (Vec<u8>, Answered) {
        let Self { context, secrets } = self;
        let (round, round_secret) = (context.terms.round, ExchangeSecret::generate(rng));
        let generate = || {
            let (key, public) = DecapsulationKey::generate(rng);
            (KemSecrets { key, capsule_seed: SecretKey::random(rng) }, public)
        };
        let (kem, kem_key) = (round.version == Version::Two).then(generate).unzip();
        let kem_digest = kem_key.as_ref().map(|key| key.digest());
        let round_key = RoundKey::sign(round, &context.keys, round_secret.public(), kem_digest);
        let message = round_key.to_bytes(round, kem_key.as_ref());
        (message, Answered { context, secrets, round_secret, round_key, kem })
    }
}

impl Answered {
    /// Checks the committee, and hides the secrets under a pad for each key holder and one for the
    /// aggregator. Returns the seal, and the next state if this client is a key holder.
    ///
    /// The secrets are destroyed, and so are the round's keys unless this client is a key holder.
    pub fn seal(self, committee: &[u8]) -> Result<(Vec<u8>, Option<Holder>), Refusal> {
        let Self { context, secrets, round_secret, round_key, kem } = self;
        let SealTerms { round, opening_key, .. } = context.terms;
        let committee = Committee::parse(round, committee)?;
        check_size(&context, &committee)?;
        check_peers(&context, &round_key, &committee.holders, &[])?;

        let pads = PadContext::new(&context.terms, &committee);
        let Committee { holders, kem_keys, spares } = committee;
        let mut seal = Seal::new(secrets, spares);
        let shared = round_secret.agree(opening_key)?;
        seal.add_aggregator_pad(&pads.aggregator_pad(&shared, &round_key, opening_key));

        let shared = agree_with_each(&round_secret, &holders, |_| None)?;
        let mut capsules = Vec::with_capacity(kem_keys.len());
        for (index, (holder, shared)) in holders.iter().zip(&shared).enumerate() {
            let link = HolderLink { sender: &round_key, holder: holder.identity, shared };
            let pad = match &kem {
                None => pads.holder_pad(link),
                Some(KemSecrets { capsule_seed, .. }) => {
                    let mut randomness = SecretKey([0; 32]);
                    capsule_seed.stream(index as u64).fill(&mut randomness.0);
                    let (pad, capsule) = pads.encapsulate(link, &kem_keys[index], &randomness);
                    capsules.push(capsule);
                    pad
                }
            };
            seal.add_holder_pad(index as u32 + 1, &pad);
        }

        let (is_holder, kem_key) = (holders.contains(&round_key), kem.map(|kem| kem.key));
        let holder = Holder { context, round_secret, kem_key, round_key, pads, holders, shared };
        Ok((seal.to_bytes(round, &capsules), is_holder.then_some(holder)))
    }
}

/// Checks the numbers of holders and of spares.
fn check_size(context: &RoundContext, committee: &Committee) -> Result<(), Refusal> {
    let SealTerms { roster, min_cohort, colluders, shape, ref list, .. } = context.terms;
    let (holders, spares) = (committee.holders.len(), committee.spares);
    let most = roster.min(MAX_HOLDERS);
    // Only a probe has a minimum cohort below 2.
    if !(min_cohort.min(2) as usize..=most as usize).contains(&holders) {
        return Err(Refusal::Holders { holders, most });
    }
    if holders <= colluders as usize + 3 * usize::from(spares) {
        return Err(Refusal::Spares { holders, spares, colluders });
    }
    let most = if list.is_some() { 0 } else { shape.most_spares() };
    if spares > most {
        return Err(Refusal::ManySpares { spares, most });
    }
    context.policy.check_holders(holders as u32, min_cohort)
}

/// The Diffie–Hellman secret with each of `peers`. It is computed unless `known` has it.
pub(super) fn agree_with_each<'a>(
    secret: &ExchangeSecret,
    peers: &[RoundKey],
    known: impl Fn(&RoundKey) -> Option<&'a SecretKey> + Sync,
) -> Result<Vec<SecretKey>, Refusal> {
    // Filled in place, so that no secret is left behind in a vector that has grown.
    let mut shared = Vec::from_iter(peers.iter().map(|_| SecretKey([0; 32])));
    Threads::for_peers(peers.len()).try_map(peers.iter().zip(&mut shared), |(peer, shared)| {
        match known(peer) {
            Some(known) => shared.0 = known.0,
            None => *shared = secret.agree(peer.key)?,
        }
        Ok::<_, Refusal>(())
    })?;
    Ok(shared)
}

redacted_debug!(Prepared, round: |it| it.context.terms.round);
redacted_debug!(Answered, round: |it| it.context.terms.round);
