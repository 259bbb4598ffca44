//! The scheme as its paper prints it, **which hides nothing**. The cryptography is in `keyfold-paper`.

use keyfold_api::{CampaignSpec, Phase, SchemeName};
use keyfold_model::encoding::{Encoding, Layout, RangeHistory, RoundResult, Update, UpdateSummary};
use keyfold_model::{Schema, Tied};
use keyfold_paper::Error;
use keyfold_paper::rounds::{Member, Setup, Wire};
use keyfold_protocol::client::{AcceptedRound, Refusal};
use keyfold_protocol::{Identity, Kind, MessageError, Parts, SchemeId, system_rng};

use crate::*;

/// The paper's scheme, with a prime p of this many bits.
pub(crate) struct Paper {
    name: SchemeName,
    bits: u64,
}

impl Paper {
    pub(crate) const SMALL: Self = Self { name: SchemeName::InsecurePublished512, bits: 512 };
    pub(crate) const LARGE: Self = Self { name: SchemeName::InsecurePublished2048, bits: 2048 };
}

impl Scheme for Paper {
    fn id(&self) -> SchemeId {
        SchemeId { name: self.name.to_string(), version: 1 }
    }

    fn hides_updates(&self) -> bool {
        false
    }

    fn has_parameters(&self) -> bool {
        true
    }
}

/// An upload under the paper's scheme, which always has one part.
struct WholeUpload {
    message: Vec<u8>,
    update: Update,
}

impl Upload for WholeUpload {
    fn parts(&self) -> u32 {
        1
    }

    fn part(&self, _: u32) -> Vec<u8> {
        self.message.clone()
    }

    fn remarks(&self) -> UpdateSummary {
        self.update.remarks()
    }
}

impl ClientRole for Paper {
    fn hide(
        &self,
        round: AcceptedRound,
        TrainingResult { received, trained, metrics }: TrainingResult,
        parameters: Option<&[u8]>,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
        let setup = Setup::of(round.round(), parameters.unwrap_or_default()).map_err(refusal)?;
        let update = round.encode(received, trained, &metrics)?;
        let (message, member) =
            Member::upload(&setup, round.round(), &update, &mut system_rng()).map_err(refusal)?;
        let roll_call = ClientStep::new(|_| {
            Ok(Reply { message: member.answer(), next: Some(seal_step(member)) })
        });
        Ok((Box::new(WholeUpload { message, update }), roll_call))
    }
}

fn seal_step(member: Member) -> ClientStep {
    ClientStep::new(|committee| {
        let message = member.seal(committee, &mut system_rng()).map_err(refusal)?;
        let response = ClientStep::new(|challenge| {
            Ok(Reply { message: member.respond(challenge).map_err(refusal)?, next: None })
        });
        Ok(Reply { message, next: Some(response) })
    })
}

fn refusal(error: Error) -> Refusal {
    match error {
        Error::Message(error) => error.into(),
        error => Refusal::Scheme(error.to_string()),
    }
}

impl CoordinatorRole for Paper {
    fn plan(&self, inputs: RoundInputs<'_>) -> Result<RoundPlan, BoxError> {
        let setup = Setup::parse(inputs.parameters.unwrap_or_default())?;
        let mut plan = inputs.plan_training(self.id(), |round, layout| {
            Ok(Parts::whole(setup.upload_bytes(round, layout)?))
        })?;
        // The sum needs a response from every client that answered the roll call.
        (plan.cohort_rules.max_key_holders, plan.cohort_rules.spares) = (u32::MAX, Some(0));
        Ok(plan)
    }

    fn check_message(
        &self,
        context: PhaseContext,
        _: Identity,
        message: &[u8],
    ) -> Result<(), MessageError> {
        let kind = match context.phase {
            Phase::Upload => Kind::Upload,
            Phase::RollCall => Kind::RoundKey,
            Phase::Seal => Kind::Seal,
            Phase::Response => Kind::Response,
        };
        Wire::new(context.round, self.bits).check(kind, message)
    }

    /// The paper's pk_S is made from the answers to the roll call, and its R from the seals.
    fn notice_sources(&self, phase: Phase) -> &'static [Phase] {
        if phase == Phase::Seal { &[Phase::RollCall] } else { &[Phase::Seal] }
    }

    fn notice(&self, context: PhaseContext, inputs: NoticeInputs<'_>) -> Result<Notice, BoxError> {
        let notice = if context.phase == Phase::Seal { Setup::committee } else { Setup::challenge };
        let setup = Setup::parse(inputs.parameters.unwrap_or_default())?;
        Ok(notice(&setup, context.round, &inputs.messages.concat())?.into())
    }
}

impl AggregatorRole for Paper {
    /// The paper's SysGen.
    fn generate_parameters(
        &self,
        spec: &CampaignSpec,
        schema: Schema,
        opening_secret: &[u8; 32],
    ) -> Result<Vec<u8>, BoxError> {
        // No round has a lower precision than the campaign's, and so none has more values.
        let tied = Tied(spec.tied.clone());
        let encoding = Encoding {
            precision: spec.precision,
            max_weight: 1,
            ranges: RangeHistory::default().ranges(&schema, &tied, None),
            tied,
            metrics: spec.metrics.clone(),
        };
        let limits = (Layout::new(schema, encoding)?.values(), spec.max_roster);
        Ok(Setup::generate(self.bits, limits, opening_secret, &mut system_rng())?.to_bytes())
    }

    fn unmask(&self, inputs: SumInputs<'_>) -> Result<RoundResult, SumError> {
        let setup = Setup::of(inputs.round, inputs.parameters.unwrap_or_default())?;
        let averager = (inputs.averager)()?;
        let mut sum = setup.sum(inputs.sealed.opening_secret, inputs.round, averager.layout())?;
        for (upload, seal) in inputs.uploads.zip(inputs.sealed.seals) {
            sum.add(&upload?, &seal?)?;
        }
        let sums =
            sum.open(inputs.sealed.responses.values().map(|it| &it[..])).map_err(|error| {
                match error {
                    Error::Undecryptable => SumError::InvalidSum(error.to_string()),
                    error => error.into(),
                }
            })?;
        let average = averager.absorb(&sums).and_then(|averager| averager.finish());
        average.map_err(|error| SumError::InvalidSum(error.to_string()))
    }
}
