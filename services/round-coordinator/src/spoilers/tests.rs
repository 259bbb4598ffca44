//! Whole searches against scripted spoilers. `SEARCHES=1000` sets how many seeds each case gets.

use keyfold_api::RoundKind::{Probe, Train};
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use uuid::Uuid;

use super::*;

fn client(number: usize) -> ClientId {
    ClientId(Uuid::from_u128(number as u128))
}

/// What came of one campaign.
#[derive(Debug, Default)]
struct Run {
    void: usize,
    published: usize,
    probes: usize,
    /// The fewest clients in a training round, and how many the last one had.
    smallest: usize,
    last: usize,
    suspended: ClientSet,
}

/// Runs rounds until `spoilers` clients are suspended, or `rounds` have passed.
fn run(
    spec: &CampaignSpec,
    (clients, spoilers, rounds): (usize, usize, u64),
    seed: u64,
    mut spoils: impl FnMut(&EndedRound, &mut StdRng) -> bool,
) -> Run {
    let (mut rng, mut investigation) = (StdRng::seed_from_u64(seed), Investigation::default());
    let mut run = Run { smallest: clients, ..Run::default() };
    for number in 1..=rounds {
        let online = &(0..clients).map(client).collect() - &run.suspended;
        let (kind, roster) = match investigation.draw_probe(&online) {
            Some(group) => (Probe, group),
            None => (
                Train,
                investigation.draw_training(number, spec, &online, &mut rng).unwrap_or_else(|| {
                    online.iter().copied().sample(&mut rng, spec.max_roster as usize)
                }),
            ),
        };
        let cohort = ClientSet::from_iter(roster.iter().copied());
        assert!(cohort.len() == roster.len() && cohort.is_subset(&online));
        assert!(kind == Probe || roster.len() <= spec.max_roster as usize);
        let mut round =
            EndedRound { number, kind, ending: Ending::Published, roster: roster.len(), cohort };
        if spoils(&round, &mut rng) {
            round.ending = Ending::Spoiled;
        }
        match (kind, round.ending) {
            (Probe, _) => run.probes += 1,
            (_, Ending::Published) => run.published += 1,
            _ => run.void += 1,
        }
        if kind == Train {
            (run.smallest, run.last) = (run.smallest.min(roster.len()), roster.len());
        }
        run.suspended.extend(investigation.observe(spec, &round).into_iter().map(|(it, _)| it));
        if run.suspended.len() >= spoilers {
            break;
        }
    }
    run
}

/// The first `spoilers` clients each spoil this share of their training rounds, and pass probes.
fn at_rate(spoilers: usize, rate: f64) -> impl FnMut(&EndedRound, &mut StdRng) -> bool {
    move |round, rng| {
        round.kind == Train
            && (0..spoilers).any(|it| round.cohort.contains(&client(it)) && rng.random_bool(rate))
    }
}

fn broken(spoilers: usize) -> impl FnMut(&EndedRound, &mut StdRng) -> bool {
    move |round, _| (0..spoilers).any(|it| round.cohort.contains(&client(it)))
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEARCHES").map_or(10, |count| count.parse().unwrap())
}

#[test]
fn spoilers_are_found_in_few_void_rounds_and_nobody_else_is_suspended() {
    let spec = CampaignSpec::default();
    let cases = [
        (4, 1, 1.0),
        (16, 1, 1.0),
        (128, 1, 1.0),
        (1000, 1, 1.0),
        (16, 3, 1.0),
        (16, 1, 0.5),
        (16, 2, 0.5),
        (100, 1, 0.2),
    ];
    for (clients, spoilers, rate) in cases {
        let search = |seed| run(&spec, (clients, spoilers, 3000), seed, at_rate(spoilers, rate));
        let runs = Vec::from_iter(seeds().map(search));
        let mean =
            |of: fn(&Run) -> usize| runs.iter().map(of).sum::<usize>() as f64 / runs.len() as f64;
        let guilty = ClientSet::from_iter((0..spoilers).map(client));
        let wrong = runs.iter().filter(|run| run.suspended != guilty).count();
        let (void, published) = (mean(|it| it.void), mean(|it| it.published));
        println!(
            "{spoilers} of {clients} at {rate}: {void:.1} void, {published:.1} published, {wrong} wrong"
        );
        assert!(wrong <= runs.len() / 100 && runs.iter().all(|run| run.smallest >= 3));
        assert!(rate < 1.0 || void <= spoilers as f64 * ((clients as f64).log2() + 6.0));
    }
}

