//! Runs a whole campaign in a sandbox, with a client for each trainer.

use std::ops::ControlFlow;

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use keyfold_sdk::{Event, Model, Participant, RecordTrainer, Trainer};
use tokio::sync::mpsc;

use crate::sandbox::Sandbox;

/// Trains `model` until the campaign ends, closes the sandbox, and returns the last model.
///
/// `on_model` sees each round's new model. A void round, or a client that sits out, is an error.
pub async fn simulate(
    sandbox: Sandbox,
    model: Model,
    trainers: Vec<impl Trainer>,
    on_model: impl FnMut(&Model) -> Result<()>,
) -> Result<Model> {
    run(sandbox, model, trainers, Participant::run, on_model).await
}

/// As [`simulate`], for a private campaign whose unit is `record`.
pub async fn simulate_records(
    sandbox: Sandbox,
    model: Model,
    trainers: Vec<impl RecordTrainer>,
    on_model: impl FnMut(&Model) -> Result<()>,
) -> Result<Model> {
    run(sandbox, model, trainers, Participant::run_records, on_model).await
}

async fn run<T, F: Future<Output = keyfold_sdk::Result<()>>>(
    sandbox: Sandbox,
    mut model: Model,
    trainers: Vec<T>,
    take_part: impl Fn(Participant, T) -> F,
    mut on_model: impl FnMut(&Model) -> Result<()>,
) -> Result<Model> {
    sandbox.admin.upload_model(sandbox.campaign, &model).await?;
    sandbox.admin.start(sandbox.campaign).await?;

    let (sender, mut events) = mpsc::unbounded_channel();
    let mut clients = Vec::new();
    for (index, trainer) in trainers.into_iter().enumerate() {
        let sender = sender.clone();
        let participant = sandbox.participant()?.on_event(move |event| {
            drop(sender.send((index, event.clone())));
            ControlFlow::Continue(())
        });
        clients.push(take_part(participant, trainer));
    }
    drop(sender);

    let watch = async {
        while let Some((index, event)) = events.recv().await {
            match event {
                // Trainers are seeded, so another attempt would fail in the same way.
                Event::SatOut { round, reason, .. } => {
                    bail!("client {} sat out round {round}: {reason}", index + 1)
                }
                Event::RoundOver { round, void: Some(void), .. } => {
                    bail!("round {round} is void: {void}")
                }
                Event::RoundOver { round, .. } if index == 0 => {
                    model = sandbox.admin.download_model(sandbox.campaign, round).await?;
                    on_model(&model)?;
                }
                _ => {}
            }
        }
        Ok(())
    };
    tokio::try_join!(async { Ok(try_join_all(clients).await?) }, watch)?;
    sandbox.close().await?;
    Ok(model)
}
