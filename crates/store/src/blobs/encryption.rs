//! The format of an encrypted file in the blob store: a salt, and then chunks under AES-256-GCM.
//!
//! Each chunk can be read alone, so a download can resume. The last is always short, and may be
//! empty, so a file that was cut between two chunks does not pass for whole.

use std::io::{self, Write};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use keyfold_protocol::{ExchangeKey, ServerKey, random_bytes};
use zeroize::Zeroizing;

use super::Path;
use crate::{Error, Result};

pub(super) const SALT_BYTES: usize = 32;
pub(super) const CHUNK_BYTES: usize = 64 << 10;
pub(super) const TAG_BYTES: usize = 16;
pub(super) const STORED_CHUNK_BYTES: usize = CHUNK_BYTES + TAG_BYTES;

/// The key under which one campaign's models are stored.
///
/// It is derived from the coordinator's key for the campaign, so it is stored nowhere, and it is
/// gone once the campaign is deleted. An aggregator gets it with each job.
#[derive(Clone)]
pub struct StorageKey(Zeroizing<[u8; 32]>);

impl StorageKey {
    /// Derives it from the secret half of the campaign's model key.
    pub fn derive(model_secret: &[u8; 32]) -> Self {
        Self(blake3::derive_key("keyfold 1 storage key", model_secret).into())
    }

    /// Encrypts it for the holder of the campaign's opening key.
    pub fn wrap(&self, model_key: &ServerKey, opening_key: ExchangeKey) -> Result<Vec<u8>> {
        let mut wrapped = Vec::with_capacity(32 + TAG_BYTES);
        wrapped.extend(*self.0);
        // These two keys only ever wrap this one, so the nonce need not vary.
        Cipher::between(model_key, opening_key)?.encrypt(0, &mut wrapped)?;
        Ok(wrapped)
    }

    /// Decrypts what [`Self::wrap`] made.
    pub fn unwrap(wrapped: &[u8], opening_key: &ServerKey, model_key: ExchangeKey) -> Result<Self> {
        let mut key = Zeroizing::new(wrapped.to_vec());
        Cipher::between(opening_key, model_key)?.decrypt(0, &mut key)?;
        Ok(Self(Zeroizing::new(key[..].try_into().map_err(Error::corrupt)?)))
    }

    /// The cipher of one file. It depends on the path, so one file cannot be swapped for another.
    pub(super) fn cipher(&self, salt: &[u8], path: &Path) -> io::Result<Cipher> {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        Cipher::new(hasher.update(salt).update(path.0.as_bytes()).finalize().as_bytes())
    }
}

/// AES-256-GCM, with a chunk's index as its nonce.
pub(super) struct Cipher(LessSafeKey);

impl Cipher {
    fn new(key: &[u8; 32]) -> io::Result<Self> {
        Ok(Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).map_err(io::Error::other)?)))
    }

    fn between(own: &ServerKey, peer: ExchangeKey) -> Result<Self> {
        Ok(Self::new(&*own.storage_wrapping_key(peer).map_err(Error::corrupt)?)?)
    }

    fn encrypt(&self, index: u64, chunk: &mut Vec<u8>) -> io::Result<()> {
        self.0.seal_in_place_append_tag(nonce(index), Aad::empty(), chunk).map_err(io::Error::other)
    }

    pub(super) fn decrypt(&self, index: u64, chunk: &mut Vec<u8>) -> io::Result<()> {
        let len =
            self.0.open_in_place(nonce(index), Aad::empty(), chunk).map_err(|_| damaged())?.len();
        chunk.truncate(len);
        Ok(())
    }
}

fn nonce(index: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&index.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

pub(super) fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "an encrypted model is damaged, or has another key")
}

/// The length of the content of an encrypted file of this length.
pub(super) fn content_bytes(stored_bytes: u64) -> io::Result<u64> {
    let chunks = stored_bytes.checked_sub(SALT_BYTES as u64).ok_or_else(damaged)?;
    let last = (chunks % STORED_CHUNK_BYTES as u64).checked_sub(TAG_BYTES as u64);
    Ok(chunks / STORED_CHUNK_BYTES as u64 * CHUNK_BYTES as u64 + last.ok_or_else(damaged)?)
}

/// A writer that encrypts a file. The file is not whole until [`Self::finish`].
pub(super) struct Encryptor<W> {
    pub output: W,
    cipher: Cipher,
    index: u64,
    chunk: Vec<u8>,
}

impl<W: Write> Encryptor<W> {
    pub(super) fn new(key: &StorageKey, path: &Path, mut output: W) -> io::Result<Self> {
        let salt = random_bytes::<SALT_BYTES>();
        output.write_all(&salt)?;
        let chunk = Vec::with_capacity(STORED_CHUNK_BYTES);
        Ok(Self { output, cipher: key.cipher(&salt, path)?, index: 0, chunk })
    }

    pub(super) fn finish(mut self) -> io::Result<W> {
        self.write_chunk().map(|()| self.output)
    }

    fn write_chunk(&mut self) -> io::Result<()> {
        self.cipher.encrypt(self.index, &mut self.chunk)?;
        self.index += 1;
        let written = self.output.write_all(&self.chunk);
        self.chunk.clear();
        written
    }
}

impl<W: Write> Write for Encryptor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..len]);
        if self.chunk.len() == CHUNK_BYTES {
            self.write_chunk()?;
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// A reader that decrypts a file, and authenticates each chunk before it returns any of it.
pub(super) struct Decryptor<R> {
    input: R,
    cipher: Cipher,
    /// The index of the next chunk, unless the last has been read.
    next: Option<u64>,
    chunk: io::Cursor<Vec<u8>>,
}

impl<R: io::Read> Decryptor<R> {
    /// `input` starts at the chunk after the salt.
    pub(super) fn new(cipher: Cipher, input: R) -> Self {
        Self { input, cipher, next: Some(0), chunk: io::Cursor::default() }
    }
}

impl<R: io::Read> io::Read for Decryptor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64
            && let Some(index) = self.next
        {
            let mut chunk = std::mem::take(&mut self.chunk).into_inner();
            chunk.clear();
            chunk.reserve(STORED_CHUNK_BYTES);
            self.input.by_ref().take(STORED_CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
            self.cipher.decrypt(index, &mut chunk)?;
            self.next = (chunk.len() == CHUNK_BYTES).then_some(index + 1);
            self.chunk = io::Cursor::new(chunk);
        }
        self.chunk.read(buffer)
    }
}

impl std::fmt::Debug for StorageKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("StorageKey(..)")
    }
}
