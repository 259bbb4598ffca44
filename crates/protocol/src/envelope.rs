//! Envelope encryption of a round's model, which is the paper's SE and DSE.
//!
//! The model is encrypted once under a random content key, and that key is wrapped for each client
//! on the roster.

use std::io::{self, Read, Write};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rand::CryptoRng;

use crate::curves::ExchangeSecret;
use crate::message::{HEADER_BYTES, Kind};
use crate::prg::SecretKey;
use crate::redact::redacted_debug;
use crate::{
    ClientKeys, ExchangeKey, Identity, KeyError, MessageError, ModelRef, RoundId, ServerKey,
};

/// The model is encrypted in chunks of this length, so that it can be checked as it streams.
const CHUNK_BYTES: u64 = 1 << 16;
const TAG_BYTES: usize = 16;

/// The AES key that encrypts one round's model. Encrypting consumes it, so no nonce is used twice.
pub struct ContentKey {
    round: RoundId,
    model_bytes: u64,
    key: SecretKey,
}

impl ContentKey {
    /// Draws a fresh key for the model that a round's descriptor names.
    pub fn generate(round: RoundId, model: ModelRef, rng: &mut impl CryptoRng) -> Self {
        Self { round, model_bytes: model.bytes, key: SecretKey::random(rng) }
    }

    /// Encrypts this key for the client with these public keys, and returns the message for it.
    pub fn wrap(
        &self,
        model_key: &ServerKey,
        member: Identity,
        exchange_key: ExchangeKey,
    ) -> Result<Vec<u8>, KeyError> {
        let wrapping = wrapping_key(self.round, &model_key.0, exchange_key, member, exchange_key)?;
        let mut wrapped = Vec::with_capacity(32 + TAG_BYTES);
        wrapped.extend(self.key.0);
        ChunkCipher::new(self.round, &wrapping).encrypt(&mut wrapped);
        Ok([Kind::WrappedKey.header(self.round), wrapped].concat())
    }

    /// Encrypts as many bytes of `model` as the descriptor states, and writes the message to
    /// `output`. Wrap the key for every client first.
    pub fn encrypt(self, mut model: impl Read, mut output: impl Write) -> io::Result<()> {
        output.write_all(&Kind::Model.header(self.round))?;
        let mut cipher = ChunkCipher::new(self.round, &self.key);
        let mut chunk = Vec::new();
        for start in (0..self.model_bytes).step_by(CHUNK_BYTES as usize) {
            chunk.resize(CHUNK_BYTES.min(self.model_bytes - start) as usize, 0);
            model.read_exact(&mut chunk)?;
            cipher.encrypt(&mut chunk);
            output.write_all(&chunk)?;
        }
        output.flush()
    }

    /// Decrypts the message that [`Self::wrap`] made for the owner of `keys`.
    pub(crate) fn unwrap(
        round: RoundId,
        model: ModelRef,
        model_key: ExchangeKey,
        keys: &ClientKeys,
        message: &[u8],
    ) -> Result<Self, MessageError> {
        let (wrapped, tag) =
            Kind::WrappedKey.sized_body(round, message, 32 + TAG_BYTES)?.split_at(32);
        let own = &keys.exchange;
        let wrapping = wrapping_key(round, own, model_key, keys.identity(), own.public())?;
        let mut key = SecretKey(bytemuck::pod_read_unaligned(wrapped));
        ChunkCipher::new(round, &wrapping).decrypt(&mut key.0, tag)?;
        Ok(Self { round, model_bytes: model.bytes, key })
    }

    /// Returns a reader of the decrypted model. If the message is not valid, the I/O error holds a
    /// [`MessageError`].
    pub(crate) fn decrypt<R: Read>(&self, mut input: R) -> io::Result<ModelDecryptor<R>> {
        let mut header = [0; HEADER_BYTES];
        input.read_exact(&mut header)?;
        Kind::Model.body(self.round, &header).map_err(io::Error::other)?;
        let cipher = ChunkCipher::new(self.round, &self.key);
        Ok(ModelDecryptor {
            input,
            cipher,
            remaining: self.model_bytes,
            chunk: io::Cursor::default(),
        })
    }
}

redacted_debug!(ContentKey, round: |it| it.round);

/// Derives the key that wraps the content key for `member`. The coordinator and the client get the
/// same one, each from its `own` secret and the other's public key.
fn wrapping_key(
    round: RoundId,
    own: &ExchangeSecret,
    peer: ExchangeKey,
    member: Identity,
    member_key: ExchangeKey,
) -> Result<SecretKey, KeyError> {
    Ok(SecretKey::derive(round, &own.agree(peer)?.0, "wrap", &[&member.0, &member_key.0]))
}

/// A reader that decrypts an encrypted model, and authenticates each chunk before returning it.
pub(crate) struct ModelDecryptor<R> {
    input: R,
    cipher: ChunkCipher,
    /// The number of the model's bytes that have yet to be decrypted.
    remaining: u64,
    /// A decrypted chunk that did not fit in the caller's buffer.
    chunk: io::Cursor<Vec<u8>>,
}

impl<R: Read> Read for ModelDecryptor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            if self.remaining == 0 {
                // Nothing may follow the last chunk.
                let more = self.input.read(&mut [0])? > 0;
                return if more { Err(io::Error::other(MessageError::Forged)) } else { Ok(0) };
            }
            let len = CHUNK_BYTES.min(self.remaining) as usize;
            // If the chunk fits in the caller's buffer, decrypt it there and save a copy.
            if let Some(chunk) = buffer.get_mut(..len) {
                return self.next_chunk(chunk).map(|()| len);
            }
            let mut chunk = std::mem::take(&mut self.chunk).into_inner();
            chunk.resize(len, 0);
            self.next_chunk(&mut chunk)?;
            self.chunk = io::Cursor::new(chunk);
        }
        self.chunk.read(buffer)
    }
}

impl<R: Read> ModelDecryptor<R> {
    fn next_chunk(&mut self, chunk: &mut [u8]) -> io::Result<()> {
        let mut tag = [0; TAG_BYTES];
        self.input.read_exact(chunk)?;
        self.input.read_exact(&mut tag)?;
        self.cipher.decrypt(chunk, &tag).map_err(io::Error::other)?;
        self.remaining -= chunk.len() as u64;
        Ok(())
    }
}

/// An AES-256-GCM cipher for a sequence of chunks. The nonce is the chunk's index, and the
/// associated data is the round's id, so a chunk cannot be reordered or reused in another round.
struct ChunkCipher {
    aead: LessSafeKey,
    round: RoundId,
    index: u64,
}

impl ChunkCipher {
    fn new(round: RoundId, key: &SecretKey) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, &key.0).expect("the key has 256 bits");
        Self { aead: LessSafeKey::new(key), round, index: 0 }
    }

    fn encrypt(&mut self, chunk: &mut Vec<u8>) {
        let nonce = self.next_nonce();
        self.aead
            .seal_in_place_append_tag(nonce, Aad::from(self.round.hash), chunk)
            .expect("a chunk is within GCM's limit");
    }

    fn decrypt(&mut self, chunk: &mut [u8], tag: &[u8]) -> Result<(), MessageError> {
        let nonce = self.next_nonce();
        let opened =
            self.aead.open_in_place_separate_tag(nonce, Aad::from(self.round.hash), tag, chunk);
        opened.map(drop).map_err(|_| MessageError::Forged)
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.index.to_be_bytes());
        self.index += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}
