//! What the services rely on when replicas race, on each backend.

use std::collections::HashSet;
use std::time::Duration;

use keyfold_api::{
    CampaignId, CampaignSpec, ClientId, Outcome, Participation, RoundStatus, TenantId, Time, Void,
    VoidReason,
};
use keyfold_protocol::Digest;
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::catalog::{AuditContext, Creation, Job, ModelFiles, NewRound, PartialSum, Work};
use keyfold_store::live::{Change, Topic};
use keyfold_store::{Blobs, Catalog, Live};
use uuid::Uuid;

use crate::harness::{Deployment, eventually, flat};

fn at(seconds: u64) -> Time {
    Time::UNIX_EPOCH + Duration::from_secs(seconds)
}

/// A running campaign, and the files of its initial model.
async fn campaign(catalog: &Catalog, audit: AuditContext) -> (CampaignId, ModelFiles) {
    let creation = |id| Creation { id, fingerprint: Digest([0; 32]), audit };
    catalog.create_tenant(creation(audit.tenant.0), &audit.tenant.to_string()).await.unwrap();
    let spec = CampaignSpec::new(Uuid::new_v4().to_string());
    let campaign = catalog.create_campaign(creation(Uuid::new_v4()), &spec).await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let blobs = Blobs::in_folder(folder.path()).unwrap();
    let (blob, ()) = blobs
        .write(Path::model(&campaign, 0).unique("model"), |_| Ok::<_, keyfold_store::Error>(()))
        .await
        .unwrap();
    assert!(
        catalog.set_initial_model(audit, campaign.id, &flat(&[0.0]).schema(), blob).await.unwrap()
    );
    catalog.start_campaign(audit, campaign.id).await.unwrap();
    (campaign.id, catalog.model(campaign.id, 0).await.unwrap().unwrap().files)
}

fn new_tenant() -> AuditContext {
    AuditContext::of_service(TenantId(Uuid::new_v4()), at(0))
}

fn round(number: u64, base_version: u64) -> NewRound {
    let (upload_bytes, reserved_bytes) = (1, 3);
    NewRound {
        investigation: None,
        attempts: Vec::new(),
        number,
        base_version,
        voids_before: 0,
        roster: 3,
        precision: 16,
        upload_bytes,
        reserved_bytes,
        subject: keyfold_store::catalog::RoundSubject::Training,
        list: None,
    }
}

async fn a_tenant_with_many_jobs_takes_turns_with_one_that_has_few(catalog: Catalog) {
    let (busy, quiet) = (new_tenant(), new_tenant());
    for (second, audit) in (100..).zip([busy, busy, busy, busy, quiet, quiet]) {
        let (id, _) = campaign(&catalog, audit).await;
        catalog.begin_round(id, round(1, 0), at(0)).await.unwrap();
        catalog.mark_open(id, 1).await.unwrap();
        catalog
            .add_job(id, 1, Participation::default(), Work::default(), at(second))
            .await
            .unwrap();
    }
    let mut served = Vec::new();
    for (second, except) in (200..).zip([None, None, None, None, Some(busy.tenant), None]) {
        let job = catalog.lease_job(at(second), at(999), except).await.unwrap();
        served.push(job.map(|job| job.tenant));
    }
    let [busy, quiet] = [busy, quiet].map(|audit| Some(audit.tenant));
    assert_eq!(served, [busy, quiet, busy, quiet, None, busy]);
}

