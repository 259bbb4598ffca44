//! The tasks that come with the reply to a message, and what a client does without them.

use keyfold_api::{TASKS_TYPE, Task};
use keyfold_sdk::Phase;

use crate::harness::{Deployment, Log, Puppet, Reply, Shift, Tasks, assert_near, flat, spec};

on_both! {
    a_member_makes_one_request_for_each_message_and_no_other,
    a_client_polls_if_the_replies_bring_no_tasks_or_break_off,
    a_response_that_is_not_needed_still_brings_the_next_round_with_its_model,
    a_client_that_is_revoked_or_expelled_in_a_round_is_refused_at_once,
}

async fn a_member_makes_one_request_for_each_message_and_no_other(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 8), &flat(&[0.0; 3])).await;
    campaign.train((0..3).map(Shift::of)).await;
    assert_near(&campaign.values(8).await, &[8.0 / 3.0; 3]);
    let requests = ["/messages/", "/model?", "/task?round"].map(|it| deployment.gateway.count(it));
    // Only the first round's model follows a poll.
    assert_eq!(requests, [8 * 3 * 4, 3, 0]);
}

async fn a_client_polls_if_the_replies_bring_no_tasks_or_break_off(deployment: &Deployment) {
    // The cuts are before any task, within one, and within the model.
    let faults = [Tasks::NotAskedFor, Tasks::CutAt(0), Tasks::CutAt(20), Tasks::CutAt(20_000)];
    for (number, fault) in faults.into_iter().enumerate() {
        deployment.gateway.spoil_tasks(fault);
        let tenant = deployment.tenant(&format!("tenant {number}")).await;
        let campaign = tenant.campaign(spec(4, 3), &flat(&[0.0; 10_000])).await;
        let (log, downloads) = (Log::default(), deployment.gateway.count("/model?"));
        let sites = (0..4).map(|slot| campaign.site(slot, &log).run(Shift::of(slot)));
        futures_util::future::try_join_all(sites).await.unwrap();

        assert_near(&campaign.values(3).await[..4], &[0.75; 4]);
        assert_eq!(campaign.admin().rounds(campaign.id).await.unwrap().len(), 3);
        assert_eq!(deployment.gateway.count("/model?") - downloads, 3 * 4, "{log:?}");
    }
}

async fn send(puppet: &Puppet, phase: Phase, message: Vec<u8>, version: u32) -> Reply {
    let path = format!("{}&tasks={version}", puppet.path(&format!("messages/{phase}")));
    puppet.http.put(&path, message).await
}

async fn a_response_that_is_not_needed_still_brings_the_next_round_with_its_model(
    deployment: &Deployment,
) {
    let campaign = deployment.campaign(spec(4, 2), &flat(&[0.0; 4])).await;
    let mut puppets: [_; 4] = campaign.puppets().await;
    Puppet::play(&mut puppets, 3).await;
    let (phase, response) = puppets[0].prepare().await;
    Puppet::play(&mut puppets[1..], 1).await;
    campaign.await_phase(2).await;

    let late = &mut puppets[0];
    send(late, phase, response.clone(), 2).await.is_problem(409, "phase_closed", "round 1");
    let reply = send(late, phase, response, 1).await;
    assert_eq!((reply.status, &*reply.content_type), (200, TASKS_TYPE));
    let mut pieces = reply.body.splitn(3, |&byte| byte == b'\n');
    let mut task = || serde_json::from_slice(pieces.next().unwrap()).unwrap();
    assert!(matches!(task(), Task::RoundOver { round: 1, void: None }));
    assert!(matches!(task(), Task::Train { round: 2, has_quorum: false, .. }));
    late.round = 2;
    assert_eq!(pieces.next().unwrap(), late.http.get(&late.path("model")).await.ok());
}

async fn a_client_that_is_revoked_or_expelled_in_a_round_is_refused_at_once(
    deployment: &Deployment,
) {
    let mut spec = spec(3, 1);
    spec.membership = keyfold_sdk::Membership::Listed;
    let campaign = deployment.campaign(spec, &flat(&[0.0; 3])).await;
    let (admin, mut puppets) = (campaign.admin(), Vec::new());
    for slot in 0..3 {
        let puppet = campaign.enrolled_puppet(slot, 1).await;
        admin.admit(campaign.id, puppet.id).await.unwrap();
        puppet.heartbeat(1).await.ok();
        puppets.push(puppet);
    }
    let mut uploads = Vec::new();
    for puppet in &mut puppets {
        uploads.push(puppet.prepare().await.1);
    }
    // Each change comes just after a request that passed, whose checks the service remembers.
    let upload = async |slot: usize| puppets[slot].send(Phase::Upload, uploads[slot].clone()).await;
    upload(0).await.ok();
    admin.revoke_client(puppets[0].id).await.unwrap();
    upload(0).await.is_problem(401, "unauthenticated", "revoked");
    upload(1).await.ok();
    admin.expel(campaign.id, puppets[1].id).await.unwrap();
    upload(1).await.is_problem(404, "not_found", "expelled");
    puppets[2].http.get(&puppets[2].path("model")).await.ok();
    admin.stop(campaign.id).await.unwrap();
    upload(2).await.is_problem(409, "phase_closed", "not open");
}
