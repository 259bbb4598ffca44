//! A round's terms and parties, which a test may alter before anyone acts.
//!
//! All randomness follows from the descriptor's nonce, so a client can be led to the same step
//! again and shown something else.

use std::sync::Arc;

use keyfold_model::encoding::{Encoding, Layout, Metrics, RangeHistory};
use keyfold_model::{Model, Tensor, Tied};
use keyfold_protocol::client::{
    AcceptedRound, AgreedPrivacy, Answered, Client, Policy, Prepared, Refusal, Upload,
};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{
    CheckedDescriptor, ClientKeys, Descriptor, Digest, ExchangeKey, ModelRef, RoundId, RoundKey,
    RoundKind, SchemeId, ServerKey, Version,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

pub(crate) const CAMPAIGN: Uuid = Uuid::from_u128(1);
pub(crate) const MODEL_SECRET: [u8; 32] = [0xa0; 32];
pub(crate) const OPENING_SECRET: [u8; 32] = [0xa1; 32];
/// The range of every float tensor in a first round.
pub(crate) const RANGE: f64 = 8.0;

pub(crate) struct Stage {
    pub descriptor: Descriptor,
    pub file: Vec<u8>,
    /// In order of identity.
    pub keys: Vec<Arc<ClientKeys>>,
    pub weights: Vec<u32>,
    /// What each client reports.
    pub metrics: Vec<Metrics>,
    pub policy: Policy,
    /// The terms with which the clients have joined a private campaign.
    pub privacy: Option<AgreedPrivacy>,
}

/// A model of one f64 tensor, `w`.
pub(crate) fn vector(values: &[f64]) -> Model {
    Model::from_iter([("w", Tensor::new(&[values.len()], values).unwrap())])
}

/// Each X25519 point of low order, some in encodings that are not reduced.
pub(crate) fn low_order_keys() -> impl Iterator<Item = ExchangeKey> {
    let keys = [
        "0000000000000000000000000000000000000000000000000000000000000000",
        "0100000000000000000000000000000000000000000000000000000000000000",
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
        "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "0100000000000000000000000000000000000000000000000000000000000080",
    ];
    keys.into_iter().map(|key| key.parse().unwrap())
}

impl Stage {
    /// Clients of equal weight, and a model of four zeros.
    pub(crate) fn small(roster: usize) -> Self {
        Self::new(&vector(&[0.0; 4]), &vec![1; roster], 16)
    }

    pub(crate) fn new(model: &Model, weights: &[u32], precision: u32) -> Self {
        let mut rng = StdRng::seed_from_u64(0);
        let mut keys: Vec<_> =
            weights.iter().map(|_| Arc::new(ClientKeys::generate(&mut rng))).collect();
        keys.sort_by_key(|keys| keys.identity());
        let mut file = Vec::new();
        model.write(&mut file).unwrap();

        let descriptor = Descriptor {
            scheme: SchemeId::keyfold(Version::One),
            campaign: CAMPAIGN,
            round: 1,
            nonce: [0; 32],
            model_key: ServerKey::from_bytes(&MODEL_SECRET).public(),
            opening_key: ServerKey::from_bytes(&OPENING_SECRET).public(),
            model: ModelRef { version: 0, bytes: file.len() as u64, digest: Digest::of(&file) },
            settings: serde_json::Map::new(),
            roster: weights.len() as u32,
            min_cohort: 2,
            colluders: 0,
            equal_weights: false,
            encoding: Encoding {
                precision,
                max_weight: *weights.iter().max().unwrap(),
                ranges: RangeHistory::default().ranges(&model.schema(), &Tied::default(), None),
                tied: Tied::default(),
                metrics: Vec::new(),
            },
            parameters: None,
            kind: None,
            vectors: Vec::new(),
            privacy: None,
        };
        let policy = Policy::default().min_cohort(2);
        let metrics = vec![Metrics::new(); weights.len()];
        Self { descriptor, file, keys, weights: weights.to_vec(), metrics, policy, privacy: None }
    }

    /// The same round in version 2, with metrics of these names.
    pub(crate) fn in_version_2(mut self, metrics: &[&str]) -> Self {
        self.descriptor.encoding.metrics = metrics.iter().map(|&name| name.into()).collect();
        self.descriptor.vectors = self.layout().sealed_vectors();
        self.descriptor.scheme = SchemeId::keyfold(Version::Two);
        self.descriptor.kind = Some(RoundKind::Train);
        self
    }

    /// The same terms and clients under another nonce.
    pub(crate) fn another_round(&self) -> Self {
        let nonce = Digest::of(&self.descriptor.nonce).0;
        Self {
            descriptor: Descriptor { nonce, ..self.descriptor.clone() },
            file: self.file.clone(),
            keys: self.keys.clone(),
            weights: self.weights.clone(),
            metrics: self.metrics.clone(),
            policy: self.policy.clone(),
            privacy: self.privacy,
        }
    }

    pub(crate) fn round(&self) -> CheckedDescriptor {
        CheckedDescriptor::parse(&self.descriptor.to_bytes()).unwrap()
    }

    pub(crate) fn id(&self) -> RoundId {
        self.round().id()
    }

    pub(crate) fn model(&self) -> Model {
        Model::read(&self.file[..]).unwrap()
    }

    pub(crate) fn layout(&self) -> Layout {
        self.round().layout(self.model().schema()).unwrap()
    }

    pub(crate) fn rng(&self, purpose: &str, client: usize) -> StdRng {
        let seed = [&self.descriptor.nonce[..], purpose.as_bytes(), &client.to_le_bytes()];
        StdRng::from_seed(Digest::of(&seed.concat()).0)
    }

    pub(crate) fn content_key(&self, round: &CheckedDescriptor) -> ContentKey {
        ContentKey::generate(round.id(), round.descriptor().model, &mut self.rng("content key", 0))
    }

    /// Empty if the descriptor is not that of a round.
    pub(crate) fn wrapped_key(&self, client: usize) -> Vec<u8> {
        let Ok(round) = CheckedDescriptor::parse(&self.descriptor.to_bytes()) else {
            return Vec::new();
        };
        let (member, key) = (self.keys[client].register(""), ServerKey::from_bytes(&MODEL_SECRET));
        self.content_key(&round).wrap(&key, member.identity, member.exchange_key).unwrap()
    }

    pub(crate) fn encrypted_model(&self) -> Vec<u8> {
        let mut message = Vec::new();
        self.content_key(&self.round()).encrypt(&self.file[..], &mut message).unwrap();
        message
    }

    /// A client that has declared its weight.
    pub(crate) fn client(&self, number: usize) -> Client {
        let mut client = Client::new(self.keys[number].clone(), self.policy.clone(), CAMPAIGN);
        client.declare(self.weights[number]);
        self.privacy.iter().for_each(|&privacy| client.require_privacy(privacy));
        client
    }

    pub(crate) fn open(&self, client: usize) -> Result<AcceptedRound, Refusal> {
        let (descriptor, wrapped_key) = (self.descriptor.to_bytes(), self.wrapped_key(client));
        self.client(client).open(&descriptor, self.weights[client], &wrapped_key)
    }

    pub(crate) fn mask(
        &self,
        client: usize,
        trained: Model,
    ) -> Result<(Upload, Prepared), Refusal> {
        let opened = self.open(client)?;
        let received = opened.receive(&self.encrypted_model()[..]).unwrap();
        let (metrics, rng) = (&self.metrics[client], &mut self.rng("mask", client));
        match self.privacy {
            Some(_) => opened.mask_bounded(received.bound_change(trained, metrics)?, rng),
            None => opened.mask(received, trained, metrics, rng),
        }
    }

    /// Leads a client that changes nothing through the roll call, and returns its message.
    pub(crate) fn roll_call(&self, client: usize) -> (Vec<u8>, Answered) {
        let (_, prepared) = self.mask(client, self.model()).unwrap();
        prepared.answer(&mut self.rng("roll call", client))
    }

    /// As [`Self::roll_call`], with the message parsed.
    pub(crate) fn answer(&self, client: usize) -> (RoundKey, Answered) {
        let (message, answered) = self.roll_call(client);
        (RoundKey::parse(self.id(), &message).unwrap(), answered)
    }

    /// The round keys of the first `clients` clients.
    pub(crate) fn round_keys(&self, clients: usize) -> Vec<RoundKey> {
        (0..clients).map(|client| self.answer(client).0).collect()
    }
}
