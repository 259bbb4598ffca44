//! The fault run: real processes that are killed, frozen and cut off while a campaign goes on.
//!
//! `FAULTS=216 scripts/test faults:: --nocapture` runs it at length, and prints its counts.
//! With `CLIENTS=70`, rounds are summed in shards. With `PARAMETERS=2200000`, uploads have two parts.
//! With `PROTOCOL=2`, the campaign also evaluates each version.

mod cluster;
mod embedded;
mod evaluation;

use std::collections::BTreeMap;
use std::time::Duration;

use keyfold_sdk::{Digest, Phase, RoundKind, RoundStatus};
use tokio::time::{sleep, timeout};

use self::cluster::{Cluster, Moment, SERVICES};
use crate::harness::{Running, eventually, flat, spec};

/// How long a store stays broken, or a service dead.
const OUTAGE: Duration = Duration::from_millis(700);
/// Only there to end a run that hangs.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill(&'static str),
    /// Until its lease has gone and another has published.
    Freeze,
    RedisEmpty,
    RedisOld,
    PostgresCrash,
    BlobsFailing,
    BlobsFull,
}

/// Their numbers have no common factor, so 63 faults in a row have each kind at each moment.
const FAULTS: [Fault; 9] = [
    Fault::Kill(SERVICES[1]),
    Fault::Kill(SERVICES[0]),
    Fault::RedisEmpty,
    Fault::RedisOld,
    Fault::PostgresCrash,
    Fault::Kill(SERVICES[2]),
    Fault::BlobsFailing,
    Fault::Freeze,
    Fault::BlobsFull,
];
const MOMENTS: [Moment; 7] = [
    Moment::Opening,
    Moment::Phase(Phase::Upload),
    Moment::Phase(Phase::RollCall),
    Moment::Phase(Phase::Seal),
    Moment::Phase(Phase::Response),
    Moment::Summing,
    Moment::Publishing,
];

fn count(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |it| it.parse().unwrap())
}

struct Run<'a> {
    cluster: Cluster,
    history: History<'a>,
}

/// What has been seen of a campaign's models, to check them against at the end.
struct History<'a> {
    campaign: &'a Running,
    clients: usize,
    /// Each version as it was first seen.
    seen: BTreeMap<u64, Digest>,
}

impl Run<'_> {
    async fn inject(&mut self, number: usize) -> Fault {
        let (fault, mut moment) = (FAULTS[number % FAULTS.len()], MOMENTS[number % MOMENTS.len()]);
        let cycle = number / FAULTS.len();
        if fault == Fault::Freeze {
            moment =
                [Moment::Summing, Moment::Publishing, Moment::Summing, Moment::Opening][cycle % 4];
        }
        // From one to four phases back, which is often in the same round.
        let mut snapshot = None;
        if fault == Fault::RedisOld {
            let caught = self.cluster.catch(MOMENTS[1 + cycle % 4]).await;
            snapshot = Some(self.cluster.redis.snapshot());
            self.cluster.release(caught);
            sleep(Duration::from_millis(30)).await;
        }

        let caught = self.cluster.catch(moment).await;
        let (cluster, tenant, worker) =
            (&mut self.cluster, self.history.campaign.tenant.id, caught.worker);
        match fault {
            Fault::Kill(service) => {
                let first = 2 * SERVICES.iter().position(|&name| name == service).unwrap();
                let own = worker.filter(|(replica, _)| replica / 2 == first / 2);
                let one = own.map_or(first + cycle % 2, |(replica, _)| replica);
                let victims = if cycle % 3 == 2 { vec![first, first + 1] } else { vec![one] };
                victims.iter().for_each(|&victim| cluster.replica(victim).signal("KILL"));
                if let Some((_, backend)) = own {
                    cluster.abort(backend).await;
                }
                cluster.release(caught);
                sleep(OUTAGE).await;
                victims.into_iter().for_each(|victim| cluster.revive(victim));
            }
            Fault::Freeze => {
                let (replica, backend) = worker.unwrap();
                cluster.replica(replica).signal("STOP");
                if moment == Moment::Opening {
                    // Requests to a frozen coordinator hang, so the gateway could not go on.
                    cluster.abort(backend).await;
                    cluster.release(caught);
                    sleep(Duration::from_secs(3)).await;
                } else {
                    cluster.release(caught);
                    self.history.await_progress().await;
                }
                self.cluster.replica(replica).signal("CONT");
            }
            Fault::RedisEmpty | Fault::RedisOld => {
                cluster.redis.restart(snapshot.as_deref()).await;
                cluster.release(caught);
            }
            Fault::PostgresCrash => {
                tokio::task::block_in_place(|| cluster.postgres.crash_and_restart());
                cluster.release(caught);
            }
            Fault::BlobsFailing | Fault::BlobsFull => {
                let set = |broken| match fault {
                    Fault::BlobsFull => cluster.set_blobs_full(broken),
                    _ => cluster.set_blobs_failing(tenant, broken),
                };
                set(true);
                cluster.release(caught);
                sleep(OUTAGE).await;
                set(false);
            }
        }
        self.history.await_progress().await;
        fault
    }
}

