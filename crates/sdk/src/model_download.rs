//! Downloads a model's file, and checks it against the digest in its description.
//!
//! `resource` is always the path of that description. The file is at `/file` below it.

use std::io::{Read, Write};
use std::path::Path;

use keyfold_api::ModelVersion;
use keyfold_model::Model;
use keyfold_model::atomic::{self, AtomicFile};
use keyfold_model::file::FileError;
use keyfold_protocol::Digesting;
use reqwest::Method;

use crate::connection::{Attempt, AttemptError, Connection};
use crate::transfer::blocking;
use crate::{Error, Result};

const COPY_BYTES: usize = 1 << 18;

impl Connection {
    /// Downloads a model into memory.
    pub(crate) async fn download_model(&self, resource: &str) -> Result<Model> {
        let read = |body: &mut dyn Read| {
            Model::read(body).map_err(|error| match error {
                FileError::Io(error) => AttemptError::network(error),
                _ => Error::Reply(format!("the model is not usable: {error}")).into(),
            })
        };
        self.download_checked(resource, read).await
    }

    /// Streams a model to a file, which appears only once its digest has been checked.
    pub(crate) async fn save_model(
        &self,
        resource: &str,
        path: &Path,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<()> {
        let target = std::path::absolute(path).map_err(|error| Error::file(path, error))?;
        if !atomic::is_replaceable(path) {
            let cause = "this exists and is not a regular file, so it is not replaced";
            return Err(Error::file(path, cause));
        }
        let save = move |body: &mut dyn Read| {
            let failed = |error| Error::file(&target, error);
            let mut file = AtomicFile::new(&target).map_err(failed)?;
            let (mut buffer, mut copied) = (vec![0; COPY_BYTES], 0);
            // Not `io::copy`, because a network error is worth a retry, and a disk error is not.
            while let len @ 1.. = body.read(&mut buffer).map_err(AttemptError::network)? {
                file.write_all(&buffer[..len]).map_err(failed)?;
                copied += len as u64;
                progress(copied);
            }
            Ok(file)
        };
        let file = self.download_checked(resource, save).await?;
        let path = path.to_owned();
        blocking(move || file.commit().map_err(|error| Error::file(&path, error))).await
    }

    /// Streams a model to `consume`, and returns its result only if the digest matches.
    async fn download_checked<T: Send + 'static>(
        &self,
        resource: &str,
        consume: impl Fn(&mut dyn Read) -> Attempt<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let ModelVersion { digest, .. } = self.call(self.request(Method::GET, resource)).await?;
        let checked = move |body: &mut dyn Read| {
            let mut body = Digesting::new(body);
            let value = consume(&mut body)?;
            if body.digest() != digest {
                return Err(Error::Reply("the model does not match its digest".into()).into());
            }
            Ok(value)
        };
        self.download(self.request(Method::GET, &format!("{resource}/file")), checked).await
    }
}
