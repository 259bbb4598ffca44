//! Reads and writes the files of a campaign's models, which may be encrypted.
//!
//! A file's name says whether it is, and the catalog has the name. So whoever can only write to the
//! blob store cannot pass off a plain file as an encrypted one.

use std::io::{self, Read, Write};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use keyfold_protocol::Digesting;
use object_store::ObjectStoreExt;
use tokio::io::AsyncReadExt;
use tokio_util::io::StreamReader;

use super::encryption::{
    CHUNK_BYTES, Cipher, Decryptor, Encryptor, SALT_BYTES, STORED_CHUNK_BYTES, TAG_BYTES,
    content_bytes,
};
use super::{Blob, Blobs, Content, Path, StorageKey};
use crate::{Error, Result};

/// The end of an encrypted file's name, with the version of its format.
const ENCRYPTED: &str = ".kfe1";

/// The blob store, for one campaign's models. With a key, all that it writes is encrypted.
#[derive(Clone, Debug)]
pub struct ModelBlobs {
    blobs: Blobs,
    key: Option<StorageKey>,
}

impl Blobs {
    /// The store for the models of the campaign with this key. Without one, files are plain.
    pub fn models(&self, key: Option<StorageKey>) -> ModelBlobs {
        ModelBlobs { blobs: self.clone(), key }
    }
}

impl ModelBlobs {
    /// As [`Blobs::write`]. The blob's size and digest are those of what `write` wrote.
    pub async fn write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        path: Path,
        write: impl FnOnce(&mut dyn Write) -> Result<T, E> + Send + 'static,
    ) -> Result<(Blob, T), E> {
        let Some(key) = self.key.clone() else { return self.blobs.write(path, write).await };
        let path = encrypted(&path);
        self.blobs
            .write_through(path.clone(), move |output| {
                let mut encryptor = Encryptor::new(&key, &path, output).map_err(Error::from)?;
                let mut content = Digesting::new(&mut encryptor);
                let value = write(&mut content)?;
                let blob = Blob { path, bytes: content.bytes_seen(), digest: content.digest() };
                encryptor.finish().map_err(Error::from)?;
                Ok((blob, value))
            })
            .await
    }

    /// As [`Blobs::put_stream`], for one part of an initial model. Returns where it is stored.
    pub async fn put_part<E: From<Error> + Send>(
        &self,
        path: Path,
        chunks: impl Stream<Item = Result<Bytes, E>> + Unpin + Send,
    ) -> Result<Path, E> {
        let Some(key) = &self.key else {
            return self.blobs.put_stream(&path, chunks).await.map(|()| path);
        };
        let path = encrypted(&path);
        let encryptor = Encryptor::new(key, &path, Vec::new()).map_err(Error::from)?;
        let chunks = stream::try_unfold(Some((chunks, encryptor)), encrypt_next);
        self.blobs.put_stream(&path, Box::pin(chunks)).await.map(|()| path)
    }

    /// Reads what [`Self::put_part`] was given for `path`, even if that was before encryption began.
    pub async fn find_part(&self, path: &Path) -> Result<Option<Bytes>> {
        let name = encrypted(path);
        let Some(stored) = self.blobs.find(&name).await? else {
            return self.blobs.find(path).await;
        };
        let (salt, chunks) = stored.split_at(SALT_BYTES.min(stored.len()));
        let mut part = Vec::with_capacity(stored.len());
        Decryptor::new(self.key()?.cipher(salt, &name)?, chunks).read_to_end(&mut part)?;
        Ok(Some(part.into()))
    }

    /// Opens a file as a blocking reader, which must not be used on an async thread.
    pub async fn reader(&self, path: &Path) -> Result<Box<dyn Read + Send>> {
        if !path.0.ends_with(ENCRYPTED) {
            return self.blobs.reader(path, 0).await;
        }
        let (cipher, chunks) =
            tokio::try_join!(self.cipher(path), self.blobs.reader(path, SALT_BYTES as u64))?;
        Ok(Box::new(Decryptor::new(cipher, chunks)))
    }

    /// As [`Blobs::stream`].
    pub async fn stream(&self, path: &Path, start: u64) -> Result<Content> {
        if !path.0.ends_with(ENCRYPTED) {
            return self.blobs.stream(path, start).await;
        }
        let size = self.blobs.store.head(&path.key()).await?.size;
        let end = content_bytes(size).map_err(Error::corrupt)?;
        let start = if start < end { start } else { 0 };
        let cipher = self.cipher(path).await?;
        // A reply is complete with its last byte, so an empty chunk after that is checked first.
        if end % CHUNK_BYTES as u64 == 0 {
            let tag = size - TAG_BYTES as u64..size;
            let mut last = self.blobs.store.get_range(&path.key(), tag).await?.into();
            cipher.decrypt(end / CHUNK_BYTES as u64, &mut last).map_err(Error::corrupt)?;
        }
        let first = start / CHUNK_BYTES as u64;
        let stored = self.blobs.stream(path, SALT_BYTES as u64 + first * STORED_CHUNK_BYTES as u64);
        let state = (StreamReader::new(stored.await?.chunks), cipher, start);
        let chunks = stream::try_unfold(state, move |(mut input, cipher, at)| async move {
            if at >= end {
                return Ok(None);
            }
            let mut chunk = Vec::with_capacity(STORED_CHUNK_BYTES);
            (&mut input).take(STORED_CHUNK_BYTES as u64).read_to_end(&mut chunk).await?;
            let (index, skipped) = (at / CHUNK_BYTES as u64, at % CHUNK_BYTES as u64);
            cipher.decrypt(index, &mut chunk)?;
            let chunk = Bytes::from(chunk).slice(skipped as usize..);
            io::Result::Ok(Some((chunk, (input, cipher, (index + 1) * CHUNK_BYTES as u64))))
        });
        // A download that breaks off at a damaged chunk resumes there, and then gets a proper error.
        let mut chunks = Box::pin(chunks);
        let first = chunks.try_next().await.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => Error::corrupt(format!("{}: {error}", path.0)),
            _ => error.into(),
        })?;
        Ok(Content { range: start..end, chunks: stream::iter(first.map(Ok)).chain(chunks).boxed() })
    }

    async fn cipher(&self, path: &Path) -> Result<Cipher> {
        let salt = self.blobs.store.get_range(&path.key(), 0..SALT_BYTES as u64).await?;
        Ok(self.key()?.cipher(&salt, path)?)
    }

    fn key(&self) -> Result<&StorageKey> {
        let cause = "a model is encrypted, and its key is missing: upgrade every replica";
        self.key.as_ref().ok_or_else(|| Error::corrupt(cause))
    }
}

