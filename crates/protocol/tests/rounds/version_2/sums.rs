//! Whole `sum` rounds, and what happens when a site has no numbers that can travel.

use std::collections::HashSet;

use keyfold_model::Model;
use keyfold_model::numbers::{NamedValues, ValueError, Values, Vector};
use keyfold_protocol::client::{ReceiveError, Refusal};
use keyfold_protocol::server::{ContentKey, UnmaskError};
use keyfold_protocol::{Digest, HEADER_BYTES, ServerKey};
use rand::RngExt;

use super::add_to_number;
use super::study::{Study, real, whole};
use crate::stage::MODEL_SECRET;

#[test]
fn whole_sums_are_exact_and_real_ones_are_within_their_noise() {
    for sites in [2, 3, 40] {
        let vectors = [
            Vector::real("large", 20, -30),
            Vector::whole("counts", 20),
            Vector::whole("empty", 0),
            Vector::real("small", 20, 50),
        ];
        let study = Study::new(sites, vectors);
        let mut rng = study.rng("data", 0);
        let mut draw = |bits: u32| {
            let mut row = || [(); 20].map(|()| rng.random_range(1 - (1i128 << bits)..1 << bits));
            Vec::from_iter((0..sites).map(|_| row()))
        };
        // The reals are whole multiples of a unit, so that their true sums can be found exactly.
        let (counts, reals) = (draw(110), draw(45));
        let units = [("large", 2f64.powi(-5)), ("small", 2f64.powi(-85))];
        let answer = |site: usize| {
            let times = |unit| Values::Real(reals[site].map(|it| it as f64 * unit).into());
            let mut values =
                NamedValues::from(units.map(|(name, unit)| (name.into(), times(unit))));
            values.insert("counts".into(), Values::Whole(counts[site].into()));
            values.insert("empty".into(), Values::Whole(Vec::new()));
            values
        };
        let sums = study.sums(answer).unwrap();

        let total = |rows: &[[i128; 20]], at: usize| rows.iter().map(|row| row[at]).sum::<i128>();
        assert_eq!(sums["counts"], Values::Whole((0..20).map(|at| total(&counts, at)).collect()));
        assert_eq!(sums["empty"], Values::Whole(Vec::new()));
        for (name, unit) in units {
            let sums = sums[name].real().unwrap();
            // A unit is 32 steps, so each site's noise has a deviation of half a unit.
            let error = |at| (sums[at] / unit - total(&reals, at) as f64).abs();
            assert!((0..20).all(|at| error(at) < 2.5 * (sites as f64).sqrt()), "{name}");
        }
    }
}

#[test]
fn a_seal_has_only_a_second_part_and_capsules_and_shows_no_value() {
    let study = Study::new(3, [Vector::whole("x", 5)]);
    let transcript = study.play(|_| Some(whole(&[0; 5])));
    let mut numbers = HashSet::<[u8; 16]>::new();
    for member in &transcript.cohort {
        assert_eq!(member.seal.len(), 36 + 6 * 16 + 3 * 1120);
        numbers.extend(&member.seal[36..].as_chunks().0[..6]);
    }
    assert_eq!(numbers.len(), 3 * 6);
    assert!(transcript.responses.values().all(|response| response.len() == 36 + 6 * 16));
}

#[test]
fn a_site_receives_the_model_that_the_descriptor_names_and_no_other() {
    let receive = |alter: fn(&mut Digest)| {
        let mut study = Study::small(3);
        let mut model = study.stage.descriptor.model;
        alter(&mut model.digest);
        study.descriptor.model = Some(model);
        let key = ContentKey::generate(study.id(), model, &mut study.rng("content key", 0));
        let (site, server) =
            (study.stage.keys[0].register(""), ServerKey::from_bytes(&MODEL_SECRET));
        let wrapped = key.wrap(&server, site.identity, site.exchange_key).unwrap();
        let mut encrypted = Vec::new();
        key.encrypt(&study.stage.file[..], &mut encrypted).unwrap();

        assert!(matches!(study.offer(0), Err(Refusal::Message(_))), "it needs the wrapped key");
        let offered = study.stage.client(0).open_sum(&study.descriptor.to_bytes(), &wrapped);
        let list = study.descriptor.list.iter().copied().collect();
        offered.unwrap().accept(&list).unwrap().receive(&encrypted[..])
    };
    assert_eq!(receive(|_| ()).unwrap(), Study::small(3).stage.model());
    let refusal = receive(|digest| digest.0[0] ^= 1);
    assert!(matches!(refusal, Err(ReceiveError::Refused(Refusal::ModelDigest))));
    assert_eq!(Study::small(3).accept(0).receive(&b"ignored"[..]).unwrap(), Model::default());
}

