//! Reading what a cohort sent from the stores, for the campaign's scheme to unmask.

use std::sync::Arc;

use bytes::Bytes;
use keyfold_api::Campaign;
use keyfold_model::encoding::{Averager, Layout, RoundResult};
use keyfold_model::{Model, Optimiser, RunningStatistics, ServerModel, file};
use keyfold_protocol::{CheckedDescriptor, Digest, Digesting};
use keyfold_schemes::{BoxError, Scheme, StoredPart, SumError, SumInputs};
use keyfold_store::Blobs;
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::catalog::{ModelFiles, Work};
use tokio::runtime::Handle;
use zeroize::Zeroizing;

/// One round's sum while it is still masked: where its inputs are stored, and the aggregator's key.
pub(crate) struct MaskedSum {
    pub scheme: &'static dyn Scheme,
    pub blobs: Blobs,
    pub round: CheckedDescriptor,
    pub work: Work,
    /// The files of the model version that the round started from.
    pub files: ModelFiles,
    pub campaign: Arc<Campaign>,
    pub opening_secret: Zeroizing<[u8; 32]>,
}

impl MaskedSum {
    /// Unmasks the sum, and applies it to the model. It blocks, so it needs a thread of its own.
    pub(crate) fn unmask_and_apply(self) -> Result<RoundResult, SumError> {
        let Work { committee, cohort, responses, parts, .. } = &self.work;
        let path = Path::parameters_of(&self.campaign, self.round.descriptor().opening_key);
        let fetch_parameters = || Handle::current().block_on(self.blobs.get(&path));
        let parameters = self.scheme.has_parameters().then(fetch_parameters).transpose()?;
        self.scheme.unmask(SumInputs {
            round: &self.round,
            opening_secret: &self.opening_secret,
            parameters: parameters.as_deref(),
            committee: &committee.0,
            round_keys: cohort.iter().map(|member| &member.round_key.0[..]).collect(),
            seals: &mut self.seals(),
            responses: responses.iter().map(|(holder, bytes)| (*holder, &bytes.0[..])).collect(),
            parts: parts.iter().map(|blobs| stored_parts(&self.blobs, blobs)).collect(),
            uploads: &mut self.blobs.read_each(parts.iter().flatten()).map(|part| Ok(part?)),
            averager: &|| self.averager(),
        })
    }

    /// Loads the model and the optimiser's state, to which the unmasked sums are applied.
    fn averager(&self) -> Result<Averager, BoxError> {
        let (model, spec) = (self.server_model()?, &self.campaign.spec);
        let layout = Layout::new(model.model().schema(), self.round.descriptor().encoding.clone())?;
        let weights: Vec<_> = self.work.cohort.iter().map(|member| member.weight).collect();
        let moments = self.files.moments.as_ref().map(|blob| self.read_model(blob)).transpose()?;
        let (algorithm, statistics) =
            (spec.optimiser.algorithm()?, RunningStatistics(spec.statistics.clone()));
        let optimiser = Optimiser::new(algorithm, statistics, moments.unwrap_or_default());
        Ok(Averager::new(layout, optimiser, model, &weights)?.min_reporters(spec.min_cohort))
    }

    /// Each member's seal, in the cohort's order, checked against its digest.
    fn seals(&self) -> impl Iterator<Item = Result<Bytes, BoxError>> {
        let blobs = || self.work.cohort.iter().map(|member| &member.seal);
        blobs().zip(self.blobs.read_each(blobs())).map(|(blob, seal)| {
            let seal = seal?;
            check_digest(blob, Digest::of(&seal)).map(|()| seal)
        })
    }

    fn server_model(&self) -> Result<ServerModel, BoxError> {
        let model = self.read_model(&self.files.model)?;
        Ok(match &self.files.wide {
            Some(wide) => ServerModel::restore(model, self.read_model(wide)?)?,
            None => ServerModel::new(model).map_err(io_error)?,
        })
    }

    fn read_model(&self, blob: &Blob) -> Result<Model, BoxError> {
        let mut reader = Digesting::new(Handle::current().block_on(self.blobs.reader(&blob.path))?);
        let model = file::read_stored(&mut reader, blob.bytes).map_err(io_error)?;
        check_digest(blob, reader.digest())?;
        Ok(model)
    }
}

fn io_error(error: impl Into<BoxError>) -> keyfold_store::Error {
    std::io::Error::other(error).into()
}

pub(crate) fn stored_parts(store: &Blobs, blobs: &[Blob]) -> Vec<StoredPart> {
    let part = |Blob { path, bytes, digest }: &Blob| {
        // A blob is in memory or in a store for all of its life, and never moves between them.
        StoredPart { bytes: *bytes, digest: *digest, is_checked: store.in_memory(path).is_some() }
    };
    blobs.iter().map(part).collect()
}

fn check_digest(blob: &Blob, digest: Digest) -> Result<(), BoxError> {
    if digest != blob.digest {
        return Err(format!("{:?} does not match its digest", blob.path).into());
    }
    Ok(())
}

/// A store's own error stays as it is. Any other means that something stored has been damaged.
pub(crate) fn store_error(error: BoxError) -> keyfold_store::Error {
    error.downcast().map_or_else(keyfold_store::Error::corrupt, |error| *error)
}
