//! A study's questions, from the analyst to the sites and back, and its results.

use std::time::Duration;

use keyfold_sdk::{
    AbsenceReason, Answerer, BoxError, Code, Error, NamedValues, Plot, QuestionInfo,
    QuestionStatus, RoundKind, StudyResult, Values, Vector, VoidReason, Wait,
};
use serde_json::{Map, Value, json};
use tokio::sync::oneshot;

use crate::harness::{
    Count, Deployment, Log, Shift, answering, eventually, flat, question, spec, study,
    while_running,
};

on_both! {
    whole_sums_are_exact_and_real_ones_are_close,
    a_refusal_reaches_the_analyst_with_its_reason,
    a_site_without_an_answer_voids_the_round_unnamed_and_stays,
    a_question_waits_for_an_absent_site_and_can_be_withdrawn,
    a_question_is_put_again_if_a_site_leaves_while_it_answers,
    long_messages_go_through_the_blob_store_and_are_removed,
    bad_questions_are_refused_and_waiting_ones_end_with_the_study,
    a_program_of_the_wrong_kind_is_told_when_it_joins,
    a_result_replaces_the_one_of_its_title,
}

fn whole(values: impl Into<Vec<i128>>) -> NamedValues {
    [("n".into(), Values::Whole(values.into()))].into()
}

async fn whole_sums_are_exact_and_real_ones_are_close(deployment: &Deployment) {
    const LARGEST: i128 = (1 << 110) - 1;
    let campaign = deployment.tenant("tenant").await.study(study("study")).await;
    let wholes = [[5, -7, LARGEST, -LARGEST], [-5, -8, LARGEST, -LARGEST], [0, 3, 1, -LARGEST]];
    let reals = [[0.1, -1023.5], [0.2, 1e-6], [-0.7, -1023.5]];
    let site = |site: usize| {
        campaign.participant(site).answer(answering("", move |_| {
            let mut answer = whole(wholes[site]);
            answer.insert("x".into(), Values::Real(reals[site].into()));
            answer.insert("large".into(), Values::Real(vec![1e12 + site as f64]));
            Ok(answer)
        }))
    };
    let analyst = async {
        let vectors =
            [Vector::whole("n", 4), Vector::real("x", 2, 0), Vector::real("large", 1, -30)];
        let sums = campaign.sums(&question("all", vectors)).await.unwrap();
        assert_eq!(campaign.sums(&question("nothing", [])).await.unwrap(), NamedValues::new());
        campaign.admin().stop(campaign.id).await.unwrap();
        sums
    };
    let (sites, sums) = tokio::join!(futures_util::future::try_join_all((0..3).map(site)), analyst);
    sites.unwrap();

    assert_eq!(sums["n"].whole().unwrap(), [0, -12, (1 << 111) - 1, 3 - 3 * (1 << 110)]);
    let (x, large) = (sums["x"].real().unwrap(), sums["large"].real().unwrap());
    assert!((x[0] + 0.4).abs() < 1e-9 && (x[1] + 2_046.999_999).abs() < 1e-9, "{x:?}");
    assert!((large[0] - 3_000_000_000_003.0).abs() < 0.5, "{large:?}");
    let first = campaign.ended(1).await;
    assert_eq!((first.round.kind, first.cohort.len()), (RoundKind::Sum, 3));
}

async fn a_refusal_reaches_the_analyst_with_its_reason(deployment: &Deployment) {
    let (campaign, log) =
        (deployment.tenant("tenant").await.study(study("study")).await, Log::default());
    let site = |site| {
        let forbidden = if site == 1 { "ages" } else { "" };
        campaign.site(site, &log).answer(answering(forbidden, |_| Ok(whole([2]))))
    };
    while_running((0..3).map(site), async {
        let void = campaign.sums(&question("ages", [Vector::whole("n", 1)])).await.unwrap_err();
        assert_eq!(void.detail, "site-1 refuses: its policy forbids ages");
        assert_eq!(campaign.count().await.unwrap(), 6);
    })
    .await;
    assert_eq!(campaign.admin().rounds(campaign.id).await.unwrap().len(), 2);
    assert_eq!(log.count("site-1: Round 1: answering"), 0);
}

