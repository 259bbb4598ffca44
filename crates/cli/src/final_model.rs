//! `keyfold final-model`: lets a site take the model home, with no credential but its key.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::key::ClientFlags;
use crate::output::Output;

/// The flags of `keyfold final-model`.
#[derive(Args)]
pub(crate) struct FinalModel {
    /// The safetensors file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    client: ClientFlags,
}

impl FinalModel {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        self.client.participant()?.save_final_model(&self.out).await?;
        let text = format_args!("Saved the final model as {}", self.out.display());
        output.print(&json!({ "path": self.out.to_string_lossy() }), text)
    }
}
