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
pub struct OfferedSum {
    round: AcceptedSum,
    has_budget: bool,
}

/// The state of a site that has accepted a `sum` round, and may now read its data.
#[derive(Debug)]
pub struct AcceptedSum {
    pub(super) context: RoundContext,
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
        let SumDescriptor { campaign, model, model_key, privacy, .. } = *round.descriptor();
        self.check_campaign(campaign)?;
        self.check_privacy(privacy.map(|it| it.terms))?;
        let has_budget = self.privacy.is_some_and(|it| it.has_budget);
        self.policy.check_sum(round.descriptor(), self.keys.identity(), has_budget)?;
        let unwrap =
            |model| ContentKey::unwrap(round.id(), model, model_key, &self.keys, wrapped_key);
        let content_key = model.map(unwrap).transpose()?;
        let round = AcceptedSum { context: self.join(round.seal_terms())?, round, content_key };
        Ok(OfferedSum { round, has_budget })
    }
}

impl OfferedSum {
    /// The list that the server proposes. It has this site in it, and equals its pins if it has any.
    pub fn list(&self) -> &[Identity] {
        &self.round.descriptor().list
    }

    /// Accepts the round if its list is the site's `own`, which must last as long as its data does.
    pub fn accept(self, own: &BTreeSet<Identity>) -> Result<AcceptedSum, Refusal> {
        if !own.iter().eq(self.list()) {
            return Err(Refusal::OtherList);
        }
        Ok(self.round)
    }

    /// Accepts the round whatever its list, if the site has a privacy budget. The noise then protects
    /// it. Any other site gets the round back, whatever noise the campaign claims.
    pub fn accept_on_budget(self) -> Result<AcceptedSum, Box<Self>> {
        if self.has_budget { Ok(self.round) } else { Err(Box::new(self)) }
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
    /// the site's own operator. In a private round the answer is one unit, and one that cannot travel
    /// counts as zeros.
    pub fn contribute(
        self,
        answer: Option<&NamedValues>,
        rng: &mut impl CryptoRng,
    ) -> (Prepared, Option<ValueError>) {
        if let Some(mut sum) = self.unit_sum() {
            let fault = answer.and_then(|it| sum.add_answer(&self.descriptor().vectors, it).err());
            return (
                self.contribute_bounded(&sum, rng).expect("the sum is this round's own"),
                fault,
            );
        }
        let (numbers, fault) = secrets::encode(&self.context.terms, answer, rng);
        (Prepared { context: self.context, secrets: SealVector { key: None, numbers } }, fault)
    }
}
