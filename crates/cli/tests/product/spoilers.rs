//! Clients that send false messages, and how the coordinator finds them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::{join_all, try_join_all};
use keyfold_measure::{spoil, spoil_in_turn};
use keyfold_sdk::{
    AbsenceReason, Actor, CampaignChange, Code, Metrics, Participant, Phase, RoundKind, Spoilers,
    VoidReason,
};
use serde_json::json;

use crate::harness::{
    Count, Deployment, Finished, Log, Running, Shift, assert_near, flat, keyfold, scripted, spec,
    study, while_running,
};

on_both! {
    a_search_suspends_the_spoiler_and_the_campaign_carries_on,
    probes_find_a_broken_client_among_three_and_it_can_be_readmitted,
    probes_find_the_broken_site_of_a_study_without_asking_it_anything,
    nothing_is_done_while_spoilers_are_ignored,
    a_false_tag_drives_no_key_holder_away,
    a_client_whose_tags_are_always_false_is_suspended,
    a_suspended_client_lowers_the_quorum_until_it_is_revoked,
}

/// Makes a client falsify its message of one phase in every round.
pub(crate) fn broken(participant: Participant, false_phase: Phase) -> Participant {
    participant.tamper(move |_, phase, part, message| {
        if phase == false_phase {
            spoil(phase, part, message);
        }
    })
}

async fn kinds(campaign: &Running) -> Vec<RoundKind> {
    campaign.admin().rounds(campaign.id).await.unwrap().iter().map(|it| it.kind).collect()
}

async fn a_search_suspends_the_spoiler_and_the_campaign_carries_on(deployment: &Deployment) {
    let (mut terms, log) = (spec(6, 1), Log::default());
    (terms.rounds, terms.spares) = (None, Some(0));
    let campaign = deployment.campaign(terms, &flat(&[0.0; 6])).await;
    let honest = (1..6).map(|index| campaign.site(index, &log).run(Shift::of(index)));
    // It spoils only the rounds in which it has trained, so no probe can find it.
    let trained = Arc::new(AtomicU64::new(0));
    let last_trained = trained.clone();
    let cunning = campaign.site(0, &log).tamper(move |round, phase, part, message| {
        if round == last_trained.load(Ordering::Relaxed) {
            spoil_in_turn(round, phase, part, message);
        }
    });
    let spoiler = cunning.run(scripted(1, move |_, round| {
        trained.store(round.number, Ordering::Relaxed);
        Metrics::new()
    }));
    let (absence, rounds) = while_running(honest, async {
        let (error, ()) = tokio::join!(spoiler, campaign.await_warning("leave out suspects"));
        let error = error.unwrap_err();
        assert_eq!(error.code(), Some(Code::Suspended), "{error}");
        assert!(error.to_string().contains("rounds that drew it by lot, and in 0 of"), "{error}");
        let rounds = kinds(&campaign).await.len() as u64 + 4;
        // `min_roster` is 6, and yet rounds go on with the other five.
        assert_eq!(campaign.ended(rounds).await.cohort.len(), 5);
        (campaign.absence("site-0", AbsenceReason::Suspended).await, rounds)
    })
    .await;
    assert!(absence.detail.contains("drew it by lot"));

    let admin = campaign.admin();
    let mut clients = admin.clients().await.unwrap();
    clients.sort_by_key(|client| client.name.clone());
    let (mut expected, mut version) = ([0.0; 6], 0);
    for number in 1..=rounds {
        let detail = campaign.ended(number).await;
        if detail.round.kind == RoundKind::Probe {
            continue;
        }
        assert!(detail.cohort.len() >= 3);
        assert_eq!(detail.round.void.is_some(), detail.cohort.contains(&clients[0].id));
        let Some(outcome) = detail.round.outcome else { continue };
        for (sum, client) in expected.iter_mut().zip(&clients) {
            *sum += f64::from(detail.cohort.contains(&client.id)) / detail.cohort.len() as f64;
        }
        version = outcome.model_version;
    }
    let values = campaign.values(version).await;
    assert!(values.iter().zip(expected).all(|(&it, sum)| (f64::from(it) - sum).abs() < 0.01));
    let log = admin.audit(0).await.unwrap();
    let suspensions = Vec::from_iter(log.iter().filter(|it| it.action == "campaign.suspend"));
    assert!(matches!(suspensions[..], [entry] if entry.actor == Actor::Service));
}

