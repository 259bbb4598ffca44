//! Sums have one cohort: a server that tries to get a total over any other set of sites.

use std::collections::BTreeSet;

use keyfold_protocol::client::{Policy, Refusal};
use keyfold_protocol::{Committee, DescriptorError, Identity, RoundKey};

use super::study::{Study, whole};

/// Five sites, of which these are in the descriptor's list.
fn listing(sites: &[usize]) -> Study {
    let mut study = Study::small(5);
    study.descriptor.list = identities(&study, sites).into_iter().collect();
    study
}

fn identities(study: &Study, sites: &[usize]) -> BTreeSet<Identity> {
    sites.iter().map(|&site| study.stage.keys[site].identity()).collect()
}

/// A valid round key of the fifth site, which is not listed. It copies the first site's keys.
fn outsider(study: &Study) -> RoundKey {
    let first = RoundKey::parse(study.id(), &study.roll_call(0, None).0).unwrap();
    RoundKey::sign(study.id(), &study.stage.keys[4], first.key, first.kem_digest)
}

#[test]
fn a_site_refuses_any_list_but_its_own_before_it_reads_its_data() {
    let verdict = |sites: &[usize]| {
        let study = listing(sites);
        study.offer(0).and_then(|offer| offer.accept(&identities(&study, &[0, 1, 2, 3]))).err()
    };
    assert_eq!(verdict(&[0, 1, 2, 3]), None);
    for sites in [&[0, 1, 2][..], &[0, 1, 2, 4], &[0, 1, 2, 3, 4], &[1, 2, 3]] {
        assert_eq!(verdict(sites), Some(Refusal::OtherList), "{sites:?}");
    }
}

#[test]
fn a_site_is_never_offered_a_first_list_that_leaves_it_out() {
    let study = listing(&[1, 2, 3]);
    assert_eq!(study.offer(0).err(), Some(Refusal::OtherList));
    assert_eq!(study.offer(1).unwrap().list(), study.descriptor.list);
}

#[test]
fn with_pins_the_list_is_exactly_those_and_the_site_itself() {
    for pins in [&[1, 2, 3][..], &[0, 1, 2, 3]] {
        let verdict = |sites: &[usize]| {
            let mut study = listing(sites);
            study.stage.policy = Policy::default().pin(identities(&study, pins));
            study.offer(0).err()
        };
        let stranger = || Some(Refusal::NotPinned(Study::small(5).descriptor.list[4]));
        assert_eq!(verdict(&[0, 1, 2, 3]), None);
        assert_eq!(verdict(&[0, 1, 2]), Some(Refusal::OtherList));
        assert_eq!(verdict(&[1, 2, 3]), Some(Refusal::OtherList));
        assert_eq!(verdict(&[0, 1, 2, 4]), stranger());
        assert_eq!(verdict(&[0, 1, 2, 3, 4]), stranger());
    }
}

#[test]
fn a_list_is_up_to_1024_distinct_identities_in_order() {
    let verdict = |alter: &dyn Fn(&mut Vec<Identity>)| {
        let mut study = Study::small(3);
        alter(&mut study.descriptor.list);
        study.offer(0).err()
    };
    let grow = |list: &mut Vec<Identity>, sites: u16| {
        let invented = |number: u16| Identity(bytemuck::cast([number; 16]));
        list.extend((3..sites).map(invented));
        list.sort();
    };
    let invalid = || Some(DescriptorError::List.into());
    assert_eq!(verdict(&|list| grow(list, 1024)), None);
    assert_eq!(verdict(&|list| grow(list, 1025)), invalid());
    assert_eq!(verdict(&|list| list.swap(1, 2)), invalid());
    assert_eq!(verdict(&|list| list[2] = list[1]), invalid());
}

#[test]
fn the_list_must_meet_the_policy_and_outnumber_the_colluders_by_two() {
    let verdict = |sites, colluders, policy| {
        let mut study = Study::small(sites);
        (study.descriptor.colluders, study.stage.policy) = (colluders, policy);
        study.offer(0).err()
    };
    let weak = |term, offered, required| Some(Refusal::Policy { term, offered, required });
    let strict = || Policy::strict(Study::small(3).descriptor.list);
    assert_eq!(verdict(3, 1, strict()), None);
    assert_eq!(verdict(3, 0, strict()), weak("number of colluders", 0, 1));
    assert_eq!(verdict(2, 0, Policy::default()), weak("minimum cohort", 2, 3));
    let few = Refusal::FewHolders { offered: 3, required: 4 };
    assert_eq!(verdict(3, 0, Policy::default().min_key_holders(4)), Some(few));
    for (sites, colluders) in [(1, 0), (3, 2)] {
        let error = DescriptorError::Sizes { colluders, min_cohort: sites, roster: sites };
        assert_eq!(verdict(sites as usize, colluders, Policy::default()), Some(error.into()));
    }
}

#[test]
fn a_site_seals_only_if_the_holders_are_the_list_and_there_are_no_spares() {
    let study = listing(&[0, 1, 2, 3]);
    let honest = study.play(|_| Some(whole(&[1]))).committee;
    let seal = |alter: &dyn Fn(&mut Committee)| {
        let mut committee = honest.clone();
        alter(&mut committee);
        study.roll_call(0, None).1.seal(&committee.to_bytes(study.id())).err()
    };
    let replace_last = |it: &mut Committee| {
        (it.holders[3], it.kem_keys[3]) = (outsider(&study), it.kem_keys[0].clone());
    };
    assert_eq!(seal(&|_| ()), None);
    assert_eq!(seal(&|it| it.holders.truncate(3)), Some(Refusal::NotTheList));
    assert_eq!(seal(&replace_last), Some(Refusal::NotTheList));
    // Four holders would allow one spare in a `train` round.
    assert_eq!(seal(&|it| it.spares = 1), Some(Refusal::ManySpares { spares: 1, most: 0 }));
}

#[test]
fn a_site_responds_only_if_the_cohort_is_the_list() {
    let study = listing(&[0, 1, 2, 3]);
    let (id, transcript) = (study.id(), study.play(|_| Some(whole(&[1]))));
    let respond = |members: &[RoundKey]| {
        let mut challenge = transcript.challenge(id, study.descriptor.list[0]);
        challenge.members = members.into();
        challenge.capsules.push(challenge.capsules[0].clone());
        let sealed = study.roll_call(0, None).1.seal(&transcript.committee.to_bytes(id));
        sealed.unwrap().1.unwrap().respond(&challenge.to_bytes(id)).err()
    };
    let ([a, b, c, d], outsider) =
        ([0, 1, 2, 3].map(|it| transcript.cohort[it].round_key), outsider(&study));
    let size = |members| Some(Refusal::Cohort { members, least: 4, most: 4 });
    assert_eq!(respond(&[a, b, c, d]), None);
    assert_eq!(respond(&[a, b, c]), size(3));
    assert_eq!(respond(&[a, b, c, d, outsider]), size(5));
    assert_eq!(respond(&[a, b, c, outsider]), Some(Refusal::NotTheList));
    assert_eq!(respond(&[a, b, c, c]), Some(Refusal::NotDistinct(c.identity)));
}