#[test]
fn one_client_cannot_frame_another() {
    let spec = CampaignSpec::default();
    for (clients, seed) in [4, 5, 16].into_iter().flat_map(|n| seeds().map(move |seed| (n, seed))) {
        let mut accident = seed % 2 == 1;
        let frames = |round: &EndedRound, _: &mut StdRng| {
            // The first round without either is invalid too, by accident.
            let has = |it| round.cohort.contains(&client(it));
            (has(0) && has(1)) || (!has(0) && !has(1) && std::mem::take(&mut accident))
        };
        let run = run(&spec, (clients, 1, 200), seed, frames);
        assert!(run.suspended.is_empty() && run.published > run.void, "{run:?}");
    }
}

#[test]
fn a_search_keeps_within_the_rosters_limits() {
    let mut spec = CampaignSpec::default();
    (spec.min_cohort, spec.max_roster) = (8, 10);
    for (clients, seed) in [9, 40].into_iter().flat_map(|n| seeds().map(move |seed| (n, seed))) {
        let run = run(&spec, (clients, 1, 1000), seed, at_rate(1, 1.0));
        assert!(run.suspended == [client(0)].into() && run.smallest >= 8, "{run:?}");
    }
}

#[test]
fn a_fault_that_passes_leaves_nobody_out_for_long() {
    let spec = CampaignSpec::default();
    for seed in seeds() {
        let once = run(&spec, (16, 1, 5), seed, |round, _| round.number == 1);
        let twice = run(&spec, (16, 1, 19), seed, |round, _| round.number <= 2);
        assert_eq!((once.smallest, twice.last, twice.suspended.len()), (16, 16, 0));
    }
}

#[test]
fn a_roster_that_was_too_small_is_followed_by_a_larger_one() {
    let (spec, mut investigation) = (CampaignSpec::default(), Investigation::default());
    let (online, mut rng) = (ClientSet::from_iter((0..16).map(client)), StdRng::seed_from_u64(0));
    let mut sizes = Vec::new();
    for (number, ending) in (1..).zip([
        Ending::Spoiled,
        Ending::TooFew,
        Ending::Spoiled,
        Ending::TooFew,
        Ending::TooFew,
    ]) {
        let drawn = investigation.draw_training(number, &spec, &online, &mut rng);
        let cohort = drawn.map_or(online.clone(), ClientSet::from_iter);
        sizes.push(cohort.len());
        let round = EndedRound { number, kind: Train, ending, roster: cohort.len(), cohort };
        investigation.observe(&spec, &round);
    }
    // The second roster was not the search's, so it says nothing about those.
    assert!(sizes[..3] == [16; 3] && sizes[3] <= 8 && sizes[4] >= sizes[3] * 3 / 2, "{sizes:?}");
}

/// Plays 300 training rounds, and returns how each ended and who was suspended. `ending` may take
/// clients out of the cohort.
fn endings(
    clients: usize,
    rng: &mut StdRng,
    mut ending: impl FnMut(u64, &mut ClientSet) -> Ending,
) -> (Vec<Ending>, ClientSet) {
    let (spec, mut investigation) = (CampaignSpec::default(), Investigation::default());
    let (all, mut suspended) = (ClientSet::from_iter((0..clients).map(client)), ClientSet::new());
    let mut play = |number| {
        let online = &all - &suspended;
        let drawn = investigation.draw_training(number, &spec, &online, rng);
        let mut cohort = drawn.map_or(online, ClientSet::from_iter);
        let (roster, ending) = (cohort.len(), ending(number, &mut cohort));
        let round = EndedRound { number, kind: Train, ending, roster, cohort };
        suspended.extend(investigation.observe(&spec, &round).into_iter().map(|(it, _)| it));
        ending
    };
    (Vec::from_iter((1..=300).map(&mut play)), suspended)
}

#[test]
fn a_client_that_never_seals_does_not_stall_a_search() {
    for seed in seeds() {
        let (endings, _) = endings(4, &mut StdRng::seed_from_u64(seed), |number, cohort| {
            cohort.remove(&client(3));
            match number {
                ..=2 => Ending::Spoiled,
                _ if cohort.len() < 3 => Ending::TooFew,
                _ => Ending::Published,
            }
        });
        assert_eq!(endings[40..], [Ending::Published; 260]);
    }
}