async fn probes_find_a_broken_client_among_three_and_it_can_be_readmitted(deployment: &Deployment) {
    for (protocol, phase) in [(1, Phase::Upload), (1, Phase::Response), (2, Phase::Seal)] {
        let (mut terms, log) = (spec(3, 1), Log::default());
        terms.protocol = protocol;
        let tenant = deployment.tenant(&phase.to_string()).await;
        let campaign = tenant.campaign(terms, &flat(&[0.0; 3])).await;
        let site = |index| campaign.site(index, &log);
        let repaired = async {
            let error = broken(site(0), phase).run(Shift::of(0)).await.unwrap_err();
            assert!(error.to_string().contains("it alone was probed"), "{error}");
            let again = site(0).run(Shift::of(0)).await.unwrap_err();
            assert_eq!(again.code(), Some(Code::Suspended));
            let run = |line| deployment.run(tenant.credential.expose(), line);
            assert!(run("status campaign").text().contains("site-0: it is suspended"));
            assert!(run("campaign rounds campaign").text().contains("probe for a broken client"));
            run("campaign readmit campaign site-0").text();
            site(0).run(Shift::of(0)).await
        };
        let honest = try_join_all([1, 2].map(|index| site(index).run(Shift::of(index))));
        tokio::try_join!(repaired, honest).unwrap();

        assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
        let kinds = kinds(&campaign).await;
        assert_eq!(kinds.iter().filter(|&&kind| kind == RoundKind::Train).count(), 3);
        // A program hears of no probe, not even of one that passes.
        assert_eq!([log.count("training"), log.count("published")], [9, 3]);
    }
}

async fn probes_find_the_broken_site_of_a_study_without_asking_it_anything(
    deployment: &Deployment,
) {
    let (mut terms, count) = (study("study"), Count::default());
    terms.sites = Some(4);
    let study = deployment.tenant("tenant").await.study(terms).await;
    let honest = (1..4).map(|index| study.participant(index).answer(count.of(index)));
    let spoiler = broken(study.participant(0), Phase::Response).answer(count.of(0));
    while_running(honest, async {
        let ask_twice = async { [study.count().await, study.count().await] };
        let (error, answers) = tokio::join!(spoiler, ask_twice);
        assert_eq!(error.unwrap_err().code(), Some(Code::Suspended));
        assert!(answers.iter().all(Result::is_err));
        // Each site has reviewed and answered the two questions, and nothing else.
        assert_eq!(count.calls(), 4 * 2 * 2);

        let question = study.ask(&Count::question()).await;
        study.await_warning("one of its sites is suspended").await;
        let suspended = study.admin().suspensions(study.id).await.unwrap()[0].client;
        study.admin().readmit(study.id, suspended).await.unwrap();
        let repaired = study.participant(0).answer(count.of(0));
        let sums = while_running([repaired], study.settled(question)).await.sums.unwrap();
        assert_eq!(sums["n"].whole().unwrap(), [1111]);
    })
    .await;
}

async fn nothing_is_done_while_spoilers_are_ignored(deployment: &Deployment) {
    let mut terms = spec(4, 1);
    terms.spoilers = Spoilers::Ignore;
    let campaign = deployment.campaign(terms, &flat(&[0.0; 4])).await;
    let spoiler = broken(campaign.participant(0), Phase::Seal).run(Shift::of(0));
    let honest =
        try_join_all((1..4).map(|index| campaign.participant(index).run(Shift::of(index))));
    let relent = async {
        campaign.ended(4).await;
        assert!(!kinds(&campaign).await.contains(&RoundKind::Probe));
        let mut change = CampaignChange::default();
        change.spoilers = Some(Spoilers::Probe);
        campaign.admin().update_campaign(campaign.id, &change).await.unwrap();
    };
    let (error, honest, ()) = tokio::join!(spoiler, honest, relent);
    assert!(error.unwrap_err().code() == Some(Code::Suspended) && honest.is_ok());
    let mut rounds = campaign.admin().rounds(campaign.id).await.unwrap();
    rounds.retain(|round| round.kind == RoundKind::Train && round.void.is_some());
    assert!(rounds.iter().all(|round| round.participation.roster == 4));
}

