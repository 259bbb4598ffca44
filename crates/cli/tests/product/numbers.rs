//! Awkward models and numbers, where the services carry state from one round to the next.

use std::ops::ControlFlow;
use std::sync::mpsc;

use keyfold_sdk::{
    BoxError, CampaignState, Error, Event, Metrics, Model, RoundInfo, Tensor, Trainer, VoidReason,
    f16,
};

use crate::harness::{Deployment, Puppet, Shift, assert_near, flat, scripted, spec};

on_both! {
    types_shapes_and_ties_survive_and_small_steps_add_up,
    a_clipped_tensor_is_named_and_its_next_range_is_wider,
    a_fixed_range_clips_in_every_round,
    a_client_with_nan_sits_one_round_out_and_one_with_a_wrong_tensor_stops,
    a_client_whose_data_doubles_counts_with_the_weight_that_was_frozen,
    a_weight_outside_the_limits_is_refused_when_declared,
    when_the_heavy_client_leaves_the_next_round_goes_on_without_it,
}

fn tensor<T: keyfold_sdk::Element>(shape: &[usize], values: &[T]) -> Tensor {
    Tensor::new(shape, values).unwrap()
}

async fn types_shapes_and_ties_survive_and_small_steps_add_up(deployment: &Deployment) {
    let initial = Model::from_iter([
        ("embed", tensor(&[1, 2], &[1.0f32, 2.0])),
        ("head", tensor(&[1, 2], &[1.0f32, 2.0])),
        ("half", tensor(&[1], &[f16::from_f32(1024.0)])),
        ("frozen", tensor(&[2], &[f64::NEG_INFINITY, -0.0])),
        ("bn.num_batches_tracked", tensor(&[], &[0i64])),
        ("mask", tensor(&[2], &[false, false])),
    ]);
    let mut spec = spec(3, 3);
    spec.tied = vec![vec!["embed".into(), "head".into()]];
    let campaign = deployment.campaign(spec, &initial).await;
    let trainer = |client: usize| {
        scripted(1, move |model, _| {
            for name in ["embed", "head"] {
                model.values_mut::<f32>(name).unwrap()[0] += client as f32;
            }
            // At 1024 a half moves in whole steps, so the mean, a third, is lost on it.
            model.values_mut::<f16>("half").unwrap()[0] += f16::from_f32(f32::from(client == 0));
            model.values_mut::<i64>("bn.num_batches_tracked").unwrap()[0] += [10, 10, 12][client];
            model.values_mut::<bool>("mask").unwrap().copy_from_slice(&[client > 0, client == 0]);
            Metrics::new()
        })
    };
    campaign.train((0..3).map(trainer)).await;

    assert_eq!(campaign.model(1).await.get("half"), initial.get("half"));
    let model = campaign.model(3).await;
    assert_eq!(model.schema(), initial.schema());
    assert_near(model.values("embed").unwrap(), &[4.0, 2.0]);
    assert_eq!(
        (model.get("head"), model.get("frozen")),
        (model.get("embed"), initial.get("frozen"))
    );
    assert_eq!(model.values::<f16>("half").unwrap(), [f16::from_f32(1025.0)]);
    assert_eq!(model.values::<i64>("bn.num_batches_tracked").unwrap(), [33]);
    assert_eq!(model.values::<bool>("mask").unwrap(), [true, false]);
}

async fn a_clipped_tensor_is_named_and_its_next_range_is_wider(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 2), &flat(&[0.0])).await;
    campaign.train([Shift { by: 1e6, ..Shift::of(0) }; 3]).await;

    assert_eq!(campaign.ended(1).await.round.outcome.unwrap().clipped, [("w".into(), 3)].into());
    assert_near(&campaign.values(1).await, &[8.0]);
    assert!(campaign.ended(2).await.round.outcome.unwrap().clipped.is_empty());
    assert_near(&campaign.values(2).await, &[1e6 + 8.0]);
}

async fn a_fixed_range_clips_in_every_round(deployment: &Deployment) {
    let mut spec = spec(3, 2);
    spec.range = Some(0.2);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    campaign.train([Shift::of(0); 3]).await;
    assert_near(&campaign.values(2).await, &[2.0 * 0.25]);
}