#[test]
fn rosters_shrink_again_after_one_that_was_too_small() {
    for seed in seeds() {
        let (_, suspended) = endings(6, &mut StdRng::seed_from_u64(seed), |number, cohort| {
            match cohort.contains(&client(0)) || cohort.contains(&client(1)) {
                _ if number == 3 => Ending::TooFew,
                true => Ending::Spoiled,
                false => Ending::Published,
            }
        });
        assert_eq!(suspended, [client(0), client(1)].into());
    }
}

#[test]
fn any_void_round_that_drew_a_suspect_speaks_for_it() {
    // The suspect is in two invalid sums, and every later round that draws it fails otherwise.
    let trial = |ending| {
        let mut search = RosterSearch::default();
        let (spec, online) = (CampaignSpec::default(), (0..8).map(client).collect());
        let mut rng = StdRng::seed_from_u64(0);
        for number in 1..=16 {
            let drawn = search.draw(number, &spec, &online, &mut rng);
            let cohort = drawn.map_or(online.clone(), ClientSet::from_iter);
            let ending = match cohort.contains(&client(0)) {
                true if number <= 6 => Ending::Spoiled,
                true => ending,
                false => Ending::Published,
            };
            search.observe(&EndedRound { number, kind: Train, ending, roster: 0, cohort });
        }
        search
    };
    assert_eq!(trial(Ending::Other), trial(Ending::TooFew));
}

#[test]
fn clients_that_miss_a_probe_get_another_but_not_for_ever() {
    let all = ClientSet::from_iter((0..4).map(client));
    let rosters = |ending, cohort: &[usize]| {
        let mut series = ProbeSeries::of(&all);
        let probe = || {
            let roster = series.draw(&all)?;
            let cohort = &cohort.iter().copied().map(client).collect()
                & &ClientSet::from_iter(roster.iter().copied());
            series.observe(&EndedRound { number: 1, kind: Probe, ending, roster: 0, cohort });
            Some(roster.len())
        };
        Vec::from_iter(std::iter::from_fn(probe))
    };
    assert_eq!(rosters(Ending::Published, &[0, 1, 2, 3]), [4]);
    assert_eq!(rosters(Ending::Published, &[0, 1, 2]), [4, 1, 1, 1, 1]);
    assert_eq!(rosters(Ending::TooFew, &[0, 1, 2, 3]), [4; 5]);
}

#[test]
fn probes_find_broken_clients_where_rosters_do_not_vary() {
    let mut spec = CampaignSpec::default();
    let smallest = run(&spec, (3, 1, 20), 0, broken(1));
    assert_eq!((smallest.suspended, smallest.void), ([client(0)].into(), 2));
    spec.spoilers = Spoilers::Probe;
    let large = run(&spec, (200, 2, 100), 0, broken(2));
    assert_eq!((large.suspended, large.smallest), ([client(0), client(1)].into(), 200));
    assert!(large.probes <= 4 + 2 * 7 + 2 * 2);
}

#[test]
fn probes_suspend_nobody_if_all_fail_and_grow_rare_if_none_does() {
    let spec = CampaignSpec::default();
    assert!(run(&spec, (3, 1, 100), 0, broken(3)).suspended.is_empty());
    let passing = |round: &EndedRound, _: &mut StdRng| round.number <= 5;
    assert!(run(&spec, (3, 1, 100), 0, passing).suspended.is_empty());
    let cunning = run(&spec, (3, 1, 100), 0, at_rate(1, 1.0));
    assert_eq!((cunning.suspended.len(), cunning.probes), (0, 6));
}

#[test]
fn an_investigation_survives_being_stored() {
    let (spec, mut investigation) = (CampaignSpec::default(), Investigation::default());
    for number in 1..=128 {
        let cohort = ClientSet::from_iter((0..3).map(client));
        investigation.observe(
            &spec,
            &EndedRound { number, kind: Train, ending: Ending::Spoiled, roster: 3, cohort },
        );
    }
    let stored = serde_json::to_string(&investigation).unwrap();
    assert_eq!(serde_json::from_str::<Investigation>(&stored).unwrap(), investigation);
}
