//! Training under version 2 of the protocol, and how a campaign is held to its version.

use std::ops::ControlFlow;

use futures_util::future::try_join_all;
use keyfold_sdk::{
    CampaignChange, CampaignId, Error, Event, Metrics, Model, Phase, Policy, RoundKind, SchemeName,
    Tensor,
};
use serde_json::{Value, json};
use sqlx::{AnyConnection, Connection};

use crate::harness::{Deployment, Kind, Shift, assert_near, flat, scripted, spec};

on_both! {
    changes_metrics_and_counters_are_averaged_over_those_who_sealed,
    a_model_whose_numbers_all_travel_in_the_seal_is_trained,
    a_client_can_demand_version_2,
    a_campaign_is_stored_under_a_scheme_that_the_first_release_refuses,
}

fn counter(value: i64) -> Tensor {
    Tensor::new(&[], &[value]).unwrap()
}

async fn changes_metrics_and_counters_are_averaged_over_those_who_sealed(deployment: &Deployment) {
    let mut spec = spec(6, 1);
    (spec.protocol, spec.metrics) = (2, ["loss", "rare", "absent"].map(String::from).into());
    let w = Tensor::new(&[6], &[0.0f32; 6]).unwrap();
    let initial = Model::from_iter([("w", w), ("steps", counter(1 << 40))]);
    let campaign = deployment.campaign(spec, &initial).await;
    let client = |slot: usize| {
        // One leaves before its seal, and one after it.
        let leaves_at = [(4, Phase::RollCall), (3, Phase::Response)];
        let observer = move |event: &Event| match event {
            Event::Step { phase, .. } if leaves_at.contains(&(slot, *phase)) => {
                ControlFlow::Break(())
            }
            _ => ControlFlow::Continue(()),
        };
        let trainer = scripted([1, 2, 3, 4, 5, 10][slot], move |model, _| {
            model.values_mut::<f32>("w").unwrap()[slot] += 1.0;
            model.values_mut::<i64>("steps").unwrap()[0] += [20, -40, 60, -80, 999, -20][slot];
            let loss = ("loss".into(), [0.5, -1.25, 2.0, 1e6, 9.0, -3.0][slot]);
            Metrics::from_iter([loss].into_iter().chain((slot < 2).then(|| ("rare".into(), 1.0))))
        });
        campaign.participant(slot).on_event(observer).run(trainer)
    };
    try_join_all((0..6).map(client)).await.unwrap();

    let (ended, model) = (campaign.ended(1).await, campaign.model(1).await);
    assert_eq!(ended.cohort.len(), 5);
    assert_near(model.values("w").unwrap(), &[1.0, 2.0, 3.0, 4.0, 0.0, 10.0].map(|it| it / 20.0));
    let steps = (20 - 2 * 40 + 3 * 60 - 4 * 80 - 10 * 20) / 20;
    assert_eq!(model.values::<i64>("steps").unwrap(), [(1 << 40) + steps]);
    let outcome = ended.round.outcome.unwrap();
    let loss = (0.5 - 2.0 * 1.25 + 3.0 * 2.0 + 4.0 * 1e6 - 10.0 * 3.0) / 20.0;
    assert!((outcome.metrics["loss"] - loss).abs() < 1e-8, "{outcome:?}");
    assert_eq!((outcome.metrics.len(), outcome.withheld), (1, vec!["rare".into()]));
}

async fn a_model_whose_numbers_all_travel_in_the_seal_is_trained(deployment: &Deployment) {
    let mut spec = spec(3, 1);
    spec.protocol = 2;
    let campaign = deployment.campaign(spec, &Model::from_iter([("steps", counter(0))])).await;
    let trainer = |steps: i64| {
        scripted(1, move |model, _| {
            model.values_mut::<i64>("steps").unwrap()[0] += steps;
            Metrics::new()
        })
    };
    campaign.train([3, 4, 8].map(trainer)).await;
    assert_eq!(campaign.ended(1).await.round.kind, RoundKind::Train);
    assert_eq!(campaign.model(1).await.values::<i64>("steps").unwrap(), [5]);
}