fn encrypted(path: &Path) -> Path {
    Path(format!("{}{ENCRYPTED}", path.0))
}

/// What is left of a stream that is being encrypted, or `None` after its end.
type Encrypting<S> = Option<(S, Encryptor<Vec<u8>>)>;

/// Reads on until there is something encrypted to pass on.
async fn encrypt_next<S, E>(state: Encrypting<S>) -> Result<Option<(Bytes, Encrypting<S>)>, E>
where
    S: Stream<Item = Result<Bytes, E>> + Unpin,
    E: From<Error>,
{
    let Some((mut chunks, mut encryptor)) = state else { return Ok(None) };
    while encryptor.output.is_empty() {
        match chunks.try_next().await? {
            Some(chunk) => encryptor.write_all(&chunk).map_err(Error::from)?,
            None => return Ok(Some((encryptor.finish().map_err(Error::from)?.into(), None))),
        }
    }
    Ok(Some((std::mem::take(&mut encryptor.output).into(), Some((chunks, encryptor)))))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use keyfold_protocol::{Digest, ServerKey};

    use super::*;

    /// "a model", as `m.kfe1` under a model key of 32 ones. From Python's `blake3` and `cryptography`.
    const VERSION_1: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\
        19f5dfe816603c02371baabdb7e1bb645c5abbcd0645d1";

    fn open(folder: &tempfile::TempDir, secret: u8) -> ModelBlobs {
        Blobs::in_folder(folder.path()).unwrap().models(Some(StorageKey::derive(&[secret; 32])))
    }

    async fn read(models: &ModelBlobs, path: &Path) -> Result<Vec<u8>> {
        let mut content = Vec::new();
        models.reader(path).await?.read_to_end(&mut content)?;
        Ok(content)
    }

    async fn streamed(models: &ModelBlobs, path: &Path, start: usize) -> Result<Vec<u8>> {
        Ok(models.stream(path, start as u64).await?.chunks.map_ok(Vec::from).try_concat().await?)
    }

    async fn write(models: &ModelBlobs, content: Vec<u8>) -> Blob {
        let write = move |output: &mut dyn Write| output.write_all(&content).map_err(Error::from);
        models.write(Path("m".into()), write).await.unwrap().0
    }

    #[tokio::test]
    async fn version_1_opens() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("m.kfe1"), hex::decode(VERSION_1).unwrap()).unwrap();
        assert_eq!(read(&open(&folder, 1), &Path("m.kfe1".into())).await.unwrap(), b"a model");
    }

    #[tokio::test]
    async fn a_file_of_any_length_is_read_back_whole_or_from_any_byte() {
        let folder = tempfile::tempdir().unwrap();
        let models = open(&folder, 1);
        for len in [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 3 * CHUNK_BYTES] {
            let content = Vec::from_iter((0..len).map(|at| (at % 251) as u8));
            let Blob { path, bytes, digest } = write(&models, content.clone()).await;
            assert_eq!((bytes, digest), (len as u64, Digest::of(&content)));
            assert_eq!(read(&models, &path).await.unwrap(), content);
            for start in [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 7] {
                let rest = content.get(start..).filter(|it| !it.is_empty()).unwrap_or(&content);
                assert_eq!(streamed(&models, &path, start).await.unwrap(), rest, "{len} {start}");
            }

            let pieces =
                content.chunks(50_000).map(|it| Ok::<_, Error>(Bytes::copy_from_slice(it)));
            models.put_part(Path("p".into()), stream::iter(Vec::from_iter(pieces))).await.unwrap();
            assert_eq!(models.find_part(&Path("p".into())).await.unwrap().unwrap(), content);
        }
    }

    #[tokio::test]
    async fn a_file_that_was_changed_cut_or_moved_or_has_another_key_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let models = open(&folder, 1);
        let path = write(&models, vec![7; 2 * CHUNK_BYTES + 5]).await.path;
        let stored = fs::read(folder.path().join(&path.0)).unwrap();
        let is_refused = async |models: &ModelBlobs, name: &str, stored: &[u8]| {
            fs::write(folder.path().join(name), stored).unwrap();
            let path = Path(name.into());
            read(models, &path).await.is_err() && streamed(models, &path, 0).await.is_err()
        };
        assert!(is_refused(&open(&folder, 2), &path.0, &stored).await);
        assert!(is_refused(&models.blobs.models(None), &path.0, &stored).await);
        assert!(is_refused(&models, "other.kfe1", &stored).await);
        let first_chunk = SALT_BYTES + STORED_CHUNK_BYTES;
        for len in [0, 5, SALT_BYTES, first_chunk, first_chunk + 16, stored.len() - 1] {
            assert!(is_refused(&models, &path.0, &stored[..len]).await, "{len}");
        }
        let (mut flipped, mut swapped) = (stored.clone(), stored.clone());
        *flipped.last_mut().unwrap() ^= 1;
        swapped[SALT_BYTES..][..2 * STORED_CHUNK_BYTES].rotate_left(STORED_CHUNK_BYTES);
        assert!(is_refused(&models, &path.0, &flipped).await);
        assert!(is_refused(&models, &path.0, &swapped).await);
        assert!(!is_refused(&models, &path.0, &stored).await);
    }

    #[test]
    fn only_the_opening_key_unwraps_a_storage_key() {
        let [model, opening, other] = [1, 2, 3].map(|it| ServerKey::from_bytes(&[it; 32]));
        let wrapped = StorageKey::derive(&[1; 32]).wrap(&model, opening.public()).unwrap();
        assert!(StorageKey::unwrap(&wrapped, &other, model.public()).is_err());
        let key = StorageKey::unwrap(&wrapped, &opening, model.public()).unwrap();
        assert_eq!(key.wrap(&model, opening.public()).unwrap(), wrapped);
    }
}
