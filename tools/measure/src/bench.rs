//! Times one round in memory, with every check that the clients and the services make.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use keyfold_model::encoding::{Averager, Encoding, Layout, Metrics, RangeHistory};
use keyfold_model::{Model, Optimiser, RunningStatistics, ServerModel, Tied};
use keyfold_protocol::client::{Answered, Client, Policy};
use keyfold_protocol::server::{
    self, ContentKey, PartSum, SealSum, SecretSum, Unmasker, UploadCheck,
};
use keyfold_protocol::{
    Challenge, CheckedDescriptor, ClientKeys, Committee, Descriptor, Digest, Digesting, ModelRef,
    Response, RoundKey, SchemeId, Seal, ServerKey, random_bytes, spares, system_rng,
};
use keyfold_sdk::CampaignSpec;

use crate::meter::CpuMeter;
use crate::updates::{self, BOUND, ExpectedMean, SyntheticClient};

/// The number of the measured round. It is not 1, because a first round has wider ranges.
const ROUND: u64 = 2;

/// The processor time and upload size of one round.
#[derive(Debug)]
pub struct Costs {
    /// The time of one client, as the mean over the key holders.
    pub client: CpuMeter,
    /// The time of the coordinator and the aggregator together.
    pub server: CpuMeter,
    /// The server's time for hashing what it reads back from a blob store. It is kept apart,
    /// because a round without a store would not spend it.
    pub storage_checks: CpuMeter,
    /// The size of all the messages that one key holder sends.
    pub upload_bytes: usize,
}

/// The coordinator and the aggregator of the measured round, as one party in memory.
struct BenchServer {
    meter: CpuMeter,
    storage_checks: CpuMeter,
    round: CheckedDescriptor,
    descriptor: Vec<u8>,
    layout: Layout,
    opening_key: ServerKey,
    encrypted_model: Vec<u8>,
    /// For each part of the update, every client's message with its digest.
    uploads: Vec<Vec<(Vec<u8>, Digest)>>,
}

/// One client of the measured round, with the time that it has spent and the bytes that it has
/// sent.
struct BenchClient {
    synthetic: SyntheticClient,
    keys: Arc<ClientKeys>,
    wrapped_key: Vec<u8>,
    meter: CpuMeter,
    sent: usize,
}

/// Measures a round on one thread, for a model of `params` values and a roster of `clients`.
pub fn bench(params: u64, clients: u32) -> Result<Costs> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
    // A small round goes first, to build the tables that a process builds only once.
    pool.install(|| run_round(1, 2).and_then(|_| run_round(params, clients)))
}

/// Runs a round with a campaign's default settings, and checks its result.
fn run_round(params: u64, clients: u32) -> Result<Costs> {
    let (spec, model) = (CampaignSpec::default(), updates::model(params)?);
    let cohort = Vec::from_iter((0..clients).map(SyntheticClient));
    let weights = Vec::from_iter(cohort.iter().map(|client| client.examples()));
    let mut members = Vec::from_iter(cohort.iter().copied().map(BenchClient::new));

    let mut server = BenchServer::start(&model, &weights, &mut members)?;
    let answers = members.iter_mut().map(|member| member.upload(&mut server));
    let answers = answers.collect::<Result<Vec<_>>>()?;
    let holders = clients.min(spec.max_key_holders) as usize;
    let key = server.collect_key(&mut members, answers, holders)?;

    let optimiser = Optimiser::fedavg(RunningStatistics::default());
    let averager = Averager::new(
        server.layout.clone(),
        optimiser,
        ServerModel::new(model.clone())?,
        &weights,
    )?;
    let averaged = server.sum(key, averager)?;
    let mean = ExpectedMean::new(&cohort, ROUND, spec.precision, false);
    mean.check(&model, averaged.model()).context("the sum is wrong")?;

    let upload_bytes = members[0].sent;
    let holders = Vec::from_iter(members.into_iter().take(holders).map(|member| member.meter));
    Ok(Costs {
        client: CpuMeter::mean(&holders),
        server: server.meter,
        storage_checks: server.storage_checks,
        upload_bytes,
    })
}