async fn a_client_can_demand_version_2(deployment: &Deployment) {
    let (tenant, mut spec) = (deployment.tenant("tenant").await, spec(3, 1));
    let first = tenant.campaign(spec.clone(), &flat(&[0.0; 3])).await;
    (spec.name, spec.protocol) = ("second".into(), 2);
    let second = tenant.campaign(spec, &flat(&[0.0; 3])).await;
    let policy = Policy::default().min_protocol(2);

    let refused = first.participant(0).policy(policy.clone()).run(Shift::of(0)).await.unwrap_err();
    assert!(
        matches!(refused, Error::Refused(_))
            && refused.to_string().contains("protocol version is 1"),
        "{refused}"
    );
    let client = |slot| second.participant(slot).policy(policy.clone()).run(Shift::of(slot));
    try_join_all((0..3).map(client)).await.unwrap();
    assert_near(&second.values(1).await, &[1.0 / 3.0; 3]);
    // Training alone fixes no list.
    assert_eq!(tenant.keys(0).list().unwrap(), None);

    let run = |line: &str| deployment.run(tenant.credential.expose(), line);
    for (name, version) in [("campaign", "1"), ("second", "2")] {
        let shown = run(&format!("campaign inspect {name}"));
        let is_row = |line: &str| line.starts_with("Protocol") && line.ends_with(version);
        assert!(shown.text().lines().any(is_row), "{shown:?}");
    }
    run("campaign create third --model model --protocol 3").fails_with("The flag is --protocol");
}

async fn stored_terms(deployment: &Deployment, id: CampaignId) -> Value {
    let file = deployment.folder().join("keyfold-data/catalog.sqlite");
    let url = match deployment.kind {
        Kind::Embedded => format!("sqlite://{}?mode=ro", file.display()),
        Kind::Separate => deployment.database_url().into(),
    };
    sqlx::any::install_default_drivers();
    let mut connection = AnyConnection::connect(&url).await.unwrap();
    let select = sqlx::query_scalar("SELECT spec FROM campaigns WHERE id = $1");
    let text: String = select.bind(id.to_string()).fetch_one(&mut connection).await.unwrap();
    serde_json::from_str(&text).unwrap()
}

/// That release ignores a field that it does not know, but pauses a campaign of an unknown scheme.
async fn a_campaign_is_stored_under_a_scheme_that_the_first_release_refuses(
    deployment: &Deployment,
) {
    let tenant = deployment.tenant("tenant").await;
    let (admin, http) = (&tenant.admin, tenant.http().await);
    let mut change = CampaignChange::default();
    change.max_roster = Some(50);
    let privacy = json!({"unit": "client", "epsilon": 1, "delta": 1e-6});
    for (terms, scheme, protocol) in [
        (json!({"name": "a"}), Value::Null, 1),
        (json!({"name": "b", "protocol": 2}), json!("keyfold-2"), 2),
        (json!({"name": "c", "protocol": 1, "evaluation": {}}), json!("keyfold-2"), 2),
        (json!({"name": "d", "study": {}}), json!("keyfold-2"), 2),
        (json!({"name": "p", "rounds": 1, "privacy": privacy}), json!("keyfold-2-private"), 2),
    ] {
        let created = http.post("/v1/campaigns", terms).await.json();
        let id = created["id"].as_str().unwrap().parse().unwrap();
        assert_eq!(stored_terms(deployment, id).await["scheme"], scheme);

        let changed = admin.update_campaign(id, &change).await.unwrap().spec;
        assert_eq!((changed.scheme, changed.protocol), (SchemeName::Keyfold, protocol));
        let stored = stored_terms(deployment, id).await;
        assert_eq!((&stored["scheme"], &stored["max_roster"]), (&scheme, &json!(50)));
    }
    let stored_name = json!({"name": "e", "scheme": "keyfold-2", "protocol": 2});
    http.post("/v1/campaigns", stored_name).await.is_problem(400, "invalid_request", "keyfold");
}
