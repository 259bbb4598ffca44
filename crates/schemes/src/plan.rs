//! The terms of a new round, and how they follow from its campaign, its model and its roster.

use keyfold_api::{Campaign, CampaignSpec, NewQuestion, RoundKind, Weighting};
use keyfold_model::encoding::private::{Estimates, PrivateSum};
use keyfold_model::encoding::{Encoding, Layout, Range, RangeHistory};
use keyfold_model::{Schema, Tied};
use keyfold_protocol::{
    CheckedDescriptor, CheckedProbe, CheckedSum, Descriptor, Digest, ExchangeKey, Identity,
    ModelRef, Parts, ProbeDescriptor, RoundId, SchemeId, SealShape, SumDescriptor, Version, server,
};
use serde::{Deserialize, Serialize};

use crate::{BoxError, private_plan};

/// An aggregator holds every response of a `sum` round at once, at 16 bytes a number.
const MAX_RESPONSE_NUMBERS: usize = 1 << 24;

/// What the terms of a new round of any kind start from.
#[derive(Clone, Copy, Debug)]
pub struct RoundBasis<'a> {
    /// The round's campaign.
    pub campaign: &'a Campaign,
    /// The round's number in that campaign.
    pub number: u64,
    /// Fresh random bytes, which make the round's id differ from every other's.
    pub nonce: [u8; 32],
    /// The coordinator's public key.
    pub model_key: ExchangeKey,
    /// The aggregator's public key.
    pub opening_key: ExchangeKey,
}

/// Everything that the terms of a new `sum` round are made from.
#[derive(Debug)]
pub struct QuestionInputs<'a> {
    /// What any round has.
    pub basis: RoundBasis<'a>,
    /// The model that the request is about, if any.
    pub model: Option<ModelRef>,
    /// The request, and the vectors that answer it.
    pub question: NewQuestion,
    /// The sites of the campaign's list, in any order.
    pub list: Vec<Identity>,
}

/// Everything that the terms of a new `train` round are made from.
#[derive(Debug)]
pub struct RoundInputs<'a> {
    /// What any round has.
    pub basis: RoundBasis<'a>,
    /// The campaign's latest model.
    pub model: ModelRef,
    /// That model's tensors.
    pub schema: Schema,
    /// What the rounds before showed of the size of updates.
    pub range_history: &'a RangeHistory,
    /// What the rounds before have estimated, if the campaign is private.
    pub estimates: Estimates,
    /// The weight of each client on the roster.
    pub weights: Vec<u32>,
    /// The scheme's public parameters, if it has any.
    pub parameters: Option<&'a [u8]>,
}

/// A new round's terms: what its clients are told, and what its coordinator holds it to.
#[derive(Clone, Debug)]
pub struct RoundPlan {
    /// The descriptor's bytes, whose hash is the round's id.
    pub descriptor: Vec<u8>,
    /// That id.
    pub id: RoundId,
    /// The round's number in its campaign.
    pub number: u64,
    /// What the round is for. A `sum` round starts with the roll call.
    pub kind: RoundKind,
    /// The model that each member receives, if any.
    pub model: Option<ModelRef>,
    /// The number of bits for each value of an upload, or 0 if that holds no update.
    pub precision: u32,
    /// What each seal hides.
    pub shape: SealShape,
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
    /// The most spares whose parities a seal has room for, if that is a limit.
    #[serde(default)]
    pub most_spares: Option<u16>,
}

impl CohortRules {
    /// The rules as the campaign states them.
    pub fn of(&CampaignSpec { min_cohort, max_key_holders, spares, .. }: &CampaignSpec) -> Self {
        Self { min_cohort, max_key_holders, spares, most_spares: None }
    }
}

