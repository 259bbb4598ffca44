//! `keyfold model-encryption`: the operator's step that starts the encryption of stored models.

use anyhow::Result;
use clap::Subcommand;
use keyfold_sdk::Admin;
use serde_json::json;

use crate::output::Output;

/// The subcommands of `keyfold model-encryption`.
#[derive(Subcommand)]
pub(crate) enum ModelEncryption {
    /// Show whether new models are encrypted
    Status,
    /// Encrypt new models, for good. First replace every replica of an earlier release
    Start,
}

impl ModelEncryption {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        if let Self::Start = self {
            admin.start_encrypting_models().await?;
        }
        let enabled = admin.encrypts_models().await?;
        let text = if enabled { "New models are encrypted" } else { "No model is encrypted" };
        output.print(&json!({ "enabled": enabled }), text)
    }
}
