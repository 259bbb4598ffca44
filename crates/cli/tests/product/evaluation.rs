//! Campaigns that evaluate their models on the sites' own test rows.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, mpsc};

use futures_util::future::try_join_all;
use keyfold_sdk::{
    AbsenceReason, BoxError, CampaignSpec, CampaignState, Completion, EarlyStop, Error,
    EvaluationTerms, Event, Goal, Metric, Model, Predictions, RoundKind, VoidReason,
};

use crate::harness::{Deployment, Log, Running, Shift, flat, spec, while_running};

on_both! {
    every_nth_version_and_the_last_get_pooled_figures_and_each_site_its_own,
    an_evaluation_is_put_off_while_a_site_is_away_and_the_last_is_waited_for,
    a_campaign_completes_without_its_last_evaluation_after_the_timeout_and_can_be_resumed,
    the_early_stop_names_and_keeps_the_version_that_was_measured,
    a_site_that_fails_voids_only_that_evaluation_and_is_not_singled_out,
    small_errors_after_huge_ones_are_measured_finely,
    a_site_that_leaves_on_seeing_its_own_figures_has_already_sealed,
    a_client_that_cannot_evaluate_is_told_at_once,
    an_evaluation_is_set_up_and_followed_from_the_command_line,
}

fn evaluating(rounds: u32, every: u32, metrics: &[Metric]) -> CampaignSpec {
    let (mut spec, mut terms) = (spec(3, rounds), EvaluationTerms::new(metrics.iter().copied()));
    terms.every = every;
    spec.evaluation = Some(terms);
    spec
}

/// Every client adds 1 to the model's one value, which is therefore its version.
fn version_of(model: &Model) -> u64 {
    model.values::<f32>("w").unwrap()[0].round() as u64
}

/// One row with the label 2, for which a model predicts its version.
fn distance_from_2(model: Model) -> Result<Predictions, BoxError> {
    Ok(Predictions::new(vec![2.0], vec![version_of(&model) as f64]))
}

async fn take_part(campaign: &Running, site: usize) -> keyfold_sdk::Result<()> {
    campaign.participant(site).evaluate(distance_from_2).run(Shift::of(0)).await
}

/// Checks which versions have been evaluated, and the mean squared error of each.
async fn assert_errors(campaign: &Running, expected: &[(u64, f64)]) {
    let evaluations = campaign.admin().evaluations(campaign.id).await.unwrap();
    let found =
        Vec::from_iter(evaluations.iter().map(|it| (it.model_version, it.figures.metrics["mse"])));
    let is_near =
        |(a, b): (&(u64, f64), &(u64, f64))| a.0 == b.0 && (a.1 - b.1).abs() < 1e-6 * b.1.max(1.0);
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(is_near), "{found:?}");
}

async fn every_nth_version_and_the_last_get_pooled_figures_and_each_site_its_own(
    deployment: &Deployment,
) {
    use Metric::*;
    let mut spec = evaluating(5, 2, &[Accuracy, ConfusionMatrix, Precision, Recall, F1, Auc, Mse]);
    spec.evaluation.as_mut().unwrap().sums = vec!["versions".into()];
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    // The last site has only one class.
    let rows: [(&[f64], &[f64]); 3] = [
        (&[1.0, 0.0, 0.0, 1.0], &[0.9, 0.6, 0.2, 0.4]),
        (&[0.0, 1.0], &[0.1, 0.8]),
        (&[0.0], &[0.7]),
    ];
    let (events, seen) = mpsc::channel();
    let site = |site: usize| {
        let evaluate = move |model| {
            let mut predictions = Predictions::new(rows[site].0.into(), rows[site].1.into());
            predictions.sums.insert("versions".into(), version_of(&model) as f64);
            Ok(predictions)
        };
        let events = events.clone();
        let observer = move |event: &Event| {
            if let Event::Evaluated { model_version, figures, .. } = event {
                events.send((site, *model_version, figures.metrics["accuracy"])).unwrap();
            }
            ControlFlow::Continue(())
        };
        campaign.participant(site).evaluate(evaluate).on_event(observer).run(Shift::of(0))
    };
    try_join_all((0..3).map(site)).await.unwrap();

    let evaluations = campaign.admin().evaluations(campaign.id).await.unwrap();
    assert_eq!(Vec::from_iter(evaluations.iter().map(|it| it.model_version)), [2, 4, 5]);
    for evaluation in &evaluations {
        let figures = &evaluation.figures;
        assert_eq!((evaluation.sites, figures.rows), (3, 7));
        assert_eq!(figures.confusion_matrix, [[2, 2], [1, 2]]);
        // Of the 12 pairs of a positive and a negative row, 0.4 loses to 0.6 and to 0.7.
        for (name, expected) in [
            ("accuracy", 4.0 / 7.0),
            ("precision", 0.5),
            ("recall", 2.0 / 3.0),
            ("f1", 4.0 / 7.0),
            ("auc", 10.0 / 12.0),
            ("mse", (0.01 + 0.36 + 0.04 + 0.36 + 0.01 + 0.04 + 0.49) / 7.0),
            ("versions", 3.0 * evaluation.model_version as f64),
        ] {
            assert!((figures.metrics[name] - expected).abs() < 1e-6, "{name} in {figures:?}");
        }
    }
    let mut own = Vec::from_iter(seen.try_iter());
    own.sort_by_key(|&(site, version, _)| (site, version));
    let expected = [(0, 0.5), (1, 1.0), (2, 0.0)]
        .map(|(site, accuracy)| [2, 4, 5].map(|version| (site, version, accuracy)));
    assert_eq!(own, expected.concat());
    // One more round has asked for the number of classes.
    let rounds = campaign.admin().rounds(campaign.id).await.unwrap();
    assert_eq!(rounds.iter().filter(|it| it.kind == RoundKind::Sum).count(), 4);
}

