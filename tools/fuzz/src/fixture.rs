//! The fixed round in which the fuzz targets decode their input.

use std::sync::{Arc, LazyLock};

use keyfold_model::encoding::{Encoding, Layout, Metrics, RangeHistory, Update};
use keyfold_model::{Model, Tensor, Tied, bf16};
use keyfold_protocol::client::{
    AcceptedRound, Answered, Client, Policy, Prepared, Refusal, Upload,
};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{
    CheckedDescriptor, ClientKeys, Committee, Descriptor, Digest, ModelRef, RoundKey, SchemeId,
    ServerKey,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

pub(crate) static FIXTURE: LazyLock<RoundFixture> = LazyLock::new(RoundFixture::new);
/// The secret of the server's model key, which also seeds the paper's scheme.
pub(crate) const SECRET: [u8; 32] = [0xa0; 32];

/// A small round of two clients, with keys and messages that are the same in every process.
pub(crate) struct RoundFixture {
    pub model: Model,
    /// The model as a safetensors file.
    pub file: Vec<u8>,
    pub round: CheckedDescriptor,
    pub layout: Layout,
    keys: [Arc<ClientKeys>; 2],
}

pub(crate) fn rng(seed: usize) -> StdRng {
    StdRng::seed_from_u64(seed as u64)
}

impl RoundFixture {
    fn new() -> Self {
        let model = Model::from_iter([
            ("weight", Tensor::new(&[2, 2], &[0.5f32, -1.0, 0.0, 3.0]).unwrap()),
            ("half", Tensor::new(&[2], &[bf16::ONE, bf16::MAX]).unwrap()),
            ("bytes", Tensor::new(&[3], &[0u8, 1, 255]).unwrap()),
            ("steps", Tensor::new(&[], &[7i64]).unwrap()),
        ]);
        let mut file = Vec::new();
        model.write(&mut file).unwrap();
        let encoding = Encoding {
            precision: 16,
            max_weight: 1,
            ranges: RangeHistory::default().ranges(&model.schema(), &Tied::default(), None),
            tied: Tied::default(),
            metrics: vec!["loss".into()],
        };
        let descriptor = Descriptor {
            scheme: SchemeId::keyfold(keyfold_protocol::Version::One),
            campaign: Uuid::nil(),
            round: 1,
            nonce: [0; 32],
            model_key: ServerKey::from_bytes(&SECRET).public(),
            opening_key: ServerKey::from_bytes(&[0xa1; 32]).public(),
            model: ModelRef { version: 0, bytes: file.len() as u64, digest: Digest::of(&file) },
            settings: serde_json::Map::new(),
            roster: 2,
            min_cohort: 2,
            colluders: 0,
            equal_weights: true,
            encoding: encoding.clone(),
            parameters: None,
            kind: None,
            vectors: Vec::new(),
        };
        Self {
            layout: Layout::new(model.schema(), encoding).unwrap(),
            round: CheckedDescriptor::parse(&descriptor.to_bytes()).unwrap(),
            keys: [0, 1].map(|client| Arc::new(ClientKeys::generate(&mut rng(client)))),
            model,
            file,
        }
    }

    pub(crate) fn wrapped_key(&self, client: usize) -> Vec<u8> {
        let (member, key) = (self.keys[client].register(""), ServerKey::from_bytes(&SECRET));
        self.content_key().wrap(&key, member.identity, member.exchange_key).unwrap()
    }

    pub(crate) fn encrypted_model(&self) -> Vec<u8> {
        let mut message = Vec::new();
        self.content_key().encrypt(&self.file[..], &mut message).unwrap();
        message
    }

    pub(crate) fn open(&self, client: usize, wrapped_key: &[u8]) -> Result<AcceptedRound, Refusal> {
        let policy = Policy::default().min_cohort(2);
        let descriptor = self.round.descriptor().to_bytes();
        Client::new(self.keys[client].clone(), policy, Uuid::nil()).open(
            &descriptor,
            1,
            wrapped_key,
        )
    }

    pub(crate) fn opened(&self, client: usize) -> AcceptedRound {
        self.open(client, &self.wrapped_key(client)).unwrap()
    }

    /// The first client's update, before it is masked.
    pub(crate) fn update(&self, metrics: &Metrics) -> Update {
        let opened = self.opened(0);
        let received = opened.receive(&self.encrypted_model()[..]).unwrap();
        opened.encode(received, self.model.clone(), metrics).unwrap()
    }

    pub(crate) fn mask(&self, client: usize) -> (Upload, Prepared) {
        let opened = self.opened(client);
        let received = opened.receive(&self.encrypted_model()[..]).unwrap();
        opened.mask(received, self.model.clone(), &Metrics::new(), &mut rng(client)).unwrap()
    }

    pub(crate) fn answer(&self, client: usize) -> (Vec<u8>, Answered) {
        self.mask(client).1.answer(&mut rng(client + 2))
    }

    pub(crate) fn round_keys(&self) -> Vec<RoundKey> {
        let parse = |client| RoundKey::parse(self.round.id(), &self.answer(client).0).unwrap();
        vec![parse(0), parse(1)]
    }

    pub(crate) fn committee(&self) -> Vec<u8> {
        Committee::new(self.round_keys(), 0).to_bytes(self.round.id())
    }

    fn content_key(&self) -> ContentKey {
        ContentKey::generate(self.round.id(), self.round.descriptor().model, &mut rng(4))
    }
}
