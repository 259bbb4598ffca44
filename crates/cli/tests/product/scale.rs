//! Many clients, and several aggregators.

use std::time::Duration;

use keyfold_sdk::Phase;

use crate::harness::{self, Deployment, Kind, Process, Shift, assert_near, eventually, flat, spec};

on_both! { a_waiting_client_stays_online_by_its_long_poll_alone }

async fn a_waiting_client_stays_online_by_its_long_poll_alone(deployment: &Deployment) {
    let mut spec = spec(3, 1);
    spec.timeouts.presence_ms = 3000;
    let campaign = deployment.campaign(spec, &flat(&[0.0; 3])).await;
    let watch = async {
        campaign.await_online(1).await;
        tokio::time::sleep(Duration::from_secs(6)).await;
        campaign.await_online(1).await;
        // The heartbeat with which it joined, the short poll that says what it waits for, and a long one.
        assert_eq!(["/sessions/", "/task"].map(|it| deployment.gateway.count(it)), [3, 2]);
    };
    tokio::select! {
        result = campaign.participant(2).run(Shift::of(2)) => panic!("{result:?}"),
        () = watch => {}
    }
    // With its connection gone, nothing keeps it online.
    campaign.await_online(0).await;
    campaign.train((0..3).map(Shift::of)).await;
    assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_dead_aggregator_costs_only_its_shard() {
    use sqlx::{Connection, PgConnection};

    harness::run(Kind::Separate, async |deployment| {
        deployment.restart(&[("KEYFOLD_LEASE", "5s")]);
        let campaign = deployment.campaign(spec(8, 1), &flat(&vec![0.0; 2_200_000])).await;
        // Whoever first finishes the second of the three shards hangs in that transaction.
        let mut database = PgConnection::connect(deployment.database_url()).await.unwrap();
        let trap = "
            CREATE TABLE finished (shard BIGINT, attempts BIGINT);
            GRANT INSERT ON finished TO PUBLIC;
            CREATE FUNCTION trap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF NEW.shard = 2 THEN PERFORM pg_advisory_xact_lock_shared(1); END IF;
                INSERT INTO finished VALUES (NEW.shard, NEW.attempts);
                RETURN NEW;
            END $$;
            CREATE TRIGGER trap BEFORE UPDATE OF partial_sum ON jobs FOR EACH ROW
                EXECUTE FUNCTION trap();
            SELECT pg_advisory_lock(1);";
        sqlx::raw_sql(trap).execute(&mut database).await.unwrap();

        let fault = async {
            let waiting = "SELECT pid FROM pg_locks JOIN pg_database ON oid = database
                           WHERE locktype = 'advisory' AND NOT granted AND datname = current_database()";
            eventually(async || sqlx::query(waiting).fetch_optional(&mut database).await.unwrap()).await;
            deployment.with_process("aggregator", |it| it.child.kill().and_then(|()| it.child.wait())).unwrap();
            sqlx::raw_sql("SELECT pg_advisory_unlock(1)").execute(&mut database).await.unwrap();
            Process::start(deployment.service("aggregator").stderr(deployment.open_log()))
        };
        let ((), _heir) = tokio::join!(campaign.train((0..8).map(Shift::of)), fault);

        let finished = sqlx::query_as("SELECT * FROM finished ORDER BY shard");
        let finished: Vec<(i64, i64)> = finished.fetch_all(&mut database).await.unwrap();
        assert_eq!(finished, [(1, 1), (2, 2), (3, 1)]);
        assert_near(&campaign.values(1).await[..9], &[&[0.125; 8][..], &[0.0]].concat());
        assert_eq!(deployment.gateway.count(&format!("messages/{}", Phase::Upload)), 8 * 3);
    })
    .await;
}