impl History<'_> {
    /// Waits until a round that opens from now on is published.
    async fn await_progress(&mut self) {
        let (admin, id) = (self.campaign.admin(), self.campaign.id);
        let version = async || admin.campaign(id).await.unwrap().model_version.unwrap();
        let before = version().await;
        let latest =
            eventually(async || Some(version().await).filter(|&now| now > before + 1)).await;
        self.seen.insert(latest, admin.model_version(id, latest).await.unwrap().digest);
    }

    /// Each version is the one before plus the mean over its round's cohort. Returns the rounds.
    async fn check(&self) -> BTreeMap<String, usize> {
        let (admin, id) = (self.campaign.admin(), self.campaign.id);
        let clients = admin.clients().await.unwrap();
        let client = |slot| {
            let identity = self.campaign.tenant.keys(slot).identity();
            clients.iter().find(|client| client.identity == identity).unwrap().id
        };
        let slots = Vec::from_iter((0..self.clients).map(client));
        let (mut counts, mut version, mut before) =
            (BTreeMap::new(), 0, self.campaign.values(0).await);
        for round in admin.rounds(id).await.unwrap() {
            let ending = round.void.as_ref().map_or("published".into(), |it| it.reason.to_string());
            *counts.entry(ending).or_default() += 1;
            assert_eq!(round.base_version, version);
            if round.status == RoundStatus::Published && round.kind == RoundKind::Train {
                version += 1;
                let cohort = admin.round(id, round.number).await.unwrap().cohort;
                let after = self.campaign.values(version).await;
                for (slot, (before, after)) in before.iter().zip(&after).enumerate() {
                    let counts = slots.get(slot).is_some_and(|client| cohort.contains(client));
                    let mean = f32::from(counts) / cohort.len() as f32;
                    assert!((after - before - mean).abs() < 1e-3, "version {version}, slot {slot}");
                }
                before = after;
            }
        }
        let models = admin.models(id).await.unwrap();
        assert_eq!(models.len() as u64, version + 1);
        assert!(
            self.seen.iter().all(|(&version, &digest)| models[version as usize].digest == digest)
        );
        counts
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test installs"]
async fn no_fault_loses_a_model_or_makes_a_wrong_one_or_needs_anybody() {
    let (faults, clients) = (count("FAULTS", FAULTS.len()), count("CLIENTS", 5));
    let cluster = Cluster::start().await;
    let tenant = cluster.deployment.tenant("tenant").await;
    cluster.set_blobs_failing(tenant.id, false);
    let mut spec = spec(clients as u32, u32::MAX);
    (spec.timeouts.presence_ms, spec.max_key_holders) = (4000, 8);
    (spec.upload_quorum, spec.timeouts.grace_ms) = (Some(clients as u32 - 1), 1000);
    if count("PROTOCOL", 1) == 2 {
        evaluation::ask_for(&mut spec, clients);
    }
    let campaign = tenant.campaign(spec, &flat(&vec![0.0; count("PARAMETERS", 100)])).await;

    let history = History { campaign: &campaign, clients, seen: BTreeMap::new() };
    let mut run = Run { cluster, history };
    let mut injected = BTreeMap::<_, usize>::new();
    let inject = async {
        for number in 0..faults {
            let fault = timeout(PATIENCE, run.inject(number)).await;
            *injected
                .entry(fault.unwrap_or_else(|_| panic!("stuck after fault {number}")))
                .or_default() += 1;
        }
        campaign.admin().stop(campaign.id).await.unwrap();
    };
    // No client is ever restarted, and one that gave up would fail the run.
    tokio::join!(inject, evaluation::train(&campaign, clients));

    println!("faults: {injected:?}\nrounds: {:?}", run.history.check().await);
    if count("PROTOCOL", 1) == 2 {
        println!("evaluations: {}", evaluation::check(&campaign, clients).await);
    }
    assert!(run.cluster.all_alive());
    run.cluster.deployment.check_logs();
}
