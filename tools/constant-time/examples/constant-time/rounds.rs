//! Leads clients through each kind of round, with their data and their randomness marked as secret.

use std::sync::Arc;

use anyhow::{Context, Result};
use keyfold_model::Model;
use keyfold_model::encoding::Metrics;
use keyfold_model::numbers::{NamedValues, Values, Vector};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::client::{AgreedPrivacy, Client, Policy, Prepared};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{
    Capsule, Challenge, CheckedDescriptor, CheckedSum, ClientKeys, Committee, RoundId, RoundKey,
    Seal, Version, system_rng,
};
use uuid::Uuid;

use crate::secrets::{SecretRng, classify, send};
use crate::terms::{self, ELEMENTS, METRIC, client_keys, model_key};

/// Signs with long-term keys that are secret. In a round they are not, since peers compare identities.
pub(crate) fn sign(rng: &mut SecretRng) -> Result<()> {
    let keys = ClientKeys::generate(rng);
    send(keys.register("invitation").signature.0.into())?;
    send(keys.sign_in_at("url", "challenge").0.into()).map(drop)
}

/// Plays a `train` round, which is private if it has a `unit`.
pub(crate) fn train(
    version: Version,
    precision: u32,
    unit: Option<Unit>,
    rng: &mut SecretRng,
) -> Result<()> {
    let (model, privacy) = (terms::model()?, unit.map(|unit| terms::privacy(Kind::Train, unit)));
    let mut file = Vec::new();
    model.write(&mut file)?;
    let descriptor = terms::training((&model, &file), version, precision, privacy)?.to_bytes();
    let round = CheckedDescriptor::parse(&descriptor)?;

    let mut prepared = Vec::new();
    for keys in client_keys() {
        let (member, mut encrypted) = (keys.register(""), Vec::new());
        let key = ContentKey::generate(round.id(), round.descriptor().model, &mut system_rng());
        let wrapped = key.wrap(&model_key(), member.identity, member.exchange_key)?;
        key.encrypt(&file[..], &mut encrypted)?;
        let opened = client(keys, privacy).open(&descriptor, 1, &wrapped)?;
        let received = opened.receive(&encrypted[..])?;

        let metrics = Metrics::from([(METRIC.into(), secret(0.5, 1)[0])]);
        let (upload, state) = match unit {
            None => opened.mask(received, trained(&model), &metrics, rng)?,
            Some(Unit::Client) => {
                opened.mask_bounded(received.bound_change(trained(&model), &metrics)?, rng)?
            }
            Some(_) => {
                let mut sum = received.gradient_sum(2)?;
                sum.add([("F32", &secret(0.25f32, ELEMENTS)[..])], &metrics)?;
                sum.add([("F64", &secret(0.25f64, ELEMENTS)[..])], &metrics)?;
                opened.mask_bounded(sum.into(), rng)?
            }
        };
        send(upload.part(0))?;
        prepared.push(state);
    }
    seal_and_respond(round.id(), prepared, 1, rng)
}

/// Plays a `sum` round, which is private if it has a `unit`.
pub(crate) fn sum(unit: Option<Unit>, rng: &mut SecretRng) -> Result<()> {
    let privacy = unit.map(|unit| terms::privacy(Kind::Sum, unit));
    let mut vectors = vec![Vector::real("real", ELEMENTS as u32, 0)];
    vectors.extend(unit.is_none().then(|| Vector::whole("whole", 3)));
    let question = terms::question(vectors, privacy);
    let descriptor = question.to_bytes();

    let mut prepared = Vec::new();
    for keys in client_keys() {
        let offered = client(keys, privacy).open_sum(&descriptor, &[])?;
        let accepted = offered.accept(&question.list.iter().copied().collect())?;
        prepared.push(match accepted.unit_sum() {
            Some(mut sum) => {
                sum.add(&secret(0.5, ELEMENTS))?;
                accepted.contribute_bounded(&sum, rng)?
            }
            None => {
                let answer = NamedValues::from([
                    ("real".into(), Values::Real(secret(0.5, ELEMENTS))),
                    ("whole".into(), Values::Whole(secret(-7, 3))),
                ]);
                accepted.contribute(Some(&answer), rng).0
            }
        });
    }
    seal_and_respond(CheckedSum::parse(&descriptor)?.id(), prepared, 0, rng)
}

/// Plays the steps from the roll call on, in which every client is a key holder.
fn seal_and_respond(
    id: RoundId,
    clients: Vec<Prepared>,
    spares: u16,
    rng: &mut SecretRng,
) -> Result<()> {
    let (answers, clients): (Vec<_>, Vec<_>) = clients.into_iter().map(|it| it.answer(rng)).unzip();
    let answers = answers.into_iter().map(send).collect::<Result<Vec<_>>>()?;
    let committee = Committee::of_answers(id, &answers, spares)?.to_bytes(id);
    let members =
        answers.iter().map(|it| RoundKey::parse(id, it)).collect::<Result<Vec<_>, _>>()?;

    let (mut seals, mut holders) = (Vec::new(), Vec::new());
    for client in clients {
        let (seal, holder) = client.seal(&committee)?;
        seals.push(send(seal)?);
        holders.push(holder.context("a client is no key holder")?);
    }
    for (index, holder) in holders.into_iter().enumerate() {
        let capsule =
            |seal: &Vec<u8>| Capsule::from_bytes(&Seal::capsules(seals.len(), seal)[index]);
        let members = members.iter().copied();
        let challenge = match id.version {
            Version::One => Challenge::new(members.collect()),
            Version::Two => {
                Challenge::with_capsules(members.zip(seals.iter().map(capsule)).collect())
            }
        };
        send(holder.respond(&challenge.to_bytes(id))?)?;
    }
    Ok(())
}

fn client(keys: Arc<ClientKeys>, privacy: Option<Terms>) -> Client {
    let mut client = Client::new(keys, Policy::default(), Uuid::nil());
    if let Some(terms) = privacy {
        client.require_privacy(AgreedPrivacy { terms, has_budget: false });
    }
    client
}

/// A copy of `model`, all of whose values are secret. What they are makes no difference to Valgrind.
fn trained(model: &Model) -> Model {
    let secret = |(name, tensor): (&str, &keyfold_model::Tensor)| {
        let mut tensor = tensor.clone();
        tensor.overwrite(classify);
        (name.to_owned(), tensor)
    };
    model.iter().map(secret).collect()
}

fn secret<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut values = vec![value; len];
    classify(&mut values);
    values
}
