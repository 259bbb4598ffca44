//! What a tenant may store, and how it gets rid of it.

use futures_util::future::join_all;
use keyfold_protocol::{ClientKeys, system_rng};
use keyfold_sdk::{CampaignSpec, Code, EarlyStop, Goal, Metrics, OptimiserName, Wait};
use keyfold_store::Live;
use reqwest::Method;
use serde_json::json;

use crate::harness::{
    Deployment, Kind, Puppet, Reply, Shift, assert_near, eventually, flat, scripted, spec,
};

on_both! {
    rival_requests_cannot_pass_a_quota_of_campaigns_or_clients,
    a_model_or_a_round_waits_for_room_in_the_quota_of_bytes,
    retention_keeps_the_latest_the_best_and_the_blobs_of_a_copy,
    deleting_a_campaign_or_a_tenant_removes_its_blobs_and_nobody_elses,
}

fn set_quotas(deployment: &Deployment, flags: &str) {
    let line = format!("tenant set-quotas tenant {flags}");
    deployment.run(&deployment.operator_credential(), &line).text();
}

async fn await_blobs(deployment: &Deployment, count: usize) {
    eventually(async || (deployment.blobs().len() == count).then_some(())).await;
}

async fn rival_requests_cannot_pass_a_quota_of_campaigns_or_clients(deployment: &Deployment) {
    let (tenant, http) = (deployment.tenant("tenant").await, deployment.http());
    let admin = &tenant.admin;
    set_quotas(deployment, "--campaigns 2 --clients 3");

    let create = async |n: u32| admin.create_campaign(&CampaignSpec::new(n.to_string())).await;
    let refusals =
        Vec::from_iter(join_all((0..8).map(create)).await.into_iter().filter_map(Result::err));
    assert!(
        refusals.len() == 6 && refusals.iter().all(|it| it.code() == Some(Code::QuotaExceeded))
    );
    let enrol =
        async |invitation| http.enrol(&ClientKeys::generate(&mut system_rng()), invitation).await;
    let other =
        admin.create_invitation(9, std::time::Duration::from_secs(60)).await.unwrap().secret;
    let invitations = [tenant.invitation.expose(), other.expose()].repeat(4);
    for reply in
        join_all(invitations.into_iter().map(enrol)).await.iter().filter(|it| it.status != 200)
    {
        reply.is_problem(403, "quota_exceeded", "quota is 3 clients");
    }
    let report = deployment.run(tenant.credential.expose(), "tenant inspect --json").json();
    assert_eq!(report["usage"], json!({"campaigns": 2, "clients": 3, "stored_bytes": 0}));
    assert_eq!(admin.invitations().await.unwrap().iter().map(|it| it.used).sum::<u32>(), 3);

    admin.delete_campaign(admin.campaigns().await.unwrap()[0].id).await.unwrap();
    admin.revoke_client(admin.clients().await.unwrap()[0].id).await.unwrap();
    create(9).await.unwrap();
    enrol(other.expose()).await.ok();
}

async fn a_model_or_a_round_waits_for_room_in_the_quota_of_bytes(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    let admin = &tenant.admin;
    set_quotas(deployment, "--stored-bytes 5kB");
    let campaign = tenant.campaign(spec(3, 1), &flat(&[0.0; 1000])).await;
    let second = admin.create_campaign(&CampaignSpec::new("second")).await.unwrap().id;
    let refusal = admin.upload_model(second, &flat(&[0.0; 1000])).await.unwrap_err();
    assert_eq!((refusal.code(), deployment.blobs().len()), (Some(Code::QuotaExceeded), 1));
    admin.upload_model(campaign.id, &flat(&[0.0; 1000])).await.unwrap();

    let raise = async {
        let waiting = async || admin.activity(campaign.id).await.unwrap().waiting_for;
        eventually(async || (waiting().await == Some(Wait::Quota)).then_some(())).await;
        assert!(admin.rounds(campaign.id).await.unwrap().is_empty());
        set_quotas(deployment, "--stored-bytes 100kB");
    };
    tokio::join!(campaign.train((0..3).map(Shift::of)), raise);
    await_blobs(deployment, 2).await;
    // Encryption's salt and tag do not count.
    let size = |blob: &std::path::PathBuf| blob.metadata().unwrap().len() - 48;
    let on_disk = deployment.blobs().iter().map(size).sum::<u64>();
    eventually(async || {
        (admin.usage(tenant.id).await.unwrap().stored_bytes == on_disk).then_some(())
    })
    .await;
}

