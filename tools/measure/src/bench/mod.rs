//! Times one round in memory, with every check that the clients and the services make.

mod client;
mod private;
mod sealing;
mod server;

use anyhow::{Context, Result};
use keyfold_model::encoding::Averager;
use keyfold_model::{Optimiser, RunningStatistics, ServerModel};
use keyfold_protocol::Version;
use keyfold_sdk::CampaignSpec;

use self::client::BenchClient;
use self::server::BenchServer;
use crate::meter::CpuMeter;
use crate::updates::{self, ExpectedMean, SyntheticClient};

/// The number of the measured round. It is not 1, because a first round has wider ranges.
const ROUND: u64 = 2;

/// What kind of round is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    /// One without noise, in this version of the protocol.
    Plain(Version),
    /// One with differential privacy for the unit `client`.
    Private,
}

/// The processor time and upload size of one round.
#[derive(Debug)]
pub struct Costs {
    /// The time of one client, as the mean over the key holders.
    pub client: CpuMeter,
    /// The time of the coordinator and the aggregator together.
    pub server: CpuMeter,
    /// The server's time for hashing what it reads back from a blob store. It is kept apart,
    /// because a round without a store would not spend it.
    pub storage_checks: CpuMeter,
    /// The size of all the messages that one key holder sends.
    pub upload_bytes: usize,
}

/// Measures a round on one thread, for a model of `params` values and a roster of `clients`.
pub fn bench(params: u64, clients: u32, variant: Variant) -> Result<Costs> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
    // A small round goes first, to build the tables that a process builds only once.
    pool.install(|| run_round(1, 2, variant).and_then(|_| run_round(params, clients, variant)))
}

/// Runs a round with a campaign's default settings, and checks its result.
fn run_round(params: u64, clients: u32, variant: Variant) -> Result<Costs> {
    let (spec, model) = (CampaignSpec::default(), updates::model(params)?);
    let cohort = Vec::from_iter((0..clients).map(SyntheticClient));
    let weights = Vec::from_iter(cohort.iter().map(|client| client.examples()));
    let weights = if variant == Variant::Private { vec![1; weights.len()] } else { weights };
    let mut members = Vec::from_iter(cohort.iter().copied().map(BenchClient::new));

    let mut server = BenchServer::start(variant, &model, &weights, &mut members)?;
    let answers = members.iter_mut().map(|member| member.upload(&mut server));
    let answers = answers.collect::<Result<Vec<_>>>()?;
    let holders = clients.min(spec.max_key_holders) as usize;
    let secrets = server.collect_secrets(&mut members, answers, holders)?;

    let optimiser = Optimiser::fedavg(RunningStatistics::default());
    let averager = Averager::new(
        server.layout.clone(),
        optimiser,
        ServerModel::new(model.clone())?,
        &weights,
    )?;
    let averaged = server.sum(secrets, averager)?;
    let check = match variant {
        Variant::Plain(_) => {
            ExpectedMean::new(&cohort, ROUND, spec.precision, false).check(&model, averaged.model())
        }
        Variant::Private => private::check_noise(&model, averaged.model(), clients),
    };
    check.context("the sum is wrong")?;

    let upload_bytes = members[0].sent;
    let holders = Vec::from_iter(members.into_iter().take(holders).map(|member| member.meter));
    Ok(Costs {
        client: CpuMeter::mean(&holders),
        server: server.meter,
        storage_checks: server.storage_checks,
        upload_bytes,
    })
}
