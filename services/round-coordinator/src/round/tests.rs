// One range of clients for each phase, and sometimes there is one phase.
#![allow(clippy::single_range_in_vec_init)]

use std::ops::Range;

use keyfold_api::{Campaign, CampaignId, CampaignState, NewQuestion, TenantId};
use keyfold_model::numbers::Vector;
use keyfold_protocol::ServerKey;
use keyfold_schemes::{QuestionInputs, RoundBasis};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

use super::*;

/// A round on a virtual clock.
struct Play {
    spec: CampaignSpec,
    round: RoundState,
    now: Time,
    rng: StdRng,
}

fn clients(numbers: Range<u128>) -> ClientSet {
    numbers.map(|number| ClientId(Uuid::from_u128(number))).collect()
}

impl Play {
    fn new(weights: &[u32], change: impl FnOnce(&mut CampaignSpec)) -> Self {
        let mut spec = CampaignSpec::new("test");
        change(&mut spec);
        let seat = |&weight| RosterEntry {
            session: SessionId(Uuid::nil()),
            identity: Identity([0; 32]),
            weight,
        };
        let roster =
            clients(0..weights.len() as u128).into_iter().zip(weights.iter().map(seat)).collect();
        let now = Time::UNIX_EPOCH;
        let participation = Participation { roster: weights.len() as u32, ..Default::default() };
        let round = RoundState {
            number: 1,
            precision: 16,
            cohort_rules: None,
            roster,
            stage: Stage::Upload,
            deadline: now,
            timeout_ms: 0,
            is_in_grace: false,
            participation,
        };
        Self {
            round: round.enter(Stage::Upload, &spec, now),
            spec,
            now,
            rng: StdRng::seed_from_u64(1),
        }
    }

    /// A `sum` round over ten sites, as version 2 plans and starts it.
    fn sum(change: impl FnOnce(&mut CampaignSpec)) -> Self {
        let mut play = Self::new(&[1; 10], change);
        play.spec.protocol = 2;
        let campaign = &Campaign {
            id: CampaignId(Uuid::nil()),
            tenant: TenantId(Uuid::nil()),
            state: CampaignState::Running,
            model_version: None,
            progress: Default::default(),
            retention: Default::default(),
            created_at: play.now,
            spec: play.spec.clone(),
        };
        let key = ServerKey::from_bytes(&[1; 32]).public();
        let inputs = QuestionInputs {
            basis: RoundBasis {
                campaign,
                number: 1,
                nonce: [0; 32],
                model_key: key,
                opening_key: key,
            },
            model: None,
            question: NewQuestion::new(Default::default(), vec![Vector::whole("count", 1)]),
            list: (0..10).map(|site| Identity([site; 32])).collect(),
        };
        let plan = keyfold_schemes::of_campaign(&play.spec).unwrap().plan_sum(inputs).unwrap();
        play.round = RoundState::start(&plan, play.round.roster, &play.spec, play.now);
        play
    }

    fn committee(&self) -> &Committee {
        let Stage::Seal { committee, .. } = &self.round.stage else {
            panic!("{:?}", self.round.stage)
        };
        committee
    }

    fn moves(&mut self, status: PhaseStatus) -> bool {
        let next = self.round.next(&self.spec, &status, self.now, &mut self.rng);
        next.map(|next| self.round = next).is_some()
    }

    /// Closes each phase in turn at its deadline, with these clients heard.
    fn hear<const N: usize>(mut self, phases: [Range<u128>; N]) -> Self {
        for numbers in phases {
            self.now = self.round.deadline;
            assert!(
                self.moves(PhaseStatus { answered: clients(numbers), ..PhaseStatus::default() })
            );
            if matches!(self.round.stage, Stage::Challenge { .. }) {
                assert!(
                    self.moves(PhaseStatus { cohort_recorded: true, ..PhaseStatus::default() })
                );
            }
        }
        self
    }

    fn void_reason(&self) -> Option<VoidReason> {
        let Stage::Void { void, .. } = &self.round.stage else { return None };
        Some(void.reason)
    }
}

fn ten() -> Play {
    Play::new(&[1; 10], |_| ())
}

#[test]
fn a_phase_waits_for_a_silent_client_until_its_deadline() {
    let mut play = ten();
    let nine = || PhaseStatus { answered: clients(0..9), ..PhaseStatus::default() };
    play.now += Duration::from_millis(play.spec.timeouts.upload_ms - 1);
    assert!(!play.moves(nine()));
    play.now += Duration::from_millis(1);
    assert!(play.moves(nine()));
    assert_eq!(play.round.called(), clients(0..9));
    assert_eq!(play.round.deadline, play.now + Duration::from_secs(30));
}

