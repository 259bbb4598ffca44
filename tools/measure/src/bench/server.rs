//! The server's work on the model and the uploads, at the start and the end of the measured round.

use std::hint::black_box;
use std::io;

use anyhow::{Context, Result};
use keyfold_model::encoding::{Averager, Encoding, Layout, RangeHistory};
use keyfold_model::{Model, ServerModel, Tied};
use keyfold_protocol::server::{self, ContentKey, PartSum, SecretSum, Unmasker, UploadCheck};
use keyfold_protocol::{
    CheckedDescriptor, Descriptor, Digest, Digesting, ModelRef, RoundKind, SchemeId, ServerKey,
    Version, random_bytes, system_rng,
};
use keyfold_sdk::CampaignSpec;

use super::{BenchClient, ROUND, Variant, private};
use crate::meter::CpuMeter;
use crate::updates::BOUND;

/// The coordinator and the aggregator of the measured round, as one party in memory.
pub(super) struct BenchServer {
    pub meter: CpuMeter,
    pub storage_checks: CpuMeter,
    pub round: CheckedDescriptor,
    pub descriptor: Vec<u8>,
    pub layout: Layout,
    pub opening_key: ServerKey,
    pub encrypted_model: Vec<u8>,
    /// For each part of the update, every client's message with its digest.
    uploads: Vec<Vec<(Vec<u8>, Digest)>>,
}

impl BenchServer {
    /// Starts the round: writes its descriptor, and encrypts the model for the clients.
    pub(super) fn start(
        variant: Variant,
        model: &Model,
        weights: &[u32],
        members: &mut [BenchClient],
    ) -> Result<Self> {
        let version = if let Variant::Plain(version) = variant { version } else { Version::Two };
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
            let mut descriptor = Descriptor {
                scheme: SchemeId::keyfold(version),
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
                privacy: None,
            };
            if version == Version::Two {
                let layout = Layout::new(model.schema(), descriptor.encoding.clone())?;
                (descriptor.kind, descriptor.vectors) =
                    (Some(RoundKind::Train), layout.sealed_vectors());
            }
            if variant == Variant::Private {
                private::make_private(&mut descriptor);
            }
            let bytes = descriptor.to_bytes();
            let round = CheckedDescriptor::parse(&bytes)?;
            let layout = round.layout(model.schema())?;
            let key = ContentKey::generate(round.id(), descriptor.model, &mut system_rng());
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
    pub(super) fn accept(&mut self, part: u32, message: &[u8]) -> Result<()> {
        let digest = self.meter.time("check_uploads", || {
            let mut check =
                UploadCheck::new(self.round.id(), part, self.round.parts(&self.layout).bytes(part));
            check.update(message).and_then(|()| check.finish())
        })?;
        self.uploads[part as usize].push((message.into(), digest));
        Ok(())
    }

    /// Adds the uploads, unmasks their sum with the key in `secrets`, and returns the new model.
    pub(super) fn sum(&mut self, secrets: SecretSum, averager: Averager) -> Result<ServerModel> {
        let meter = &mut self.meter;
        let mut unmasking = meter.time("unmask", || Unmasker::new(&self.round, secrets, averager));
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
