//! Services that are told to stop, whose clocks are off, or that run for long.

use std::time::{Duration, SystemTime};

use keyfold_sdk::{Phase, RoundStatus};
use tokio::sync::oneshot;

use crate::harness::{
    self, Deployment, Http, Kind, Puppet, Shift, assert_near, eventually, flat, spec, succeed,
};

on_both! {
    sigterm_ends_long_polls_and_lets_an_upload_finish,
    a_client_that_restarts_joins_the_next_round_with_its_key_file_alone,
    memory_and_disk_stay_flat_over_many_large_rounds,
}

async fn sigterm_ends_long_polls_and_lets_an_upload_finish(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets[1..], 1).await;
    let (_, mut upload) = puppets[0].prepare().await;
    let (rest, (finish, finished)) = (upload.split_off(100), oneshot::channel());
    let parts =
        futures_util::stream::unfold(
            (Some(upload), Some(finished), rest),
            async |state| match state {
                (Some(first), finished, rest) => Some((first, (None, finished, rest))),
                (None, finished, rest) => {
                    finished?.await.ok().map(|()| (rest, (None, None, vec![])))
                }
            },
        );
    let body = reqwest::Body::wrap_stream(futures_util::StreamExt::map(parts, std::io::Result::Ok));

    let stop = async {
        // Time for both requests to be under way.
        tokio::time::sleep(Duration::from_secs(2)).await;
        let url = deployment.with_process("round-coordinator", |process| {
            process.signal("TERM");
            process.url.clone()
        });
        let probe = || Http::new(&url).request(reqwest::Method::GET, "/readyz").send();
        eventually(async || probe().await.err()).await;
        finish.send(()).unwrap();
    };
    let (sent, polled, ()) =
        tokio::join!(puppets[0].send(Phase::Upload, body), puppets[1].poll(60_000), stop);
    sent.ok();
    assert_eq!(polled.json()["task"], "wait");

    let others: &[_] =
        if deployment.kind == Kind::Embedded { &[] } else { &["key-registry", "aggregator"] };
    others
        .iter()
        .for_each(|service| deployment.with_process(service, |process| process.signal("TERM")));
    for service in others.iter().chain(&["round-coordinator"]) {
        assert!(
            deployment.with_process(service, |process| process.child.wait().unwrap().success())
        );
    }
    if deployment.kind == Kind::Separate {
        deployment.restart(&[]);
        Puppet::play(&mut puppets, 3).await;
        assert_eq!(campaign.ended(1).await.cohort.len(), 3);
    }
}

async fn a_client_that_restarts_joins_the_next_round_with_its_key_file_alone(
    deployment: &Deployment,
) {
    let campaign = deployment.campaign(spec(4, 2), &flat(&[0.0; 4])).await;
    let restarts = async {
        tokio::select! {
            biased;
            () = deployment.gateway.hold(Phase::RollCall) => {}
            result = campaign.participant(3).run(Shift::of(3)) => panic!("{result:?}"),
        }
        deployment.gateway.release();
        campaign.uninvited(3).run(Shift::of(3)).await.unwrap();
    };
    tokio::join!(restarts, campaign.train((0..3).map(Shift::of)));
    let last = campaign.admin().rounds(campaign.id).await.unwrap().pop().unwrap();
    assert_eq!(
        (last.participation.sealed, campaign.admin().clients().await.unwrap().len()),
        (4, 4)
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs faketime, which scripts/test installs"]
async fn clients_whose_clocks_are_ten_minutes_off_take_part() {
    harness::run(Kind::Embedded, async |deployment| {
        let library = succeed(deployment.folder(), "faketime -m now printenv LD_PRELOAD");
        for (offset, seconds) in [("+10m", 600.0), ("-10m", -600.0)] {
            deployment.restart(&[
                ("LD_PRELOAD", &library),
                ("FAKETIME", offset),
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
                ("KEYFOLD_TOKEN_LIFETIME", "1min"),
            ]);
            let campaign =
                deployment.tenant(offset).await.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
            campaign.train((0..3).map(Shift::of)).await;
            assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
            let ours = keyfold_api::Time::from(SystemTime::now());
            let ahead = (campaign.ended(1).await.round.opened_at - ours).as_seconds_f64();
            assert!((ahead - seconds).abs() < 200.0, "the server's clock is {ahead} s ahead");
        }
    })
    .await;
}

async fn memory_and_disk_stay_flat_over_many_large_rounds(deployment: &Deployment) {
    const MODEL_BYTES: u64 = 2_000_000;
    let campaign =
        deployment.campaign(spec(3, 10), &flat(&vec![0.0; MODEL_BYTES as usize / 4])).await;
    campaign.admin().keep_models(campaign.id, Some(2)).await.unwrap();
    let peaks = async || {
        campaign.train((0..3).map(Shift::of)).await;
        eventually(async || (deployment.blobs().len() == 2).then_some(())).await;
        let peak = |service| deployment.with_process(service, |process| process.memory("VmHWM"));
        ["round-coordinator", "aggregator"].map(peak)
    };
    let early = peaks().await;
    campaign.admin().resume(campaign.id, Some(40)).await.unwrap();
    // Keeping as little as one model from each round would add forty.
    for (early, late) in early.into_iter().zip(peaks().await) {
        assert!(late < early + 20 * MODEL_BYTES, "from {early} to {late} bytes");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_that_loses_the_uploads_in_memory_voids_only_their_round() {
    harness::run(Kind::Embedded, async |deployment| {
        let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
        let mut puppets: [_; 3] = campaign.puppets().await;
        Puppet::play(&mut puppets, 3).await;
        // With a pipe in the model's place, the aggregator hangs when it comes to read that.
        let [model] = &deployment.blobs()[..] else { panic!("only the model is on the disk") };
        let aside = deployment.folder().join("aside");
        std::fs::rename(model, &aside).unwrap();
        succeed(deployment.folder(), &format!("mkfifo {}", model.display()));
        Puppet::play(&mut puppets, 1).await;
        let status = async || campaign.admin().round(campaign.id, 1).await.unwrap().round.status;
        eventually(async || (status().await == RoundStatus::Aggregating).then_some(())).await;

        deployment.stop();
        std::fs::rename(&aside, model).unwrap();
        deployment.restart(&[]);
        let void = campaign.ended(1).await.round.void.unwrap();
        assert_eq!(void.detail, "a restart lost the round's uploads");
        campaign.train((0..3).map(Shift::of)).await;
        assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
    })
    .await;
}
