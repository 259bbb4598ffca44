//! The terms of a new round, and how they follow from its campaign, its model and its roster.

use keyfold_api::{Campaign, CampaignSpec, Weighting};
use keyfold_model::encoding::{Encoding, Layout, Range, RangeHistory};
use keyfold_model::{Schema, Tied};
use keyfold_protocol::{
    CheckedDescriptor, Descriptor, Digest, ExchangeKey, ModelRef, Parts, SchemeId, server,
};
use serde::{Deserialize, Serialize};

use crate::BoxError;

/// Everything that a new round's terms are made from.
#[derive(Debug)]
pub struct RoundInputs<'a> {
    /// The round's campaign.
    pub campaign: &'a Campaign,
    /// The round's number in that campaign.
    pub number: u64,
    /// Fresh random bytes, which make the round's id differ from every other's.
    pub nonce: [u8; 32],
    /// The campaign's latest model.
    pub model: ModelRef,
    /// That model's tensors.
    pub schema: Schema,
    /// What the rounds before showed of the size of updates.
    pub range_history: &'a RangeHistory,
    /// The weight of each client on the roster.
    pub weights: Vec<u32>,
    /// The coordinator's public key.
    pub model_key: ExchangeKey,
    /// The aggregator's public key.
    pub opening_key: ExchangeKey,
    /// The scheme's public parameters, if it has any.
    pub parameters: Option<&'a [u8]>,
}

/// A new round's terms: what its clients are told, and what its coordinator holds it to.
#[derive(Clone, Debug)]
pub struct RoundPlan {
    /// The descriptor's bytes, whose hash is the round's id.
    pub descriptor: Vec<u8>,
    /// The same, parsed.
    pub round: CheckedDescriptor,
    /// The lengths of the parts that every upload must have.
    pub parts: Parts,
    /// The sizes of the cohort and of the committee.
    pub cohort_rules: CohortRules,
}

/// How many clients a round needs, and how many of them become key holders.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CohortRules {
    /// The round is void if fewer clients take any step up to the seal.
    pub min_cohort: u32,
    /// The most key holders that are drawn.
    pub max_key_holders: u32,
    /// How many of them should be able to drop out, if not the usual number.
    pub spares: Option<u16>,
}

impl CohortRules {
    /// The rules as the campaign states them.
    pub fn of(&CampaignSpec { min_cohort, max_key_holders, spares, .. }: &CampaignSpec) -> Self {
        Self { min_cohort, max_key_holders, spares }
    }
}

impl RoundInputs<'_> {
    /// Plans a round that trains the model under `scheme`, whose uploads have these `parts`.
    pub fn plan_training(
        self,
        scheme: SchemeId,
        parts: impl FnOnce(&CheckedDescriptor, &Layout) -> Result<Parts, BoxError>,
    ) -> Result<RoundPlan, BoxError> {
        let (spec, encoding) = (&self.campaign.spec, self.encoding()?);
        let layout = Layout::new(self.schema, encoding.clone())?;
        let descriptor = Descriptor {
            scheme: scheme.clone(),
            campaign: self.campaign.id.0,
            round: self.number,
            nonce: self.nonce,
            model_key: self.model_key,
            opening_key: self.opening_key,
            model: self.model,
            settings: spec.settings.clone(),
            roster: self.weights.len() as u32,
            min_cohort: spec.min_cohort,
            colluders: spec.colluders,
            equal_weights: spec.weighting == Weighting::Equal,
            encoding,
            parameters: self.parameters.map(Digest::of),
        }
        .to_bytes();
        let round = CheckedDescriptor::parse_among(&[scheme], &descriptor)?;
        let parts = parts(&round, &layout)?;
        Ok(RoundPlan { descriptor, round, parts, cohort_rules: CohortRules::of(spec) })
    }

    fn encoding(&self) -> Result<Encoding, BoxError> {
        let (spec, history) = (&self.campaign.spec, self.range_history);
        let precision = server::precision(spec.precision, &self.weights, history.is_known())
            .ok_or("the campaign's precision does not fit its roster")?;
        let tied = Tied(spec.tied.clone());
        let least = spec.min_range.and_then(Range::holding).unwrap_or(Range::MIN);
        let mut ranges = history.ranges(&self.schema, &tied, spec.range.and_then(Range::holding));
        ranges.values_mut().for_each(|range| *range = least.max(*range));
        let max_weight = self.weights.iter().copied().max().unwrap_or(1);
        Ok(Encoding { precision, max_weight, ranges, tied, metrics: spec.metrics.clone() })
    }
}