async fn retention_keeps_the_latest_the_best_and_the_blobs_of_a_copy(deployment: &Deployment) {
    let (mut spec, mut stop) = (spec(3, 6), EarlyStop::new("loss", Goal::Minimise));
    stop.patience = Some(99);
    (spec.metrics, spec.early_stop) = (vec!["loss".into()], Some(stop));
    (spec.optimiser.name, spec.optimiser.beta1) = (OptimiserName::FedAvgM, 0.0);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    let (admin, id) = (campaign.admin(), campaign.id);
    let train = || {
        campaign.train((0..3).map(|_| {
            scripted(1, |model, round| {
                model.values_mut::<f32>("w").unwrap()[0] += 1.0;
                Metrics::from([("loss".into(), round.number.abs_diff(2) as f64)])
            })
        }))
    };
    let await_kept = async |versions: &[u64], blobs| {
        let kept =
            async || Vec::from_iter(admin.models(id).await.unwrap().iter().map(|it| it.version));
        eventually(async || (kept().await == versions).then_some(())).await;
        await_blobs(deployment, blobs).await;
    };
    assert_eq!(
        admin.keep_models(id, Some(0)).await.unwrap_err().code(),
        Some(Code::InvalidRequest)
    );
    deployment.run(campaign.tenant.credential.expose(), "model keep campaign 2").text();
    train().await;
    // Each version is a model and its optimiser's state. The best round started from version 1.
    await_kept(&[1, 2, 5, 6], 8).await;
    assert_eq!(admin.download_model(id, 4).await.unwrap_err().code(), Some(Code::NotFound));

    admin.revert_model(id, 2).await.unwrap();
    admin.keep_models(id, Some(1)).await.unwrap();
    await_kept(&[7], 2).await;
    admin.resume(id, Some(1)).await.unwrap();
    train().await;
    await_kept(&[7, 8], 4).await;
    assert_near(&campaign.values(8).await, &[3.0]);
}

async fn deleting_a_campaign_or_a_tenant_removes_its_blobs_and_nobody_elses(
    deployment: &Deployment,
) {
    deployment.keep_rounds_on_disk();
    let model = flat(&[0.0; 3]);
    let spared = deployment.tenant("spared").await.campaign(spec(3, 1), &model).await;
    let tenant = deployment.tenant("tenant").await;
    let idle = tenant.campaign(CampaignSpec::new("idle"), &model).await;
    let campaign = tenant.campaign(spec(3, 9), &model).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets, 7).await;

    let run = |line| deployment.run(tenant.credential.expose(), line);
    run("campaign delete campaign").fails_with("add --yes");
    assert!(deployment.blobs().len() > 9);
    run("campaign delete campaign --yes").text();
    await_blobs(deployment, 2).await;
    puppets[0].heartbeat(1).await.is_problem(404, "not_found", "campaign");
    if deployment.kind == Kind::Separate {
        let live = Live::connect(&Deployment::redis_url(), None).await.unwrap();
        for table in ["round", "online"] {
            assert!(live.get_all(&format!("{}:{table}", campaign.id)).await.unwrap().is_empty());
        }
    }

    // The same key would give the same id, whose folder is due to be swept once more.
    let http = tenant.http().await;
    let create = || {
        let request = http.request(Method::POST, "/v1/campaigns").header("idempotency-key", "a");
        Reply::to(request.json(&json!({"name": "again"})))
    };
    create().await.ok();
    run("campaign delete again --yes").text();
    create().await.is_problem(409, "idempotency_conflict", "deleted");

    deployment.gateway.lose_first_replies();
    deployment.run(&deployment.operator_credential(), "tenant delete tenant --yes").text();
    await_blobs(deployment, 1).await;
    assert_eq!(idle.admin().campaigns().await.unwrap_err().code(), Some(Code::Unauthenticated));
    assert_eq!(puppets[0].poll(0).await.status, 401);
    assert_eq!(spared.model(0).await, model);
}
