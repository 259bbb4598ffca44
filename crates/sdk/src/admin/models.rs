//! [`Admin`]'s methods that upload, download and manage a campaign's models.

use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use keyfold_api::{
    Assembly, Campaign, CampaignId, Code, MODEL_PART_BYTES, ModelVersion, Problem, Retention,
    Reversion,
};
use keyfold_model::file::{self, FileError};
use keyfold_model::{Checkpoint, Model, Tied};
use keyfold_protocol::Digesting;
use reqwest::Method;
use tokio::time::Instant;

use crate::connection::{KeepTrying, read};
use crate::transfer::blocking;
use crate::{Admin, Error, Result};

/// How long the server may take to join a model's parts, plus one second for each part.
const ASSEMBLY_TIMEOUT: Duration = Duration::from_secs(60);

impl Admin {
    /// Uploads a model from memory as the initial model of a draft.
    pub async fn upload_model(&self, campaign: CampaignId, model: &Model) -> Result<ModelVersion> {
        let mut file = Vec::new();
        model.write(&mut file).map_err(|error| Problem::new(Code::InvalidModel, error))?;
        let bytes = file.len() as u64;
        self.send_model(campaign, io::Cursor::new(file), bytes, |_| ()).await
    }

    /// Streams a safetensors file as the initial model, telling `progress` the bytes sent so far.
    /// `path` may also be the `index.json` of a sharded checkpoint, or the folder of either.
    pub async fn upload_model_file(
        &self,
        campaign: CampaignId,
        path: impl AsRef<Path>,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<ModelVersion> {
        let path = path.as_ref();
        let owned = path.to_owned();
        let open = move || {
            Checkpoint::open(&owned).map_err(|error| match error {
                // Callers may downcast the cause to an `io::Error`.
                FileError::Io(error) => Error::file(&owned, error),
                error => Error::file(&owned, error),
            })
        };
        let file = blocking(open).await?;
        let bytes = file.size().ok_or_else(|| Error::file(path, "this is not a file"))?;
        self.send_model(campaign, file, bytes, progress).await
    }

    /// Lists the model versions that a campaign still keeps, oldest first.
    pub async fn models(&self, campaign: CampaignId) -> Result<Vec<ModelVersion>> {
        self.list(&format!("campaigns/{campaign}/models")).await
    }

    /// Gets the description of one model version, such as its size and digest, without its tensors.
    pub async fn model_version(&self, campaign: CampaignId, version: u64) -> Result<ModelVersion> {
        self.call(Method::GET, &version_path(campaign, version)).await
    }

    /// Sets how many of the latest model versions a campaign keeps, or with `None` keeps all.
    ///
    /// The early stop's best is kept too. The others are permanently deleted, now and after each
    /// round.
    pub async fn keep_models(&self, campaign: CampaignId, count: Option<u32>) -> Result<Campaign> {
        let retention = Retention::keeping(count);
        self.send(Method::PUT, &format!("campaigns/{campaign}/retention"), &retention).await
    }

    /// Reverts to `version`, by adding a copy of it as the latest. The campaign must not be
    /// running.
    pub async fn revert_model(&self, campaign: CampaignId, version: u64) -> Result<ModelVersion> {
        let next = self.campaign(campaign).await?.model_version.map_or(0, |latest| latest + 1);
        let request = self.0.request(Method::PUT, &version_path(campaign, next));
        self.0.call(request.json(&Reversion { copy_of: version })).await
    }

    /// Downloads one version into memory, and checks its digest.
    pub async fn download_model(&self, campaign: CampaignId, version: u64) -> Result<Model> {
        self.0.download_model(&version_path(campaign, version)).await
    }

    /// Streams one version to a file, which appears only once its digest has been checked.
    pub async fn download_model_file(
        &self,
        campaign: CampaignId,
        version: u64,
        path: impl AsRef<Path>,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<()> {
        self.0.save_model(&version_path(campaign, version), path.as_ref(), progress).await
    }

    /// Uploads a file of `bytes` bytes: in one request if it is small, and otherwise in parts that
    /// the server then joins.
    async fn send_model(
        &self,
        campaign: CampaignId,
        file: impl Read + Send + 'static,
        bytes: u64,
        progress: impl Fn(u64),
    ) -> Result<ModelVersion> {
        let request = |rest: &str| {
            self.0.request(Method::PUT, &format!("campaigns/{campaign}/initial-model{rest}"))
        };
        let parts = u32::try_from(bytes.div_ceil(MODEL_PART_BYTES)).unwrap_or(u32::MAX);
        let (mut file, first) = next_part(Digesting::new(file)).await?;
        if parts <= 1 {
            let upload = self.0.upload(request(""), first.into(), KeepTrying::Never, read);
            return upload.await.inspect(|_| progress(bytes));
        }
        check_header(&first)?;
        let mut content = first;
        for part in 0..parts {
            let request = request(&format!("/parts/{part}"));
            let () = self.0.upload(request, content.into(), KeepTrying::Never, read).await?;
            progress(file.bytes_seen());
            (file, content) = next_part(file).await?;
        }
        let assembly = request("/assembly").json(&Assembly { parts, digest: file.digest() });
        let limit = ASSEMBLY_TIMEOUT + Duration::from_secs(parts.into());
        let keep_trying = KeepTrying::Until(Instant::now() + limit);
        self.0.retry_with(keep_trying, || self.0.call_once(limit, &assembly)).await
    }
}

fn version_path(campaign: CampaignId, version: u64) -> String {
    format!("campaigns/{campaign}/models/{version}")
}

/// Reads the next part on a blocking thread, and hands the reader back with it.
async fn next_part<R: Read + Send + 'static>(mut file: R) -> Result<(R, Vec<u8>)> {
    let read = move || {
        let mut part = Vec::new();
        (&mut file).take(MODEL_PART_BYTES).read_to_end(&mut part).map_err(Error::Source)?;
        Ok((file, part))
    };
    blocking(read).await
}

/// Checks the safetensors header in the first part, so that a bad file is refused before all of it
/// has been uploaded.
fn check_header(start: &[u8]) -> Result<(), Problem> {
    match file::inspect(start, &Tied::default()) {
        Ok(_) | Err(FileError::Truncated(_)) => Ok(()),
        Err(error @ FileError::TooLarge { .. }) => Err(Problem::new(Code::TooLarge, error)),
        Err(error) => Err(Problem::new(Code::InvalidModel, error)),
    }
}
