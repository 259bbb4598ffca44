//! Campaigns from draft to end, and through restarts of the services.

use keyfold_api::Task;
use keyfold_sdk::{CampaignSpec, CampaignState, Code, Metrics, RoundStatus, VoidReason, Wait};
use tokio::sync::mpsc;

use crate::harness::{Deployment, Kind, Puppet, assert_near, eventually, flat, scripted, spec};

on_both! {
    a_campaign_says_what_it_waits_for_and_refuses_steps_out_of_order,
    a_pause_lets_the_round_finish_and_opens_no_other,
    a_stop_voids_the_round_and_sends_the_clients_home,
    a_campaign_outlives_the_death_of_every_service_in_mid_round,
    a_damaged_model_is_never_handed_out_as_good,
}

async fn a_campaign_says_what_it_waits_for_and_refuses_steps_out_of_order(deployment: &Deployment) {
    let admin = deployment.tenant("tenant").await.admin;
    let id = admin.create_campaign(&spec(3, 1)).await.unwrap().id;
    let waiting_for = async || admin.activity(id).await.unwrap().waiting_for;
    assert_eq!(waiting_for().await, Some(Wait::InitialModel));
    assert!(admin.start(id).await.unwrap_err().to_string().contains("no model yet"));

    admin.upload_model(id, &flat(&[1.0])).await.unwrap();
    assert_eq!(admin.upload_model(id, &flat(&[1.0])).await.unwrap().version, 0);
    assert_eq!(
        admin.upload_model(id, &flat(&[2.0])).await.unwrap_err().code(),
        Some(Code::WrongState)
    );
    assert_eq!(
        (admin.download_model(id, 0).await.unwrap(), deployment.blobs().len()),
        (flat(&[1.0]), 1)
    );
    assert_eq!(waiting_for().await, Some(Wait::Start));
    assert_eq!(admin.pause(id).await.unwrap_err().code(), Some(Code::WrongState));

    for _ in 0..2 {
        assert_eq!(admin.start(id).await.unwrap().state, CampaignState::Running);
    }
    eventually(async || (waiting_for().await == Some(Wait::Clients)).then_some(())).await;
    for _ in 0..2 {
        assert_eq!(admin.stop(id).await.unwrap().state, CampaignState::Stopped);
    }
    assert_eq!(admin.start(id).await.unwrap_err().code(), Some(Code::WrongState));
    assert_eq!(waiting_for().await, None);

    let empty = admin.create_campaign(&CampaignSpec::new("empty")).await.unwrap().id;
    admin.stop(empty).await.unwrap();
    assert_eq!(
        admin.upload_model(empty, &flat(&[1.0])).await.unwrap_err().code(),
        Some(Code::WrongState)
    );
    assert_eq!(deployment.blobs().len(), 1);
}

async fn a_pause_lets_the_round_finish_and_opens_no_other(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 2), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets, 1).await;
    campaign.admin().pause(campaign.id).await.unwrap();
    Puppet::play(&mut puppets, 3).await;

    assert_eq!(campaign.ended(1).await.round.status, RoundStatus::Published);
    assert!(
        tokio::time::timeout(std::time::Duration::from_millis(1500), puppets[0].task())
            .await
            .is_err()
    );
    assert_eq!(
        campaign.admin().activity(campaign.id).await.unwrap().waiting_for,
        Some(Wait::Start)
    );

    campaign.admin().start(campaign.id).await.unwrap();
    Puppet::play(&mut puppets, 4).await;
    assert!(matches!(
        puppets[0].task().await,
        Task::CampaignOver { state: CampaignState::Completed }
    ));
    assert_near(&campaign.values(2).await, &[2.0 / 3.0; 3]);
}

async fn a_stop_voids_the_round_and_sends_the_clients_home(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets, 3).await;
    Puppet::play(&mut puppets[1..], 1).await;
    let (phase, last) = puppets[0].prepare().await;
    campaign.admin().stop(campaign.id).await.unwrap();

    puppets[0].send(phase, last).await.is_problem(409, "phase_closed", "round 1");
    assert!(matches!(
        puppets[1].task().await,
        Task::CampaignOver { state: CampaignState::Stopped }
    ));
    assert_eq!(campaign.ended(1).await.round.void.unwrap().reason, VoidReason::Stopped);
    eventually(async || (deployment.blobs().len() == 1).then_some(())).await;
    assert_eq!(campaign.admin().campaign(campaign.id).await.unwrap().model_version, Some(0));
}

async fn a_campaign_outlives_the_death_of_every_service_in_mid_round(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 3), &flat(&[0.0; 3])).await;
    let ((reached, mut has_reached), (resume, resumed)) =
        (mpsc::unbounded_channel(), std::sync::mpsc::channel::<()>());
    let mut pause = Some((reached, resumed));
    let trainer = |slot: usize| {
        let pause = pause.take();
        scripted(1, move |model, round| {
            if let Some((reached, resumed)) = pause.as_ref().filter(|_| round.number == 2) {
                reached.send(()).unwrap();
                resumed.recv().unwrap();
            }
            model.values_mut::<f32>("w").unwrap()[slot] += 1.0;
            Metrics::new()
        })
    };
    let kill = async {
        has_reached.recv().await.unwrap();
        deployment.restart(&[]);
        resume.send(()).unwrap();
    };
    tokio::join!(campaign.train((0..3).map(trainer)), kill);

    assert_near(&campaign.values(3).await, &[1.0; 3]);
    // Redis keeps the open round, and one process's memory does not.
    let lost = (deployment.kind == Kind::Embedded).then_some(VoidReason::Interrupted);
    assert_eq!(campaign.ended(2).await.round.void.map(|void| void.reason), lost);
}

async fn a_damaged_model_is_never_handed_out_as_good(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let [blob] = &deployment.blobs()[..] else { panic!("there is one model") };
    let intact = std::fs::read(blob).unwrap();
    flat(&[0.0, 0.0, 9.0]).save(blob).unwrap();

    let out = deployment.folder().join("out.safetensors");
    let server = deployment.server().patience(std::time::Duration::from_secs(1));
    let admin = keyfold_sdk::Admin::new(server, campaign.tenant.credential.clone());
    let download = admin.download_model_file(campaign.id, 0, &out, drop).await;
    assert!(download.unwrap_err().to_string().contains("log has the cause") && !out.exists());
    let mut puppets: [_; 3] = campaign.puppets().await;
    assert_eq!(campaign.ended(1).await.round.void.unwrap().reason, VoidReason::Interrupted);

    std::fs::write(blob, intact).unwrap();
    Puppet::play(&mut puppets, 4).await;
    assert!(matches!(puppets[0].task().await, Task::CampaignOver { .. }));
    assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
}
