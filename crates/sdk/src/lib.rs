//! Take part in Keyfold campaigns, and administer them.
//!
//! A client implements [`Trainer`] and calls [`Participant::run`]. That enrols it, keeps it online,
//! checks each round against its [`Policy`], and sends its updates masked. A study's site implements
//! [`Answerer`] instead, and calls [`Participant::answer`].
//!
//! With differential privacy, a site's budget is in its [`Ledger`]. To protect each of its records, it
//! implements [`RecordTrainer`] and calls [`Participant::run_records`].
//!
//! [`Admin`] manages tenants, invitations and campaigns. Both need a Tokio runtime.
//! `docs/reference/sdk.md` is the manual.

mod admin;
mod answerer;
mod connection;
mod diagnosis;
mod error;
mod invite;
mod key_file;
mod ledger;
mod model_download;
mod outage;
mod participant;
mod pins;
mod record_trainer;
mod reply;
mod server;
#[doc(hidden)]
pub mod site_check;
mod site_list;
mod trainer;
mod transfer;

pub use admin::{Admin, InviteOptions};
pub use answerer::{Answerer, QuestionInfo};
pub use error::{BoxError, Error, Result};
pub use invite::Invite;
pub use key_file::KeyFile;
pub use keyfold_api::{
    Absence, AbsenceReason, Activity, Actor, Amounts, AuditEntry, Best, CalibrationBin, Campaign,
    CampaignChange, CampaignId, CampaignSpec, CampaignState, Client, ClientId, Clipping, Code,
    Completion, Credential, CredentialId, EarlyStop, Evaluation, EvaluationTerms, Figures, Goal,
    IdentityProvider, Invitation, InvitationId, IssuedCredential, IssuedInvitation, Membership,
    Metric, ModelVersion, NewCredential, NewQuestion, Optimiser, OptimiserName, Outcome,
    Participation, Person, Phase, PhaseProgress, Plot, Privacy, PrivacyStatus, Problem, Progress,
    Question, QuestionId, QuestionStatus, Retention, Role, Round, RoundDetail, RoundKind,
    RoundStatus, SchemeName, Secret, SignOn, Spoilers, StudyResult, Suspension, Tenant, TenantId,
    TimeoutChanges, Timeouts, Void, VoidReason, Wait, Weighting,
};
pub use keyfold_evaluation::Predictions;
pub use keyfold_model::encoding::Metrics;
pub use keyfold_model::encoding::private::{GradientSum, UnitSum};
pub use keyfold_model::file::FileError;
pub use keyfold_model::numbers::{NamedValues, NumberType, Values, Vector};
pub use keyfold_model::{Dtype, Element, Model, Schema, Tensor, TensorError, bf16, f16};
pub use keyfold_privacy::{Cost, Kind as PrivacyKind, Terms as PrivacyTerms, Unit};
pub use keyfold_protocol::client::{Policy, Refusal};
pub use keyfold_protocol::{Digest, ExchangeKey, Identity};
pub use ledger::{Budget, Ledger, Reservation, Statement};
pub use participant::{Event, Participant, tasks_in};
pub use pins::Pins;
pub use record_trainer::RecordTrainer;
pub use server::Server;
pub use trainer::{RoundInfo, SitOut, Trainer};

/// A holder for the manual's page, so that its example is compiled as a doctest.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/guides/rust-client.md")]
struct Manual;

/// The errors that a [`Refusal`] can hold as its cause, and those of a private round's sums.
pub mod causes {
    pub use keyfold_model::Mismatch;
    pub use keyfold_model::encoding::private::{GradientError, PrivacyError, UnitError};
    pub use keyfold_model::encoding::{EncodingError, Range, UpdateError};
    pub use keyfold_privacy::TermsError;
    pub use keyfold_protocol::{DescriptorError, KeyError, MessageError};
}