#[test]
fn a_site_with_bad_values_sends_the_usual_messages_and_the_round_is_void() {
    let study = Study::new(3, [Vector::real("x", 2, 0)]);
    let (size, shape) = (|| ValueError::Size("x".into()), || ValueError::Shape("x".into()));
    let good = study.play(|_| Some(real(&[1.0, 2.0])));
    assert!(study.open(&good).is_ok());
    for (bad, fault) in [
        (Some(real(&[1.0, f64::NAN])), Some(size())),
        (Some(real(&[f64::NEG_INFINITY, 2.0])), Some(size())),
        (Some(real(&[1.0, 1e300])), Some(size())),
        (Some(real(&[1.0])), Some(shape())),
        (Some(whole(&[1, 2])), Some(shape())),
        (Some(NamedValues::new()), Some(shape())),
        (None, None),
    ] {
        let (_, told) = study.accept(1).contribute(bad.as_ref(), &mut study.rng("numbers", 1));
        assert_eq!(told, fault);

        let transcript =
            study.play(|site| if site == 1 { bad.clone() } else { Some(real(&[1.0, 2.0])) });
        assert!(matches!(study.open(&transcript), Err(UnmaskError::NotZero)), "{bad:?}");
        // Only the padded numbers differ from those of a good round with the same seeds.
        assert!(transcript.committee == good.committee && transcript.responses == good.responses);
        let capsules = HEADER_BYTES + 3 * 16;
        assert!(transcript.cohort[1].seal[capsules..] == good.cohort[1].seal[capsules..]);
    }
}

#[test]
fn one_bad_value_makes_all_of_a_sites_numbers_uniform() {
    const LENGTH: usize = 2000;
    let study = Study::new(2, [Vector::whole("x", LENGTH as u32), Vector::real("y", 1, 0)]);
    let numbers = |y: f64| {
        let mut values = whole(&[0; LENGTH]);
        values.insert("y".into(), Values::Real(vec![y]));
        let seal = study.play(|_| Some(values.clone())).cohort.remove(0).seal;
        Vec::from_iter(seal[HEADER_BYTES..].as_chunks().0.iter().map(|&it| u128::from_le_bytes(it)))
    };
    // The pads are the same in both, so the difference is what the site sealed in place of zeros.
    let (bad, good) = (numbers(f64::NAN), numbers(0.0));
    let sealed = Vec::from_iter((0..LENGTH).map(|at| (bad[at] + super::P - good[at]) % super::P));
    for bit in 0..127 {
        let ones = sealed.iter().filter(|&number| number >> bit & 1 == 1).count();
        assert!((900..1100).contains(&ones), "bit {bit} is set {ones} times");
    }
}

#[test]
fn the_closing_zero_catches_a_lost_or_repeated_seal_and_not_a_false_number() {
    let study = Study::small(3);
    let honest = study.play(|site| Some(whole(&[site as i128])));
    for cohort in [&[0][..], &[0, 1], &[0, 1, 1], &[0, 1, 2, 2]] {
        let mut transcript = honest.clone();
        transcript.cohort = cohort.iter().map(|&site| honest.cohort[site].clone()).collect();
        assert!(matches!(study.open(&transcript), Err(UnmaskError::NotZero)), "{cohort:?}");
    }
    let mut poisoned = honest.clone();
    add_to_number(&mut poisoned.cohort[0].seal, HEADER_BYTES, -10);
    assert_eq!(study.open(&poisoned).unwrap(), whole(&[-7]));

    let mut silent = honest;
    silent.responses.pop_last();
    assert!(matches!(study.open(&silent), Err(UnmaskError::TooFewResponses)));
}

#[test]
fn what_is_printed_does_not_depend_on_a_sites_values_or_secrets() {
    let study = Study::small(2);
    let printed = |draw: usize| {
        let (values, mut rng) = (whole(&[draw as i128]), study.rng("secrets", draw));
        let (prepared, _) = study.accept(0).contribute(Some(&values), &mut rng);
        let before = format!("{prepared:?}");
        let transcript = study.play(|_| Some(values.clone()));
        let sum = transcript.secret_sum(study.round().seal_terms());
        format!("{before} {:?} {sum:?}", prepared.answer(&mut rng).1)
    };
    assert_eq!(printed(1), printed(2));
}
