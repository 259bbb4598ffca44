//! Encrypting a round's model for its roster. This is the paper's SE.

use std::io::{self, Read, Write};

use bytes::Bytes;
use keyfold_api::{Campaign, Client, Opaque};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{Digesting, ModelRef, RoundId, ServerKey, system_rng};
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::{Error, Result};
use rand::CryptoRng;
use rayon::prelude::*;

use crate::Coordinator;
use crate::live_round::RoundHeader;

/// The smallest roster whose keys are worth waking other threads for.
const MANY_MEMBERS: usize = 128;

/// A round's model on its way to the roster.
pub(crate) struct ModelDelivery {
    pub round: RoundId,
    pub model: ModelRef,
    pub members: Vec<Client>,
    pub model_key: ServerKey,
}

impl ModelDelivery {
    /// Where a round's encrypted model is stored.
    pub(crate) fn path(campaign: &Campaign, round: u64) -> Path {
        Path::round(campaign, round).child("model")
    }

    /// Encrypts the model once, and returns its key wrapped for each member.
    pub(crate) fn encrypt(
        self,
        model: impl Read,
        output: impl Write,
        rng: &mut impl CryptoRng,
    ) -> Result<Vec<Opaque>> {
        let key = ContentKey::generate(self.round, self.model, rng);
        let wrap = |member: &Client| {
            key.wrap(&self.model_key, member.identity, member.exchange_key).map(Opaque)
        };
        let wrapped: Result<_, _> = match self.members.len() {
            ..MANY_MEMBERS => self.members.iter().map(wrap).collect(),
            _ => self.members.par_iter().map(wrap).collect(),
        };
        let wrapped = wrapped.map_err(Error::corrupt)?;
        let mut model = Digesting::new(model);
        key.encrypt(&mut model, output)?;
        // A client that got a damaged model would conclude that the server is cheating, and leave.
        if model.digest() != self.model.digest {
            return Err(Error::corrupt("the campaign's latest model does not match its digest"));
        }
        Ok(wrapped)
    }
}

impl Coordinator {
    /// Stores `model` encrypted, and returns its key wrapped for each member.
    pub(crate) async fn deliver(
        &self,
        campaign: &Campaign,
        number: u64,
        model: &Blob,
        delivery: ModelDelivery,
    ) -> Result<Vec<Opaque>> {
        let path = ModelDelivery::path(campaign, number);
        let plain = self.model_blobs(campaign.id).await?.reader(&model.path).await?;
        let round = delivery.round;
        let encrypt = |output: &mut dyn Write| delivery.encrypt(plain, output, &mut system_rng());
        // Encryption adds a header, and far less than one byte in a thousand.
        let bytes = model.bytes + model.bytes / 1000 + 1000;
        let Some(room) = self.encrypted_models.reserve(bytes) else {
            return Ok(self.blobs.write(path, encrypt).await?.1);
        };
        let in_memory = move || {
            let mut encrypted = Vec::with_capacity(bytes as usize);
            encrypt(&mut encrypted).map(|wrapped_keys| (wrapped_keys, room.cover(encrypted)))
        };
        let task = tokio::task::spawn_blocking(in_memory);
        let (wrapped_keys, encrypted) = task.await.map_err(io::Error::from)??;
        self.blobs.put(&path, encrypted.clone()).await?;
        self.encrypted_models.insert(campaign.id, round, encrypted);
        Ok(wrapped_keys)
    }

    /// The encrypted model of the round in progress, unless it is too large to keep in memory.
    pub(crate) async fn encrypted_model(
        &self,
        campaign: &Campaign,
        round: &RoundHeader,
    ) -> Result<Option<Bytes>> {
        let path = ModelDelivery::path(campaign, round.number);
        self.encrypted_models.get(campaign.id, round.rules.id, &self.blobs, &path).await
    }
}
