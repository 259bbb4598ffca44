//! Probes, and that nothing from one can be used in a round with data.

use std::collections::BTreeMap;

use keyfold_protocol::client::{Client, Policy, Refusal};
use keyfold_protocol::server::{PartSum, SealSum, UnmaskError, check_probe};
use keyfold_protocol::{
    Capsule, Challenge, CheckedDescriptor, CheckedProbe, CheckedSum, Committee, DescriptorError,
    HEADER_BYTES, ProbeDescriptor, Response, RoundKey, RoundKind, SchemeId, Seal, ServerKey,
    Version, part_digest,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::replay::{Replay, client_keys, load, pin, text};
use crate::stage::{CAMPAIGN, OPENING_SECRET, Stage};

fn descriptor(version: Version, roster: u32) -> ProbeDescriptor {
    ProbeDescriptor {
        scheme: SchemeId::keyfold(version),
        kind: RoundKind::Probe,
        campaign: CAMPAIGN,
        round: 1,
        nonce: [0; 32],
        opening_key: ServerKey::from_bytes(&OPENING_SECRET).public(),
        roster,
    }
}

/// Plays a probe among strict clients. `alter` gets the blocks of the first one's upload.
fn play(version: Version, roster: usize, alter: fn(&mut [u8])) -> Result<(), UnmaskError> {
    let (keys, mut rng) = (Stage::small(roster).keys, StdRng::seed_from_u64(0));
    let bytes = descriptor(version, roster as u32).to_bytes();
    let round = CheckedProbe::parse(&bytes).unwrap();
    let (id, terms) = (round.id(), round.seal_terms());
    let policy = Policy::strict(keys.iter().map(|it| it.identity())).min_key_holders(9);

    let (mut uploads, mut answers, mut clients) =
        (PartSum::of_probe(&round), Vec::new(), Vec::new());
    for keys in &keys {
        let mut client = Client::new(keys.clone(), policy.clone(), CAMPAIGN);
        let (mut upload, prepared) = client.probe(&bytes, &mut rng).unwrap();
        let end = upload.len() - 32;
        if clients.is_empty() {
            alter(&mut upload[HEADER_BYTES..end]);
        }
        let digest = part_digest(&upload[HEADER_BYTES..end], 0);
        upload[end..].copy_from_slice(&digest.0);
        let checked = uploads.check(&upload, digest).unwrap();
        uploads.add(&[checked]);
        let (answer, client) = prepared.answer(&mut rng);
        answers.push(answer);
        clients.push(client);
    }
    let committee = Committee::of_answers(id, &answers, 0).unwrap();
    let members = Vec::from_iter(answers.iter().map(|it| RoundKey::parse(id, it).unwrap()));
    let (seals, holders): (Vec<_>, Vec<_>) =
        clients.into_iter().map(|it| it.seal(&committee.to_bytes(id)).unwrap()).unzip();

    let opening_key = ServerKey::from_bytes(&OPENING_SECRET);
    let (mut sum, mut responses) = (SealSum::new(terms, &committee, &opening_key), BTreeMap::new());
    for (index, holder) in holders.into_iter().enumerate() {
        sum.add(&members[index], &seals[index]).unwrap();
        let capsule = |seal: &Vec<u8>| Capsule::from_bytes(&Seal::capsules(roster, seal)[index]);
        let challenge = match version {
            Version::One => Challenge::new(members.clone()),
            Version::Two => Challenge::with_capsules(
                members.iter().copied().zip(seals.iter().map(capsule)).collect(),
            ),
        };
        let response = holder.unwrap().respond(&challenge.to_bytes(id)).unwrap();
        responses.insert(
            members[index].identity,
            Response::parse(id, terms.shape(), &response).unwrap(),
        );
    }
    check_probe(&round, sum.finish(&responses)?, &uploads)
}

#[test]
fn a_probe_passes_with_any_roster_and_fails_if_one_value_is_not_zero() {
    for version in [Version::One, Version::Two] {
        for roster in [1, 2, 5] {
            play(version, roster, |_| ()).unwrap();
            let altered = play(version, roster, |blocks| blocks[3] ^= 1);
            assert!(matches!(altered, Err(UnmaskError::ProbeNotZero)));
        }
    }
}

#[test]
fn a_probe_of_either_version_gives_the_pinned_messages() {
    let seeds = ["first_seed", "second_seed", "round_key", "kem_seed", "capsule_seed"];
    for vector in load("probes").as_array().unwrap() {
        let (descriptor, members) = (text(&vector["descriptor"]).as_bytes(), &vector["members"]);
        let campaign = serde_json::from_slice::<ProbeDescriptor>(descriptor).unwrap().campaign;
        let answer = |member: &Value| {
            let (keys, mut rng) =
                (client_keys(&member["secrets"]), Replay::of(&member["secrets"], &seeds));
            let mut client = Client::new(keys.into(), Policy::default(), campaign);
            let (upload, prepared) = client.probe(descriptor, &mut rng).unwrap();
            assert_eq!(pin(&upload), member["upload"]);
            prepared.answer(&mut rng)
        };
        let (answers, clients): (Vec<_>, Vec<_>) =
            members.as_array().unwrap().iter().map(answer).unzip();
        let id = CheckedProbe::parse(descriptor).unwrap().id();
        let committee = Committee::of_answers(id, &answers, 0).unwrap().to_bytes(id);
        for (index, client) in clients.into_iter().enumerate() {
            assert_eq!(pin(&client.seal(&committee).unwrap().0), members[index]["seal"]);
        }
    }
}

/// A server could otherwise have one client train, while its peers send zeros in the same sum.
#[test]
fn no_descriptor_is_both_a_probes_and_another_kinds() {
    let probe = descriptor(Version::One, 3).to_bytes();
    assert!(CheckedDescriptor::parse(&probe).is_err() && CheckedSum::parse(&probe).is_err());

    let mut both: Value = serde_json::from_slice(&Stage::small(3).descriptor.to_bytes()).unwrap();
    both["kind"] = json!("probe");
    let both = both.to_string().into_bytes();
    // Version 1 states no kind, so a client does train under this one.
    assert!(CheckedDescriptor::parse(&both).is_ok());
    assert!(matches!(CheckedProbe::parse(&both), Err(DescriptorError::Malformed(_))));

    let labelled = [&b"keyfold/1/probe descriptor\0"[..], &probe].concat();
    assert_eq!(CheckedProbe::parse(&probe).unwrap().id().hash, *blake3::hash(&labelled).as_bytes());
}

#[test]
fn a_client_checks_what_a_probe_is_not_exempt_from() {
    let (keys, mut rng) = (Stage::small(2).keys, StdRng::seed_from_u64(0));
    let usual = descriptor(Version::Two, 2);
    let mut client =
        Client::new(keys[0].clone(), Policy::default().min_protocol(2).pin([]), CAMPAIGN);
    let mut refusal = |it: ProbeDescriptor| client.probe(&it.to_bytes(), &mut rng).unwrap_err();
    assert!(matches!(refusal(descriptor(Version::One, 2)), Refusal::Policy { .. }));
    assert!(matches!(
        refusal(ProbeDescriptor { campaign: Uuid::nil(), ..usual.clone() }),
        Refusal::Campaign(_)
    ));
    for (probe, cause) in [
        (descriptor(Version::Two, 0), "from 1 to 64"),
        (descriptor(Version::Two, 65), "from 1 to 64"),
        (ProbeDescriptor { kind: RoundKind::Train, ..usual.clone() }, "another kind"),
        (ProbeDescriptor { scheme: SchemeId::named("other"), ..usual.clone() }, "unknown here"),
    ] {
        assert!(refusal(probe).to_string().contains(cause));
    }

    let (bytes, mut stranger) =
        (usual.to_bytes(), Client::new(keys[1].clone(), Policy::default(), CAMPAIGN));
    let (own, answered) = client.probe(&bytes, &mut rng).unwrap().1.answer(&mut rng);
    assert!(matches!(client.probe(&bytes, &mut rng), Err(Refusal::Repeated)));
    let (other, _) = stranger.probe(&bytes, &mut rng).unwrap().1.answer(&mut rng);
    let id = CheckedProbe::parse(&bytes).unwrap().id();
    let committee = Committee::of_answers(id, &[own, other], 0).unwrap().to_bytes(id);
    assert!(matches!(answered.seal(&committee), Err(Refusal::NotPinned(_))));
}