async fn a_false_tag_drives_no_key_holder_away(deployment: &Deployment) {
    let (mut terms, log) = (spec(3, 1), Log::default());
    terms.protocol = 2;
    let campaign = deployment.campaign(terms, &flat(&[0.0; 3])).await;
    let seals = Arc::new(AtomicU64::new(0));
    let site = |index| {
        let seals = seals.clone();
        campaign.site(index, &log).tamper(move |_, phase, _, message| {
            if phase == Phase::Seal && seals.fetch_add(1, Ordering::Relaxed) == 0 {
                *message.last_mut().unwrap() ^= 1;
            }
        })
    };
    let results = join_all((0..3).map(|index| site(index).run(Shift::of(index)))).await;
    assert!(results.iter().all(Result::is_ok), "{results:?}");
    assert_eq!(log.count("the capsule of"), 1);
    assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
}

async fn a_client_whose_tags_are_always_false_is_suspended(deployment: &Deployment) {
    let mut terms = spec(4, 1);
    (terms.protocol, terms.spares, terms.spoilers) = (2, Some(0), Spoilers::Probe);
    let campaign = deployment.campaign(terms, &flat(&[0.0; 4])).await;
    let spoiler = campaign.participant(0).tamper(|_, phase, _, message| {
        if phase == Phase::Seal {
            *message.last_mut().unwrap() ^= 1;
        }
    });
    let honest =
        try_join_all((1..4).map(|index| campaign.participant(index).run(Shift::of(index))));
    let (error, honest) = tokio::join!(spoiler.run(Shift::of(0)), honest);
    assert!(error.unwrap_err().code() == Some(Code::Suspended) && honest.is_ok());
    let void = campaign.ended(1).await.round.void.unwrap();
    assert_eq!(void.reason, VoidReason::InvalidSum);
    assert!(void.detail.starts_with("1 of 4 key holders") && !void.detail.contains("dropped"));
    assert_near(&campaign.values(1).await, &[0.0, 1.0 / 3.0, 1.0 / 3.0, 1.0 / 3.0]);
}

async fn a_suspended_client_lowers_the_quorum_until_it_is_revoked(deployment: &Deployment) {
    let mut terms = spec(4, 1);
    (terms.rounds, terms.spoilers) = (None, Spoilers::Probe);
    let campaign = deployment.campaign(terms, &flat(&[0.0; 4])).await;
    let (admin, id) = (campaign.admin(), campaign.id);
    let quorum = async || admin.activity(id).await.unwrap().quorum;
    assert_eq!(quorum().await, Some(4));
    let honest = (1..4).map(|index| campaign.participant(index).run(Shift::of(index)));
    let spoiler = broken(campaign.participant(0), Phase::Upload).run(Shift::of(0));
    while_running(honest, spoiler).await.unwrap_err();
    assert_eq!(quorum().await, Some(3));
    admin.revoke_client(admin.suspensions(id).await.unwrap()[0].client).await.unwrap();
    assert_eq!(quorum().await, Some(4));
}

#[test]
fn a_load_test_goes_on_until_its_spoilers_are_suspended() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| Finished::run(keyfold(folder.path()).args(line.split(' ')));
    let report = run("loadtest --clients 8 --params 100 --rounds 1 --spoilers 2 --json").json();
    let counts = ["spoilers_suspended", "honest_suspended", "wrong_sums"].map(|it| &report[it]);
    assert_eq!(json!(counts), json!([2, 0, 0]), "{report}");
    run("loadtest --clients 3 --params 1 --rounds 1 --spoilers 2").fails_with("2 honest clients");
}
