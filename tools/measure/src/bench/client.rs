//! A client of the measured round, up to its answer to the roll call.

use std::sync::Arc;

use anyhow::Result;
use keyfold_model::encoding::Metrics;
use keyfold_protocol::client::{AgreedPrivacy, Answered, Client, Policy};
use keyfold_protocol::{ClientKeys, RoundKey, system_rng};

use super::{BenchServer, ROUND};
use crate::meter::CpuMeter;
use crate::updates::SyntheticClient;

/// One client of the measured round, with the time that it has spent and the bytes that it has
/// sent.
pub(super) struct BenchClient {
    synthetic: SyntheticClient,
    pub keys: Arc<ClientKeys>,
    pub wrapped_key: Vec<u8>,
    pub meter: CpuMeter,
    pub sent: usize,
}

/// A client's answer to the roll call, as it was sent and as it was checked, and its next state.
pub(super) struct Answer {
    pub message: Vec<u8>,
    pub round_key: RoundKey,
    pub state: Answered,
}

impl BenchClient {
    pub(super) fn new(synthetic: SyntheticClient) -> Self {
        let keys = Arc::new(ClientKeys::generate(&mut system_rng()));
        Self { synthetic, keys, wrapped_key: Vec::new(), meter: CpuMeter::default(), sent: 0 }
    }

    /// Takes the client's steps from reading the descriptor to answering the roll call.
    pub(super) fn upload(&mut self, server: &mut BenchServer) -> Result<Answer> {
        let privacy = server.round.descriptor().privacy.as_ref().map(|it| it.terms);
        let (meter, weight) = (&mut self.meter, privacy.map_or(self.synthetic.examples(), |_| 1));
        let mut client =
            Client::new(self.keys.clone(), Policy::default().min_cohort(2), Default::default());
        client.declare(weight);
        privacy
            .iter()
            .for_each(|&terms| client.require_privacy(AgreedPrivacy { terms, has_budget: false }));
        let opened =
            meter.time("open", || client.open(&server.descriptor, weight, &self.wrapped_key))?;
        let received =
            meter.time("receive_model", || opened.receive(&server.encrypted_model[..]))?;

        let mut trained = received.model().clone();
        self.synthetic.apply(&mut trained, ROUND);

        let (metrics, rng) = (Metrics::new(), &mut system_rng());
        let (upload, prepared) = meter.time("scan", || match privacy {
            Some(_) => opened.mask_bounded(received.bound_change(trained, &metrics)?, rng),
            None => opened.mask(received, trained, &metrics, rng),
        })?;
        for part in 0..upload.parts() {
            let message = meter.time("mask", || upload.part(part));
            self.sent += message.len();
            server.accept(part, &message)?;
        }

        let (message, state) = meter.time("roll_call", || prepared.answer(&mut system_rng()));
        self.sent += message.len();
        let (id, sender) = (server.round.id(), self.keys.identity());
        let round_key = server.meter.time("roll_call", || {
            RoundKey::parse(id, &message).and_then(|key| key.check(id, sender).map(|()| key))
        })?;
        Ok(Answer { message, round_key, state })
    }
}
