//! Sets up a load test on a deployment, runs it, and removes what it created.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use keyfold_model::Checkpoint;
use keyfold_sdk::{Admin, CampaignSpec, Dtype, Model, Secret, Server};

use crate::campaign::TestCampaign;
use crate::fleet::{Dropouts, Fleet};
use crate::progress::{Progress, UPLOADING};
use crate::report::{ModelSize, Report};
use crate::updates;

/// How long a client retries a request: long enough for a restart of the services.
const PATIENCE: Duration = Duration::from_secs(120);
/// The clients share this machine, so a phase may take far longer than with a machine each.
const PHASE_TIMEOUT_MS: u64 = 600_000;

/// The plan of a load test, in which SDK clients send known updates and each model is checked.
#[derive(Debug)]
pub struct LoadTest {
    /// How many clients there are, and how many of them leave each round.
    pub dropouts: Dropouts,
    /// How many of the clients each round draws.
    pub roster: u32,
    /// How many rounds to publish.
    pub rounds: u32,
    /// How many clients send false messages. The test also goes on until they are all suspended.
    pub spoilers: u32,
    /// The model that the campaign starts from.
    pub model: InitialModel,
}

/// Where a load test's first model comes from.
#[derive(Debug)]
pub enum InitialModel {
    /// A generated model with this many parameters.
    Synthetic(u64),
    /// A safetensors file with at least one F32 tensor.
    File(PathBuf),
}

impl LoadTest {
    /// Runs the test. With the operator's credential it uses a temporary tenant, and with an
    /// administrator's it uses that tenant. Either way, it removes what it created.
    pub async fn run(
        &self,
        server: Server,
        credential: Secret,
        progress: Arc<dyn Progress>,
    ) -> Result<Report> {
        let name = format!("loadtest-{:08x}", rand::random_range(0..=u32::MAX));
        let caller = Admin::new(server.clone(), credential);
        if caller.own_tenant().await?.is_some() {
            let campaign = self.create(caller, &name, progress).await?;
            let (report, removed) = (self.measure(&campaign).await, campaign.remove().await);
            return report.and_then(|report| removed.map(|()| report));
        }
        let tenant = caller.create_tenant(&name).await?.id;
        let admin = Admin::new(server, caller.create_credential(tenant, &*name).await?.secret);
        let report = async { self.measure(&self.create(admin, &name, progress).await?).await };
        let (report, deleted) = (report.await, caller.delete_tenant(tenant).await);
        report.and_then(|report| Ok(deleted.map(|()| report)?))
    }

    /// Creates the draft campaign, and an invitation for its clients.
    async fn create(
        &self,
        admin: Admin,
        name: &str,
        progress: Arc<dyn Progress>,
    ) -> Result<TestCampaign> {
        let mut spec = CampaignSpec::new(name);
        (spec.rounds, spec.min_cohort) = ((self.spoilers == 0).then_some(self.rounds), 2);
        (spec.min_roster, spec.max_roster) = (Some(self.roster), self.roster);
        let timeouts = &mut spec.timeouts;
        [timeouts.roll_call_ms, timeouts.seal_ms, timeouts.response_ms] = [PHASE_TIMEOUT_MS; 3];

        let id = admin.create_campaign(&spec).await?.id;
        let day = Duration::from_secs(86_400);
        let issued = admin.create_invitation(self.dropouts.clients, day).await?;
        let server = admin.server().clone().patience(PATIENCE);
        let fleet = Arc::new(Fleet::new(server, id, issued.secret, self.dropouts, self.spoilers));
        Ok(TestCampaign { admin, id, invitation: issued.invitation.id, fleet, progress })
    }

    async fn measure(&self, campaign: &TestCampaign) -> Result<Report> {
        let size = self.upload_model(campaign).await?;
        let rounds = campaign.run(self.rounds).await?;
        let wrong_sums = campaign.check(&rounds).await?;
        let rounds = Vec::from_iter(rounds.into_iter().map(|detail| detail.round));
        Ok(Report::new(&rounds, &campaign.fleet, size, wrong_sums))
    }

    async fn upload_model(&self, campaign: &TestCampaign) -> Result<ModelSize> {
        let (admin, id, progress) = (&campaign.admin, campaign.id, campaign.progress.clone());
        let (params, version) = match &self.model {
            InitialModel::File(path) => {
                let in_file = || path.display().to_string();
                let model = Model::load(path).with_context(in_file)?;
                let has_floats = model.iter().any(|(_, tensor)| tensor.dtype() == Dtype::F32);
                ensure!(has_floats, "{}: the clients need an F32 tensor to change", in_file());
                progress.start(UPLOADING, Checkpoint::open(path)?.size().unwrap_or(0));
                let upload = admin.upload_model_file(id, path, move |sent| progress.set(sent));
                (model.schema().elements(), upload.await.with_context(in_file)?)
            }
            &InitialModel::Synthetic(params) => {
                (params, admin.upload_model(id, &updates::model(params)?).await?)
            }
        };
        Ok(ModelSize { params, bytes: version.bytes })
    }
}
