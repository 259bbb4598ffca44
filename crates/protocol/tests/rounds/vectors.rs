//! The bytes of every format, against what `scripts/vectors.py` computes from
//! `docs/reference/formats.md`.

use keyfold_protocol::{Challenge, CheckedDescriptor, Committee, RoundKey};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::replay::{
    Replay, bytes, client_keys, encrypted_model, load, model_file, pin, replay_upload, text,
};

fn replay_round(name: &str, lanes: usize) {
    let vector = load(name);
    let round = CheckedDescriptor::parse(text(&vector["descriptor"]).as_bytes()).unwrap();
    assert_eq!(json!(round.id()), vector["round_id"]);
    assert_eq!(round.packing().block_values(), 2048 * lanes);

    let model_message = encrypted_model(&vector, round.id(), round.descriptor().model);

    // In reverse, so that the committee and the challenge have to sort them.
    let members = || vector["members"].as_array().unwrap().iter().rev();
    let key = |member: &Value| RoundKey::parse(round.id(), &bytes(&member["round_key"])).unwrap();
    let holders = members().filter(|member| !member["response"].is_null()).map(key).collect();
    let spares = u16::deserialize(&vector["spares"]).unwrap();
    let committee = Committee::new(holders, spares).to_bytes(round.id());
    assert_eq!(hex::encode(&committee), vector["committee"]);
    let challenge = Challenge::new(members().map(key).collect()).to_bytes(round.id());
    assert_eq!(hex::encode(&challenge), vector["challenge"]);

    for member in members() {
        let mut rng = Replay::of(&member["secrets"], &["first_seed", "second_seed", "round_key"]);
        let prepared = replay_upload(&vector, member, &model_message, &mut rng);
        let (round_key, answered) = prepared.answer(&mut rng);
        assert_eq!(hex::encode(round_key), member["round_key"]);
        let (seal, holder) = answered.seal(&committee).unwrap();
        assert_eq!(pin(&seal), member["seal"]);
        let response = holder.map(|holder| pin(&holder.respond(&challenge).unwrap()));
        assert_eq!(json!(response), member["response"]);
    }
}

#[test]
fn enrolment_and_sign_in_give_the_pinned_signatures() {
    let vector = load("enrolment");
    let keys = client_keys(&vector);
    let registration = keys.register(text(&vector["invitation"]));
    assert_eq!(json!(registration.identity), vector["identity"]);
    assert_eq!(json!(registration.exchange_key), vector["public_key"]);
    assert_eq!(json!(registration.signature), vector["enrol"]);
    assert_eq!(json!(keys.sign_in(text(&vector["challenge"]))), vector["sign_in"]);
    let bound = load("bound-sign-in");
    assert_eq!(
        json!(keys.sign_in_at(text(&bound["url"]), text(&bound["challenge"]))),
        bound["signature"]
    );
}

#[test]
fn a_model_is_written_as_the_pinned_file() {
    assert_eq!(pin(&model_file()), load("model")["file"]);
}

#[test]
fn a_descriptor_is_written_with_the_fields_that_it_was_read_from() {
    let vector = load("round-2-lanes");
    let sent = text(&vector["descriptor"]).as_bytes();
    let rewritten = CheckedDescriptor::parse(sent).unwrap().descriptor().to_bytes();
    let fields = |bytes| serde_json::from_slice::<Value>(bytes).unwrap();
    assert_eq!(fields(&rewritten), fields(sent));
}

#[test]
fn a_round_with_one_lane_and_no_spares_gives_the_pinned_messages() {
    replay_round("round-1-lane", 1);
}

#[test]
fn a_round_with_two_lanes_and_two_spares_gives_the_pinned_messages() {
    replay_round("round-2-lanes", 2);
}

#[test]
fn a_round_with_four_lanes_and_one_spare_gives_the_pinned_messages() {
    replay_round("round-4-lanes", 4);
}
