//! The committee: the clients that act as a round's key holders.

use crate::message::Kind;
use crate::roll_call::{Entry, entries};
use crate::{Digest, EncapsulationKey, MessageError, RoundId, RoundKey};

/// The largest number of key holders. It bounds the work that a server can ask of a client.
pub const MAX_HOLDERS: u32 = 1024;

/// The message that names a round's key holders D, with whom each client shares pads. It takes the
/// place of the paper's AggPKGen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committee {
    /// The holders' round keys, in order of identity. A holder's number is its position, from 1.
    pub holders: Vec<RoundKey>,
    /// In version 2, the holders' encapsulation keys, in the same order.
    pub kem_keys: Vec<EncapsulationKey>,
    /// f, the number of holders that may fail to respond without voiding the round.
    pub spares: u16,
}

/// Chooses how many of a committee's holders may drop out.
///
/// It is `wanted`, or by default 1, or a quarter of 16 holders or more. It is then lowered until
/// `holders − colluders > 3·spares`, since clients refuse to seal otherwise.
pub fn spares(holders: u32, colluders: u32, wanted: Option<u16>) -> u16 {
    let default = if holders < 16 { 1 } else { holders / 4 };
    let most = holders.saturating_sub(colluders).saturating_sub(1) / 3;
    wanted.map_or(default, u32::from).min(most) as u16
}

impl Committee {
    /// Makes a committee of version 1, from holders that are given in any order.
    pub fn new(mut holders: Vec<RoundKey>, spares: u16) -> Self {
        holders.sort_by_key(|holder| holder.identity);
        Self { holders, kem_keys: Vec::new(), spares }
    }

    /// Makes a committee of either version, from its holders' answers to the roll call.
    pub fn of_answers(
        round: RoundId,
        answers: &[impl AsRef<[u8]>],
        spares: u16,
    ) -> Result<Self, MessageError> {
        let entries = answers.iter().map(|answer| RoundKey::parse_answer(round, answer.as_ref()));
        let mut entries: Vec<_> = entries.collect::<Result<_, _>>()?;
        entries.sort_by_key(|(holder, _)| holder.identity);
        Ok(Self::of_entries(entries, spares))
    }

    fn of_entries(entries: Vec<Entry>, spares: u16) -> Self {
        let (holders, kem_keys): (_, Vec<_>) = entries.into_iter().unzip();
        Self { holders, kem_keys: kem_keys.into_iter().flatten().collect(), spares }
    }

    /// Encodes the committee as a message of `round`.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Committee.header(round);
        bytes.extend(self.spares.to_le_bytes());
        for (index, holder) in self.holders.iter().enumerate() {
            holder.write_entry(self.kem_keys.get(index), &mut bytes);
        }
        bytes
    }

    /// Decodes a committee and checks any encapsulation keys, but not its size, signatures or order.
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        let body = Kind::Committee.body(round, message)?;
        let (spares, holders) = body.split_first_chunk().ok_or(MessageError::Ragged)?;
        let holders = entries(holders, RoundKey::entry_bytes(round))?.map(RoundKey::read_entry);
        Ok(Self::of_entries(holders.collect::<Result<_, _>>()?, u16::from_le_bytes(*spares)))
    }

    pub(crate) fn digest(&self, round: RoundId) -> Digest {
        Digest::of(&self.to_bytes(round))
    }
}

#[cfg(test)]
mod tests {
    use super::spares;

    #[test]
    fn spares_default_to_one_or_a_quarter_and_never_outnumber_a_third_of_the_honest() {
        let defaults = [2, 3, 4, 15, 16, 64].map(|holders| spares(holders, 0, None));
        assert_eq!(defaults, [0, 0, 1, 1, 4, 16]);
        assert_eq!(spares(64, 40, None), 7);
        assert_eq!(spares(10, 7, None), 0);
        assert_eq!(spares(10, 0, Some(9)), 3);
        assert_eq!(spares(64, 0, Some(0)), 0);
    }
}
