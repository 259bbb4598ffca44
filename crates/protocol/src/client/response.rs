//! A key holder's last step: its response to the challenge.

use super::peers::{check_peers, position};
use super::seal::agree_with_each;
use super::{Refusal, RoundContext};
use crate::curves::ExchangeSecret;
use crate::kem::DecapsulationKey;
use crate::pad::{HolderLink, PadContext};
use crate::prg::SecretKey;
use crate::redact::redacted_debug;
use crate::seal_vector::SealVector;
use crate::threads::Threads;
use crate::{Challenge, Response, RoundKey, SealTerms};

/// The fewest members whose pads one thread adds up at a time.
const TASK_MEMBERS: usize = 32;
/// The most tasks. Each keeps a sum of up to 4 MiB, and the server chooses the cohort's size.
const MAX_TASKS: usize = 32;

/// The state of a key holder that has sent its seal, and will answer one challenge.
pub struct Holder {
    pub(super) context: RoundContext,
    pub(super) round_secret: ExchangeSecret,
    pub(super) kem_key: Option<DecapsulationKey>,
    pub(super) round_key: RoundKey,
    /// Binds its pads to the committee that it sealed under, whatever the challenge says.
    pub(super) pads: PadContext,
    /// The committee, whose signatures it has already checked.
    pub(super) holders: Vec<RoundKey>,
    /// Its Diffie–Hellman secret with each of `holders`, kept so as not to compute them again.
    pub(super) shared: Vec<SecretKey>,
}

impl Holder {
    /// Checks the cohort, and returns the sum of the pads shared with its members. This is the
    /// paper's ResGen. It destroys the round's keys, so no second challenge can be answered.
    pub fn respond(self, challenge: &[u8]) -> Result<Vec<u8>, Refusal> {
        let SealTerms { round, min_cohort: least, roster: most, shape, .. } = self.context.terms;
        let Challenge { members, capsules } = Challenge::parse(round, challenge)?;
        if !(least as usize..=most as usize).contains(&members.len()) {
            return Err(Refusal::Cohort { members: members.len(), least, most });
        }
        check_peers(&self.context, &self.round_key, &members, &self.holders)?;
        if !members.contains(&self.round_key) {
            return Err(Refusal::LeftOut);
        }

        let known = |member: &_| position(&self.holders, member).map(|index| &self.shared[index]);
        let shared = agree_with_each(&self.round_secret, &members, known)?;
        let link = |index: usize| HolderLink {
            sender: &members[index],
            holder: self.round_key.identity,
            shared: &shared[index],
        };
        let threads = Threads::for_peers(members.len());
        // Every tag is checked before any capsule is decapsulated.
        let check = |(index, capsule)| self.pads.check_tag(link(index), capsule);
        let capsules = threads.try_map(capsules.iter().enumerate(), check)?;
        let pad = |index| match &self.kem_key {
            None => self.pads.holder_pad(link(index)),
            Some(key) => self.pads.decapsulate(link(index), key, &capsules[index]),
        };

        let task = members.len().div_ceil(MAX_TASKS).max(TASK_MEMBERS);
        let add_pads = |first: usize| {
            let mut sum = SealVector::zero(shape);
            (first..members.len()).take(task).for_each(|index| sum.add(&pad(index)));
            Ok::<_, Refusal>(sum)
        };
        let sums = threads.try_map((0..members.len()).step_by(task), add_pads)?;
        let mut sum = SealVector::zero(shape);
        sums.iter().for_each(|term| sum.add(term));
        Ok(Response(sum).to_bytes(round))
    }
}

redacted_debug!(Holder, round: |it| it.context.terms.round);
