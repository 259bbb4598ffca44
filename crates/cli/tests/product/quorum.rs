//! Rounds that go on without their slowest clients.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use keyfold_sdk::{AbsenceReason, CampaignChange, Metrics, Phase};
use serde_json::json;
use tokio::sync::oneshot;

use crate::harness::{
    Deployment, Log, Puppet, Shift, assert_near, eventually, flat, scripted, spec,
};

on_both! {
    a_slow_site_hears_that_it_is_late_and_is_in_the_next_round,
    an_upload_that_is_arriving_when_the_grace_period_begins_counts,
    a_quorum_must_fit_the_cohort_and_the_roster,
}

async fn a_slow_site_hears_that_it_is_late_and_is_in_the_next_round(deployment: &Deployment) {
    let mut spec = spec(4, 2);
    (spec.upload_quorum, spec.timeouts.grace_ms) = (Some(3), 200);
    let (campaign, log) = (deployment.campaign(spec, &flat(&[0.0; 4])).await, Log::default());
    // In round 1 it trains until it hears, which would be for ever if it never did.
    let slow = scripted(1, |model, round| {
        while round.number == 1 && !round.is_late() {
            std::thread::sleep(Duration::from_millis(10));
        }
        model.values_mut::<f32>("w").unwrap()[3] += 1.0;
        Metrics::new()
    });
    let watch = async {
        deployment.gateway.hold(Phase::Seal).await;
        let absence = campaign.absence("site-3", AbsenceReason::Late).await;
        assert!(absence.detail.contains("the grace period of 200ms"), "{absence:?}");
        log.await_line("while it was still training").await;
        let mut patient = CampaignChange::default();
        patient.timeouts.grace_ms = Some(600_000);
        campaign.admin().update_campaign(campaign.id, &patient).await.unwrap();
        deployment.gateway.release();
    };
    let quick = campaign.train((0..3).map(Shift::of));
    let ((), (), slow) = tokio::join!(watch, quick, campaign.site(3, &log).run(slow));
    slow.unwrap();

    let (third, quarter) = (1.0 / 3.0, 0.25);
    assert_near(&campaign.values(1).await, &[third, third, third, 0.0]);
    let both = third + quarter;
    assert_near(&campaign.values(2).await, &[both, both, both, quarter]);
    assert_eq!(deployment.gateway.count("messages/upload"), 3 + 4);
}

async fn an_upload_that_is_arriving_when_the_grace_period_begins_counts(deployment: &Deployment) {
    let mut spec = spec(4, 1);
    (spec.upload_quorum, spec.timeouts.grace_ms) = (Some(3), 600_000);
    let campaign = deployment.campaign(spec, &flat(&[0.0; 4])).await;
    let [mut last, quick @ ..]: [_; 4] = campaign.puppets().await;
    let deadline =
        async || campaign.admin().activity(campaign.id).await.unwrap().phase.unwrap().deadline;
    let (phase, mut upload) = last.prepare().await;
    let (at_first, mut quick) = (deadline().await, Vec::from(quick));

    let (rest, (go_on, may_go_on)) = (upload.split_off(100), oneshot::channel());
    let rest = stream::once(async { may_go_on.await.map(|()| rest) });
    let body = reqwest::Body::wrap_stream(stream::iter([Ok(upload)]).chain(rest));
    let others = async {
        eventually(async || (deployment.gateway.count("messages/") == 1).then_some(())).await;
        Puppet::play(&mut quick, 1).await;
        eventually(async || (deadline().await < at_first).then_some(())).await;
        go_on.send(()).unwrap();
    };
    tokio::join!(last.send(phase, body), others).0.ok();
    assert_eq!(
        last.http.get(&last.path("upload-status")).await.json(),
        json!({"is_awaited": false})
    );

    quick.push(last);
    Puppet::play(&mut quick, 3).await;
    campaign.ended(1).await;
    assert_near(&campaign.values(1).await, &[0.25; 4]);
}

async fn a_quorum_must_fit_the_cohort_and_the_roster(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    flat(&[0.0]).save(deployment.folder().join("m")).unwrap();
    let run = |line: &str| deployment.run(tenant.credential.expose(), line);
    run("campaign create c --model m --upload-quorum 2").fails_with("at least min_cohort");
    run("campaign create c --model m --upload-quorum 9 --max-roster 8")
        .fails_with("--upload-quorum");
    run("campaign create c --model m --upload-quorum 5 --grace 1min").text();
    run("campaign update c --upload-quorum 6").text();
    let spec = tenant.admin.campaigns().await.unwrap().remove(0).spec;
    assert_eq!((spec.upload_quorum, spec.timeouts.grace_ms), (Some(6), 60_000));
}
