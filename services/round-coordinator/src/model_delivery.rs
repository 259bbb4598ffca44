//! Encrypting a round's model for its roster. This is the paper's SE.

use std::io::{Read, Write};

use keyfold_api::{Campaign, Client, Opaque};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{CheckedDescriptor, Digesting, ServerKey, system_rng};
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::{Error, Result};
use rand::CryptoRng;
use rayon::prelude::*;

use crate::Coordinator;

/// A round's model on its way to the roster.
pub(crate) struct ModelDelivery {
    pub round: CheckedDescriptor,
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
        let key = ContentKey::generate(&self.round, rng);
        let wrap = |member: &Client| {
            key.wrap(&self.model_key, member.identity, member.exchange_key).map(Opaque)
        };
        let wrapped = self.members.par_iter().with_min_len(16).map(wrap).collect::<Result<_, _>>();
        let wrapped = wrapped.map_err(Error::corrupt)?;
        let mut model = Digesting::new(model);
        key.encrypt(&mut model, output)?;
        // A client that got a damaged model would conclude that the server is cheating, and leave.
        if model.digest() != self.round.descriptor().model.digest {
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
        model: &Blob,
        delivery: ModelDelivery,
    ) -> Result<Vec<Opaque>> {
        let path = ModelDelivery::path(campaign, delivery.round.descriptor().round);
        let plain = self.blobs.reader(&model.path).await?;
        let encrypt = |output: &mut dyn Write| delivery.encrypt(plain, output, &mut system_rng());
        Ok(self.blobs.write(path, encrypt).await?.1)
    }
}
