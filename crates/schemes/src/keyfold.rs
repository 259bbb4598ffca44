//! Both versions of Keyfold's own scheme. The cryptography is in `keyfold-protocol`.

use keyfold_api::Phase;
use keyfold_model::encoding::private::{BoundedUpdate, UnitSum};
use keyfold_model::encoding::{RoundResult, UpdateSummary};
use keyfold_model::numbers::{NamedValues, ValueError};
use keyfold_protocol::client::{
    self, AcceptedRound, AcceptedSum, Answered, Holder, Prepared, Refusal,
};
use keyfold_protocol::server::{self, PartSum, SealSum, SecretSum, UnmaskError, Unmasker};
use keyfold_protocol::{
    Capsule, Challenge, CheckedDescriptor, CheckedProbe, CheckedSum, Committee, Digest, Identity,
    MessageError, Response, RoundKey, SchemeId, Seal, SealTerms, ServerKey, Version, system_rng,
};

use crate::*;

/// Keyfold's scheme: a lattice mask over the update, and pads over the mask's key.
pub(crate) struct Keyfold(pub Version);

impl Scheme for Keyfold {
    fn id(&self) -> SchemeId {
        SchemeId::keyfold(self.0)
    }

    fn hides_updates(&self) -> bool {
        true
    }
}

impl ClientRole for Keyfold {
    fn hide(
        &self,
        round: AcceptedRound,
        TrainingResult { received, trained, metrics }: TrainingResult,
        _parameters: Option<&[u8]>,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
        let (upload, prepared) = round.mask(received, trained, &metrics, &mut system_rng())?;
        Ok((Box::new(upload), roll_call_step(prepared)))
    }

    fn contribute(
        &self,
        round: AcceptedSum,
        answer: Option<&NamedValues>,
    ) -> Result<(ClientStep, Option<ValueError>), Refusal> {
        let (prepared, fault) = round.contribute(answer, &mut system_rng());
        Ok((roll_call_step(prepared), fault))
    }

    fn hide_bounded(
        &self,
        round: AcceptedRound,
        update: BoundedUpdate,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
        let (upload, prepared) = round.mask_bounded(update, &mut system_rng())?;
        Ok((Box::new(upload), roll_call_step(prepared)))
    }

    fn contribute_bounded(&self, round: AcceptedSum, sum: &UnitSum) -> Result<ClientStep, Refusal> {
        round.contribute_bounded(sum, &mut system_rng()).map(roll_call_step)
    }
}

/// Starts a `probe` round, which only this scheme has. Returns the upload, and the next step.
pub fn probe(
    client: &mut client::Client,
    descriptor: &[u8],
) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
    let (upload, prepared) = client.probe(descriptor, &mut system_rng())?;
    Ok((Box::new(MaskedZeros(upload)), roll_call_step(prepared)))
}

/// The upload of a probe, which has one part.
struct MaskedZeros(Vec<u8>);

impl Upload for MaskedZeros {
    fn parts(&self) -> u32 {
        1
    }

    fn part(&self, _: u32) -> Vec<u8> {
        self.0.clone()
    }

    fn remarks(&self) -> UpdateSummary {
        UpdateSummary::default()
    }
}

fn roll_call_step(client: Prepared) -> ClientStep {
    ClientStep::new(|_| {
        let (message, answered) = client.answer(&mut system_rng());
        Ok(Reply { message, next: Some(seal_step(answered)) })
    })
}

fn seal_step(client: Answered) -> ClientStep {
    ClientStep::new(|committee| {
        let (message, holder) = client.seal(committee)?;
        Ok(Reply { message, next: holder.map(response_step) })
    })
}

fn response_step(holder: Holder) -> ClientStep {
    ClientStep::new(|challenge| Ok(Reply { message: holder.respond(challenge)?, next: None }))
}

impl Upload for client::Upload {
    fn parts(&self) -> u32 {
        self.parts()
    }

    fn part(&self, number: u32) -> Vec<u8> {
        self.part(number)
    }

    fn remarks(&self) -> UpdateSummary {
        self.remarks()
    }
}

impl CoordinatorRole for Keyfold {
    fn plan(&self, inputs: RoundInputs<'_>) -> Result<RoundPlan, BoxError> {
        inputs.plan_training(self.id(), |round, layout| Ok(round.parts(layout)))
    }

    fn plan_sum(&self, inputs: QuestionInputs<'_>) -> Result<RoundPlan, BoxError> {
        inputs.plan()
    }

    fn plan_probe(&self, basis: RoundBasis<'_>, roster: u32) -> Result<RoundPlan, BoxError> {
        basis.plan_probe(self.id(), roster)
    }

    /// The largest seal is 1.4 MB in version 1, and 6.8 MB in version 2.
    fn max_message_bytes(&self) -> u64 {
        if self.0 == Version::One { 2 << 20 } else { 8 << 20 }
    }

    fn check_message(
        &self,
        PhaseContext { round, phase, shape, holders, spares }: PhaseContext,
        sender: Identity,
        message: &[u8],
    ) -> Result<(), MessageError> {
        match phase {
            Phase::RollCall => RoundKey::parse(round, message)?.check(round, sender),
            Phase::Seal => Seal::check(round, shape, holders.into(), spares, message),
            Phase::Response => Response::parse(round, shape, message).map(drop),
            Phase::Upload => Err(MessageError::Kind("one that is checked whole")),
        }
    }

