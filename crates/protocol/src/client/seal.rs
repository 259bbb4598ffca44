//! A client's steps after its upload: the roll call, the seal and the response. They let the server
//! recover the sum of the cohort's mask keys, and no single key.

use rand::CryptoRng;

use super::{Refusal, RoundContext};
use crate::curves::ExchangeSecret;
use crate::noise::Noise;
use crate::pad::{PadContext, PadPeer, Residues};
use crate::prg::SecretKey;
use crate::redact::redacted_debug;
use crate::threads::Threads;
use crate::{Challenge, Committee, MAX_HOLDERS, Response, RoundKey, Seal};

/// The number of peers that one thread takes at a time.
const TASK_PEERS: usize = 32;

/// The state of a client that has masked its update, and waits for the roll call. It holds the mask
/// key.
pub struct Uploaded {
    pub(super) context: RoundContext,
    pub(super) key: Noise,
}

/// The state of a client that has answered the roll call, and waits for the committee.
pub struct Answered {
    context: RoundContext,
    key: Noise,
    round_secret: ExchangeSecret,
    round_key: RoundKey,
}

/// The state of a key holder that has sent its seal, and will answer one challenge.
pub struct Holder {
    context: RoundContext,
    round_secret: ExchangeSecret,
    round_key: RoundKey,
    /// Binds its pads to the committee that it sealed under, whatever the challenge says.
    pads: PadContext,
    /// The committee, whose signatures it has already checked.
    holders: Vec<RoundKey>,
    /// Its Diffie–Hellman secret with each of `holders`, kept so as not to compute them again.
    shared: Vec<SecretKey>,
}

impl Uploaded {
    /// Answers the roll call with a new, signed round key. Returns the message and the next state.
    pub fn answer(self, rng: &mut impl CryptoRng) -> (Vec<u8>, Answered) {
        let Self { context, key } = self;
        let round_secret = ExchangeSecret::generate(rng);
        let round_key = RoundKey::sign(context.round.id(), &context.keys, round_secret.public());
        (round_key.to_bytes(context.round.id()), Answered { context, key, round_secret, round_key })
    }
}

impl Answered {
    /// Checks the committee, and hides the mask key under a pad for each key holder and one for the
    /// aggregator. Returns the seal, and the next state if this client is a key holder.
    ///
    /// The mask key is destroyed, and so is the round secret unless this client is a key holder.
    pub fn seal(self, committee: &[u8]) -> Result<(Vec<u8>, Option<Holder>), Refusal> {
        let Self { context, key, round_secret, round_key } = self;
        let (round, descriptor) = (context.round.id(), context.round.descriptor());
        let committee = Committee::parse(round, committee)?;

        let (holders, spares, colluders) =
            (committee.holders.len(), committee.spares, descriptor.colluders);
        let most = descriptor.roster.min(MAX_HOLDERS);
        if !(2..=most as usize).contains(&holders) {
            return Err(Refusal::Holders { holders, most });
        }
        if holders <= colluders as usize + 3 * usize::from(spares) {
            return Err(Refusal::Spares { holders, spares, colluders });
        }
        context.policy.check_holders(holders as u32, descriptor.min_cohort)?;
        check_peers(&context, &round_key, &committee.holders, &[])?;

        let pads = PadContext::new(round, &committee);
        let mut seal = Seal::new(Residues::from_noise(&key), spares);
        let (opening_key, holders) = (descriptor.opening_key, committee.holders);
        let shared = round_secret.agree(opening_key)?;
        seal.add_aggregator_pad(&pads.derive(
            &shared,
            &round_key,
            PadPeer::Aggregator(opening_key),
        ));

        // Filled in place, so that no secret is left behind in a vector that has grown.
        let mut shared = Vec::from_iter(holders.iter().map(|_| SecretKey([0; 32])));
        let pairs = holders.iter().zip(&mut shared);
        Threads::for_peers(holders.len()).try_map(pairs, |(holder, shared)| {
            round_secret.agree(holder.key).map(|it| *shared = it)
        })?;
        for (number, (holder, shared)) in (1..).zip(holders.iter().zip(&shared)) {
            let pad = pads.derive(shared, &round_key, PadPeer::Holder(holder.identity));
            seal.add_holder_pad(number, &pad);
        }

        let is_holder = holders.contains(&round_key);
        let holder =
            is_holder.then_some(Holder { context, round_secret, round_key, pads, holders, shared });
        Ok((seal.to_bytes(round), holder))
    }
}

impl Holder {
    /// Checks the cohort, and returns the sum of the pads shared with its members. This is the
    /// paper's ResGen. It destroys the round secret, so no second challenge can be answered.
    pub fn respond(self, challenge: &[u8]) -> Result<Vec<u8>, Refusal> {
        let (round, descriptor) = (self.context.round.id(), self.context.round.descriptor());
        let Challenge { members } = Challenge::parse(round, challenge)?;

        let (least, most) = (descriptor.min_cohort, descriptor.roster);
        if !(least as usize..=most as usize).contains(&members.len()) {
            return Err(Refusal::Cohort { members: members.len(), least, most });
        }
        check_peers(&self.context, &self.round_key, &members, &self.holders)?;
        if !members.contains(&self.round_key) {
            return Err(Refusal::LeftOut);
        }

        let threads = Threads::for_peers(members.len());
        let sums = threads.try_map(members.chunks(TASK_PEERS), |members| self.add_pads(members))?;
        let mut sum = Residues::zero();
        sums.iter().for_each(|term| sum.add(term));
        Ok(Response(sum).to_bytes(round))
    }

    /// Returns the sum of the pads that this holder shares with `members`.
    fn add_pads(&self, members: &[RoundKey]) -> Result<Residues, Refusal> {
        let mut sum = Residues::zero();
        for member in members {
            let shared = match position(&self.holders, member) {
                Some(holder) => &self.shared[holder],
                None => &self.round_secret.agree(member.key)?,
            };
            sum.add(&self.pads.derive(shared, member, PadPeer::Holder(self.round_key.identity)));
        }
        Ok(sum)
    }
}

/// Finds exactly this entry in a list that is sorted by identity.
fn position(sorted: &[RoundKey], entry: &RoundKey) -> Option<usize> {
    let index = sorted.binary_search_by_key(&entry.identity, |it| it.identity).ok()?;
    (sorted[index] == *entry).then_some(index)
}

/// Checks a committee or a cohort: its identities must be sorted and distinct, and each entry
/// signed and allowed by the policy. An entry under this client's identity must be `own`.
///
/// An entry that is also in `checked`, byte for byte, has passed before and is not verified again.
fn check_peers(
    context: &RoundContext,
    own: &RoundKey,
    peers: &[RoundKey],
    checked: &[RoundKey],
) -> Result<(), Refusal> {
    if let Some(pair) = peers.windows(2).find(|pair| pair[0].identity >= pair[1].identity) {
        return Err(Refusal::NotDistinct(pair[1].identity));
    }
    let check = |peer: &RoundKey| {
        peer.verify(context.round.id())?;
        if peer.identity == own.identity {
            return Err(Refusal::ForeignKey);
        }
        if !context.policy.admits(peer.identity) {
            return Err(Refusal::NotPinned(peer.identity));
        }
        Ok(())
    };
    let others = peers.iter().filter(|&peer| peer != own && position(checked, peer).is_none());
    Threads::for_peers(peers.len()).try_map(others, check).map(drop)
}

redacted_debug!(Uploaded, round: |it| it.context.round.id());
redacted_debug!(Answered, round: |it| it.context.round.id());
redacted_debug!(Holder, round: |it| it.context.round.id());