async fn an_evaluation_is_put_off_while_a_site_is_away_and_the_last_is_waited_for(
    deployment: &Deployment,
) {
    let mut spec = evaluating(3, 1, &[Metric::Mse]);
    spec.sites = Some(4);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    let late = async {
        campaign.await_warning("only 3 of its 4 sites are online").await;
        campaign.await_warning("An evaluation has been put off").await;
        let shown = deployment.run(campaign.tenant.credential.expose(), "status campaign");
        assert!(shown.text().contains("running, with only its last evaluation left"), "{shown:?}");
        take_part(&campaign, 3).await
    };
    tokio::try_join!(try_join_all((0..3).map(|site| take_part(&campaign, site))), late).unwrap();

    assert_errors(&campaign, &[(3, 1.0)]).await;
    let ended = campaign.admin().campaign(campaign.id).await.unwrap();
    assert!(ended.state == CampaignState::Completed && !ended.progress.lacks_last_evaluation);
    assert_eq!(campaign.ended(4).await.cohort.len(), 4);
}

async fn a_campaign_completes_without_its_last_evaluation_after_the_timeout_and_can_be_resumed(
    deployment: &Deployment,
) {
    let mut spec = evaluating(1, 3, &[Metric::Mse]);
    (spec.min_roster, spec.evaluation.as_mut().unwrap().timeout_ms) = (Some(4), 1000);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    // It is on the first roster, which is the list, and leaves before it trains.
    let leaves = campaign.participant(3).evaluate(distance_from_2).on_event(|event| match event {
        Event::Step { .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    let stay = try_join_all((0..3).map(|site| take_part(&campaign, site)));
    tokio::try_join!(stay, leaves.run(Shift::of(0))).unwrap();

    assert_errors(&campaign, &[]).await;
    campaign.await_warning("completed without its last evaluation").await;
    let watched = deployment.run(campaign.tenant.credential.expose(), "watch campaign");
    assert!(watched.text().ends_with("completed (rounds), without its last evaluation"));
    assert_eq!(version_of(&campaign.participant(3).final_model().await.unwrap()), 1);

    campaign.admin().resume(campaign.id, Some(3)).await.unwrap();
    try_join_all((0..4).map(|site| take_part(&campaign, site))).await.unwrap();
    assert_errors(&campaign, &[(3, 1.0), (4, 4.0)]).await;
    assert!(!campaign.admin().campaign(campaign.id).await.unwrap().progress.lacks_last_evaluation);
}

async fn the_early_stop_names_and_keeps_the_version_that_was_measured(deployment: &Deployment) {
    let (mut spec, mut stop) =
        (evaluating(100, 1, &[Metric::Mse]), EarlyStop::new("mse", Goal::Minimise));
    stop.patience = Some(2);
    spec.early_stop = Some(stop);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    let (admin, id) = (campaign.admin(), campaign.id);
    admin.keep_models(id, Some(1)).await.unwrap();
    try_join_all((0..3).map(|site| take_part(&campaign, site))).await.unwrap();

    assert_errors(&campaign, &[(1, 1.0), (2, 0.0), (3, 1.0), (4, 4.0)]).await;
    let progress = admin.campaign(id).await.unwrap().progress;
    let best = progress.best.unwrap();
    assert_eq!(
        (progress.completion, best.model_version, best.measured_version),
        (Some(Completion::Plateau), 2, Some(2))
    );
    let kept = admin.models(id).await.unwrap();
    assert_eq!(Vec::from_iter(kept.iter().map(|it| it.version)), [2, 4]);
    assert_eq!(version_of(&campaign.model(2).await), 2);

    // The sites take the best version home once the tenant has made it the latest.
    admin.revert_model(id, 2).await.unwrap();
    assert_eq!(version_of(&campaign.participant(0).final_model().await.unwrap()), 2);
}

async fn a_site_that_fails_voids_only_that_evaluation_and_is_not_singled_out(
    deployment: &Deployment,
) {
    let campaign = deployment.campaign(evaluating(3, 1, &[Metric::Mse]), &flat(&[0.0])).await;
    let (log, given) = (Log::default(), Arc::new(Mutex::new(Vec::new())));
    let versions = given.clone();
    let failing = campaign.site(2, &log).evaluate(move |model| {
        versions.lock().unwrap().push(version_of(&model));
        match version_of(&model) {
            1 => std::panic::resume_unwind(Box::new("row 17 is odd")),
            3 => Err("row 17 is odd".into()),
            _ => distance_from_2(model),
        }
    });
    let others = try_join_all((0..2).map(|site| take_part(&campaign, site)));
    tokio::try_join!(others, failing.run(Shift::of(0))).unwrap();

    assert_errors(&campaign, &[(2, 0.0)]).await;
    // Like the others, it takes each version once, however many rounds ask about it.
    assert_eq!(*given.lock().unwrap(), [1, 2, 3]);
    let rounds = campaign.admin().rounds(campaign.id).await.unwrap();
    let voids = Vec::from_iter(rounds.iter().filter_map(|it| it.void.as_ref()));
    assert!(voids.len() > 2 && voids.iter().all(|it| it.reason == VoidReason::InvalidSum));
    assert!(log.count("row 17 is odd") > 0 && !format!("{rounds:?}").contains("row 17"));
    assert!(campaign.admin().campaign(campaign.id).await.unwrap().progress.lacks_last_evaluation);
}

async fn small_errors_after_huge_ones_are_measured_finely(deployment: &Deployment) {
    let campaign = deployment.campaign(evaluating(2, 1, &[Metric::Mse]), &flat(&[0.0])).await;
    let evaluate = |model| {
        Ok(Predictions::new(vec![0.0], vec![if version_of(&model) == 1 { 1e6 } else { 0.5 }]))
    };
    let site = |site| campaign.participant(site).evaluate(evaluate).run(Shift::of(0));
    try_join_all((0..3).map(site)).await.unwrap();
    assert_errors(&campaign, &[(1, 1e12), (2, 0.25)]).await;
}

async fn a_site_that_leaves_on_seeing_its_own_figures_has_already_sealed(deployment: &Deployment) {
    let campaign = deployment.campaign(evaluating(2, 1, &[Metric::Mse]), &flat(&[0.0])).await;
    let leaves = campaign.participant(2).evaluate(distance_from_2).on_event(|event| match event {
        Event::Evaluated { .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    while_running((0..2).map(|site| take_part(&campaign, site)), async {
        leaves.run(Shift::of(0)).await.unwrap();
        assert_eq!(campaign.ended(2).await.round.void, None);
    })
    .await;
    assert_errors(&campaign, &[(1, 1.0)]).await;
}

async fn a_client_that_cannot_evaluate_is_told_at_once(deployment: &Deployment) {
    let campaign = deployment.campaign(evaluating(1, 1, &[Metric::Mse]), &flat(&[0.0])).await;
    let result = campaign.site(0, &Log::default()).run(Shift::of(0)).await;
    assert!(
        matches!(&result, Err(Error::Unfit(it)) if it.to_string().contains("`evaluate`")),
        "{result:?}"
    );
    assert!(campaign.absence("site-0", AbsenceReason::Refused).await.detail.contains("`evaluate`"));
    assert_eq!(campaign.admin().activity(campaign.id).await.unwrap().online, 0);
}

async fn an_evaluation_is_set_up_and_followed_from_the_command_line(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    let run = |line: &str| deployment.run(tenant.credential.expose(), line);
    let create = |flags: &str| run(&format!("campaign create c --model model {flags}"));
    flat(&[0.0]).save(deployment.folder().join("model")).unwrap();
    for (flags, cause) in [
        ("--evaluate mse,luck", "The flag is --evaluate"),
        ("--evaluate mse --evaluate-every 0", "The flag is --evaluate-every"),
        ("--evaluate mse --sites 2", "The flag is --sites"),
        ("--sites 3", "only for a study or an evaluation"),
        ("--evaluate mse --share-final-model=false", "The flag is --share-final-model"),
    ] {
        create(flags).fails_with(cause);
    }

    let flags = "--evaluate mse --evaluate-every 2 --sites 3 --minimise mse --target 0.5";
    let created = create(&format!("{flags} --start --json"));
    assert!(created.stderr.contains("the first 3 sites that are online together"), "{created:?}");
    assert_eq!(created.json()["spec"]["protocol"], 2);
    let id = created.json()["id"].as_str().unwrap().parse().unwrap();
    let campaign = Running { id, tenant: tenant.clone() };
    try_join_all((0..3).map(|site| take_part(&campaign, site))).await.unwrap();

    let rounds = run("campaign rounds c");
    assert!(rounds.text().ends_with("evaluation, mse 0.0000"), "{rounds:?}");
    let watched = run("watch c");
    let ending = "completed (target)\nBest: mse 0.0000, scored on version 2";
    assert!(watched.text().ends_with(ending), "{watched:?}");
}
