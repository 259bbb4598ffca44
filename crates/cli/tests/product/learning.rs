//! Server optimisers, early stops, resuming and going back.

use keyfold_sdk::{CampaignState, Code, Completion, EarlyStop, Goal, Metrics, OptimiserName};
use serde_json::json;

use crate::harness::{Deployment, Puppet, Running, Shift, assert_near, flat, scripted, spec};

on_both! {
    an_optimisers_state_outlives_a_restart_and_goes_back_with_its_model,
    a_campaign_completes_at_its_target_and_after_resuming_on_a_plateau,
    going_back_waits_for_the_round_and_a_stopped_campaign_resumes,
}

async fn an_optimisers_state_outlives_a_restart_and_goes_back_with_its_model(
    deployment: &Deployment,
) {
    let mut spec = spec(3, 2);
    (spec.optimiser.name, spec.optimiser.beta1) = (OptimiserName::FedAvgM, 0.5);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    let train = || campaign.train([Shift::of(0); 3]);
    train().await;
    deployment.restart(&[]);
    deployment.gateway.lose_first_replies();
    campaign.admin().resume(campaign.id, Some(1)).await.unwrap();
    train().await;

    let copy = campaign.admin().revert_model(campaign.id, 1).await.unwrap();
    assert_eq!((copy.version, copy.copy_of, copy.round), (4, Some(1), None));
    campaign.admin().resume(campaign.id, Some(1)).await.unwrap();
    train().await;

    // The momentum is 1, 1.5 and 1.75, and after going back 1.5 again.
    for (version, expected) in (0..).zip([0.0, 1.0, 2.5, 4.25, 1.0, 2.5]) {
        assert_near(&campaign.values(version).await, &[expected]);
    }
    assert_eq!(campaign.admin().campaign(campaign.id).await.unwrap().model_version, Some(5));
}

async fn a_campaign_completes_at_its_target_and_after_resuming_on_a_plateau(
    deployment: &Deployment,
) {
    async fn train(campaign: &Running) -> (Option<u64>, Option<Completion>, Option<u64>) {
        let losses = [3.0, 2.0, 0.5, 4.0, 1.5, 1.75, 1.5];
        let trainer = |_| {
            scripted(1, move |_, round| {
                Metrics::from([("loss".into(), losses[round.model_version as usize])])
            })
        };
        campaign.train((0..3).map(trainer)).await;
        let ended = campaign.admin().campaign(campaign.id).await.unwrap();
        assert_eq!(ended.state, CampaignState::Completed);
        (
            ended.model_version,
            ended.progress.completion,
            ended.progress.best.map(|best| best.model_version),
        )
    }
    let (mut spec, mut stop) = (spec(3, 50), EarlyStop::new("loss", Goal::Minimise));
    (stop.target, stop.patience) = (Some(1.0), Some(2));
    (spec.metrics, spec.early_stop) = (vec!["loss".into()], Some(stop));
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    assert_eq!(train(&campaign).await, (Some(3), Some(Completion::Target), Some(3)));

    campaign.admin().resume(campaign.id, None).await.unwrap();
    assert_eq!(train(&campaign).await, (Some(7), Some(Completion::Plateau), Some(5)));

    // A late repeat of that request does not start the campaign once more.
    let path = format!("/v1/campaigns/{}/resume", campaign.id);
    assert_eq!(
        campaign.tenant.http().await.post(&path, json!({"model_version": 3})).await.json()["state"],
        "completed"
    );
}

async fn going_back_waits_for_the_round_and_a_stopped_campaign_resumes(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 9), &flat(&[0.0; 3])).await;
    let (admin, id) = (campaign.admin(), campaign.id);
    let refusal = async |version| admin.revert_model(id, version).await.unwrap_err().code();
    assert_eq!(refusal(0).await, Some(Code::WrongState));

    assert_eq!(admin.resume(id, Some(1)).await.unwrap_err().code(), Some(Code::WrongState));

    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets, 5).await;
    admin.pause(id).await.unwrap();
    assert_eq!(refusal(0).await, Some(Code::WrongState));
    admin.stop(id).await.unwrap();
    assert_eq!(refusal(7).await, Some(Code::NotFound));
    let taken = campaign
        .tenant
        .http()
        .await
        .put(&format!("/v1/campaigns/{id}/models/1"), r#"{"copy_of": 0}"#)
        .await;
    taken.is_problem(409, "wrong_state", "already another model");

    admin.revert_model(id, 0).await.unwrap();
    admin.resume(id, Some(1)).await.unwrap();
    campaign.train((0..3).map(|slot| Shift { by: 6.0, ..Shift::of(slot) })).await;
    assert_near(&campaign.values(3).await, &[2.0; 3]);
    assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
}
