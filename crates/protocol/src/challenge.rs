//! The challenge, which tells a key holder whose pads to add up.

use crate::message::Kind;
use crate::roll_call::entries;
use crate::{Capsule, Digest, MessageError, RoundId, RoundKey, Version};

/// What version 2 adds to each entry: the hash of the member's encapsulation key, and a capsule.
const KEM_BYTES: usize = 32 + Capsule::BYTES;

/// The message that tells a key holder who is in the cohort S, the clients whose secrets are in the
/// sum. It is the output of the paper's ChelGen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    /// The cohort's round keys, in order of identity.
    pub members: Vec<RoundKey>,
    /// In version 2, each member's capsule for the one holder that gets this challenge.
    pub capsules: Vec<Capsule>,
}

impl Challenge {
    /// Makes the challenge of version 1, for a cohort that is given in any order.
    pub fn new(mut members: Vec<RoundKey>) -> Self {
        members.sort_by_key(|member| member.identity);
        Self { members, capsules: Vec::new() }
    }

    /// Makes one holder's challenge in version 2, for a cohort that is given in any order.
    pub fn with_capsules(mut members: Vec<(RoundKey, Capsule)>) -> Self {
        members.sort_by_cached_key(|(member, _)| member.identity);
        let (members, capsules) = members.into_iter().unzip();
        Self { members, capsules }
    }

    /// Encodes the challenge as a message of `round`.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Challenge.header(round);
        for (index, member) in self.members.iter().enumerate() {
            member.write_entry(None, &mut bytes);
            bytes.extend(member.kem_digest.iter().flat_map(|digest| digest.0));
            self.capsules.get(index).into_iter().for_each(|capsule| capsule.write(&mut bytes));
        }
        bytes
    }

    /// Decodes a challenge, without checking its signatures, its tags or its order.
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        let len = RoundKey::BYTES + if round.version == Version::Two { KEM_BYTES } else { 0 };
        let (mut members, mut capsules) = (Vec::new(), Vec::new());
        for entry in entries(Kind::Challenge.body(round, message)?, len)? {
            let (start, rest) = entry.split_first_chunk().ok_or(MessageError::Ragged)?;
            members.push(RoundKey::read(start, rest.first_chunk().copied().map(Digest)));
            capsules.extend(rest.last_chunk().map(Capsule::from_bytes));
        }
        Ok(Self { members, capsules })
    }
}