impl BenchServer {
    /// Starts the round: writes its descriptor, and encrypts the model for the clients.
    fn start(model: &Model, weights: &[u32], members: &mut [BenchClient]) -> Result<Self> {
        // Not timed: a real round finds the campaign's keys and the model's file already there.
        let [model_key, opening_key] = [(); 2].map(|()| ServerKey::from_bytes(&random_bytes()));
        let public_keys = Vec::from_iter(members.iter().map(|member| member.keys.register("")));
        let mut file = Vec::new();
        model.write(&mut file)?;
        // Filled and then cleared, so that its page faults are not timed.
        let mut encrypted_model = vec![1; file.len() + file.len() / 1000 + 100];
        encrypted_model.clear();

        let mut meter = CpuMeter::default();
        let mut hashed = Digesting::new(io::sink());
        meter.time("send_model", || model.write(&mut hashed))?;
        let (round, descriptor, layout, key) = meter.time("open", || {
            let descriptor = Descriptor {
                scheme: SchemeId::keyfold(keyfold_protocol::Version::One),
                campaign: Default::default(),
                round: ROUND,
                nonce: random_bytes(),
                model_key: model_key.public(),
                opening_key: opening_key.public(),
                model: ModelRef { version: 1, bytes: hashed.bytes_seen(), digest: hashed.digest() },
                settings: Default::default(),
                roster: weights.len() as u32,
                min_cohort: 2,
                colluders: 0,
                equal_weights: false,
                encoding: steady_encoding(model, weights)?,
                parameters: None,
                kind: None,
                vectors: Vec::new(),
            };
            let (bytes, layout) =
                (descriptor.to_bytes(), Layout::new(model.schema(), descriptor.encoding)?);
            let round = CheckedDescriptor::parse(&bytes)?;
            let key = ContentKey::generate(round.id(), round.descriptor().model, &mut system_rng());
            for (member, keys) in members.iter_mut().zip(public_keys) {
                member.wrapped_key = key.wrap(&model_key, keys.identity, keys.exchange_key)?;
            }
            anyhow::Ok((round, bytes, layout, key))
        })?;
        meter.time("send_model", || key.encrypt(&file[..], &mut encrypted_model))?;
        let mut storage_checks = CpuMeter::default();
        // The coordinator hashes the model and its ciphertext, and the aggregator the model again.
        for bytes in [&file, &encrypted_model, &file] {
            storage_checks.time("models", || black_box(Digest::of(black_box(bytes))));
        }
        let uploads = vec![Vec::new(); round.parts(&layout).count() as usize];
        Ok(Self {
            meter,
            storage_checks,
            round,
            descriptor,
            layout,
            opening_key,
            encrypted_model,
            uploads,
        })
    }

    /// Checks and keeps one part of a client's upload.
    fn accept(&mut self, part: u32, message: &[u8]) -> Result<()> {
        let digest = self.meter.time("check_uploads", || {
            let mut check =
                UploadCheck::new(self.round.id(), part, self.round.parts(&self.layout).bytes(part));
            check.update(message).and_then(|()| check.finish())
        })?;
        self.uploads[part as usize].push((message.into(), digest));
        Ok(())
    }

    /// Runs the seal and response phases, and returns the sum of the clients' keys.
    fn collect_key(
        &mut self,
        members: &mut [BenchClient],
        answers: Vec<(RoundKey, Answered)>,
        holders: usize,
    ) -> Result<SecretSum> {
        let (id, shape) = (self.round.id(), self.round.seal_terms().shape());
        let meter = &mut self.meter;
        let round_keys = Vec::from_iter(answers.iter().map(|(round_key, _)| *round_key));
        let (committee, notice, challenge) = meter.time("roll_call", || {
            let spares = spares(holders as u32, 0, None);
            let committee = Committee::new(round_keys[..holders].into(), spares);
            let notice = committee.to_bytes(id);
            (committee, notice, Challenge::new(round_keys).to_bytes(id))
        });
        let mut seals = meter
            .time("seals", || SealSum::new(self.round.seal_terms(), &committee, &self.opening_key));
        let mut responses = BTreeMap::new();
        for (member, (round_key, answered)) in members.iter_mut().zip(answers) {
            let (seal, holder) = member.meter.time("seal", || answered.seal(&notice))?;
            member.sent += seal.len();
            meter.time("seals", || {
                Seal::check(id, shape, holders, committee.spares, &seal)?;
                black_box(Digest::of(&seal));
                seals.add(&round_key, &seal)
            })?;
            self.storage_checks.time("seals", || black_box(Digest::of(&seal)));
            let Some(holder) = holder else { continue };
            let response = member.meter.time("respond", || holder.respond(&challenge))?;
            member.sent += response.len();
            responses.insert(
                round_key.identity,
                meter.time("seals", || Response::parse(id, shape, &response))?,
            );
        }
        Ok(meter.time("seals", || seals.finish(&responses))?)
    }