    fn notice_sources(&self, phase: Phase) -> &'static [Phase] {
        match (self.0, phase) {
            (Version::Two, Phase::Response) => &[Phase::RollCall, Phase::Seal],
            _ => &[Phase::RollCall],
        }
    }

    fn excerpt(&self, context: PhaseContext, source: Phase, message: Vec<u8>) -> Vec<u8> {
        match source {
            Phase::Seal => Seal::capsules(context.holders.into(), &message).as_flattened().into(),
            _ => message,
        }
    }

    fn notice(&self, context: PhaseContext, inputs: NoticeInputs<'_>) -> Result<Notice, BoxError> {
        let PhaseContext { round, phase, spares, .. } = context;
        let (answers, capsules) =
            inputs.messages.split_first().ok_or("the roll call is missing")?;
        if phase == Phase::Seal {
            return Ok(Committee::of_answers(round, answers, spares)?.to_bytes(round).into());
        }
        let members = answers.iter().map(|answer| RoundKey::parse(round, answer));
        let members: Vec<_> = members.collect::<Result<_, _>>()?;
        let [capsules] = capsules else {
            return Ok(Challenge::new(members).to_bytes(round).into());
        };

        let challenge = |holder: &Identity| {
            let number = inputs.holders.binary_search(holder).ok()?;
            let own =
                |capsules: &Vec<u8>| capsules.as_chunks().0.get(number).map(Capsule::from_bytes);
            let entries =
                members.iter().zip(capsules).map(|(&it, capsules)| Some((it, own(capsules)?)));
            Some((
                *holder,
                Challenge::with_capsules(entries.collect::<Option<_>>()?).to_bytes(round),
            ))
        };
        let personal = inputs.called.iter().map(challenge).collect::<Option<_>>();
        Ok(Notice { common: Vec::new(), personal: personal.ok_or("a seal lacks a capsule")? })
    }
}

impl AggregatorRole for Keyfold {
    fn add_parts(
        &self,
        round: &CheckedDescriptor,
        number: u32,
        parts: &[StoredPart],
        contents: Contents<'_>,
    ) -> Result<(Vec<u8>, Digest), BoxError> {
        Ok(part_sum(round, number, parts, contents)?.to_part())
    }

    fn unmask(&self, inputs: SumInputs<'_>) -> Result<RoundResult, SumError> {
        let round = inputs.round;
        // The sum of the masks' keys comes first. It is cheap, so a round that fails there costs no
        // pass over the uploads.
        let secrets = secret_sum(round.seal_terms(), inputs.sealed)?;
        let mut unmasking = Unmasker::new(round, secrets, (inputs.averager)()?);
        for (number, parts) in (0..).zip(&inputs.parts) {
            let sum = part_sum(round, number, parts, inputs.uploads)?;
            unmasking = unmasking.absorb(&sum).map_err(classify)?;
        }
        unmasking.finish().map_err(classify)
    }

    fn total(&self, descriptor: &[u8], sealed: SealInputs<'_>) -> Result<Totals, SumError> {
        let SecretSum { values, noise, .. } =
            secret_sum(CheckedSum::parse(descriptor)?.seal_terms(), sealed)?;
        Ok(Totals { sums: values, noise })
    }

    fn check_probe(
        &self,
        round: &CheckedProbe,
        sealed: SealInputs<'_>,
        parts: &[StoredPart],
        uploads: Contents<'_>,
    ) -> Result<(), SumError> {
        let secrets = secret_sum(round.seal_terms(), sealed)?;
        let sum = add_up(PartSum::of_probe(round), parts, uploads)?;
        server::check_probe(round, secrets, &sum).map_err(classify)
    }
}

/// Adds up the cohort's seals, and removes all of their pads.
fn secret_sum(terms: &SealTerms, inputs: SealInputs<'_>) -> Result<SecretSum, SumError> {
    let (id, opening_key) = (terms.round(), ServerKey::from_bytes(inputs.opening_secret));
    let committee = Committee::parse(id, inputs.committee)?;
    let mut seals = SealSum::new(terms, &committee, &opening_key);
    for (round_key, seal) in inputs.round_keys.iter().zip(inputs.seals) {
        seals.add(&RoundKey::parse(id, round_key)?, &seal?).map_err(classify)?;
    }
    let responses = inputs.responses.into_iter();
    let responses =
        responses.map(|(holder, it)| Ok((holder, Response::parse(id, terms.shape(), &it)?)));
    seals.finish(&responses.collect::<Result<_, MessageError>>()?).map_err(classify)
}

/// Adds up `parts`, whose contents come next in `contents`.
fn part_sum(
    round: &CheckedDescriptor,
    number: u32,
    parts: &[StoredPart],
    contents: Contents<'_>,
) -> Result<PartSum, BoxError> {
    let bytes = parts.first().ok_or("a part has no uploads")?.bytes;
    add_up(PartSum::new(round, number, bytes), parts, contents)
}

fn add_up(
    mut sum: PartSum,
    parts: &[StoredPart],
    contents: Contents<'_>,
) -> Result<PartSum, BoxError> {
    for batch in parts.chunks(PartSum::BATCH) {
        let contents = contents.take(batch.len()).collect::<Result<Vec<_>, _>>()?;
        let checks = contents.iter().zip(batch).map(|(bytes, part)| match part.is_checked {
            true => sum.check_frame(bytes, part.digest),
            false => sum.check(bytes, part.digest),
        });
        let intact = checks.collect::<Result<Vec<_>, _>>()?;
        sum.add(&intact);
    }
    Ok(sum)
}

/// The coordinator checked the form of each message, so a malformed one was damaged in a store.
/// Any other failure means that a client sent a well-formed but false message.
fn classify(error: impl Into<UnmaskError>) -> SumError {
    match error.into() {
        UnmaskError::Message(error) => error.into(),
        error => SumError::InvalidSum(error.to_string()),
    }
}