async fn rounds_are_claimed_challenged_and_published_once(catalog: Catalog) {
    let audit = new_tenant();
    let (id, files) = campaign(&catalog, audit).await;
    let begin = async |round| catalog.begin_round(id, round, at(0)).await.unwrap().is_some();
    let claims = futures_util::future::join_all((0..4).map(|_| begin(round(1, 0)))).await;
    assert_eq!(claims.iter().filter(|&&claimed| claimed).count(), 1);
    assert!(!begin(round(2, 0)).await);
    assert!(catalog.mark_open(id, 1).await.unwrap());

    let [a, b, c] = [(); 3].map(|()| ClientId(Uuid::new_v4()));
    for (cohort, fixed) in [(&[a, b, c][..], true), (&[a, b], false), (&[a, b, c], true)] {
        assert_eq!(catalog.fix_cohort(id, 1, cohort).await.unwrap(), fixed);
    }

    for _ in 0..2 {
        catalog.add_job(id, 1, Participation::default(), Work::default(), at(0)).await.unwrap();
    }
    let frozen = catalog.lease_job(at(0), at(10), None).await.unwrap().unwrap();
    assert!(catalog.lease_job(at(9), at(19), None).await.unwrap().is_none());
    let heir = catalog.lease_job(at(10), at(20), None).await.unwrap().unwrap();
    assert_eq!((frozen.attempts, heir.attempts), (1, 2));

    let outcome = Outcome {
        noise: Default::default(),
        clipping: None,
        model_version: 1,
        clipped: [].into(),
        metrics: [].into(),
        withheld: Vec::new(),
        unchanged: false,
        unscored: None,
    };
    assert!(!catalog.renew_lease(frozen.lease, at(99)).await.unwrap());
    for (job, publishes) in [(&frozen, false), (&heir, true), (&heir, false)] {
        assert_eq!(
            catalog.publish(job.lease, &files, &outcome, None, at(11)).await.unwrap(),
            publishes
        );
    }
    let stored = catalog.campaign(audit.tenant, id).await.unwrap().unwrap();
    catalog.mark_swept(&stored, 1, at(12)).await.unwrap();
    // An upload that was still arriving goes an hour later.
    assert!(catalog.due_garbage(at(3611)).await.unwrap().is_empty());
    let due = async || {
        let garbage = catalog.due_garbage(at(3612)).await.unwrap();
        HashSet::from_iter(garbage.into_iter().map(|garbage| garbage.folder))
    };
    assert_eq!(due().await, HashSet::from([Path::round(&stored, 1)]));
    assert!(!begin(round(2, 0)).await && begin(round(2, 1)).await);

    // A stop wins against an aggregator that is already at work.
    catalog.mark_open(id, 2).await.unwrap();
    catalog.add_job(id, 2, Participation::default(), Work::default(), at(12)).await.unwrap();
    let job = catalog.lease_job(at(12), at(22), None).await.unwrap().unwrap();
    catalog.stop_campaign(audit, id).await.unwrap();
    assert!(
        !catalog
            .publish(job.lease, &files, &Outcome { model_version: 2, ..outcome }, None, at(14))
            .await
            .unwrap()
    );
    assert_eq!(catalog.round(id, 2).await.unwrap().unwrap().status, RoundStatus::Void);
    // So does the model that it was still storing.
    catalog.mark_swept(&stored, 2, at(12)).await.unwrap();
    let folders = [Path::round(&stored, 1), Path::round(&stored, 2), Path::model(&stored, 2)];
    assert_eq!(due().await, HashSet::from(folders));
}

async fn shards_are_shared_and_a_lost_one_alone_is_done_again(catalog: Catalog) {
    let (id, ModelFiles { model, .. }) = campaign(&catalog, new_tenant()).await;
    catalog.begin_round(id, round(1, 0), at(0)).await.unwrap();
    catalog.mark_open(id, 1).await.unwrap();
    let work = Work { parts: vec![vec![model.clone(); 8]; 3], ..Work::default() };
    catalog.add_job(id, 1, Participation::default(), work, at(0)).await.unwrap();

    let lease = async |now| catalog.lease_job(at(now), at(now + 10), None).await.unwrap();
    let finish = async |job: &Job| {
        let part = job.shard().unwrap().unwrap().part;
        let blob = Blob { bytes: u64::from(job.attempts), ..model.clone() };
        catalog.finish_shard(job.lease, &PartialSum { part, blob }).await.unwrap()
    };
    let [first, dead, third] = [lease(0).await, lease(0).await, lease(0).await].map(Option::unwrap);
    assert!(finish(&first).await && finish(&third).await && !finish(&third).await);
    assert!(lease(9).await.is_none());

    let heir = lease(10).await.unwrap();
    assert_eq!(heir.lease.shard, dead.lease.shard);
    assert!(lease(10).await.is_none() && !finish(&dead).await && finish(&heir).await);

    let last = lease(11).await.unwrap();
    assert!(last.shard().unwrap().is_none());
    let sums = catalog.work(&last).await.unwrap().parts;
    let attempts = sums.iter().map(|sums| Vec::from_iter(sums.iter().map(|sum| sum.bytes)));
    assert_eq!(Vec::from_iter(attempts), [[1], [2], [1]]);
    let void = Void::new(VoidReason::InvalidSum, "");
    catalog.void_job(last.lease, &void, at(12)).await.unwrap();
    assert!(lease(99).await.is_none());
}

