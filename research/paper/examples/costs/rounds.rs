//! Runs a round of Keyfold or of the paper's scheme, with the messages that the services carry.

use std::collections::BTreeMap;
use std::sync::Arc;

use keyfold_model::encoding::{
    Averager, Encoding, Layout, Metrics, Range, RangeHistory, RoundResult,
};
use keyfold_model::{Optimiser, RunningStatistics, ServerModel, Tied};
use keyfold_paper::rounds::{Member, Setup};
use keyfold_protocol::client::{AcceptedRound, Client, Policy, ReceivedModel};
use keyfold_protocol::server::{ContentKey, PartSum, SealSum, Unmasker, UploadCheck};
use keyfold_protocol::{
    Challenge, CheckedDescriptor, ClientKeys, Committee, Descriptor, Digest, ModelRef, Response,
    RoundKey, SchemeId, ServerKey, random_bytes, spares, system_rng,
};
use uuid::Uuid;

use crate::{BITS, CLIENTS, Meter, RANGE, Result, Training, file};

const MODEL_SECRET: [u8; 32] = [1; 32];
const OPENING_SECRET: [u8; 32] = [2; 32];

/// The keys and parameters that last for a whole campaign, whose cost is not counted in a round.
pub(crate) struct Campaign {
    keys: Vec<Arc<ClientKeys>>,
    /// The parameters of the paper's scheme, or `None` for Keyfold's.
    paper: Option<Setup>,
}

/// A round whose model has reached every client.
struct StartedRound<'a> {
    round: CheckedDescriptor,
    layout: Layout,
    training: &'a Training,
    clients: Vec<(AcceptedRound, ReceivedModel)>,
}

impl Campaign {
    pub(crate) fn keyfold() -> Self {
        let keys =
            (0..CLIENTS).map(|_| Arc::new(ClientKeys::generate(&mut system_rng()))).collect();
        Self { keys, paper: None }
    }

    pub(crate) fn paper(training: &Training) -> Result<Self> {
        let values = Layout::new(training.base.schema(), encoding(training))?.values();
        let setup =
            Setup::generate(BITS, (values, CLIENTS as u32), &OPENING_SECRET, &mut system_rng())?;
        Ok(Self { paper: Some(setup), ..Self::keyfold() })
    }

    pub(crate) fn run_round(&self, training: &Training, meter: &mut Meter) -> Result<()> {
        let started = self.start(training, meter)?;
        let averager = meter.server(|| -> Result<_> {
            let optimiser = Optimiser::fedavg(RunningStatistics::default());
            let model = ServerModel::new(training.base.clone())?;
            Ok(Averager::new(started.layout.clone(), optimiser, model, &[1; CLIENTS])?)
        })?;
        let average = match &self.paper {
            Some(setup) => started.paper(setup, averager, meter)?,
            None => started.keyfold(averager, meter)?,
        };
        training.check(average.server_model.model())
    }

    fn start<'a>(&self, training: &'a Training, meter: &mut Meter) -> Result<StartedRound<'a>> {
        let schemes = [SchemeId::named(if self.paper.is_some() { "published" } else { "keyfold" })];
        let model_key = ServerKey::from_bytes(&MODEL_SECRET);
        let model = meter.server(|| file(&training.base))?;
        let descriptor = Descriptor {
            privacy: None,
            scheme: schemes[0].clone(),
            kind: None,
            vectors: Vec::new(),
            campaign: Uuid::nil(),
            round: 2,
            nonce: random_bytes(),
            model_key: model_key.public(),
            opening_key: ServerKey::from_bytes(&OPENING_SECRET).public(),
            model: ModelRef { version: 1, bytes: model.len() as u64, digest: Digest::of(&model) },
            settings: serde_json::Map::new(),
            roster: CLIENTS as u32,
            min_cohort: 3,
            colluders: 0,
            equal_weights: true,
            encoding: encoding(training),
            parameters: None,
        }
        .to_bytes();
        let round = meter.server(|| CheckedDescriptor::parse_among(&schemes, &descriptor))?;

        let key = ContentKey::generate(round.id(), round.descriptor().model, &mut system_rng());
        let mut wrapped = Vec::new();
        for member in self.keys.iter().map(|keys| keys.register("")) {
            wrapped
                .push(meter.server(|| key.wrap(&model_key, member.identity, member.exchange_key))?);
        }
        let mut encrypted = Vec::new();
        meter.server(|| key.encrypt(&model[..], &mut encrypted))?;

        let mut clients = Vec::new();
        for (keys, wrapped) in self.keys.iter().zip(wrapped) {
            meter.download(descriptor.len() + wrapped.len() + encrypted.len());
            let mut client = Client::new(keys.clone(), Policy::default(), Uuid::nil());
            client.allow(schemes.clone());
            let opened = meter.client(|| client.open(&descriptor, 1, &wrapped))?;
            let received = meter.client(|| opened.receive(&encrypted[..]))?;
            clients.push((opened, received));
        }
        let layout = Layout::new(training.base.schema(), encoding(training))?;
        Ok(StartedRound { round, layout, training, clients })
    }
}

