//! A server that gives sites different terms, or the terms of another version, kind or time.

use keyfold_model::encoding::EncodingError;
use keyfold_model::numbers::Vector;
use keyfold_protocol::client::{Policy, ReceiveError, Refusal};
use keyfold_protocol::{
    CheckedDescriptor, CheckedSum, Committee, DescriptorError, HEADER_BYTES, KeyError,
    MessageError, RoundId, RoundKey, SchemeId, SumDescriptor, Version,
};
use serde_json::{Value, json};
use uuid::Uuid;

use super::study::Study;
use crate::stage::Stage;

#[test]
fn a_site_that_is_asked_something_else_cannot_be_summed_with_the_others() {
    let changes: [fn(&mut SumDescriptor); 5] = [
        |it| it.request["count"] = json!("nothing"),
        |it| it.vectors = vec![Vector::real("y", 1, 0)],
        |it| it.vectors = vec![Vector::whole("x", 1)],
        |it| it.vectors = vec![Vector::real("x", 2, 0)],
        |it| it.vectors = vec![Vector::real("x", 1, -256)],
    ];
    for change in changes {
        let [asked, mut decoy] = [(); 2].map(|()| Study::new(3, [Vector::real("x", 1, 0)]));
        change(&mut decoy.descriptor);
        let told = [&asked, &decoy, &decoy];
        let answers = [0, 1, 2].map(|site| told[site].roll_call(site, None).0);
        assert_eq!(RoundKey::parse(asked.id(), &answers[1]), Err(MessageError::Round));

        // The server can write any header, but it cannot sign.
        for (site, stranger) in [(0, 1), (1, 0)] {
            let mut committee = Committee::new(Vec::new(), 0).to_bytes(told[site].id());
            committee.extend(answers.iter().flat_map(|answer| &answer[HEADER_BYTES..]));
            let refusal = told[site].roll_call(site, None).1.seal(&committee).err();
            assert_eq!(refusal, Some(KeyError::Signature(asked.descriptor.list[stranger]).into()));
        }
    }
}

#[test]
fn the_model_of_a_sum_is_in_its_round_id() {
    let mut study = Study::small(3);
    let (without, mut model) = (study.id(), study.stage.descriptor.model);
    study.descriptor.model = Some(model);
    let with = study.id();
    model.digest.0[0] ^= 1;
    study.descriptor.model = Some(model);
    assert!(without != with && with != study.id());
}

