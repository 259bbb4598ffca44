//! Checks a part of an upload while it streams to storage.

use crate::digest::StreamHasher;
use crate::message::{HEADER_BYTES, Kind};
use crate::parts::{DIGEST_BYTES, finish_digest};
use crate::{Digest, MessageError, RoundId};

/// A streaming check of one part's header, length and digest, which never holds the whole part.
#[derive(Debug)]
pub struct UploadCheck {
    round: RoundId,
    number: u32,
    /// The length that the part must have.
    expected: u64,
    /// The number of bytes so far.
    seen: u64,
    header: Vec<u8>,
    hasher: StreamHasher,
    /// The digest at the end of the part, as far as it has arrived.
    trailer: Vec<u8>,
}

impl UploadCheck {
    /// Starts checking the part with this number, which must be `bytes` long.
    pub fn new(round: RoundId, number: u32, bytes: u64) -> Self {
        let (header, hasher, trailer) = Default::default();
        Self { round, number, expected: bytes, seen: 0, header, hasher, trailer }
    }

    /// Takes the next piece, of any size. It fails early on a wrong header or on too many bytes.
    pub fn update(&mut self, bytes: &[u8]) -> Result<(), MessageError> {
        let start = self.seen;
        self.seen += bytes.len() as u64;
        if self.seen > self.expected {
            return Err(self.wrong_length());
        }
        let within =
            |position: u64| position.saturating_sub(start).min(bytes.len() as u64) as usize;
        let (rest, trailer) =
            bytes.split_at(within(self.expected.saturating_sub(DIGEST_BYTES as u64)));
        let (header, blocks) = rest.split_at(within(HEADER_BYTES as u64).min(rest.len()));
        self.header.extend(header);
        self.hasher.update(blocks);
        self.trailer.extend(trailer);
        if self.header.len() == HEADER_BYTES {
            Kind::Upload.body(self.round, &self.header)?;
        }
        Ok(())
    }

    /// Checks that the part is complete and matches its digest, and returns the digest.
    pub fn finish(self) -> Result<Digest, MessageError> {
        if self.seen != self.expected {
            return Err(self.wrong_length());
        }
        let digest = finish_digest(self.hasher.flushed(), self.number);
        (self.trailer == digest.0).then_some(digest).ok_or(MessageError::Digest)
    }

    fn wrong_length(&self) -> MessageError {
        MessageError::Length { expected: self.expected, actual: self.seen }
    }
}
