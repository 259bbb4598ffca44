//! A server that deviates gets nothing past a site's budget.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Json;
use axum::response::IntoResponse;
use keyfold_sdk::causes::TermsError;
use keyfold_sdk::{
    AbsenceReason, CampaignSpec, Error, KeyFile, Ledger, Metrics, Refusal, Trainer, Unit,
};
use serde_json::{Value, json};

use super::{budget, private, terms};
use crate::harness::{
    Count, Deployment, Kind, Log, Running, Shift, flat, run, scripted, spec, while_running,
};

on_both!(
    a_site_never_slips_back_to_no_privacy,
    no_lie_about_the_terms_gets_a_round,
    more_campaigns_get_no_more_than_the_budget
);

/// A trainer that counts how often it has seen a model.
fn counting(calls: &Arc<AtomicUsize>) -> impl Trainer + use<> {
    let calls = calls.clone();
    scripted(1, move |_, _| {
        calls.fetch_add(1, Ordering::Relaxed);
        Metrics::new()
    })
}

async fn stated_terms(campaign: &Running) -> Value {
    let puppet = campaign.enrolled_puppet(0, 1).await;
    puppet.http.get(&format!("/v1/campaigns/{}/terms", campaign.id)).await.json()
}

async fn no_lie_about_the_terms_gets_a_round(deployment: &Deployment) {
    let (tenant, calls) = (deployment.tenant("tenant").await, Arc::default());
    let path = budget(deployment, "victim", Unit::Client, 9.0);
    let start = async |name: &str, mut spec: CampaignSpec| {
        spec.name = name.into();
        tenant.campaign(spec, &flat(&[0.0])).await
    };
    // The victim is told `stated`, and the other two are told the truth.
    let join = async |campaign: &Running, stated: &Value| {
        let peers = [1, 2].map(|site| campaign.participant(site).run(Shift::of(0)));
        let victim = async {
            campaign.await_online(2).await;
            deployment.gateway.answer("/terms", Json(stated.clone()).into_response());
            campaign.participant(0).ledger(Ledger::open(&path).unwrap()).run(counting(&calls)).await
        };
        while_running(peers, victim).await
    };
    let honest = stated_terms(&start("honest", private(3, 9, Unit::Client, 1.0)).await).await;
    let but = |pointer: &str, value: Value| {
        let mut stated = honest.clone();
        *stated.pointer_mut(pointer).unwrap() = value;
        stated
    };

    let mut small_cohort = private(3, 9, Unit::Client, 1.0);
    small_cohort.colluders = 1;
    for (name, real) in [
        ("plain", spec(3, 9)),
        ("weak", private(3, 9, Unit::Client, 50.0)),
        ("other", small_cohort),
    ] {
        let result = join(&start(name, real).await, &honest).await;
        assert!(matches!(result, Err(Error::Refused(Refusal::OtherPrivacy))), "{name}: {result:?}");
    }

    let campaign = start("lies", private(3, 9, Unit::Client, 50.0)).await;
    let mut cheap = stated_terms(&campaign).await;
    cheap["privacy"]["epsilon"] = json!(1.0);
    let result = join(&campaign, &cheap).await;
    assert!(
        matches!(result, Err(Error::Refused(Refusal::Privacy(TermsError::TooLittleNoise)))),
        "{result:?}"
    );
    let campaign = start("no noise", spec(3, 9)).await;
    assert!(matches!(join(&campaign, &but("/privacy", Value::Null)).await, Err(Error::Budget(_))));
    // A client that went online in a campaign that claims to have ended would have reserved nothing.
    join(&start("ended", spec(3, 9)).await, &but("/state", json!("completed"))).await.unwrap();

    let campaign = tenant.admin.campaign_named("weak").await.unwrap().unwrap();
    let campaign = Running { id: campaign.id, tenant: tenant.clone() };
    deployment.gateway.answer("/terms", Json(but("/privacy/epsilon", json!(2.0))).into_response());
    let again =
        campaign.participant(0).ledger(Ledger::open(&path).unwrap()).run(counting(&calls)).await;
    assert!(matches!(&again, Err(Error::Budget(it)) if it.contains("not those")), "{again:?}");

    let statement = Ledger::read(&path).unwrap();
    assert_eq!((calls.load(Ordering::Relaxed), statement.reserved().0), (0, 3.0));
}

