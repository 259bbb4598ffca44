//! The public side of each round: its clients' identities, its model and its descriptor.

use std::sync::Arc;

use anyhow::Result;
use keyfold_model::encoding::private::{PrivateSum, PrivateTraining};
use keyfold_model::encoding::{Encoding, Layout, RangeHistory};
use keyfold_model::numbers::Vector;
use keyfold_model::{Dtype, Model, Tensor, Tied};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::{
    ClientKeys, Descriptor, Digest, ModelRef, RoundKind, SchemeId, ServerKey, SumDescriptor,
    Version,
};
use uuid::Uuid;

/// Enough key holders for one to be a spare.
pub(crate) const CLIENTS: u32 = 4;
/// Odd, so that both the vector loops and their remainders run.
pub(crate) const ELEMENTS: usize = 301;
pub(crate) const METRIC: &str = "loss";

/// Each client's long-term keys, in order of identity.
pub(crate) fn client_keys() -> Vec<Arc<ClientKeys>> {
    let keys = (0..CLIENTS as u8).map(|it| Arc::new(ClientKeys::from_bytes(&[it; 32], &[it; 32])));
    let mut keys = Vec::from_iter(keys);
    keys.sort_by_key(|keys| keys.identity());
    keys
}

pub(crate) fn model_key() -> ServerKey {
    ServerKey::from_bytes(&[0xa0; 32])
}

/// A model of zeros, with a tensor of each type, two that are tied, and an integer scalar.
pub(crate) fn model() -> Result<Model> {
    use Dtype::*;
    let mut model = Model::default();
    for dtype in [Bool, U8, I8, U16, I16, U32, I32, U64, I64, F16, Bf16, F32, F64] {
        let zeros = vec![0; ELEMENTS * dtype.size()];
        model.insert(format!("{dtype:?}"), Tensor::from_bytes(dtype, &[ELEMENTS], &zeros)?);
    }
    model.insert("tied", Tensor::new(&[ELEMENTS], &[0f32; ELEMENTS])?);
    model.insert("steps", Tensor::new(&[], &[0i64])?);
    Ok(model)
}

pub(crate) fn privacy(kind: Kind, unit: Unit) -> Terms {
    let (epsilon, delta, attempts, rate, noise_multiplier) = (1.0, 1e-5, 1, 1.0, 1.0);
    let (min_cohort, colluders) = (CLIENTS, 0);
    Terms { kind, unit, epsilon, delta, attempts, rate, noise_multiplier, min_cohort, colluders }
}

/// The descriptor of a round that trains `model`, whose file is `file`.
pub(crate) fn training(
    (model, file): (&Model, &[u8]),
    version: Version,
    precision: u32,
    terms: Option<Terms>,
) -> Result<Descriptor> {
    let tied = Tied(vec![vec!["F32".into(), "tied".into()]]);
    let ranges = match terms {
        Some(_) => Default::default(),
        None => RangeHistory::default().ranges(&model.schema(), &tied, None),
    };
    let encoding =
        Encoding { precision, max_weight: 1, ranges, tied, metrics: vec![METRIC.into()] };
    let privacy = terms.map(|terms| PrivateTraining {
        terms,
        clip: 2.0,
        metric_bounds: vec![[0.0, 4.0]],
        statistics: Vec::new(),
    });
    let vectors = match (&privacy, version) {
        (Some(privacy), _) => privacy.vectors(),
        (None, Version::One) => Vec::new(),
        (None, Version::Two) => Layout::new(model.schema(), encoding.clone())?.sealed_vectors(),
    };
    Ok(Descriptor {
        scheme: SchemeId::keyfold(version),
        campaign: Uuid::nil(),
        round: 1,
        nonce: [0; 32],
        model_key: model_key().public(),
        opening_key: ServerKey::from_bytes(&[0xa1; 32]).public(),
        model: ModelRef { version: 0, bytes: file.len() as u64, digest: Digest::of(file) },
        settings: serde_json::Map::new(),
        roster: CLIENTS,
        min_cohort: CLIENTS,
        colluders: 0,
        equal_weights: true,
        encoding,
        parameters: None,
        kind: (version == Version::Two).then_some(RoundKind::Train),
        vectors,
        privacy,
    })
}

pub(crate) fn question(vectors: Vec<Vector>, terms: Option<Terms>) -> SumDescriptor {
    SumDescriptor {
        scheme: SchemeId::keyfold(Version::Two),
        kind: RoundKind::Sum,
        campaign: Uuid::nil(),
        round: 1,
        nonce: [0; 32],
        model_key: model_key().public(),
        opening_key: ServerKey::from_bytes(&[0xa1; 32]).public(),
        model: None,
        request: serde_json::Map::new(),
        vectors,
        list: client_keys().iter().map(|keys| keys.identity()).collect(),
        colluders: 0,
        privacy: terms.map(|terms| PrivateSum { terms, bound: 2.0 }),
    }
}