async fn a_client_with_nan_sits_one_round_out_and_one_with_a_wrong_tensor_stops(
    deployment: &Deployment,
) {
    let mut spec = spec(4, 2);
    spec.max_roster = 5;
    let campaign = deployment.campaign(spec, &flat(&[0.0; 4])).await;
    campaign.admin().pause(campaign.id).await.unwrap();
    let (events, seen) = mpsc::channel();
    let observed = campaign.participant(3).on_event(move |event| {
        events.send(event.clone()).unwrap();
        ControlFlow::Continue(())
    });
    let diverges = scripted(1, |model, round| {
        model.values_mut::<f32>("w").unwrap()[3] += if round.number == 1 { f32::NAN } else { 1.0 };
        Metrics::new()
    });
    let wrapped = scripted(1, |model, _| {
        *model = Model::from_iter([("module.w", tensor(&[4], &[0.0f32; 4]))]);
        Metrics::new()
    });
    let (diverged, wrapped, (), ()) = tokio::join!(
        observed.run(diverges),
        campaign.participant(4).run(wrapped),
        campaign.train((0..3).map(Shift::of)),
        campaign.resume_with(5),
    );

    diverged.unwrap();
    let seen: Vec<_> = seen.try_iter().collect();
    assert!(matches!(
        seen.last(),
        Some(Event::CampaignOver { state: CampaignState::Completed, .. })
    ));
    assert!(seen.iter().any(|event| matches!(event, Event::SatOut { round: 1, reason, .. } if reason.contains("\"w\" holds NaN"))));
    assert!(
        matches!(&wrapped, Err(error @ Error::Refused(_)) if error.to_string().contains("prefix \"module.\"")),
        "{wrapped:?}"
    );
    let both = 1.0 / 3.0 + 0.25;
    assert_near(&campaign.values(2).await, &[both, both, both, 0.25]);
}

async fn a_client_whose_data_doubles_counts_with_the_weight_that_was_frozen(
    deployment: &Deployment,
) {
    struct Growing(Shift);
    impl Trainer for Growing {
        fn weight(&self) -> u64 {
            self.0.weight
        }
        fn train(&mut self, model: &mut Model, round: &RoundInfo) -> Result<Metrics, BoxError> {
            self.0.weight *= 2;
            self.0.train(model, round)
        }
    }
    // With three clients there is no spare, so each round waits for this one's last step.
    let campaign = deployment.campaign(spec(3, 2), &flat(&[0.0; 3])).await;
    let growing = campaign.participant(2).run(Growing(Shift { weight: 100, ..Shift::of(2) }));
    let (growing, ()) = tokio::join!(
        growing,
        campaign.train((0..2).map(|slot| Shift { weight: 100, ..Shift::of(slot) }))
    );
    growing.unwrap();

    assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
    assert_near(&campaign.values(2).await, &[0.25, 0.25, 0.5].map(|share| 1.0 / 3.0 + share));
}

async fn a_weight_outside_the_limits_is_refused_when_declared(deployment: &Deployment) {
    let mut spec = spec(3, 1);
    spec.max_weight = 1000;
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    for weight in [0, 1001, u64::MAX] {
        let refused = campaign.participant(0).run(Shift { weight, ..Shift::of(0) }).await;
        assert!(
            matches!(refused, Err(Error::Problem(problem)) if problem.field.as_deref() == Some("weight"))
        );
    }
    assert_eq!(campaign.admin().activity(campaign.id).await.unwrap().online, 0);
}

async fn when_the_heavy_client_leaves_the_next_round_goes_on_without_it(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(4, 1), &flat(&[0.0; 4])).await;
    let mut heavy = campaign.puppet(3, 1_000_000).await;
    let mut light: [_; 3] = campaign.puppets().await;
    heavy.prepare().await;
    heavy.withdraw().await;
    Puppet::play(&mut light, 3).await;

    let first = campaign.ended(1).await;
    assert_eq!(
        (first.round.void.unwrap().reason, first.cohort),
        (VoidReason::TooLittleWeight, vec![])
    );
    Puppet::play(&mut light, 4).await;
    assert_eq!(campaign.ended(2).await.round.participation.roster, 3);
    assert_near(&campaign.values(1).await, &[1.0 / 3.0, 1.0 / 3.0, 1.0 / 3.0, 0.0]);
}
