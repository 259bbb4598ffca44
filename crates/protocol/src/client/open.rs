//! A client's first steps in a round: receiving the model, and masking its update.

use std::io::{self, Read};

use keyfold_model::Model;
use keyfold_model::encoding::{Layout, Metrics, Update};
use keyfold_model::file::FileError;
use rand::CryptoRng;

use super::upload::Plaintext;
use super::{Prepared, Refusal, RoundContext, Upload, secrets};
use crate::envelope::ContentKey;
use crate::noise::Noise;
use crate::prg::SecretKey;
use crate::residues::Residues;
use crate::seal_vector::SealVector;
use crate::{CheckedDescriptor, Digesting, MessageError, ModelRef, Version};
use keyfold_kernel::Kernel;

/// The state of a client that has accepted a round's terms, and has yet to upload.
#[derive(Debug)]
pub struct AcceptedRound {
    pub(super) context: RoundContext,
    pub(super) round: CheckedDescriptor,
    pub(super) weight: u32,
    pub(super) content_key: ContentKey,
}

/// A round's model, decrypted and checked against the descriptor.
#[derive(Debug)]
pub struct ReceivedModel {
    pub(super) model: Model,
    pub(super) layout: Layout,
}

/// Why a client could not receive the round's model.
#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    /// The model did not arrive whole, and may be fetched again.
    #[error(transparent)]
    Io(io::Error),
    /// The model or its encryption failed a check, so the client must leave the round.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl AcceptedRound {
    /// The round's checked descriptor.
    pub fn round(&self) -> &CheckedDescriptor {
        &self.round
    }

    /// This client's weight in the round's mean.
    pub fn weight(&self) -> u32 {
        self.weight
    }

    /// Decrypts the model, and checks its digest and that the round's encoding fits it. This is the
    /// paper's DSE.
    pub fn receive(&self, encrypted: impl Read) -> Result<ReceivedModel, ReceiveError> {
        let model = decrypt_model(&self.content_key, self.round.descriptor().model, encrypted)?;
        let layout = self.round.layout(model.schema()).map_err(Refusal::from)?;
        Ok(ReceivedModel { model, layout })
    }

    /// Encodes the change from `received` to `trained` as integers, **without masking it**.
    pub fn encode(
        &self,
        received: ReceivedModel,
        trained: Model,
        metrics: &Metrics,
    ) -> Result<Update, Refusal> {
        Ok(Update::new(received.layout, received.model, trained, self.weight, metrics)?)
    }

    /// Draws the mask key s_i, and hides the change from `received` to `trained` under it. Returns
    /// the upload to send, and the client's next state. This is the paper's Enc.
    pub fn mask(
        self,
        received: ReceivedModel,
        trained: Model,
        metrics: &Metrics,
        rng: &mut impl CryptoRng,
    ) -> Result<(Upload, Prepared), Refusal> {
        let update = self.encode(received, trained, metrics)?;
        let (key, seed) = (draw_mask_key(rng), SecretKey::random(rng));
        let numbers = match self.round.id().version {
            Version::One => Vec::new(),
            Version::Two => {
                secrets::encode(&self.context.terms, Some(update.sealed_values()), rng).0
            }
        };
        Ok(self.prepare(Plaintext::Quantised(update), &key, seed, numbers))
    }

    /// Puts `plaintext` under the mask `key`, and keeps that and the exact `numbers` for the seal.
    pub(super) fn prepare(
        self,
        plaintext: Plaintext,
        key: &Noise,
        seed: SecretKey,
        numbers: Vec<u128>,
    ) -> (Upload, Prepared) {
        let secrets = SealVector { key: Some(Residues::from_noise(key)), numbers };
        (
            Upload::new(&self.round, plaintext, key, seed),
            Prepared { context: self.context, secrets },
        )
    }
}

pub(super) fn draw_mask_key(rng: &mut impl CryptoRng) -> Noise {
    Noise::draw(Kernel::best(), &mut SecretKey::random(rng).stream(0))
}

/// Decrypts a round's model, and checks that it is the one that the descriptor names.
pub(super) fn decrypt_model(
    key: &ContentKey,
    expected: ModelRef,
    encrypted: impl Read,
) -> Result<Model, ReceiveError> {
    let mut plain = Digesting::new(key.decrypt(encrypted)?);
    let model = Model::read(&mut plain);
    if let Err(FileError::Io(error)) = model {
        return Err(error.into());
    }
    // Read to the end even if parsing failed. That tells a broken transfer, which can be retried,
    // from a model that is itself malformed.
    io::copy(&mut plain, &mut io::sink())?;
    if plain.digest() != expected.digest {
        return Err(Refusal::ModelDigest.into());
    }
    Ok(model.map_err(|error| Refusal::Model(error.to_string()))?)
}

impl ReceivedModel {
    /// The model to train.
    pub fn model(&self) -> &Model {
        &self.model
    }
}

impl From<io::Error> for ReceiveError {
    fn from(error: io::Error) -> Self {
        error.downcast::<MessageError>().map_or_else(Self::Io, |error| Refusal::from(error).into())
    }
}
