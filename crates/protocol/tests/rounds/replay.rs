//! Reads the test vectors, and replays the steps that they have in every version.

use std::convert::Infallible;
use std::sync::Arc;

use keyfold_model::Model;
use keyfold_protocol::client::{Client, Policy, Prepared};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{CheckedDescriptor, ClientKeys, Digest, ModelRef, RoundId, ServerKey};
use rand::{TryCryptoRng, TryRng};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::play::written;

/// A generator that gives the bytes that it was handed.
pub(crate) struct Replay(Vec<u8>);

impl Replay {
    pub(crate) fn of(secrets: &Value, names: &[&str]) -> Self {
        Self(names.iter().flat_map(|name| bytes(&secrets[name])).collect())
    }
}

impl TryRng for Replay {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        unreachable!("secrets are drawn as bytes")
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        unreachable!("secrets are drawn as bytes")
    }

    fn try_fill_bytes(&mut self, output: &mut [u8]) -> Result<(), Infallible> {
        output.copy_from_slice(self.0.drain(..output.len()).as_slice());
        Ok(())
    }
}

impl TryCryptoRng for Replay {}

pub(crate) fn load(name: &str) -> Value {
    let path = format!("{}/tests/vectors/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

pub(crate) fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}

fn secret(value: &Value) -> [u8; 32] {
    bytes(value).try_into().unwrap()
}

/// How the vectors give a long message.
pub(crate) fn pin(message: &[u8]) -> Value {
    json!({"bytes": message.len(), "digest": Digest::of(message)})
}

/// The vectors' model, with the patterns in `trained` if there are any.
///
/// It is read from a file in the vectors' order, which is not the order in which it is written.
fn model(trained: &Value) -> Model {
    let vector = load("model");
    let (mut header, mut data) = (json!({"__metadata__": vector["metadata"]}), Vec::new());
    for tensor in vector["tensors"].as_array().unwrap() {
        let (name, start) = (text(&tensor["name"]), data.len());
        let pattern = bytes(trained.get(name).unwrap_or(&tensor["pattern"]));
        data.extend(pattern.iter().cycle().take(usize::deserialize(&tensor["bytes"]).unwrap()));
        header[name] = json!({
            "dtype": tensor["dtype"], "shape": tensor["shape"], "data_offsets": [start, data.len()],
        });
    }
    let header = header.to_string().into_bytes();
    Model::read(&[&(header.len() as u64).to_le_bytes()[..], &header, &data].concat()[..]).unwrap()
}

pub(crate) fn model_file() -> Vec<u8> {
    let mut file = Vec::new();
    model(&Value::Null).write(&mut file).unwrap();
    file
}

pub(crate) fn client_keys(secrets: &Value) -> ClientKeys {
    ClientKeys::from_bytes(&secret(&secrets["signing_key"]), &secret(&secrets["exchange_key"]))
}

fn content_key(vector: &Value, id: RoundId, model: ModelRef) -> ContentKey {
    ContentKey::generate(id, model, &mut Replay::of(&vector["secrets"], &["content_key"]))
}

/// Checks the round's encrypted model, and returns it.
pub(crate) fn encrypted_model(vector: &Value, id: RoundId, model: ModelRef) -> Vec<u8> {
    let mut message = Vec::new();
    content_key(vector, id, model).encrypt(&model_file()[..], &mut message).unwrap();
    assert_eq!(pin(&message), vector["encrypted_model"]);
    message
}

/// Checks a member's wrapped key, and returns it.
pub(crate) fn wrapped_key(vector: &Value, member: &Value, id: RoundId, model: ModelRef) -> Vec<u8> {
    let public = client_keys(&member["secrets"]).register("");
    let model_key = ServerKey::from_bytes(&secret(&vector["secrets"]["model_key"]));
    let message = content_key(vector, id, model)
        .wrap(&model_key, public.identity, public.exchange_key)
        .unwrap();
    assert_eq!(hex::encode(&message), member["wrapped_key"]);
    message
}

/// Checks one member's messages in a `train` round, up to its upload.
pub(crate) fn replay_upload(
    vector: &Value,
    member: &Value,
    model_message: &[u8],
    rng: &mut Replay,
) -> Prepared {
    let descriptor = text(&vector["descriptor"]).as_bytes();
    let round = CheckedDescriptor::parse(descriptor).unwrap();
    let wrapped_key = wrapped_key(vector, member, round.id(), round.descriptor().model);

    let keys = Arc::new(client_keys(&member["secrets"]));
    let weight = u32::deserialize(&member["weight"]).unwrap();
    let mut client = Client::new(keys, Policy::default(), round.descriptor().campaign);
    client.declare(weight);
    let opened = client.open(descriptor, weight, &wrapped_key).unwrap();
    let received = opened.receive(model_message).unwrap();

    let metrics = Deserialize::deserialize(&member["metrics"]).unwrap();
    let (upload, prepared) =
        opened.mask(received, model(&member["trained"]), &metrics, rng).unwrap();
    assert_eq!(pin(&written(&upload)), member["upload"]);
    prepared
}