async fn a_site_without_an_answer_voids_the_round_unnamed_and_stays(deployment: &Deployment) {
    let (campaign, log) =
        (deployment.tenant("tenant").await.study(study("study")).await, Log::default());
    let site = |site| {
        let answer = move |kind: &str| {
            let (n, x) = match if site == 2 { kind } else { "fine" } {
                "error" => return Err("row 17 is odd".into()),
                "panic" => std::panic::resume_unwind(Box::new("row 17 is odd")),
                "short" => (vec![], 0.0),
                "large whole" => (vec![1 << 110], 0.0),
                "large real" => (vec![1], 1024.0),
                "nan" => (vec![1], f64::NAN),
                _ => (vec![1], 0.0),
            };
            Ok([("n".into(), Values::Whole(n)), ("x".into(), Values::Real(vec![x]))].into())
        };
        campaign.site(site, &log).answer(answering("", answer))
    };
    while_running((0..3).map(site), async {
        let vectors = [Vector::whole("n", 1), Vector::real("x", 1, 0)];
        let kinds = ["error", "panic", "short", "large whole", "large real", "nan"];
        let mut details = Vec::new();
        for (round, kind) in (1..).zip(kinds) {
            let void = campaign.sums(&question(kind, vectors.clone())).await.unwrap_err();
            assert_eq!(void.reason, VoidReason::InvalidSum, "{kind}");
            assert_eq!(campaign.ended(round).await.round.participation.sealed, 3);
            assert!(campaign.admin().activity(campaign.id).await.unwrap().absent.is_empty());
            details.push(void.detail);
        }
        details.dedup();
        assert!(details.len() == 1 && !details[0].contains("site-"), "{details:?}");
        assert_eq!(campaign.count().await.unwrap(), 3);
    })
    .await;
    assert_eq!((log.count("has no answer"), log.count("site-2: Round 1: this site")), (6, 1));
    assert_eq!((log.count("row 17 is odd"), log.count("too large for its scale")), (1, 3));
}

async fn a_question_waits_for_an_absent_site_and_can_be_withdrawn(deployment: &Deployment) {
    let mut spec = study("study");
    spec.sites = Some(4);
    let (campaign, count) = (deployment.tenant("tenant").await.study(spec).await, Count::default());
    let (admin, id) = (campaign.admin(), campaign.id);
    let inspect = || deployment.run(campaign.tenant.credential.expose(), "campaign inspect study");
    let site = |site| campaign.participant(site).answer(count.of(site));
    while_running((0..3).map(site), async {
        let is_idle =
            async || admin.activity(id).await.unwrap().waiting_for == Some(Wait::Question);
        eventually(async || is_idle().await.then_some(())).await;
        assert!(inspect().text().contains("Waiting for a question"));

        let withdrawn = campaign.ask(&Count::question()).await;
        let kept = campaign.ask(&Count::question()).await;
        campaign.await_warning("only 3 of its 4 sites are online").await;
        assert!(inspect().text().contains("Waiting for every site of its list to be online"));
        let waiting = admin.question(id, kept, Duration::from_millis(100)).await.unwrap();
        assert_eq!((waiting.status, waiting.round), (QuestionStatus::Waiting, None));

        admin.withdraw_question(id, withdrawn).await.unwrap();
        let failure = campaign.settled(withdrawn).await.failure.unwrap();
        assert_eq!(failure.detail, "the question was withdrawn");
        let answered = while_running([site(3)], campaign.settled(kept)).await;
        assert_eq!((answered.round, answered.sums), (Some(1), Some(whole([1111]))));

        // It is too late to withdraw this one.
        admin.withdraw_question(id, kept).await.unwrap();
        assert_eq!(campaign.settled(kept).await.status, QuestionStatus::Answered);
    })
    .await;
    assert_eq!(count.calls(), 2 * 4);
}

