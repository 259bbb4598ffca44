//! Clients that die without a word, restart, or run twice.

use std::collections::BTreeSet;

use keyfold_sdk::{Code, Metrics, Phase, VoidReason};
use tokio::sync::oneshot;

use crate::harness::{Deployment, Puppet, Shift, assert_near, flat, scripted, spec};

on_both! {
    a_deadline_fires_although_no_request_arrives,
    a_client_without_heartbeats_is_not_waited_for,
    too_many_silent_key_holders_void_the_round_and_the_next_one_is_fresh,
    a_second_process_with_the_same_key_takes_over_and_the_first_is_told,
}

/// Long enough for the clients that are alive, on a busy machine.
const DEADLINE_MS: u64 = 3000;

async fn a_deadline_fires_although_no_request_arrives(deployment: &Deployment) {
    let mut spec = spec(7, 1);
    let timeouts = &mut spec.timeouts;
    (timeouts.upload_ms, timeouts.roll_call_ms, timeouts.seal_ms) =
        (DEADLINE_MS, DEADLINE_MS, DEADLINE_MS);
    let campaign = deployment.campaign(spec, &flat(&[0.0; 7])).await;
    let mut puppets: [_; 7] = campaign.puppets().await;
    // One more falls silent before each phase. Each call is a long poll that only a timer can end.
    for alive in [6, 5, 4, 4] {
        Puppet::play(&mut puppets[..alive], 1).await;
    }

    let cohort = BTreeSet::from_iter(campaign.ended(1).await.cohort);
    assert_eq!(cohort, puppets[..4].iter().map(|puppet| puppet.id).collect());
    assert_near(&campaign.values(1).await, &[0.25, 0.25, 0.25, 0.25, 0.0, 0.0, 0.0]);
}

async fn a_client_without_heartbeats_is_not_waited_for(deployment: &Deployment) {
    let mut spec = spec(4, 1);
    spec.timeouts.presence_ms = DEADLINE_MS;
    let campaign = deployment.campaign(spec, &flat(&[0.0; 4])).await;
    campaign.admin().pause(campaign.id).await.unwrap();
    let dies = async {
        campaign.await_online(3).await;
        campaign.puppet(3, 1).await;
        campaign.resume_with(4).await;
    };
    tokio::join!(campaign.train((0..3).map(Shift::of)), dies);

    assert_eq!(campaign.ended(1).await.round.participation.roster, 4);
    assert_near(&campaign.values(1).await, &[1.0 / 3.0, 1.0 / 3.0, 1.0 / 3.0, 0.0]);
}

async fn too_many_silent_key_holders_void_the_round_and_the_next_one_is_fresh(
    deployment: &Deployment,
) {
    let mut spec = spec(4, 1);
    spec.timeouts.response_ms = DEADLINE_MS;
    let campaign = deployment.campaign(spec, &flat(&[0.0; 4])).await;
    let mut puppets: [_; 4] = campaign.puppets().await;
    Puppet::play(&mut puppets, 3).await;
    let (_, late) = puppets[3].prepare().await;
    Puppet::play(&mut puppets[..2], 1).await;

    assert_eq!(campaign.ended(1).await.round.void.unwrap().reason, VoidReason::TooFewKeyHolders);
    puppets[3].send(Phase::Response, late).await.is_problem(409, "phase_closed", "round 1");

    campaign.await_phase(2).await;
    Puppet::play(&mut puppets, 3).await;
    Puppet::play(&mut puppets[..3], 1).await;
    assert_eq!(campaign.ended(2).await.cohort.len(), 4);
    assert_near(&campaign.values(1).await, &[0.25; 4]);
}

async fn a_second_process_with_the_same_key_takes_over_and_the_first_is_told(
    deployment: &Deployment,
) {
    let campaign = deployment.campaign(spec(4, 2), &flat(&[0.0; 4])).await;
    let ((training, is_training), (release, released)) =
        (oneshot::channel(), std::sync::mpsc::channel::<()>());
    let mut training = Some(training);
    let stuck = scripted(1, move |model, _| {
        training.take().unwrap().send(()).unwrap();
        released.recv().unwrap();
        model.values_mut::<f32>("w").unwrap()[3] += 5.0;
        Metrics::new()
    });
    let second = async {
        is_training.await.unwrap();
        campaign.uninvited(3).run(Shift::of(3)).await.unwrap();
    };
    let wake_first = async {
        campaign.ended(1).await;
        release.send(()).unwrap();
    };
    let mut last = campaign.puppet(2, 1).await;
    let first = async {
        let replaced = campaign.participant(3).run(stuck).await.unwrap_err();
        assert!(
            replaced.code() == Some(Code::SessionReplaced)
                && replaced.to_string().contains("key file"),
            "{replaced}"
        );
    };
    // The puppet holds the second round open until the first process has been told.
    let rounds = async {
        tokio::join!(first, Puppet::play(std::slice::from_mut(&mut last), 4));
        Puppet::play(std::slice::from_mut(&mut last), 3).await;
    };
    tokio::join!(rounds, second, wake_first, campaign.train((0..2).map(Shift::of)));

    let both = 1.0 / 3.0 + 0.25;
    assert_near(&campaign.values(2).await, &[both, both, both, 0.25]);
    assert_eq!(campaign.admin().clients().await.unwrap().len(), 4);
}
