//! The limits on exact numbers and their declarations, each beside the nearest case that passes.

use keyfold_model::encoding::Inconsistent;
use keyfold_model::numbers::{Vector, VectorError};
use keyfold_protocol::client::Refusal;
use keyfold_protocol::server::UnmaskError;
use keyfold_protocol::{CheckedProbe, CheckedSum, Committee, DescriptorError, HEADER_BYTES};

use super::add_to_number;
use super::study::{Study, real, whole};
use crate::stage::Stage;

/// Why a site refuses a round with these vectors.
fn refusal(vectors: impl IntoIterator<Item = Vector>) -> Option<VectorError> {
    Study::new(2, Vec::from_iter(vectors)).offer(0).err().map(|refusal| match refusal {
        Refusal::Descriptor(DescriptorError::Vectors(error)) => error,
        other => panic!("{other}"),
    })
}

#[test]
fn a_descriptor_may_have_4_mib() {
    let mut bytes = Study::small(2).descriptor.to_bytes();
    bytes.resize(4_194_304, b' ');
    CheckedSum::parse(&bytes).unwrap();
    bytes.push(b' ');
    assert_eq!(CheckedSum::parse(&bytes).err(), Some(DescriptorError::TooLong(4_194_305)));
    assert_eq!(CheckedProbe::parse(&bytes).err(), Some(DescriptorError::TooLong(4_194_305)));
}

#[test]
fn a_whole_number_must_be_below_2_to_the_110_in_size() {
    let (study, limit) = (Study::small(3), 1i128 << 110);
    for value in [limit - 1, 1 - limit] {
        assert_eq!(study.sums(|_| whole(&[value])).unwrap(), whole(&[3 * value]));
    }
    for value in [limit, -limit, i128::MAX, i128::MIN] {
        let result = study.sums(|site| whole(&[if site == 0 { value } else { 0 }]));
        assert!(matches!(result, Err(UnmaskError::NotZero)), "{value}");
    }
}

#[test]
fn a_real_number_must_be_below_2_to_the_10_once_it_is_scaled() {
    for scale in [-256, -3, 0, 256] {
        let study = Study::new(2, [Vector::real("x", 1, scale)]);
        for sign in [1.0, -1.0] {
            let limit = 2f64.powi(10 - scale);
            let sums = study.sums(|_| real(&[sign * limit.next_down()])).unwrap();
            assert!((sums["x"].real().unwrap()[0] / limit - 2.0 * sign).abs() < 1e-12);
            let result = study.sums(|site| real(&[sign * limit * site as f64]));
            assert!(matches!(result, Err(UnmaskError::NotZero)), "scale {scale}");
        }
    }
}

#[test]
fn a_sum_beyond_what_the_sites_can_reach_voids_the_round() {
    for (vector, zero, reach) in [
        (Vector::whole("x", 1), whole(&[0]), 3i128 << 110),
        (Vector::real("x", 1, 0), real(&[0.0]), 3 << 50),
    ] {
        let study = Study::new(3, [vector]);
        let honest = study.play(|_| Some(zero.clone()));
        let open = |amount| {
            let mut transcript = honest.clone();
            add_to_number(&mut transcript.cohort[0].seal, HEADER_BYTES, amount);
            study.open(&transcript)
        };
        for sign in [1, -1] {
            assert!(open(sign * reach).is_ok());
            let beyond = open(sign * (reach + 1000));
            assert!(matches!(beyond, Err(UnmaskError::Inconsistent(Inconsistent::TooLarge))));
        }
    }
}

#[test]
fn there_may_be_256_vectors_with_distinct_names_of_400_bytes() {
    let many = |count: u32| (0..count).map(|number| Vector::whole(number.to_string(), 1));
    let named = |bytes| [Vector::whole("n".repeat(bytes), 1)];
    assert_eq!((refusal(many(256)), refusal(named(400))), (None, None));
    assert_eq!(refusal(many(257)), Some(VectorError::Names));
    assert_eq!(refusal(named(401)), Some(VectorError::Names));
    assert_eq!(refusal([Vector::whole("x", 1), Vector::real("x", 1, 0)]), Some(VectorError::Names));
}

#[test]
fn only_a_real_vector_has_a_scale_and_it_is_from_minus_256_to_256() {
    let error = || Some(VectorError::Scale("x".into()));
    for scale in [-257, 257, i32::MIN, i32::MAX] {
        assert_eq!(refusal([Vector::real("x", 1, scale)]), error());
    }
    let mut scaled = Vector::whole("x", 1);
    scaled.scale = 1;
    assert_eq!(refusal([scaled]), error());
}

#[test]
fn the_numbers_with_their_closing_zero_may_be_2_to_the_18() {
    let lengths = |a, b| refusal([Vector::whole("a", a), Vector::real("b", b, 0)]);
    assert_eq!(lengths(1 << 17, (1 << 17) - 1), None);
    assert_eq!(lengths(1 << 17, 1 << 17), Some(VectorError::TooLong(1 << 18)));
    assert_eq!(lengths(u32::MAX, 1), Some(VectorError::TooLong(1 << 32)));
}

#[test]
fn the_numbers_times_one_more_than_the_spares_may_be_2_to_the_18() {
    let seal = |metrics: usize, spares| {
        let stage = Stage::small(4).in_version_2(&vec!["m"; metrics]);
        let answers = Vec::from_iter((0..4).map(|client| stage.roll_call(client).0));
        let committee = Committee::of_answers(stage.id(), &answers, spares).unwrap();
        stage.roll_call(0).1.seal(&committee.to_bytes(stage.id())).map(|(seal, _)| seal.len())
    };
    // A metric is three numbers. With the zero, these make 2^17 − 1 and 2^17 + 2.
    assert_eq!(seal(43_690, 1), Ok(36 + 2 * (4096 + 16 * 131_071) + 4 * 1120));
    assert_eq!(seal(43_691, 1), Err(Refusal::ManySpares { spares: 1, most: 0 }));
    assert_eq!(seal(43_691, 0), Ok(36 + 4096 + 16 * 131_074 + 4 * 1120));
}
