//! An honest coordinator and aggregator, leading clients through a round.

use std::collections::BTreeMap;

use keyfold_model::encoding::{Averager, RoundResult};
use keyfold_model::{Model, Optimiser, RunningStatistics, ServerModel};
use keyfold_protocol::client::{Answered, Upload};
use keyfold_protocol::server::{PartSum, SealSum, SecretSum, UnmaskError, Unmasker, UploadCheck};
use keyfold_protocol::{
    Capsule, Challenge, Committee, Digest, Identity, MessageError, Parts, Response, RoundId,
    RoundKey, Seal, SealTerms, ServerKey, Version,
};

use crate::stage::{OPENING_SECRET, Stage};

/// The last message that a client sends before it drops out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Last {
    Nothing,
    Upload,
    RoundKey,
    Seal,
    Response,
}

/// Who does what in a round.
#[derive(Debug)]
pub(crate) struct Script {
    pub last: Vec<Last>,
    pub holders: Vec<usize>,
    pub spares: u16,
}

impl Script {
    /// Nobody drops out, and the first clients hold the keys.
    pub(crate) fn full(roster: usize, holders: usize, spares: u16) -> Self {
        Self { last: vec![Last::Response; roster], holders: (0..holders).collect(), spares }
    }
}

/// What the aggregator is given.
#[derive(Clone)]
pub(crate) struct Transcript {
    pub committee: Committee,
    pub cohort: Vec<Member>,
    pub responses: BTreeMap<Identity, Vec<u8>>,
}

#[derive(Clone)]
pub(crate) struct Member {
    pub weight: u32,
    pub upload: Vec<u8>,
    pub round_key: RoundKey,
    pub seal: Vec<u8>,
}

/// All of an upload's parts, one after another.
pub(crate) fn written(upload: &Upload) -> Vec<u8> {
    (0..upload.parts()).flat_map(|part| upload.part(part)).collect()
}

pub(crate) fn values(average: &RoundResult) -> &[f64] {
    average.server_model.model().values("w").unwrap()
}

/// A client that has answered the roll call.
pub(crate) struct Present {
    pub weight: u32,
    pub upload: Vec<u8>,
    pub answer: Vec<u8>,
    pub state: Answered,
}

impl Transcript {
    /// Plays the steps after the roll call, which are the same in every kind of round.
    pub(crate) fn play(id: RoundId, script: &Script, present: BTreeMap<usize, Present>) -> Self {
        let answers = Vec::from_iter(script.holders.iter().map(|client| &present[client].answer));
        let committee = Committee::of_answers(id, &answers, script.spares).unwrap();
        let (mut cohort, mut holders) = (Vec::new(), Vec::new());
        for (client, Present { weight, upload, answer, state }) in present {
            if script.last[client] >= Last::Seal {
                let round_key = RoundKey::parse(id, &answer).unwrap();
                let (seal, holder) = state.seal(&committee.to_bytes(id)).unwrap();
                cohort.push(Member { weight, upload, round_key, seal });
                let holder = holder.filter(|_| script.last[client] == Last::Response);
                holders.extend(holder.map(|holder| (round_key.identity, holder)));
            }
        }

        let mut transcript = Self { committee, cohort, responses: BTreeMap::new() };
        for (name, holder) in holders {
            let response = holder.respond(&transcript.challenge(id, name).to_bytes(id));
            transcript.responses.insert(name, response.unwrap());
        }
        transcript
    }

    pub(crate) fn challenge(&self, id: RoundId, holder: Identity) -> Challenge {
        if id.version == Version::One {
            return Challenge::new(self.cohort.iter().map(|member| member.round_key).collect());
        }
        let holders = &self.committee.holders;
        let place = holders.iter().position(|it| it.identity == holder).unwrap();
        let entry = |member: &Member| {
            let capsules = Seal::capsules(holders.len(), &member.seal);
            (member.round_key, Capsule::from_bytes(&capsules[place]))
        };
        Challenge::with_capsules(self.cohort.iter().map(entry).collect())
    }

    pub(crate) fn secret_sum(&self, terms: &SealTerms) -> Result<SecretSum, UnmaskError> {
        let opening_key = ServerKey::from_bytes(&OPENING_SECRET);
        let mut seals = SealSum::new(terms, &self.committee, &opening_key);
        for member in &self.cohort {
            seals.add(&member.round_key, &member.seal)?;
        }
        let mut responses = BTreeMap::new();
        for (&holder, response) in &self.responses {
            responses.insert(holder, Response::parse(terms.round(), terms.shape(), response)?);
        }
        seals.finish(&responses)
    }
}

impl Stage {
    pub(crate) fn play(&self, script: &Script, train: impl Fn(usize) -> Model) -> Transcript {
        let id = self.id();
        let sends = |client: usize, message| script.last[client] >= message;

        let mut present = BTreeMap::new();
        for client in (0..self.keys.len()).filter(|&client| sends(client, Last::Upload)) {
            let (upload, prepared) = self.mask(client, train(client)).unwrap();
            if sends(client, Last::RoundKey) {
                let (answer, state) = prepared.answer(&mut self.rng("roll call", client));
                let round_key = RoundKey::parse(id, &answer).unwrap();
                round_key.check(id, self.keys[client].identity()).unwrap();
                let (weight, upload) = (self.weights[client], written(&upload));
                present.insert(client, Present { weight, upload, answer, state });
            }
        }
        Transcript::play(id, script, present)
    }

    pub(crate) fn parts(&self) -> Parts {
        self.round().parts(&self.layout())
    }

    pub(crate) fn upload_check(&self) -> UploadCheck {
        UploadCheck::new(self.id(), 0, self.parts().bytes(0))
    }

    /// The coordinator's verdict on an upload of one part.
    pub(crate) fn accept(&self, upload: &[u8]) -> Result<Digest, MessageError> {
        let mut check = self.upload_check();
        check.update(upload)?;
        check.finish()
    }

    pub(crate) fn key_sum(&self, transcript: &Transcript) -> Result<SecretSum, UnmaskError> {
        transcript.secret_sum(self.round().seal_terms())
    }

    pub(crate) fn unmasker(&self, transcript: &Transcript) -> Result<Unmasker, UnmaskError> {
        let key = self.key_sum(transcript)?;
        let weights: Vec<_> = transcript.cohort.iter().map(|member| member.weight).collect();
        let master = ServerModel::new(self.model()).unwrap();
        let averager = Averager::new(
            self.layout(),
            Optimiser::fedavg(RunningStatistics::default()),
            master,
            &weights,
        );
        let averager = averager.unwrap().min_reporters(self.descriptor.min_cohort);
        Ok(Unmasker::new(&self.round(), key, averager))
    }

    pub(crate) fn aggregate(&self, transcript: &Transcript) -> Result<RoundResult, UnmaskError> {
        let (round, parts) = (self.round(), self.parts());
        let mut unmasking = self.unmasker(transcript)?;
        for part in 0..parts.count() {
            let mut sum = PartSum::new(&round, part, parts.bytes(part));
            for member in &transcript.cohort {
                let message = member.upload.chunks(parts.bytes(0) as usize).nth(part as usize);
                let mut check = UploadCheck::new(round.id(), part, parts.bytes(part));
                check.update(message.unwrap())?;
                sum.add(&[sum.check(message.unwrap(), check.finish()?)?]);
            }
            unmasking = unmasking.absorb(&sum)?;
        }
        unmasking.finish()
    }
}
