//! The bytes of private rounds, against what `scripts/vectors.py` computes from
//! `docs/concepts/protocol-privacy.md` and `docs/reference/formats-2.md`.

use std::iter::zip;
use std::sync::Arc;

use keyfold_model::encoding::private::BoundedUpdate;
use keyfold_model::encoding::{Averager, Metrics, RoundResult};
use keyfold_model::numbers::NamedValues;
use keyfold_model::{Dtype, Model, Optimiser, RunningStatistics, ServerModel, Tensor, f16};
use keyfold_privacy::Terms;
use keyfold_protocol::client::{AcceptedRound, AgreedPrivacy, Client, Policy, ReceivedModel};
use keyfold_protocol::server::{PartSum, Unmasker, UploadCheck};
use keyfold_protocol::{CheckedDescriptor, CheckedSum};
use serde_json::{Value, json};
use uuid::Uuid;

use super::vectors::{named_values, replay_seals};
use crate::play::written;
use crate::replay::{
    Replay, bytes, client_keys, encrypted_model, load, model_file, pin, text, wrapped_key,
};

/// A published tensor is given by each element of its start, and then by one in this many.
const START: usize = 4;
const STRIDE: usize = 997;

/// Reads numbers from text, in which they need not be finite.
fn numbers(value: &Value) -> Vec<f64> {
    text(value).split(' ').map(|it| it.parse().unwrap()).collect()
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().unwrap().iter()
}

fn metrics(values: &Value) -> Metrics {
    entries(values).map(|(name, value)| (name.clone(), numbers(value)[0])).collect()
}

fn floats(tensor: &Tensor) -> Vec<f64> {
    match tensor.dtype() {
        Dtype::F16 => tensor.values::<f16>().unwrap().iter().map(|&it| it.into()).collect(),
        Dtype::F32 => tensor.values::<f32>().unwrap().iter().map(|&it| it.into()).collect(),
        _ => tensor.values().unwrap().to_vec(),
    }
}

/// The pages leave the order of operations open, so the last bits of a result may differ.
#[track_caller]
fn assert_close(name: &str, found: &[f64], pinned: &[f64]) {
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() < 1e-12;
    let agree = found.len() == pinned.len() && zip(found, pinned).all(is_close);
    assert!(agree, "{name} is {found:?}, not {pinned:?}");
}

fn assert_sums(vector: &Value, sums: &NamedValues) {
    let pinned = named_values(&vector["sums"]).unwrap();
    assert!(sums.keys().eq(pinned.keys()));
    for (name, values) in &pinned {
        assert_close(name, sums[name].real().unwrap(), values.real().unwrap());
    }
}

fn joined(member: &Value, campaign: Uuid, terms: Terms) -> Client {
    let keys = Arc::new(client_keys(&member["secrets"]));
    let mut client = Client::new(keys, Policy::default(), campaign);
    client.require_privacy(AgreedPrivacy { terms, has_budget: true });
    client
}

/// Checks a `train` round's messages and all that it publishes. `bound` gives a member's x.
fn replay_training(
    vector: &Value,
    bound: impl Fn(&Value, &AcceptedRound, ReceivedModel) -> BoundedUpdate,
) {
    let descriptor = text(&vector["descriptor"]).as_bytes();
    let round = CheckedDescriptor::parse(descriptor).unwrap();
    let (id, fields) = (round.id(), round.descriptor());
    assert_eq!(json!(fields), serde_json::from_slice::<Value>(descriptor).unwrap());
    let terms = fields.privacy.as_ref().unwrap().terms;
    terms.verify().unwrap();

    let model_message = encrypted_model(vector, id, fields.model);
    let sent = Model::read(&model_file()[..]).unwrap();
    let layout = round.layout(sent.schema()).unwrap();
    let part_bytes = round.parts(&layout).bytes(0);
    let mut uploads = PartSum::new(&round, 0, part_bytes);
    let secrets = replay_seals(vector, round.seal_terms(), |member| {
        let wrapped_key = wrapped_key(vector, member, id, fields.model);
        let mut client = joined(member, fields.campaign, terms);
        let opened = client.open(descriptor, 1, &wrapped_key).unwrap();
        let update = bound(member, &opened, opened.receive(&model_message[..]).unwrap());
        let seeds = ["first_seed", "second_seed", "number_seed", "noise_seed"];
        let mut rng = Replay::of(&member["secrets"], &seeds);
        let (upload, prepared) = opened.mask_bounded(update, &mut rng).unwrap();
        let upload = written(&upload);
        assert_eq!(pin(&upload), member["upload"]);

        let mut check = UploadCheck::new(id, 0, part_bytes);
        check.update(&upload).unwrap();
        uploads.add(&[uploads.check(&upload, check.finish().unwrap()).unwrap()]);
        prepared
    });
    let secrets = secrets.unwrap();
    assert_sums(vector, &secrets.values);

    let optimiser = Optimiser::fedavg(RunningStatistics::default());
    let (model, weights) = (ServerModel::new(sent.clone()), vec![1; fields.roster as usize]);
    let averager = Averager::new(layout, optimiser, model.unwrap(), &weights).unwrap();
    let result = Unmasker::new(&round, secrets, averager).absorb(&uploads).unwrap().finish();
    assert_published(&vector["published"], &sent, &result.unwrap());
}

