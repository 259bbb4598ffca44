//! A site's first steps in a `sum` round: checking the list, and encoding its answer.
//!
//! A statistic has no training noise to hide behind. The same question over all sites, and over all
//! but one, would give that site's answer exactly. So a site takes part only with its one list.

use std::collections::BTreeSet;
use std::io::Read;

use keyfold_model::Model;
use keyfold_model::numbers::{NamedValues, ValueError};
use rand::CryptoRng;

use super::open::decrypt_model;
use super::{Client, Prepared, ReceiveError, Refusal, RoundContext, secrets};
use crate::envelope::ContentKey;
use crate::seal_vector::SealVector;
use crate::{CheckedSum, Identity, SumDescriptor};

/// A `sum` round that has passed a site's policy, and has yet to be compared with its list.
#[derive(Debug)]
pub struct OfferedSum(AcceptedSum);

/// The state of a site that has accepted a `sum` round, and may now read its data.
#[derive(Debug)]
pub struct AcceptedSum {
    context: RoundContext,
    round: CheckedSum,
    content_key: Option<ContentKey>,
}

impl Client {
    /// Takes the first step of a `sum` round: checks its terms, and unwraps the key of any model.
    pub fn open_sum(
        &mut self,
        descriptor: &[u8],
        wrapped_key: &[u8],
    ) -> Result<OfferedSum, Refusal> {
        let round = CheckedSum::parse(descriptor)?;
        let SumDescriptor { campaign, model, model_key, .. } = *round.descriptor();
        self.check_campaign(campaign)?;
        self.policy.check_sum(round.descriptor(), self.keys.identity())?;
        let unwrap =
            |model| ContentKey::unwrap(round.id(), model, model_key, &self.keys, wrapped_key);
        let content_key = model.map(unwrap).transpose()?;
        Ok(OfferedSum(AcceptedSum { context: self.join(round.seal_terms())?, round, content_key }))
    }
}

impl OfferedSum {
    /// The list that the server proposes. It has this site in it, and equals its pins if it has any.
    pub fn list(&self) -> &[Identity] {
        &self.0.round.descriptor().list
    }

    /// Accepts the round if its list is the site's `own`, which must last as long as its data does.
    pub fn accept(self, own: &BTreeSet<Identity>) -> Result<AcceptedSum, Refusal> {
        if !own.iter().eq(self.list()) {
            return Err(Refusal::OtherList);
        }
        Ok(self.0)
    }
}

impl AcceptedSum {
    /// The round's terms, with its request.
    pub fn descriptor(&self) -> &SumDescriptor {
        self.round.descriptor()
    }

    /// Decrypts the round's model and checks its digest. A round without one has an empty model.
    pub fn receive(&self, encrypted: impl Read) -> Result<Model, ReceiveError> {
        match self.content_key.as_ref().zip(self.descriptor().model) {
            Some((key, model)) => decrypt_model(key, model, encrypted),
            None => Ok(Model::default()),
        }
    }

    /// Takes the site's answer, or `None` if it has failed to find one, and returns its next state.
    ///
    /// It never refuses. An answer that cannot travel voids the round, and its fault is returned for
    /// the site's own operator.
    pub fn contribute(
        self,
        answer: Option<&NamedValues>,
        rng: &mut impl CryptoRng,
    ) -> (Prepared, Option<ValueError>) {
        let (numbers, fault) = secrets::encode(&self.context.terms, answer, rng);
        (Prepared { context: self.context, secrets: SealVector { key: None, numbers } }, fault)
    }
}
