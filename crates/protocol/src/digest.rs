//! BLAKE3 digests, of bytes in memory and of streams.

use std::io::{self, Read, Write};

use crate::keys::hex_bytes;
use crate::redact::redacted_debug;

hex_bytes!(
    /// A BLAKE3 hash.
    Digest, 32
);

impl Digest {
    /// Hashes bytes that are all in memory. [`Digesting`] hashes a stream.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// The input of one pass of BLAKE3's widest instructions: sixteen chunks of 1 KiB.
const STRIDE_BYTES: usize = 16 << 10;

/// A BLAKE3 hasher that keeps its speed however its input is cut.
///
/// BLAKE3 falls back to narrow instructions around each cut that is not at a multiple of
/// [`STRIDE_BYTES`]. So this holds back the end of each piece until it has a whole stride.
#[derive(Default)]
pub(crate) struct StreamHasher {
    strides: blake3::Hasher,
    pending: Vec<u8>,
}

impl StreamHasher {
    pub(crate) fn update(&mut self, mut bytes: &[u8]) {
        if !self.pending.is_empty() {
            let (start, rest) = bytes.split_at(bytes.len().min(STRIDE_BYTES - self.pending.len()));
            self.pending.extend_from_slice(start);
            if self.pending.len() < STRIDE_BYTES {
                return;
            }
            self.strides.update(&self.pending);
            self.pending.clear();
            bytes = rest;
        }
        let (strides, end) = bytes.as_chunks::<STRIDE_BYTES>();
        self.strides.update(strides.as_flattened());
        self.pending.extend_from_slice(end);
    }

    /// Returns a plain hasher that has read all of the input so far.
    pub(crate) fn flushed(&self) -> blake3::Hasher {
        let mut hasher = self.strides.clone();
        hasher.update(&self.pending);
        hasher
    }

    fn count(&self) -> u64 {
        self.strides.count() + self.pending.len() as u64
    }
}

redacted_debug!(StreamHasher, count: |it| it.count());

/// A reader or writer that hashes and counts what passes through it.
#[derive(Debug)]
pub struct Digesting<T> {
    inner: T,
    hasher: StreamHasher,
}

impl<T> Digesting<T> {
    /// Wraps a reader or a writer.
    pub fn new(inner: T) -> Self {
        Self { inner, hasher: StreamHasher::default() }
    }

    /// The hash of the bytes that have passed through so far.
    pub fn digest(&self) -> Digest {
        Digest(self.hasher.flushed().finalize().into())
    }

    /// The number of bytes that have passed through so far.
    pub fn bytes_seen(&self) -> u64 {
        self.hasher.count()
    }
}

impl<R: Read> Read for Digesting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..len]);
        Ok(len)
    }
}

impl<W: Write> Write for Digesting<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_has_the_digest_of_its_bytes_however_it_is_cut() {
        let bytes = Vec::from_iter((0..150_000u32).map(|index| (index % 251) as u8));
        for piece in [1000, STRIDE_BYTES - 1, STRIDE_BYTES, STRIDE_BYTES + 1, 70_000] {
            for first in [0, 36, STRIDE_BYTES - 1000] {
                let (mut stream, mut seen) = (Digesting::new(io::sink()), 0);
                for piece in [&bytes[..first], &[]].into_iter().chain(bytes[first..].chunks(piece))
                {
                    stream.write_all(piece).unwrap();
                    seen += piece.len();
                    assert!(stream.hasher.pending.len() == seen % STRIDE_BYTES);
                    assert_eq!(stream.digest(), Digest::of(&bytes[..seen]));
                    assert_eq!(stream.bytes_seen(), seen as u64);
                }
            }
        }
    }

    #[test]
    fn a_flush_reaches_the_writer() {
        let mut stream = Digesting::new(io::BufWriter::new(Vec::new()));
        stream.write_all(b"model").and_then(|()| stream.flush()).unwrap();
        assert_eq!(stream.inner.get_ref(), b"model");
    }
}