async fn a_question_is_put_again_if_a_site_leaves_while_it_answers(deployment: &Deployment) {
    let (campaign, count) =
        (deployment.tenant("tenant").await.study(study("study")).await, Count::default());
    let site = |site| campaign.participant(site).answer(count.of(site));
    let ((began, has_begun), (release, released)) =
        (oneshot::channel(), std::sync::mpsc::channel::<()>());
    let mut began = Some(began);
    let stuck = answering("", move |_| {
        began.take().unwrap().send(()).unwrap();
        Err(released.recv().unwrap_err().into())
    });
    let answered = while_running((0..2).map(site), async {
        let asked = campaign.ask(&Count::question()).await;
        let leaves = async { has_begun.await.unwrap() };
        campaign.participant(2).answer_until(stuck, leaves).await.unwrap();
        drop(release);
        assert!(campaign.ended(1).await.round.void.is_some());
        while_running([site(2)], campaign.settled(asked)).await
    })
    .await;
    assert_eq!((answered.round, answered.sums), (Some(2), Some(whole([111]))));
}

async fn long_messages_go_through_the_blob_store_and_are_removed(deployment: &Deployment) {
    // A challenge takes over 1,200 bytes for each site, and a response 16 for each number. Either
    // is stored as a blob from 64 KiB on.
    const SITES: usize = 56;
    const NUMBERS: i128 = 4200;
    deployment.keep_rounds_on_disk();
    let mut spec = study("study");
    (spec.sites, spec.max_key_holders) = (Some(SITES as u32), 4);
    (spec.timeouts.seal_ms, spec.timeouts.response_ms) = (150_000, 150_000);
    let campaign = deployment.tenant("tenant").await.study(spec).await;
    let site = |site: usize| {
        let values = Vec::from_iter((0..NUMBERS).map(|index| index - site as i128));
        campaign.participant(site).answer(answering("", move |_| Ok(whole(values.clone()))))
    };
    let long = question(&"x".repeat(200_000), [Vector::whole("n", NUMBERS as u32)]);
    let sums = while_running((0..SITES).map(site), campaign.sums(&long)).await.unwrap();

    assert!(sums == whole(Vec::from_iter((0..NUMBERS).map(|index| 56 * index - 55 * 56 / 2))));
    assert_eq!(campaign.ended(1).await.cohort.len(), SITES);
    eventually(async || deployment.blobs().is_empty().then_some(())).await;
}

async fn bad_questions_are_refused_and_waiting_ones_end_with_the_study(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    let (campaign, http) = (tenant.study(study("study")).await, tenant.http().await);
    let (admin, id) = (campaign.admin(), campaign.id);
    let path = format!("/v1/campaigns/{id}/questions");
    let vector = |kind, length: u32, scale: i32| json!({"name": "n", "type": kind, "length": length, "scale": scale});
    let deep = (0..32).fold(json!(0), |inner, _| json!([inner]));
    for (request, vectors, cause) in [
        (json!({"long": "x".repeat(256 << 10)}), vec![], "262144 bytes"),
        (json!({ "deep": deep }), vec![], "32 levels"),
        (json!([]), vec![], "request"),
        (json!({}), vec![vector("whole", 1 << 18, 0)], "fewer than 262144"),
        (json!({}), vec![vector("whole", u32::MAX, 0)], "fewer than 262144"),
        (json!({}), vec![vector("whole", 1, 0); 2], "distinct names"),
        (json!({}), vec![vector("whole", 1, 1)], "scale"),
        (json!({}), vec![vector("real", 1, i32::MIN)], "scale"),
        (json!({}), vec![vector("complex", 1, 0)], "complex"),
    ] {
        let reply = http.post(&path, json!({"request": request, "vectors": vectors})).await;
        reply.is_problem(400, "invalid_request", cause);
    }
    let training = tenant.campaign(spec(3, 1), &flat(&[0.0])).await;
    let refused = admin.ask(training.id, &Count::question()).await.unwrap_err();
    assert!(refused.to_string().contains("trains a model"), "{refused}");
    let refused = admin.upload_model(id, &flat(&[0.0])).await.unwrap_err();
    assert!(refused.to_string().contains("is a study"), "{refused}");

    // Postgres takes no NUL in a text.
    let first = campaign.ask(&question("\0", [Vector::whole("\0", 1)])).await;
    for _ in 1..32 {
        campaign.ask(&Count::question()).await;
    }
    let refused = admin.ask(id, &Count::question()).await.unwrap_err();
    assert!(refused.to_string().contains("32 questions are waiting"), "{refused}");
    let elsewhere = admin.question(training.id, first, Duration::ZERO).await.unwrap_err();
    assert_eq!(elsewhere.code(), Some(Code::NotFound));

    let (ended, _) = tokio::join!(campaign.settled(first), admin.stop(id));
    assert_eq!(ended.failure.unwrap().reason, VoidReason::Stopped);
    let refused = admin.ask(id, &Count::question()).await.unwrap_err();
    assert!(refused.to_string().contains("resume it"), "{refused}");
    admin.resume(id, None).await.unwrap();
    let site = |site| campaign.participant(site).answer(Count::default().of(site));
    assert_eq!(while_running((0..3).map(site), campaign.count()).await.unwrap(), 111);
    admin.delete_campaign(id).await.unwrap();
}