async fn changes_are_guarded_and_signals_arrive(ours: Live, theirs: Live) {
    let table = &Uuid::new_v4().to_string();
    let apply = async |change| ours.apply(table, change).await.unwrap();
    let binary = || vec![0, 255, b'1'];
    assert!(
        apply(Change::default().only_if("a", None).set("a", binary()).set("empty", vec![])).await
    );
    for (field, wrong) in
        [("a", None), ("a", Some(vec![0])), ("empty", None), ("absent", Some(vec![]))]
    {
        assert!(!apply(Change::default().only_if(field, wrong).clear()).await);
    }
    assert_eq!(theirs.get_array(table, ["absent".into()]).await.unwrap(), [None]);
    assert_eq!(
        theirs.get_array(table, ["a".into(), "empty".into()]).await.unwrap(),
        [Some(binary()), Some(vec![])]
    );

    // More fields than Lua can pass to one call.
    let replace = Change::default().only_if("a", Some(binary())).clear();
    assert!(
        apply(
            (0..20_000).fold(replace, |change, i| change.set(i.to_string(), vec![1])).remove("7")
        )
        .await
    );
    assert_eq!(theirs.get_all(table).await.unwrap().len(), 19_999);
    assert_eq!(theirs.count(table).await.unwrap(), 19_999);

    let sample = async |count| theirs.sample(table, count).await.unwrap();
    let (one, another) = (sample(50).await, sample(50).await);
    assert!(one.len() == 50 && one != another && one.values().all(|value| *value == [1]));
    assert_eq!(sample(30_000).await, theirs.get_all(table).await.unwrap());
    assert!(theirs.sample("absent", 5).await.unwrap().is_empty());

    // Redis drops what is published before a subscription is up, hence the repeats.
    let topic = Topic::Driver(CampaignId(Uuid::new_v4()));
    let mut listener = theirs.listen(&[topic]);
    for _ in 0..2 {
        let heard = eventually(async || {
            ours.notify([Topic::Campaigns, topic]).await;
            tokio::time::timeout(Duration::from_millis(200), listener.wait(Duration::MAX))
                .await
                .ok()
        });
        tokio::time::timeout(Duration::from_secs(30), heard).await.unwrap();
    }
}

/// Runs every check on an empty catalog.
pub(crate) async fn check_catalog(catalog: Catalog) {
    rounds_are_claimed_challenged_and_published_once(catalog.clone()).await;
    shards_are_shared_and_a_lost_one_alone_is_done_again(catalog.clone()).await;
    a_tenant_with_many_jobs_takes_turns_with_one_that_has_few(catalog).await;
}

#[tokio::test]
async fn sqlite() {
    let folder = tempfile::Builder::new().prefix("a folder? 100% #é ").tempdir().unwrap();
    let catalog = Catalog::in_file(&folder.path().join("db")).await.unwrap();
    check_catalog(catalog).await;
    assert!(folder.path().join("db").exists());
}

#[tokio::test]
#[ignore = "needs Postgres, which scripts/test starts"]
async fn postgres() {
    let catalog = Catalog::connect(&Deployment::new_database().await).await.unwrap();
    check_catalog(catalog).await;
}

#[tokio::test]
async fn memory() {
    let live = Live::in_memory();
    changes_are_guarded_and_signals_arrive(live.clone(), live).await;
}

#[tokio::test]
#[ignore = "needs Redis, which scripts/test starts"]
async fn redis() {
    let connect = async || Live::connect(&Deployment::redis_url(), None).await.unwrap();
    changes_are_guarded_and_signals_arrive(connect().await, connect().await).await;
}