#[test]
fn a_descriptor_with_the_fields_of_both_kinds_is_read_only_as_the_kind_that_it_states() {
    let mut fields = json!(Study::small(3).descriptor);
    let Value::Object(train) = json!(Stage::small(3).in_version_2(&[]).descriptor) else {
        unreachable!()
    };
    fields.as_object_mut().unwrap().extend(train);
    let errors = |fields: &Value| {
        let bytes = fields.to_string().into_bytes();
        [CheckedDescriptor::parse(&bytes).err(), CheckedSum::parse(&bytes).err()]
    };
    let kind = || Some(DescriptorError::Kind);

    assert_eq!(errors(&fields), [None, kind()]);
    fields["kind"] = json!("sum");
    assert_eq!(errors(&fields), [kind(), None]);
    for unknown in [json!("probe"), json!(null), json!(1)] {
        fields["kind"] = unknown;
        assert_eq!(errors(&fields), [kind(), kind()]);
    }
    fields.as_object_mut().unwrap().remove("kind");
    assert_eq!(errors(&fields), [kind(), kind()]);

    let twice = fields.to_string().replacen('{', r#"{"kind":"train","kind":"sum","#, 1);
    assert!(matches!(
        CheckedDescriptor::parse(twice.as_bytes()),
        Err(DescriptorError::Malformed(_))
    ));
    assert!(matches!(CheckedSum::parse(twice.as_bytes()), Err(DescriptorError::Malformed(_))));
}

#[test]
fn a_client_called_for_one_kind_of_round_refuses_the_other() {
    let (stage, study) = (Stage::small(3).in_version_2(&[]), Study::small(3));
    let as_sum = stage.client(0).open_sum(&stage.descriptor.to_bytes(), &stage.wrapped_key(0));
    assert_eq!(as_sum.err(), Some(DescriptorError::Kind.into()));
    let as_train = stage.client(0).open(&study.descriptor.to_bytes(), 1, &[]);
    assert_eq!(as_train.err(), Some(DescriptorError::Kind.into()));
}

#[test]
fn there_are_no_sums_in_version_1_or_in_another_campaign() {
    let (mut old, mut foreign) = (Study::small(3), Study::small(3));
    old.descriptor.scheme = SchemeId::keyfold(Version::One);
    let error = DescriptorError::Scheme(old.descriptor.scheme.clone());
    assert_eq!(old.offer(0).err(), Some(error.into()));
    foreign.descriptor.campaign = Uuid::from_u128(2);
    assert_eq!(foreign.offer(0).err(), Some(Refusal::Campaign(Uuid::from_u128(2))));
}

#[test]
fn the_vectors_of_a_train_round_must_be_those_of_its_metrics_and_scalars() {
    let changes: [fn(&mut Vec<Vector>); 5] = [
        |it| it.clear(),
        |it| it.swap(0, 2),
        |it| it[1].scale = -40,
        |it| it[2].length = 0,
        |it| it.push(Vector::whole("more", 1)),
    ];
    for change in changes {
        let mut stage = Stage::small(3).in_version_2(&["loss"]);
        change(&mut stage.descriptor.vectors);
        let result = stage.open(0).unwrap().receive(&stage.encrypted_model()[..]);
        assert!(matches!(
            result,
            Err(ReceiveError::Refused(Refusal::Encoding(EncodingError::Vectors)))
        ));
    }
}

#[test]
fn a_policy_can_demand_version_2() {
    let policy = Policy::default().min_cohort(2).min_protocol(2);
    let (mut stage, mut study) = (Stage::small(3), Study::small(3));
    assert!(stage.open(0).is_ok());
    (stage.policy, study.stage.policy) = (policy.clone(), policy);
    let refusal = Refusal::Policy { term: "protocol version", offered: 1, required: 2 };
    assert_eq!(stage.open(0).err(), Some(refusal));
    assert!(stage.in_version_2(&[]).open(0).is_ok() && study.offer(0).is_ok());
}

#[test]
fn a_client_that_pins_takes_part_in_version_2_with_its_peers_alone() {
    let mut stage = Stage::small(3).in_version_2(&[]);
    let [_, peer, stranger] = [0, 1, 2].map(|client| stage.keys[client].identity());
    let answers = [0, 1, 2].map(|client| stage.roll_call(client).0);
    stage.policy = stage.policy.pin([peer]);
    let seal = |answers: &[Vec<u8>]| {
        let committee = Committee::of_answers(stage.id(), answers, 0).unwrap();
        stage.roll_call(0).1.seal(&committee.to_bytes(stage.id())).err()
    };
    assert_eq!(seal(&answers[..2]), None);
    assert_eq!(seal(&answers), Some(Refusal::NotPinned(stranger)));
}

#[test]
fn a_round_cannot_be_replayed_but_its_question_may_be_asked_again() {
    let (stage, mut study) = (Stage::small(3).in_version_2(&[]), Study::small(3));
    let mut client = stage.client(0);
    for expected in [None, Some(Refusal::Repeated)] {
        assert_eq!(client.open_sum(&study.descriptor.to_bytes(), &[]).err(), expected);
        let opened = client.open(&stage.descriptor.to_bytes(), 1, &stage.wrapped_key(0));
        assert_eq!(opened.err(), expected);
    }
    study.descriptor.nonce = [1; 32];
    assert!(client.open_sum(&study.descriptor.to_bytes(), &[]).is_ok());
}

#[test]
fn a_round_id_keeps_its_version_as_text() {
    for (version, prefix) in [(Version::One, ""), (Version::Two, "2:")] {
        let (id, text) =
            (RoundId { hash: [0xab; 32], version }, prefix.to_owned() + &"ab".repeat(32));
        assert_eq!(json!(id), json!(text));
        assert_eq!(RoundId::try_from(text), Ok(id));
    }
    assert!(RoundId::try_from(format!("3:{}", "ab".repeat(32))).is_err());
}