#[test]
fn a_phase_closes_at_once_when_all_have_answered_or_gone() {
    let mut play = ten();
    assert!(play.moves(PhaseStatus {
        answered: clients(0..4),
        gone: clients(4..10),
        ..PhaseStatus::default()
    }));
    assert_eq!(play.round.stage, Stage::RollCall { uploaders: clients(0..4) });
}

#[test]
fn too_few_clients_at_any_step_make_the_round_void() {
    for play in [ten().hear([0..2]), ten().hear([0..10, 0..2]), ten().hear([0..10, 0..3, 0..2])] {
        assert_eq!(play.void_reason(), Some(VoidReason::TooFewClients));
    }
    assert!(matches!(ten().hear([0..3, 0..3, 0..3, 0..3]).round.stage, Stage::Aggregate { .. }));
}

#[test]
fn a_holder_that_did_not_seal_uses_up_a_spare() {
    let play = ten().hear([0..10, 0..10, 0..9]);
    assert_eq!(play.round.called(), clients(0..9));
    assert_eq!(play.hear([0..8]).void_reason(), Some(VoidReason::TooFewKeyHolders));
    assert_eq!(ten().hear([0..10, 0..10, 0..8]).void_reason(), Some(VoidReason::TooFewKeyHolders));
}

#[test]
fn responses_close_as_soon_as_there_are_enough_and_the_cohort_stays() {
    let mut play = ten().hear([0..10, 0..10, 0..10]);
    assert!(!play.moves(PhaseStatus { answered: clients(0..8), ..PhaseStatus::default() }));
    assert!(play.moves(PhaseStatus { answered: clients(0..9), ..PhaseStatus::default() }));
    assert!(
        matches!(&play.round.stage, Stage::Aggregate { cohort, .. } if *cohort == clients(0..10))
    );
    let expected = Participation {
        roster: 10,
        uploaded: 10,
        answered: 10,
        key_holders: 10,
        sealed: 10,
        responded: 9,
    };
    assert_eq!(play.round.participation, expected);
    assert!(!play.moves(PhaseStatus::default()));
}

#[test]
fn a_sum_is_invalid_if_false_tags_alone_have_cost_it_its_responses() {
    use VoidReason::{InvalidSum, TooFewKeyHolders};
    // Nine of the ten holders are needed.
    for (responses, false_tags, reason) in [
        (9, 1, None),
        (8, 1, Some(InvalidSum)),
        (0, 10, Some(InvalidSum)),
        (8, 0, Some(TooFewKeyHolders)),
        (7, 1, Some(TooFewKeyHolders)),
    ] {
        let mut play = ten().hear([0..10, 0..10, 0..10]);
        let (answered, gone) = (clients(0..responses), clients(responses..10));
        assert!(play.moves(PhaseStatus { answered, gone, false_tags, ..PhaseStatus::default() }));
        assert_eq!(play.void_reason(), reason, "{responses} and {false_tags}");
    }
}

#[test]
fn a_large_cohort_has_a_random_committee() {
    let play = Play::new(&[1; 100], |spec| spec.max_key_holders = 20).hear([0..100, 10..100]);
    let committee = play.committee();
    assert_eq!((committee.holders.len(), committee.spares), (20, 5));
    assert!(committee.holders.is_subset(&clients(10..100)) && committee.holders != clients(10..30));
}

#[test]
fn no_challenge_goes_out_for_a_cohort_that_is_not_on_record() {
    let mut play = ten().hear([0..10, 0..10]);
    assert!(play.moves(PhaseStatus { answered: clients(0..10), ..PhaseStatus::default() }));
    assert_eq!((play.round.phase(), play.round.called()), (None, ClientSet::new()));
    assert!(play.moves(PhaseStatus { cohort_recorded: false, ..PhaseStatus::default() }));
    assert_eq!(play.void_reason(), Some(VoidReason::Interrupted));
}

#[test]
fn when_the_heavy_client_leaves_the_next_roster_is_drawn_without_it() {
    let mut play =
        Play::new(&[1, 1, 1, 257], |spec| spec.min_roster = Some(4)).hear([0..3, 0..3, 0..3]);
    let Stage::Void { void, left_out } = &play.round.stage else {
        panic!("{:?}", play.round.stage)
    };
    assert_eq!((void.reason, left_out), (VoidReason::TooLittleWeight, &clients(3..4)));

    let left_out = Vec::from_iter(clients(3..4));
    let eligible =
        roster::eligible(&play.spec, play.spec.quorum(), clients(0..4), &left_out).unwrap();
    let drawn = roster::draw(&play.spec, &eligible, &mut play.rng);
    assert_eq!(ClientSet::from_iter(drawn), clients(0..3));
    assert_eq!(Play::new(&[1, 1, 1, 256], |_| ()).hear([0..3, 0..3, 0..3]).void_reason(), None);
}

