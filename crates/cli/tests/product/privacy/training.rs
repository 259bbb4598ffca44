//! Private training with honest parties: its means, its clip, and how it ends.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use keyfold_sdk::{
    CampaignState, Code, Completion, Error, Membership, Metrics, Model, Tensor, Unit,
};

use super::{NO_PRIVACY, Records, private, terms};
use crate::harness::{Deployment, Log, Shift, flat, scripted};

on_both!(
    a_round_is_one_step_down_the_mean_of_the_clipped_gradients,
    the_clip_moves_to_its_quantile,
    a_campaign_ends_once_too_few_clients_have_attempts_left,
    a_trainer_must_suit_the_unit_and_the_model,
    a_client_with_a_fixed_time_sends_only_then,
);

async fn a_round_is_one_step_down_the_mean_of_the_clipped_gradients(deployment: &Deployment) {
    let mut spec = private(3, 4, Unit::Record, NO_PRIVACY);
    spec.metrics = vec!["loss".into()];
    terms(&mut spec).metric_bounds.insert("loss".into(), [0.0, 2.0]);
    let campaign = deployment.campaign(spec, &flat(&[0.0; 2])).await;
    let sites =
        [vec![vec![0.5, 0.0]; 30], vec![vec![30.0, 40.0]; 10], vec![vec![f32::INFINITY, 1.0]]];
    try_join_all(
        (0..3).map(|site| campaign.participant(site).run_records(Records(sites[site].clone()))),
    )
    .await
    .unwrap();

    // The record that is not finite counts as zeros, and so not as a unit.
    let step = [-(30.0 * 0.5 + 10.0 * 0.6) / 40.0, -(10.0 * 0.8) / 40.0];
    for (value, step) in campaign.values(4).await.into_iter().zip(step) {
        assert!((value - 4.0 * step).abs() < 0.01, "{value}");
    }
    let outcome = campaign.ended(4).await.round.outcome.unwrap();
    let (clipping, loss) = (outcome.clipping.unwrap(), outcome.metrics["loss"]);
    assert!(
        (clipping.units - 40.0).abs() < 0.1 && (clipping.clipped_share - 0.25).abs() < 0.01,
        "{clipping:?}"
    );
    assert!(
        (loss - (30.0 * 0.5 + 10.0 * 2.0) / 40.0).abs() < 0.01 && outcome.noise["loss"] < 0.001,
        "{outcome:?}"
    );
}

async fn the_clip_moves_to_its_quantile(deployment: &Deployment) {
    let mut spec = private(3, 40, Unit::Record, 1000.0);
    (terms(&mut spec).clip, terms(&mut spec).clip_quantile) = (0.5, Some(0.8));
    terms(&mut spec).sample_rate = 0.5;
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    // The lengths are spread evenly from 0 to 5.
    let records = Records((0..200).map(|it| vec![it as f32 / 40.0]).collect());
    try_join_all((0..3).map(|site| campaign.participant(site).run_records(records.clone())))
        .await
        .unwrap();
    let last = campaign.ended(40).await.round.outcome.unwrap().clipping.unwrap();
    assert!((last.clip - 4.0).abs() < 0.4 && (last.units - 300.0).abs() < 12.0, "{last:?}");
}

async fn a_campaign_ends_once_too_few_clients_have_attempts_left(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    for membership in [Membership::Open, Membership::Listed] {
        // Six clients with two attempts each fill three or four rosters of three.
        let mut spec = private(3, 100, Unit::Client, 2.0);
        (spec.name, spec.membership, spec.max_roster) = (membership.to_string(), membership, 3);
        terms(&mut spec).max_rounds = Some(2);
        let (campaign, log) = (tenant.campaign(spec, &flat(&[0.0])).await, Log::default());
        let admin = campaign.admin();
        admin.pause(campaign.id).await.unwrap();
        for site in (0..6).filter(|_| membership == Membership::Listed) {
            admin.admit_identity(campaign.id, tenant.keys(site).identity(), None).await.unwrap();
        }
        assert_eq!(admin.activity(campaign.id).await.unwrap().privacy.unwrap().epsilon, 0.0);
        let clients = try_join_all((0..6).map(|site| campaign.site(site, &log).run(Shift::of(0))));
        tokio::join!(clients, campaign.resume_with(6)).0.unwrap();

        let (ended, activity) = (
            admin.campaign(campaign.id).await.unwrap(),
            admin.activity(campaign.id).await.unwrap(),
        );
        assert_eq!(
            (ended.state, ended.progress.completion),
            (CampaignState::Completed, Some(Completion::Attempts))
        );
        assert!((3..=4).contains(&ended.model_version.unwrap()), "{ended:?}");
        assert!((0..6).all(|site| log.count(&format!("site-{site}: Round")) <= 2 * 5), "{log:?}");
        assert_eq!(log.count("gives each client ε = 2 "), 6);
        assert!(activity.warnings[0].contains("too few sites have attempts left"));
        let spent = activity.privacy.unwrap();
        assert!(spent.attempts == 2 && (1.999..=2.0).contains(&spent.epsilon), "{spent:?}");
        assert_eq!(
            admin.resume(campaign.id, None).await.unwrap_err().code(),
            Some(Code::WrongState)
        );
        campaign.participant(0).final_model().await.unwrap();
    }
}

async fn a_trainer_must_suit_the_unit_and_the_model(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    let start = async |name: &str, unit, model: &Model| {
        let mut spec = private(3, 1, unit, 1.0);
        spec.name = name.into();
        tenant.campaign(spec, model).await.participant(0)
    };
    let normalised = Model::from_iter([("norm.running_var", Tensor::new(&[1], &[1f32]).unwrap())]);
    for (result, cause) in [
        (start("a", Unit::Record, &flat(&[0.0])).await.run(Shift::of(0)).await, "one by one"),
        (
            start("b", Unit::Client, &flat(&[0.0])).await.run_records(Records(Vec::new())).await,
            "record by record",
        ),
        (
            start("c", Unit::Record, &normalised).await.run_records(Records(Vec::new())).await,
            "BatchNorm",
        ),
    ] {
        assert!(
            matches!(&result, Err(Error::Unfit(it)) if it.to_string().contains(cause)),
            "{result:?}"
        );
    }
    assert!(!tenant.key_path(0).with_added_extension("attempts").exists(), "nothing is reserved");
}

async fn a_client_with_a_fixed_time_sends_only_then(deployment: &Deployment) {
    let (campaign, log) = (
        deployment.campaign(private(3, 1, Unit::Client, 1.0), &flat(&[0.0])).await,
        Log::default(),
    );
    let slow = || {
        scripted(1, |_, _| {
            std::thread::sleep(Duration::from_millis(20));
            Metrics::new()
        })
    };
    let began = Instant::now();
    let times = [1, 1, 1500].map(Duration::from_millis);
    try_join_all((0..3).map(|site| campaign.site(site, &log).round_time(times[site]).run(slow())))
        .await
        .unwrap();
    assert!(began.elapsed() >= times[2]);
    assert!(
        log.count("site-0: This round took") + log.count("site-1: This round took") == 2,
        "{log:?}"
    );
}