    /// Adds the uploads, unmasks their sum with `key`, and returns the new model.
    fn sum(&mut self, key: SecretSum, averager: Averager) -> Result<ServerModel> {
        let meter = &mut self.meter;
        let mut unmasking = meter.time("unmask", || Unmasker::new(&self.round, key, averager));
        for (part, terms) in (0..).zip(&self.uploads) {
            let mut sum = meter
                .time("add_uploads", || PartSum::new(&self.round, part, terms[0].0.len() as u64));
            for batch in terms.chunks(PartSum::BATCH) {
                let checks = batch.iter().map(|(part, digest)| sum.check(part, *digest));
                let intact: Vec<_> =
                    self.storage_checks.time("uploads", || checks.collect::<Result<_, _>>())?;
                meter.time("add_uploads", || sum.add(&intact));
            }
            unmasking = meter.time("unmask", move || unmasking.absorb(&sum))?;
        }
        Ok(meter.time("unmask", || unmasking.finish())?.server_model)
    }
}

impl BenchClient {
    fn new(synthetic: SyntheticClient) -> Self {
        let keys = Arc::new(ClientKeys::generate(&mut system_rng()));
        Self { synthetic, keys, wrapped_key: Vec::new(), meter: CpuMeter::default(), sent: 0 }
    }

    /// Takes the client's steps from reading the descriptor to answering the roll call.
    fn upload(&mut self, server: &mut BenchServer) -> Result<(RoundKey, Answered)> {
        let (meter, weight) = (&mut self.meter, self.synthetic.examples());
        let mut client =
            Client::new(self.keys.clone(), Policy::default().min_cohort(2), Default::default());
        client.declare(weight);
        let opened =
            meter.time("open", || client.open(&server.descriptor, weight, &self.wrapped_key))?;
        let received =
            meter.time("receive_model", || opened.receive(&server.encrypted_model[..]))?;

        let mut trained = received.model().clone();
        self.synthetic.apply(&mut trained, ROUND);

        let (upload, uploaded) = meter
            .time("scan", || opened.mask(received, trained, &Metrics::new(), &mut system_rng()))?;
        for part in 0..upload.parts() {
            let message = meter.time("mask", || upload.part(part));
            self.sent += message.len();
            server.accept(part, &message)?;
        }

        let (answer, answered) = meter.time("roll_call", || uploaded.answer(&mut system_rng()));
        self.sent += answer.len();
        let (id, sender) = (server.round.id(), self.keys.identity());
        let round_key = server.meter.time("roll_call", || {
            RoundKey::parse(id, &answer).and_then(|key| key.check(id, sender).map(|()| key))
        })?;
        Ok((round_key, answered))
    }
}

/// The encoding of any round after a campaign's first, when the ranges follow earlier updates.
fn steady_encoding(model: &Model, weights: &[u32]) -> Result<Encoding> {
    let (mut history, tied) = (RangeHistory::default(), Tied::default());
    history.record(model.iter().map(|(name, _)| (name.into(), BOUND)).collect());
    let precision = server::precision(CampaignSpec::default().precision, weights, true);
    Ok(Encoding {
        precision: precision.context("there are too many clients")?,
        max_weight: weights.iter().copied().max().unwrap_or(1),
        ranges: history.ranges(&model.schema(), &tied, None),
        tied,
        metrics: Vec::new(),
    })
}