#[test]
fn a_roster_needs_a_quorum_and_has_a_limit() {
    let mut play = Play::new(&[1], |spec| (spec.min_roster, spec.max_roster) = (Some(5), 8));
    let mut drawn = |online| {
        let eligible = roster::eligible(&play.spec, play.spec.quorum(), clients(0..online), &[])?;
        Some(roster::draw(&play.spec, &eligible, &mut play.rng).len())
    };
    assert_eq!([4, 5, 100].map(&mut drawn), [None, Some(5), Some(8)]);
}

#[test]
fn repeated_voids_slow_a_campaign_down_up_to_a_limit() {
    let pauses = [0, 1, 2, 3, 50, u64::MAX].map(|voids| roster::pause(voids).as_millis());
    assert_eq!(pauses, [0, 0, 250, 500, 60_000, 60_000]);
}

#[test]
fn a_quorum_brings_the_deadline_forward_once_and_never_back() {
    let play = |weights: &[u32], grace_ms| {
        Play::new(weights, |spec| {
            (spec.upload_quorum, spec.timeouts.grace_ms) = (Some(4), grace_ms)
        })
    };
    let with_grace = |play: &Play, uploaders| {
        play.round.with_grace(&play.spec, &clients(uploaders), play.now + Duration::from_secs(1))
    };
    let mut even = play(&[1; 6], 2000);
    assert!(with_grace(&even, 0..3).is_none() && with_grace(&ten(), 0..9).is_none());
    even.round = with_grace(&even, 0..4).unwrap();
    assert_eq!(even.round.deadline, even.now + Duration::from_secs(3));
    assert!(with_grace(&even, 0..5).is_none());
    assert_eq!(even.hear([0..5]).round.stage, Stage::RollCall { uploaders: clients(0..5) });

    assert!(with_grace(&play(&[1; 6], 7_200_000), 0..4).is_none());
    // Without the heavy client, the round would only be void.
    let uneven = play(&[1, 1, 1, 1, 1_000_000], 2000);
    assert!(with_grace(&uneven, 0..4).is_none() && with_grace(&uneven, 1..5).is_some());
}

#[test]
fn a_committee_has_no_more_spares_than_a_seal_has_room_for() {
    let play = |wanted, most_spares| {
        let mut play = Play::new(&[1; 20], |spec| spec.spares = wanted);
        play.round.cohort_rules = Some(CohortRules { most_spares, ..CohortRules::of(&play.spec) });
        play.hear([0..20, 0..20])
    };
    let spares = |wanted, most| play(wanted, most).committee().spares;
    assert_eq!([None, Some(9), Some(2), Some(0)].map(|most| spares(None, most)), [5, 5, 2, 0]);
    assert_eq!([1, 6].map(|wanted| spares(Some(wanted), Some(2))), [1, 2]);

    let after_seals = |sealed| play(None, Some(2)).hear([sealed]).void_reason();
    assert_eq!([0..18, 0..17].map(after_seals), [None, Some(VoidReason::TooFewKeyHolders)]);
}

#[test]
fn a_round_with_no_upload_starts_with_a_roll_call_that_has_the_uploads_timeout() {
    let mut play =
        Play::sum(|spec| (spec.upload_quorum, spec.timeouts.upload_ms) = (Some(4), 90_000));
    assert_eq!((play.round.phase(), play.round.called()), (Some(Phase::RollCall), clients(0..10)));
    assert_eq!(play.round.deadline, play.now + Duration::from_secs(90));
    // A quorum does not hurry it, since it needs every site.
    assert!(play.round.with_grace(&play.spec, &clients(0..9), play.now).is_none());

    play = play.hear([0..10]);
    assert_eq!(play.round.timeout_ms, play.spec.timeouts.seal_ms);
    play = play.hear([0..10, 0..10]);
    assert!(matches!(play.round.stage, Stage::Aggregate { .. }));
    let Participation { uploaded, answered, responded, .. } = play.round.participation;
    assert_eq!((uploaded, answered, responded), (0, 10, 10));
}

#[test]
fn a_sums_whole_list_holds_keys_with_no_spares_whatever_its_campaign_says() {
    let play = Play::sum(|spec| (spec.max_key_holders, spec.spares) = (4, Some(1))).hear([0..10]);
    assert_eq!(*play.committee(), Committee { holders: clients(0..10), spares: 0 });
}

#[test]
fn a_sum_is_void_if_one_site_misses_any_step() {
    let sum = || Play::sum(|_| ());
    for play in [sum().hear([0..9]), sum().hear([0..10, 0..9])] {
        assert_eq!(play.void_reason(), Some(VoidReason::TooFewClients));
    }
    let mut play = sum().hear([0..10, 0..10]);
    assert!(!play.moves(PhaseStatus { answered: clients(0..9), ..PhaseStatus::default() }));
    assert_eq!(play.hear([0..9]).void_reason(), Some(VoidReason::TooFewKeyHolders));
}
