//! Agg and Dec: from what the cohort sent to the next model.

use std::io::{self, Read};

use keyfold_model::encoding::{Average, Averager, Layout};
use keyfold_model::{Algorithm, Master, Model, Optimiser, Statistics};
use keyfold_protocol::server::{KeySum, OpenError, SealSum, UploadSum};
use keyfold_protocol::{
    Committee, Digest, Digesting, MessageError, Response, Round, RoundKey, ServerKey,
};
use keyfold_store::blobs::Blob;
use keyfold_store::catalog::{ModelFiles, Work};
use keyfold_store::{Blobs, Error};
use tokio::runtime::Handle;

pub(crate) enum Failure {
    /// The sum failed a check, and would again.
    Invalid(OpenError),
    /// Another attempt may succeed.
    Store(Error),
}

/// One round's sum, and all that it takes to open it.
pub(crate) struct Sum {
    pub blobs: Blobs,
    pub round: Round,
    pub work: Work,
    pub files: ModelFiles,
    pub opening_key: ServerKey,
    pub algorithm: Algorithm,
    pub statistics: Statistics,
}

impl Sum {
    pub(crate) async fn open(self) -> Result<Average, Failure> {
        let task = tokio::task::spawn_blocking(move || self.compute());
        task.await.map_err(|error| Error::Io(error.into()))?
    }

    fn compute(self) -> Result<Average, Failure> {
        // The key is cheap to open, so a round that it voids costs no pass over the uploads.
        let key = self.key()?;
        let master = self.master()?;
        let layout = Layout::new(master.model().schema(), self.round.descriptor().encoding.clone())
            .map_err(Error::corrupt)?;

        let mut uploads = UploadSum::new(&self.round, &layout);
        for member in &self.work.cohort {
            uploads = uploads.add(self.reader(&member.upload)?, member.upload.digest)?;
        }
        let weights: Vec<_> = self.work.cohort.iter().map(|member| member.weight).collect();
        let moments = self.files.moments.as_ref().map(|blob| self.model(blob)).transpose()?;
        let optimiser =
            Optimiser::new(self.algorithm, self.statistics, moments.unwrap_or_default());
        let averager =
            Averager::new(layout, optimiser, master, &weights).map_err(Error::corrupt)?;
        Ok(uploads.open(key, averager)?)
    }

    fn key(&self) -> Result<KeySum, Failure> {
        let id = self.round.id();
        let committee = Committee::parse(id, &self.work.committee.0)?;
        let mut seals = SealSum::new(&self.round, &committee, &self.opening_key);
        for member in &self.work.cohort {
            let seal = Handle::current().block_on(self.blobs.get(&member.seal.path))?;
            check(&member.seal, Digest::of(&seal))?;
            seals.add(&RoundKey::parse(id, &member.round_key.0)?, &seal)?;
        }
        let responses = self
            .work
            .responses
            .iter()
            .map(|(&holder, bytes)| Ok((holder, Response::parse(id, &bytes.0)?)));
        Ok(seals.open(&responses.collect::<Result<_, MessageError>>()?)?)
    }

    fn master(&self) -> Result<Master, Error> {
        let model = self.model(&self.files.model)?;
        match &self.files.wide {
            Some(wide) => Master::restore(model, self.model(wide)?).map_err(Error::corrupt),
            None => Master::new(model).map_err(|error| io::Error::other(error).into()),
        }
    }

    fn model(&self, blob: &Blob) -> Result<Model, Error> {
        let mut reader = Digesting::new(self.reader(blob)?);
        let model = Model::read(&mut reader).map_err(io::Error::other)?;
        check(blob, reader.digest())?;
        Ok(model)
    }

    fn reader(&self, blob: &Blob) -> Result<impl Read + use<>, Error> {
        Handle::current().block_on(self.blobs.reader(&blob.path))
    }
}

fn check(blob: &Blob, digest: Digest) -> Result<(), Error> {
    if digest != blob.digest {
        return Err(Error::corrupt(format!("{:?} does not match its digest", blob.path)));
    }
    Ok(())
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

/// The coordinator checked each message, so one that is bad now was damaged in a store.
impl From<MessageError> for Failure {
    fn from(error: MessageError) -> Self {
        Self::Store(Error::corrupt(error))
    }
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Io(error) => Self::Store(error.into()),
            OpenError::Message(error) => error.into(),
            _ => Self::Invalid(error),
        }
    }
}