async fn a_site_never_slips_back_to_no_privacy(deployment: &Deployment) {
    let (campaign, calls) = (
        deployment.campaign(private(3, 9, Unit::Client, 1.0), &flat(&[0.0])).await,
        Arc::default(),
    );
    let ledger = Ledger::open(budget(deployment, "site", Unit::Client, 1.0)).unwrap();
    let first = [campaign.participant(0), campaign.participant(1).ledger(ledger)];
    while_running(first.map(|it| it.run(counting(&calls))), campaign.await_online(2)).await;

    // Site 0 has no budget, and has been told an ε.
    let mut stated = stated_terms(&campaign).await;
    stated["privacy"] = Value::Null;
    deployment.gateway.answer("/terms", Json(stated).into_response());
    let result = campaign.participant(0).run(counting(&calls)).await;
    assert!(matches!(result, Err(Error::Refused(Refusal::OtherPrivacy))), "{result:?}");

    // Site 1 is started without its ledger, also after its keys have been replaced.
    KeyFile::rotate(deployment.server(), campaign.tenant.key_path(1)).await.unwrap();
    let result = campaign.uninvited(1).run(counting(&calls)).await;
    assert!(
        matches!(&result, Err(Error::Budget(it)) if it.contains("has no ledger")),
        "{result:?}"
    );

    let mut by_client = super::sums::study(1, 1.0);
    (by_client.name, terms(&mut by_client).unit) = ("study".into(), Unit::Client);
    let result =
        campaign.tenant.study(by_client).await.participant(0).answer(Count::default()).await;
    assert!(
        matches!(&result, Err(Error::Budget(it)) if it.contains("need a budget")),
        "{result:?}"
    );
}

async fn more_campaigns_get_no_more_than_the_budget(deployment: &Deployment) {
    let (tenant, calls, log) = (deployment.tenant("tenant").await, Arc::default(), Log::default());
    let path = budget(deployment, "victim", Unit::Client, 2.5);
    for (name, epsilon, fits) in
        [("a", 1.0, true), ("b", 1.0, true), ("c", 1.0, false), ("d", 0.5, true)]
    {
        let mut spec = private(3, 2, Unit::Client, epsilon);
        spec.name = name.into();
        let campaign = tenant.campaign(spec, &flat(&[0.0])).await;
        let victim =
            campaign.site(0, &log).ledger(Ledger::open(&path).unwrap()).run(counting(&calls));
        if fits {
            let [first, second] = [1, 2].map(|site| campaign.participant(site).run(Shift::of(0)));
            tokio::try_join!(victim, first, second).unwrap();
        } else {
            assert!(victim.await.unwrap_err().to_string().contains("only ε = 0.500"));
            assert!(
                campaign.absence("site-0", AbsenceReason::Refused).await.detail.contains("budget")
            );
        }
        // Deleting a campaign returns nothing.
        tenant.admin.delete_campaign(campaign.id).await.unwrap();
    }
    assert_eq!(
        (calls.load(Ordering::Relaxed), Ledger::read(&path).unwrap().reserved().0),
        (6, 2.5)
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_server_that_voids_rounds_and_counts_none_gets_only_the_attempts() {
    run(Kind::Separate, async |deployment: &Deployment| {
        let forget = "CREATE FUNCTION forget() RETURNS trigger AS 'BEGIN RETURN NULL; END' LANGUAGE plpgsql;
                      CREATE TRIGGER forget BEFORE INSERT ON attempts FOR EACH ROW EXECUTE FUNCTION forget()";
        let psql = std::process::Command::new("psql").args([deployment.database_url(), "-c", forget]).output().unwrap();
assert!(psql.status.success(), "{psql:?}");
        let mut spec = private(3, 100, Unit::Client, 1.0);
        terms(&mut spec).max_rounds = Some(3);
        let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
        let (path, log) = (budget(deployment, "victim", Unit::Client, 1.0), Log::default());

        // The server's own clients leave every round, and never run out of attempts.
        let puppets = campaign.puppets::<2>().await.map(async |mut puppet| {
            loop {
                if let keyfold_api::Task::Train { round, .. } = puppet.task().await {
                    puppet.round = round;
                    puppet.http.put(&puppet.path("withdrawal"), "").await;
                }
            }
        });
        let victims = async {
            // The second has no budget, and counts beside its key file.
            for (site, has_budget) in [(0, true), (1, false)] {
                let calls = Arc::default();
                for _ in 0..3 {
                    let ledger = has_budget.then(|| Ledger::open(&path).unwrap());
                    let victim = ledger.into_iter().fold(campaign.site(site, &log), |it, ledger| it.ledger(ledger));
                    victim.run(counting(&calls)).await.unwrap();
                }
                assert!(calls.load(Ordering::Relaxed) <= 3);
                assert_eq!(log.count(&format!("site-{site}: Online")), 1);
            }
        };
        while_running(puppets, victims).await;
        assert_eq!((log.count(": training"), log.count(": published")), (6, 0));
        assert_eq!(log.count("goes on without it"), 6);
    })
    .await;
}