async fn a_program_of_the_wrong_kind_is_told_when_it_joins(deployment: &Deployment) {
    struct Lacking;
    impl Answerer for Lacking {
        fn check_study(&mut self, study: &Map<String, Value>) -> Result<(), BoxError> {
            Err(format!("its table lacks {}", study["column"]).into())
        }
        fn review(&mut self, _: &QuestionInfo) -> Result<(), String> {
            unreachable!()
        }
        fn answer(&mut self, _: &QuestionInfo) -> Result<NamedValues, BoxError> {
            unreachable!()
        }
    }
    let (tenant, log) = (deployment.tenant("tenant").await, Log::default());
    let mut terms = study("study");
    terms.study = Some(Map::from_iter([("column".into(), "age".into())]));
    let (study, training) =
        (tenant.study(terms).await, tenant.campaign(spec(3, 1), &flat(&[0.0])).await);
    for (result, cause) in [
        (study.site(0, &log).run(Shift::of(0)).await, "only trains"),
        (training.site(0, &log).answer(Count::default()).await, "only answers"),
        (study.site(1, &log).answer(Lacking).await, "lacks \"age\""),
    ] {
        assert!(
            matches!(&result, Err(Error::Unfit(it)) if it.to_string().contains(cause)),
            "{result:?}"
        );
    }
    let told = study.absence("site-1", AbsenceReason::Refused).await.detail;
    assert_eq!(told, "its data or its policy does not fit the study");
}

async fn a_result_replaces_the_one_of_its_title(deployment: &Deployment) {
    let campaign = deployment.tenant("tenant").await.study(study("study")).await;
    let (admin, id) = (campaign.admin(), campaign.id);
    let result = |title: &str, cell: Value| StudyResult {
        title: title.into(),
        plot: Plot::Bars,
        columns: vec!["ward".into(), "mean".into()],
        rows: vec![vec!["<b>\0".into(), cell]],
        notes: Vec::new(),
    };
    let results = [result("Age", json!(1)), result("BMI", json!(null)), result("Age", json!(0.1))];
    for result in &results {
        admin.publish_result(id, result).await.unwrap();
    }
    let mut shown = admin.results(id).await.unwrap();
    shown.sort_by(|a, b| b.title.cmp(&a.title));
    assert_eq!(shown, results[1..]);

    let http = campaign.tenant.http().await;
    for (bad, cause) in [(result("\0", json!(1)), "one line"), (result("a", json!([])), "a number")]
    {
        let reply = http.put(&format!("/v1/campaigns/{id}/results"), json!(bad).to_string()).await;
        reply.is_problem(400, "invalid_request", cause);
    }
}
