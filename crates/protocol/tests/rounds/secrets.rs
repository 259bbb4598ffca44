//! Whatever holds a secret can be logged.

use keyfold_model::encoding::{Metrics, Update};
use keyfold_protocol::server::{ContentKey, PartSum, SealSum};
use keyfold_protocol::{
    Challenge, ClientKeys, Committee, Response, RoundKey, SealShape, ServerKey,
};

use crate::play::{Script, written};
use crate::stage::{MODEL_SECRET, OPENING_SECRET, Stage, vector};

/// The `Debug` text of each type, when the secrets are drawn for `draw` and all else is the same.
fn printed(draw: usize) -> Vec<String> {
    let stage = Stage::small(2);
    let (round, id, trained) = (stage.round(), stage.id(), vector(&[draw as f64; 4]));
    let mut rng = stage.rng("secrets", draw);
    let mut texts = Vec::new();
    let mut print = |value: &dyn std::fmt::Debug| texts.push(format!("{value:#?}"));

    let content_key = ContentKey::generate(id, stage.descriptor.model, &mut rng);
    print(&content_key);
    let (member, model_key) = (stage.keys[0].register(""), ServerKey::from_bytes(&MODEL_SECRET));
    let wrapped_key = content_key.wrap(&model_key, member.identity, member.exchange_key).unwrap();
    let mut encrypted = Vec::new();
    content_key.encrypt(&stage.file[..], &mut encrypted).unwrap();

    let opened = stage.client(0).open(&stage.descriptor.to_bytes(), 1, &wrapped_key).unwrap();
    print(&opened);
    print(&trained);
    print(&Update::new(stage.layout(), stage.model(), trained.clone(), 1, &Metrics::new()));
    let received = opened.receive(&encrypted[..]).unwrap();
    let (upload, prepared) = opened.mask(received, trained, &Metrics::new(), &mut rng).unwrap();
    print(&upload);
    print(&prepared);
    let upload = written(&upload);
    let mut sum = PartSum::new(&round, 0, upload.len() as u64);
    sum.add(&[sum.check(&upload, stage.accept(&upload).unwrap()).unwrap()]);
    print(&sum);

    let (round_key, answered) = prepared.answer(&mut rng);
    print(&answered);
    let keys = vec![RoundKey::parse(id, &round_key).unwrap(), stage.answer(1).0];
    let (_, holder) = answered.seal(&Committee::new(keys.clone(), 0).to_bytes(id)).unwrap();
    print(&holder);
    let response = holder.unwrap().respond(&Challenge::new(keys).to_bytes(id)).unwrap();
    print(&Response::parse(id, SealShape::KEY, &response));
    texts
}

#[test]
fn what_is_printed_does_not_depend_on_a_rounds_secrets() {
    assert_eq!(printed(1), printed(2));
}

#[test]
fn the_sums_of_seals_and_of_keys_print_no_values() {
    let stage = Stage::small(2);
    let transcript = stage.play(&Script::full(2, 2, 0), |_| stage.model());
    assert_eq!(format!("{:?}", stage.key_sum(&transcript).unwrap()), "SecretSum { .. }");

    let (round, key) = (stage.round(), ServerKey::from_bytes(&OPENING_SECRET));
    let [first, second] = [0, 1].map(|client| {
        let member = &transcript.cohort[client];
        let mut seals = SealSum::new(round.seal_terms(), &transcript.committee, &key);
        seals.add(&member.round_key, &member.seal).unwrap();
        format!("{seals:?}")
    });
    assert_eq!(first, second);
}

#[test]
fn long_lived_keys_print_their_public_halves_alone() {
    let (client, server) =
        (ClientKeys::from_bytes(&[1; 32], &[2; 32]), ServerKey::from_bytes(&[3; 32]));
    let (identity, public) = (client.identity(), server.public());
    assert_eq!(format!("{client:?}"), format!("ClientKeys {{ identity: {identity:?}, .. }}"));
    assert_eq!(format!("{server:?}"), format!("ServerKey {{ public: {public:?}, .. }}"));
}

/// That nothing draws from the thread's generator instead is checked by clippy: see `clippy.toml`.
#[test]
fn the_source_of_secrets_has_no_state_that_could_outlive_them() {
    assert_eq!(size_of_val(&keyfold_protocol::system_rng()), 0);
    assert_ne!(keyfold_protocol::random_bytes::<32>(), keyfold_protocol::random_bytes::<32>());
}
