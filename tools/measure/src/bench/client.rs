//! A client of the measured round, up to its answer to the roll call.

use std::sync::Arc;

use anyhow::Result;
use keyfold_model::encoding::Metrics;
use keyfold_protocol::client::{Answered, Client, Policy};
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

        let (upload, prepared) = meter
            .time("scan", || opened.mask(received, trained, &Metrics::new(), &mut system_rng()))?;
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