impl QuestionInputs<'_> {
    /// Plans a `sum` round of version 2, whose roster, key holders and cohort are all the list.
    pub(crate) fn plan(mut self) -> Result<RoundPlan, BoxError> {
        let RoundBasis { campaign, number, nonce, model_key, opening_key } = self.basis;
        let sites = self.list.len() as u32;
        self.list.sort_unstable();
        let bound = campaign.spec.privacy.as_ref().map(|it| self.question.bound.unwrap_or(it.clip));
        let privacy = campaign
            .spec
            .privacy_terms()
            .zip(bound)
            .map(|(terms, bound)| PrivateSum { terms, bound });
        let descriptor = SumDescriptor {
            scheme: SchemeId::keyfold(Version::Two),
            kind: keyfold_protocol::RoundKind::Sum,
            campaign: campaign.id.0,
            round: number,
            nonce,
            model_key,
            opening_key,
            model: self.model,
            request: self.question.request,
            vectors: self.question.vectors,
            list: self.list,
            colluders: campaign.spec.colluders,
            privacy,
        }
        .to_bytes();
        let round = CheckedSum::parse(&descriptor)?;
        let (shape, most) = (round.seal_terms().shape(), MAX_RESPONSE_NUMBERS / sites as usize);
        if shape.numbers > most {
            return Err(
                format!("{sites} sites can add up {most} numbers at most: ask for fewer").into()
            );
        }
        Ok(RoundPlan {
            descriptor,
            id: round.id(),
            number,
            kind: RoundKind::Sum,
            model: self.model,
            precision: 0,
            shape,
            parts: Parts::NONE,
            cohort_rules: CohortRules {
                min_cohort: sites,
                max_key_holders: sites,
                spares: Some(0),
                most_spares: None,
            },
        })
    }
}

impl RoundBasis<'_> {
    /// Plans a `probe` round. Every member is a key holder that must respond, so all are tested.
    pub(crate) fn plan_probe(self, scheme: SchemeId, roster: u32) -> Result<RoundPlan, BoxError> {
        let Self { campaign, number, nonce, opening_key, .. } = self;
        let (kind, campaign) = (keyfold_protocol::RoundKind::Probe, campaign.id.0);
        let descriptor =
            ProbeDescriptor { scheme, kind, campaign, round: number, nonce, opening_key, roster }
                .to_bytes();
        let round = CheckedProbe::parse(&descriptor)?;
        Ok(RoundPlan {
            descriptor,
            id: round.id(),
            number,
            kind: RoundKind::Probe,
            model: None,
            precision: 0,
            shape: round.seal_terms().shape(),
            parts: round.parts(),
            cohort_rules: CohortRules {
                min_cohort: 1,
                max_key_holders: roster,
                spares: Some(0),
                most_spares: None,
            },
        })
    }
}

impl RoundInputs<'_> {
    /// Plans a round that trains the model under `scheme`, whose uploads have these `parts`.
    pub fn plan_training(
        self,
        scheme: SchemeId,
        parts: impl FnOnce(&CheckedDescriptor, &Layout) -> Result<Parts, BoxError>,
    ) -> Result<RoundPlan, BoxError> {
        let RoundBasis { campaign, number, nonce, model_key, opening_key } = self.basis;
        let (spec, roster) = (&campaign.spec, self.weights.len() as u32);
        let (encoding, privacy) = match private_plan::plan(spec, &self.estimates, roster) {
            Some((encoding, privacy)) => (encoding, Some(privacy)),
            None => (self.encoding()?, None),
        };
        let (vectors, layout) = match (&privacy, scheme.formats()) {
            (Some(privacy), _) => (
                privacy.vectors(),
                Layout::private(self.schema, encoding.clone(), privacy.clone())?,
            ),
            (None, Version::One) => (Vec::new(), Layout::new(self.schema, encoding.clone())?),
            (None, Version::Two) => {
                let layout = Layout::new(self.schema, encoding.clone())?;
                (layout.sealed_vectors(), layout.without_limbs())
            }
        };
        let kind = (scheme.formats() == Version::Two).then_some(keyfold_protocol::RoundKind::Train);
        let precision = encoding.precision;
        let descriptor = Descriptor {
            scheme: scheme.clone(),
            campaign: campaign.id.0,
            round: number,
            nonce,
            model_key,
            opening_key,
            model: self.model,
            settings: spec.settings.clone(),
            roster,
            min_cohort: spec.min_cohort,
            colluders: spec.colluders,
            equal_weights: spec.weighting == Weighting::Equal,
            encoding,
            parameters: self.parameters.map(Digest::of),
            kind,
            vectors,
            privacy,
        }
        .to_bytes();
        let round = CheckedDescriptor::parse_among(&[scheme], &descriptor)?;
        let shape = round.seal_terms().shape();
        Ok(RoundPlan {
            descriptor,
            id: round.id(),
            number,
            kind: RoundKind::Train,
            model: Some(self.model),
            precision,
            shape,
            parts: parts(&round, &layout)?,
            cohort_rules: CohortRules {
                most_spares: Some(shape.most_spares()),
                ..CohortRules::of(spec)
            },
        })
    }

    fn encoding(&self) -> Result<Encoding, BoxError> {
        let (spec, history) = (&self.basis.campaign.spec, self.range_history);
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
