//! The fixed rounds in which the fuzz targets decode their input.

use std::sync::{Arc, LazyLock};

use keyfold_model::encoding::{Encoding, Layout, Metrics, RangeHistory, Update};
use keyfold_model::numbers::{NamedValues, Values, Vector};
use keyfold_model::{Model, Tensor, Tied, bf16};
use keyfold_protocol::client::{
    AcceptedRound, AcceptedSum, Answered, Client, Policy, Prepared, Refusal, Upload,
};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{
    CheckedDescriptor, CheckedSum, ClientKeys, Descriptor, Digest, ModelRef, RoundKind, SchemeId,
    ServerKey, SumDescriptor, Version,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

pub(crate) static FIXTURE: LazyLock<RoundFixture> =
    LazyLock::new(|| RoundFixture::new(Version::One));
pub(crate) static FIXTURE_2: LazyLock<RoundFixture> =
    LazyLock::new(|| RoundFixture::new(Version::Two));
/// A `sum` round of the same two clients.
pub(crate) static SUM: LazyLock<CheckedSum> = LazyLock::new(sum_round);
/// The secret of the server's model key, which also seeds the paper's scheme.
pub(crate) const SECRET: [u8; 32] = [0xa0; 32];
pub(crate) const OPENING_SECRET: [u8; 32] = [0xa1; 32];

/// A small `train` round of two clients, with keys and messages that are the same in every process.
pub(crate) struct RoundFixture {
    pub model: Model,
    /// The model as a safetensors file.
    pub file: Vec<u8>,
    pub round: CheckedDescriptor,
    pub layout: Layout,
    pub keys: [Arc<ClientKeys>; 2],
}

pub(crate) fn rng(seed: usize) -> StdRng {
    StdRng::seed_from_u64(seed as u64)
}

impl RoundFixture {
    fn new(version: Version) -> Self {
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
        let mut descriptor = Descriptor {
            privacy: None,
            scheme: SchemeId::keyfold(version),
            campaign: Uuid::nil(),
            round: 1,
            nonce: [0; 32],
            model_key: ServerKey::from_bytes(&SECRET).public(),
            opening_key: ServerKey::from_bytes(&OPENING_SECRET).public(),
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
        if version == Version::Two {
            descriptor.kind = Some(RoundKind::Train);
            descriptor.vectors = Layout::new(model.schema(), encoding).unwrap().sealed_vectors();
        }
        let round = CheckedDescriptor::parse(&descriptor.to_bytes()).unwrap();
        Self {
            layout: round.layout(model.schema()).unwrap(),
            round,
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
        self.client(client).open(&self.round.descriptor().to_bytes(), 1, wrapped_key)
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

    fn client(&self, client: usize) -> Client {
        Client::new(self.keys[client].clone(), Policy::default().min_cohort(2), Uuid::nil())
    }

    fn content_key(&self) -> ContentKey {
        ContentKey::generate(self.round.id(), self.round.descriptor().model, &mut rng(4))
    }
}

fn sum_round() -> CheckedSum {
    let Descriptor { ref scheme, campaign, model_key, opening_key, .. } =
        *FIXTURE_2.round.descriptor();
    let mut list = FIXTURE_2.keys.each_ref().map(|keys| keys.identity());
    list.sort();
    let descriptor = SumDescriptor {
        privacy: None,
        scheme: scheme.clone(),
        kind: RoundKind::Sum,
        campaign,
        round: 2,
        nonce: [0; 32],
        model_key,
        opening_key,
        model: None,
        request: [("describe".into(), "age".into())].into_iter().collect(),
        vectors: vec![Vector::whole("rows", 1), Vector::real("moments", 2, -8)],
        list: list.into(),
        colluders: 0,
    };
    CheckedSum::parse(&descriptor.to_bytes()).unwrap()
}

/// Leads a site into a `sum` round, as one that has no list yet.
pub(crate) fn accept_sum(site: usize, descriptor: &[u8]) -> Result<AcceptedSum, Refusal> {
    let offered = FIXTURE_2.client(site).open_sum(descriptor, &[])?;
    let list = offered.list().iter().copied().collect();
    offered.accept(&list)
}

/// A site's answer to the request of [`SUM`].
pub(crate) fn site_values() -> NamedValues {
    [("rows".into(), Values::Whole(vec![3])), ("moments".into(), Values::Real(vec![-1.5, 9e3]))]
        .into()
}
