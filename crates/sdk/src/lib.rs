//! Take part in Keyfold campaigns, and administer them.
//!
//! A client implements [`Trainer`] and calls [`Participant::run`]. That enrols it, keeps it online,
//! checks each round against its [`Policy`], and sends its updates masked.
//!
//! ```no_run
//! use keyfold_sdk::{BoxError, KeyFile, Metrics, Model, Participant, RoundInfo, Server, Trainer};
//!
//! /// Moves the model's one number to the mean of this client's readings.
//! struct Readings(Vec<f32>);
//!
//! impl Trainer for Readings {
//!     fn weight(&self) -> u64 {
//!         self.0.len() as u64
//!     }
//!
//!     fn train(&mut self, model: &mut Model, _: &RoundInfo) -> Result<Metrics, BoxError> {
//!         model.values_mut::<f32>("mean")?[0] = self.0.iter().sum::<f32>() / self.0.len() as f32;
//!         Ok(Metrics::new())
//!     }
//! }
//!
//! # async fn join(campaign: keyfold_sdk::CampaignId, invitation: &str) -> Result<(), BoxError> {
//! let server = Server::new("https://keyfold.example.com")?;
//! Participant::new(server, campaign, KeyFile::open("client.key")?)
//!     .invitation(invitation)
//!     .run(Readings(vec![20.5, 21.0, 19.5]))
//!     .await?;
//! # Ok(())
//! # }
//! ```
//!
//! [`Admin`] manages tenants, invitations and campaigns. Both need a Tokio runtime.

mod admin;
mod connection;
mod error;
mod key_file;
mod participant;
mod server;
mod trainer;
mod transfer;

pub use admin::Admin;
pub use error::{BoxError, Error, Result};
pub use key_file::KeyFile;
pub use keyfold_api::{
    Activity, Best, Campaign, CampaignId, CampaignSpec, CampaignState, Client, ClientId, Code,
    Completion, Credential, CredentialId, EarlyStop, Goal, Invitation, InvitationId,
    IssuedCredential, IssuedInvitation, ModelVersion, Optimiser, OptimiserName, Outcome,
    Participation, Phase, PhaseProgress, Problem, Progress, Round, RoundDetail, RoundStatus,
    Secret, Tenant, TenantId, Timeouts, Void, VoidReason, Wait, Weighting,
};
pub use keyfold_model::encoding::Metrics;
pub use keyfold_model::file::FileError;
pub use keyfold_model::{Dtype, Element, Model, Tensor, TensorError, bf16, f16};
pub use keyfold_protocol::client::{Policy, Refusal};
pub use keyfold_protocol::{Digest, ExchangeKey, Identity};
pub use participant::{Event, Participant};
pub use server::Server;
pub use trainer::{RoundInfo, Trainer};

/// The errors inside a [`Refusal`].
pub mod causes {
    pub use keyfold_model::Mismatch;
    pub use keyfold_model::encoding::{EncodingError, UpdateError};
    pub use keyfold_protocol::{DescriptorError, KeyError, MessageError};
}
