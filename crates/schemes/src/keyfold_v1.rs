//! Version 1 of Keyfold's own scheme. The cryptography is in `keyfold-protocol`.

use keyfold_api::Phase;
use keyfold_model::encoding::{RoundResult, UpdateSummary};
use keyfold_protocol::client::{self, AcceptedRound, Answered, Holder, Refusal, Uploaded};
use keyfold_protocol::server::{PartSum, SealSum, UnmaskError, Unmasker};
use keyfold_protocol::{
    Challenge, CheckedDescriptor, Committee, Digest, Identity, MessageError, Response, RoundKey,
    SchemeId, Seal, ServerKey, system_rng,
};

use crate::*;

/// Keyfold's scheme: a lattice mask over the update, and Diffie–Hellman pads over the mask's key.
pub(crate) struct KeyfoldV1;

impl Scheme for KeyfoldV1 {
    fn id(&self) -> SchemeId {
        SchemeId::keyfold()
    }

    fn hides_updates(&self) -> bool {
        true
    }
}

impl ClientRole for KeyfoldV1 {
    fn hide(
        &self,
        round: AcceptedRound,
        TrainingResult { received, trained, metrics }: TrainingResult,
        _parameters: Option<&[u8]>,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
        let (upload, uploaded) = round.mask(received, trained, &metrics, &mut system_rng())?;
        Ok((Box::new(upload), roll_call_step(uploaded)))
    }
}

fn roll_call_step(client: Uploaded) -> ClientStep {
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
        self.update().remarks()
    }
}

impl CoordinatorRole for KeyfoldV1 {
    fn plan(&self, inputs: RoundInputs<'_>) -> Result<RoundPlan, BoxError> {
        inputs.plan_training(self.id(), |round, layout| Ok(round.parts(layout)))
    }

    fn check_message(
        &self,
        PhaseContext { round, phase, spares }: PhaseContext,
        sender: Identity,
        message: &[u8],
    ) -> Result<(), MessageError> {
        match phase {
            Phase::RollCall => RoundKey::parse(round, message)?.check(round, sender),
            Phase::Seal => Seal::parse(round, spares, message).map(drop),
            Phase::Response => Response::parse(round, message).map(drop),
            Phase::Upload => Err(MessageError::Kind("one that is checked whole")),
        }
    }

    fn notice_sources(&self, _: Phase) -> &'static [Phase] {
        &[Phase::RollCall]
    }

    fn notice(&self, context: PhaseContext, inputs: NoticeInputs<'_>) -> Result<Notice, BoxError> {
        let PhaseContext { round, phase, spares } = context;
        let round_keys = inputs.messages.iter().flatten().map(|it| RoundKey::parse(round, it));
        let round_keys = round_keys.collect::<Result<_, _>>()?;
        Ok(Notice::from(match phase {
            Phase::Seal => Committee::new(round_keys, spares).to_bytes(round),
            _ => Challenge::new(round_keys).to_bytes(round),
        }))
    }
}

impl AggregatorRole for KeyfoldV1 {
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
        let (round, id) = (inputs.round, inputs.round.id());
        // The sum of the masks' keys comes first. It is cheap, so a round that fails there costs no
        // pass over the uploads.
        let committee = Committee::parse(id, inputs.committee)?;
        let opening_key = ServerKey::from_bytes(inputs.opening_secret);
        let mut seals = SealSum::new(round, &committee, &opening_key);
        for (round_key, seal) in inputs.round_keys.iter().zip(inputs.seals) {
            seals.add(&RoundKey::parse(id, round_key)?, &seal?).map_err(classify)?;
        }
        let parse = |(&holder, bytes): (_, &&[u8])| Ok((holder, Response::parse(id, bytes)?));
        let responses = inputs.responses.iter().map(parse).collect::<Result<_, MessageError>>()?;
        let key_sum = seals.finish(&responses).map_err(classify)?;

        let mut unmasking = Unmasker::new(round, key_sum, (inputs.averager)()?);
        for (number, parts) in (0..).zip(&inputs.parts) {
            let sum = part_sum(round, number, parts, inputs.uploads)?;
            unmasking = unmasking.absorb(&sum).map_err(classify)?;
        }
        unmasking.finish().map_err(classify)
    }
}

/// Adds up `parts`, whose contents come next in `contents`.
fn part_sum(
    round: &CheckedDescriptor,
    number: u32,
    parts: &[StoredPart],
    contents: Contents<'_>,
) -> Result<PartSum, BoxError> {
    let mut sum = PartSum::new(round, number, parts.first().ok_or("a part has no uploads")?.bytes);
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
