//! The descriptor of a `sum` round, in which every site of one list answers one request.
//!
//! It holds the request, the model's digest and the vectors. Otherwise a server could ask one site
//! the question, and the others for nothing.

use keyfold_model::encoding::private::{PrivacyError, PrivateSum};
use keyfold_model::numbers::Vector;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::descriptor::{check_length, check_sizes, parse_as};
use crate::{
    DescriptorError, ExchangeKey, Identity, MAX_HOLDERS, ModelRef, RoundId, RoundKind, SchemeId,
    SealShape, SealTerms, Version,
};

/// The terms of one `sum` round. It is sent as JSON, and the hash of those bytes is the round's id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SumDescriptor {
    /// Version 2 of Keyfold's scheme.
    pub scheme: SchemeId,
    /// Always `sum`.
    pub kind: RoundKind,
    /// The id of the campaign that the round belongs to.
    pub campaign: Uuid,
    /// The round's number in its campaign.
    pub round: u64,
    /// Fresh random bytes, so that no two rounds have the same id.
    #[serde(with = "hex")]
    pub nonce: [u8; 32],
    /// The coordinator's public key, with which sites unwrap the model's key.
    pub model_key: ExchangeKey,
    /// The aggregator's public key. The sums cannot be read without its secret.
    pub opening_key: ExchangeKey,
    /// The model that the request is about, if any.
    pub model: Option<ModelRef>,
    /// What the sites are asked. It is data, and no site ever runs it.
    pub request: serde_json::Map<String, serde_json::Value>,
    /// The vectors with which each site answers.
    pub vectors: Vec<Vector>,
    /// The sites, in order. They are the roster, the key holders and the cohort.
    pub list: Vec<Identity>,
    /// c, the number of colluding sites to withstand.
    pub colluders: u32,
    /// In a campaign with differential privacy, its terms and the request's bound.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub privacy: Option<PrivateSum>,
}

/// A [`SumDescriptor`] that has been parsed and checked.
#[derive(Clone, Debug)]
pub struct CheckedSum {
    descriptor: SumDescriptor,
    seal_terms: SealTerms,
}

impl SumDescriptor {
    /// Encodes the descriptor as JSON. Keep these bytes, since the round's id is their hash.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a descriptor's maps have strings for keys")
    }
}

impl CheckedSum {
    /// Parses and checks the descriptor of a `sum` round.
    pub fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        check_length(bytes)?;
        let (id, descriptor): (_, SumDescriptor) =
            parse_as(RoundKind::Sum, &[SchemeId::keyfold(Version::Two)], bytes)?;
        let SumDescriptor { list, vectors, colluders, opening_key, privacy, .. } = &descriptor;
        if list.len() > MAX_HOLDERS as usize || !list.is_sorted_by(|a, b| a < b) {
            return Err(DescriptorError::List);
        }
        let sites = list.len() as u32;
        check_sizes(*colluders, sites, sites)?;
        if let Some(privacy) = privacy {
            privacy.check(vectors)?;
            PrivacyError::unless_all([
                ("list", sites >= privacy.terms.min_cohort),
                ("colluders", *colluders == privacy.terms.colluders),
            ])?;
        }
        let seal_terms = SealTerms {
            round: id,
            opening_key: *opening_key,
            roster: sites,
            min_cohort: sites,
            colluders: *colluders,
            shape: SealShape::of(false, vectors)?,
            vectors: vectors.clone(),
            list: Some(list.clone()),
            privacy: *privacy,
        };
        Ok(Self { descriptor, seal_terms })
    }

    /// The hash of the bytes that were parsed.
    pub fn id(&self) -> RoundId {
        self.seal_terms.round
    }

    /// The round's terms.
    pub fn descriptor(&self) -> &SumDescriptor {
        &self.descriptor
    }

    /// The terms of the steps from the roll call on.
    pub fn seal_terms(&self) -> &SealTerms {
        &self.seal_terms
    }
}
