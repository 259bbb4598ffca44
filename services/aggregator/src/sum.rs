//! Reading what a cohort sent from the stores, for the campaign's scheme to unmask.

use std::sync::Arc;

use bytes::Bytes;
use keyfold_api::Campaign;
use keyfold_model::encoding::private::Estimates;
use keyfold_model::encoding::{Averager, RoundResult};
use keyfold_model::{Model, Optimiser, RunningStatistics, ServerModel, file};
use keyfold_protocol::{
    CheckedDescriptor, CheckedProbe, Digest, Digesting, ExchangeKey, ServerKey,
};
use keyfold_schemes::{
    BoxError, Contents, Scheme, SealInputs, StoredPart, SumError, SumInputs, Totals,
};
use keyfold_store::Blobs;
use keyfold_store::blobs::{Blob, ModelBlobs, Path, StorageKey};
use keyfold_store::catalog::{ModelFiles, Work};
use tokio::runtime::Handle;
use zeroize::Zeroizing;

/// What a round's cohort sent, or where that is stored, with the aggregator's key to it.
pub(crate) struct SealedSum {
    pub scheme: &'static dyn Scheme,
    pub blobs: Blobs,
    pub work: Work,
    pub opening_secret: Zeroizing<[u8; 32]>,
}

/// The sum of a `train` round while it is still masked, with the model that it goes into.
pub(crate) struct MaskedSum {
    pub sealed: SealedSum,
    pub round: CheckedDescriptor,
    /// The files of the model version that the round started from.
    pub files: ModelFiles,
    pub models: ModelBlobs,
    /// What the rounds before have estimated, if the campaign is private.
    pub estimates: Estimates,
    pub campaign: Arc<Campaign>,
}

impl SealedSum {
    /// Finds the sums of a `sum` round. It blocks, so it needs a thread of its own.
    pub(crate) fn total(&self) -> Result<Totals, SumError> {
        self.scheme.total(&self.work.descriptor.0, self.inputs(&mut self.seals())?)
    }

    /// Checks that a probe's zeros add up. It blocks, so it needs a thread of its own.
    pub(crate) fn check_probe(&self, round: &CheckedProbe) -> Result<(), SumError> {
        let uploads = self.work.parts.concat();
        self.scheme.check_probe(
            round,
            self.inputs(&mut self.seals())?,
            &stored_parts(&self.blobs, &uploads),
            &mut self.blobs.read_each(uploads.iter()).map(|part| Ok(part?)),
        )
    }

    /// The key of the campaign's stored models, if they are encrypted.
    pub(crate) fn storage_key(
        &self,
        model_key: ExchangeKey,
    ) -> keyfold_store::Result<Option<StorageKey>> {
        let opening_key = ServerKey::from_bytes(&self.opening_secret);
        let wrapped = self.work.storage_key.as_ref();
        wrapped.map(|it| StorageKey::unwrap(&it.0, &opening_key, model_key)).transpose()
    }

    fn inputs<'a>(&'a self, seals: Contents<'a>) -> Result<SealInputs<'a>, BoxError> {
        let Work { committee, cohort, responses, stored_responses, .. } = &self.work;
        let inline = responses.iter().map(|(&holder, bytes)| Ok((holder, bytes.0.clone().into())));
        let stored = stored_responses.keys().zip(self.read_checked(stored_responses.values()));
        let stored = stored.map(|(&holder, bytes)| Ok((holder, bytes?)));
        Ok(SealInputs {
            opening_secret: &self.opening_secret,
            committee: &committee.0,
            round_keys: cohort.iter().map(|member| &member.round_key.0[..]).collect(),
            seals,
            responses: inline.chain(stored).collect::<Result<_, BoxError>>()?,
        })
    }

    /// Each member's seal, in the cohort's order.
    fn seals(&self) -> impl Iterator<Item = Result<Bytes, BoxError>> {
        self.read_checked(self.work.cohort.iter().map(|member| &member.seal))
    }

    /// The content of each blob, checked against its digest.
    fn read_checked<'a>(
        &'a self,
        blobs: impl Iterator<Item = &'a Blob> + Clone + 'a,
    ) -> impl Iterator<Item = Result<Bytes, BoxError>> {
        blobs.clone().zip(self.blobs.read_each(blobs)).map(|(blob, bytes)| {
            let bytes = bytes?;
            check_digest(blob, Digest::of(&bytes)).map(|()| bytes)
        })
    }
}

impl MaskedSum {
    /// Unmasks the sum, and applies it to the model. It blocks, so it needs a thread of its own.
    pub(crate) fn unmask_and_apply(self) -> Result<RoundResult, SumError> {
        let SealedSum { scheme, blobs, work, .. } = &self.sealed;
        let path = Path::parameters_of(&self.campaign, self.round.descriptor().opening_key);
        let fetch_parameters = || Handle::current().block_on(blobs.get(&path));
        let parameters = scheme.has_parameters().then(fetch_parameters).transpose()?;
        scheme.unmask(SumInputs {
            round: &self.round,
            parameters: parameters.as_deref(),
            sealed: self.sealed.inputs(&mut self.sealed.seals())?,
            parts: work.parts.iter().map(|parts| stored_parts(blobs, parts)).collect(),
            uploads: &mut blobs.read_each(work.parts.iter().flatten()).map(|part| Ok(part?)),
            averager: &|| self.averager(),
        })
    }

    /// Loads the model and the optimiser's state, to which the unmasked sums are applied.
    fn averager(&self) -> Result<Averager, BoxError> {
        let (model, spec) = (self.server_model()?, &self.campaign.spec);
        let layout = self.round.layout(model.model().schema())?;
        let weights: Vec<_> = self.sealed.work.cohort.iter().map(|member| member.weight).collect();
        let moments = self.files.moments.as_ref().map(|blob| self.read_model(blob)).transpose()?;
        let (algorithm, statistics) =
            (spec.optimiser.algorithm()?, RunningStatistics(spec.statistics.clone()));
        let optimiser = Optimiser::new(algorithm, statistics, moments.unwrap_or_default());
        let averager = Averager::new(layout, optimiser, model, &weights)?;
        Ok(averager.min_reporters(spec.min_cohort).estimates(self.estimates))
    }

    fn server_model(&self) -> Result<ServerModel, BoxError> {
        let model = self.read_model(&self.files.model)?;
        Ok(match &self.files.wide {
            Some(wide) => ServerModel::restore(model, self.read_model(wide)?)?,
            None => ServerModel::new(model).map_err(io_error)?,
        })
    }

    fn read_model(&self, blob: &Blob) -> Result<Model, BoxError> {
        let mut reader =
            Digesting::new(Handle::current().block_on(self.models.reader(&blob.path))?);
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