fn assert_published(pinned: &Value, sent: &Model, result: &RoundResult) {
    for (name, mean) in entries(&pinned["metrics"]) {
        assert_close(name, &[result.metrics[name]], &[mean.as_f64().unwrap()]);
    }
    for (name, tensor) in result.server_model.model().iter() {
        if pinned["unchanged"].as_array().unwrap().contains(&name.into()) {
            assert_eq!(tensor.bytes(), sent.get(name).unwrap().bytes(), "{name} has changed");
        } else {
            let pairs = zip(floats(tensor), floats(sent.get(name).unwrap()));
            let (finite, others): (Vec<_>, Vec<_>) = pairs.partition(|(_, old)| old.is_finite());
            assert!(others.iter().all(|(new, old)| new.to_bits() == old.to_bits()), "{name}");
            let mut elements = finite.into_iter().map(|(new, _)| new);
            let mut chosen = Vec::from_iter(elements.by_ref().take(START));
            chosen.extend(elements.step_by(STRIDE));
            assert_close(name, &chosen, &numbers(&pinned["elements"][name]));
        }
    }
}

#[test]
fn training_with_the_unit_record_gives_the_pinned_samples_messages_and_model() {
    let vector = load("v2-private-train");
    let records = vector["records"].as_array().unwrap();
    replay_training(&vector, |member, opened, received| {
        let mut rng = Replay::of(&member["secrets"], &["sample_seed"]);
        let sample = opened.sample(member["units"].as_u64().unwrap() as usize, &mut rng);
        assert_eq!(json!(sample), member["sample"]);
        let mut sum = received.gradient_sum(sample.len()).unwrap();
        for record in sample.iter().map(|unit| &records[unit % records.len()]) {
            // Every tensor has a gradient, so that those which do not travel have to be ignored.
            let pattern = numbers(&record["gradient"]);
            let gradient = Vec::from_iter(received.model().iter().map(|(name, tensor)| {
                let elements = tensor.shape().iter().product();
                (name, Vec::from_iter(pattern.iter().copied().cycle().take(elements)))
            }));
            let gradient = gradient.iter().map(|(name, values)| (*name, &values[..]));
            sum.add(gradient, &metrics(&record["metrics"])).unwrap();
        }
        sum.into()
    });
}

#[test]
fn training_with_the_unit_client_gives_the_pinned_messages_and_model() {
    replay_training(&load("v2-private-client"), |member, _, received| {
        let mut trained = received.model().clone();
        for (name, tensor) in trained.iter_mut() {
            let pattern = bytes(&member["trained"][name]);
            tensor.overwrite(|old| zip(old, pattern.iter().cycle()).for_each(|(a, b)| *a = *b));
        }
        received.bound_change(trained, &metrics(&member["metrics"])).unwrap()
    });
}

#[test]
fn a_private_sum_round_gives_the_pinned_messages_and_sums() {
    let vector = load("v2-private-sum");
    let descriptor = text(&vector["descriptor"]).as_bytes();
    let round = CheckedSum::parse(descriptor).unwrap();
    let fields = round.descriptor();
    assert_eq!(json!(fields), serde_json::from_slice::<Value>(descriptor).unwrap());
    let terms = fields.privacy.unwrap().terms;
    terms.verify().unwrap();

    let sums = replay_seals(&vector, round.seal_terms(), |member| {
        let offered = joined(member, fields.campaign, terms).open_sum(descriptor, &[]).unwrap();
        let accepted = offered.accept_on_budget().unwrap();
        let mut sum = accepted.unit_sum().unwrap();
        for unit in member["units"].as_array().unwrap() {
            sum.add(&numbers(unit)).unwrap();
        }
        let mut rng = Replay::of(&member["secrets"], &["number_seed"]);
        accepted.contribute_bounded(&sum, &mut rng).unwrap()
    });
    assert_sums(&vector, &sums.unwrap().values);
}
