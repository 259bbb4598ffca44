//! `keyfold serve`, killed while it holds rounds' blobs and its reads of the catalog in memory.

use std::collections::BTreeMap;
use std::time::Duration;

use keyfold_sdk::Phase;
use tokio::time::{sleep, timeout};

use super::{History, PATIENCE, count};
use crate::harness::{Deployment, Kind, Shift, flat, spec};

const PHASES: [Phase; 4] = [Phase::Upload, Phase::RollCall, Phase::Seal, Phase::Response];

#[tokio::test(flavor = "multi_thread")]
async fn no_kill_of_serve_loses_a_model_or_makes_a_wrong_one() {
    let (kills, clients) = (count("FAULTS", 5), 4);
    let deployment = Deployment::start(Kind::Embedded).await;
    let campaign = deployment.campaign(spec(clients as u32, u32::MAX), &flat(&[0.0; 100])).await;
    let mut history = History { campaign: &campaign, clients, seen: BTreeMap::new() };
    let kill = async {
        for number in 0..kills {
            // Every fifth kill comes just after the responses, as the round is summed or published.
            deployment.gateway.hold(PHASES[(number % 5).min(3)]).await;
            if number % 5 == 4 {
                deployment.gateway.release();
                sleep(Duration::from_millis(number as u64 % 23)).await;
            }
            tokio::task::block_in_place(|| deployment.restart(&[]));
            deployment.gateway.release();
            timeout(PATIENCE, history.await_progress()).await.expect("the campaign is stuck");
        }
        campaign.admin().stop(campaign.id).await.unwrap();
    };
    tokio::join!(kill, campaign.train((0..clients).map(Shift::of)));

    println!("kills of serve: {kills}\nrounds: {:?}", history.check().await);
    deployment.check_logs();
}