impl StartedRound<'_> {
    fn keyfold(self, averager: Averager, meter: &mut Meter) -> Result<RoundResult> {
        let (round, id) = (&self.round, self.round.id());
        // At these sizes an upload has one part.
        let bytes = round.parts(&self.layout).total_bytes();
        let mut uploads = PartSum::new(round, 0, bytes);
        let mut members = Vec::new();
        for ((opened, received), trained) in
            self.clients.into_iter().zip(self.training.trained.clone())
        {
            let (upload, (answer, answered)) = meter.client(|| -> Result<_> {
                let (masked, uploaded) =
                    opened.mask(received, trained, &Metrics::new(), &mut system_rng())?;
                Ok((masked.part(0), uploaded.answer(&mut system_rng())))
            })?;
            meter.upload(upload.len() + answer.len());
            let round_key = RoundKey::parse(id, &answer)?;
            meter.server(|| -> Result<_> {
                round_key.check(id, round_key.identity)?;
                let mut check = UploadCheck::new(id, 0, bytes);
                check.update(&upload)?;
                uploads.add(&[uploads.check(&upload, check.finish()?)?]);
                Ok(())
            })?;
            members.push((round_key, answered));
        }

        let round_keys: Vec<_> = members.iter().map(|(round_key, _)| *round_key).collect();
        let committee = Committee::new(round_keys.clone(), spares(CLIENTS as u32, 0, None));
        let notices = [committee.to_bytes(id), Challenge::new(round_keys).to_bytes(id)];
        let opening_key = ServerKey::from_bytes(&OPENING_SECRET);
        let (mut seals, mut responses) =
            (SealSum::new(round.seal_terms(), &committee, &opening_key), BTreeMap::new());
        for (round_key, answered) in members {
            meter.download(notices.concat().len());
            let (seal, holder) = meter.client(|| answered.seal(&notices[0]))?;
            let holder = holder.ok_or("every client holds a key")?;
            let response = meter.client(|| holder.respond(&notices[1]))?;
            meter.upload(seal.len() + response.len());
            meter.server(|| seals.add(&round_key, &seal))?;
            responses.insert(
                round_key.identity,
                meter.server(|| Response::parse(id, round.seal_terms().shape(), &response))?,
            );
        }
        let unmask =
            || Unmasker::new(round, seals.finish(&responses)?, averager).absorb(&uploads)?.finish();
        Ok(meter.server(unmask)?)
    }

    fn paper(self, setup: &Setup, averager: Averager, meter: &mut Meter) -> Result<RoundResult> {
        let (round, id) = (&self.round, self.round.id());
        let (mut uploads, mut members) = (Vec::new(), Vec::new());
        for ((opened, received), trained) in
            self.clients.into_iter().zip(self.training.trained.clone())
        {
            let update = meter.client(|| opened.encode(received, trained, &Metrics::new()))?;
            let (upload, member) =
                meter.client(|| Member::upload(setup, round, &update, &mut system_rng()))?;
            uploads.push(upload);
            members.push(member);
        }
        let answers: Vec<_> = members.iter().map(Member::answer).collect();
        let committee = meter.server(|| setup.committee(id, &answers))?;
        let seal =
            |member: &Member| Ok(meter.client(|| member.seal(&committee, &mut system_rng()))?);
        let seals = members.iter().map(seal).collect::<Result<Vec<_>>>()?;
        let challenge = meter.server(|| setup.challenge(id, &seals))?;
        let respond = |member: Member| Ok(meter.client(|| member.respond(&challenge))?);
        let responses = members.into_iter().map(respond).collect::<Result<Vec<_>>>()?;

        meter.upload([&uploads, &answers, &seals, &responses].map(|it| it.concat()).concat().len());
        meter.download(CLIENTS * (committee.len() + challenge.len()));
        meter.server(|| {
            let mut sum = setup.sum(&OPENING_SECRET, round, &self.layout)?;
            uploads.iter().zip(&seals).try_for_each(|(upload, seal)| sum.add(upload, seal))?;
            let sums = sum.open(responses.iter().map(Vec::as_slice))?;
            Ok(averager.absorb(&sums)?.finish()?)
        })
    }
}

/// The encoding of a typical round. A campaign's first round has a wider range.
fn encoding(training: &Training) -> Encoding {
    let (tied, range) = (Tied::default(), Range::holding(RANGE.into()));
    let ranges = RangeHistory::default().ranges(&training.base.schema(), &tied, range);
    Encoding { precision: 16, max_weight: 1, ranges, tied, metrics: Vec::new() }
}
