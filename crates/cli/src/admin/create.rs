//! `keyfold campaign create`: creates a campaign from flags and a file, and uploads its model.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use keyfold_campaign_file::{CampaignFile, Format, MAX_BYTES};
use keyfold_sdk::{Admin, Campaign, CampaignSpec, CampaignState, Membership, Pins};

use super::models;
use super::spec::{SpecFlags, flag_for};
use crate::output::note;

/// The flags of `keyfold campaign create`.
#[derive(Args)]
pub(crate) struct Create {
    /// The campaign's terms in TOML, YAML or JSON. Flags override them
    #[arg(long, short, value_name = "FILE")]
    file: Option<PathBuf>,
    /// The initial model: a safetensors file, the index of its shards, or the folder of either
    #[arg(long, value_name = "FILE", required_unless_present = "file")]
    model: Option<PathBuf>,
    /// Start it at once
    #[arg(long)]
    start: bool,
    /// Raise every term to what strict clients ask for, and list the members
    #[arg(long, conflicts_with_all = ["membership", "weighting"])]
    strict: bool,
    /// List the members, and admit the identities in this pin file
    #[arg(long, value_name = "FILE", conflicts_with = "membership")]
    members: Option<PathBuf>,
    /// Keep only this many of the latest model versions, and those of the best round [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    keep_models: Option<u32>,
    #[command(flatten)]
    spec: SpecFlags,
}

impl Create {
    pub(super) async fn run(self, admin: &Admin) -> Result<Campaign> {
        let path = self.file.clone().unwrap_or_default();
        let in_file = || path.display().to_string();
        let file = self.file.as_deref().map(read).transpose().with_context(in_file)?;
        let mut file = file.unwrap_or_default();
        file.strict |= self.strict;
        let members = self.members.map(Pins::load).transpose()?;
        if members.is_some() {
            file.spec.membership = Membership::Listed;
        }
        let is_named = self.spec.name.is_some() || !file.spec.name.is_empty();
        ensure!(is_named, "the campaign needs a name: give one after `create`, or in its file");
        anyhow::ensure!(
            file.spec.early_stop.is_some() || !self.spec.lack_a_metric(),
            "an early stop needs its metric: add --minimise or --maximise"
        );
        ensure!(
            file.spec.privacy.is_some() || !self.spec.privacy.are_incomplete(),
            "a private campaign needs all of --epsilon, --delta and --unit"
        );
        let spec = match file.finish(|spec| self.spec.apply(spec)) {
            Err(error) if error.line.is_some() => return Err(error).with_context(in_file),
            Err(error) => match error.cause.split_once(": ").and_then(|(field, _)| flag_for(field))
            {
                Some(flag) => bail!("{error}. The flag is {flag}"),
                None => bail!(error),
            },
            Ok(spec) => spec,
        };
        let model = self.model.or(file.model.map(|model| path.with_file_name("").join(model)));
        match (&model, &spec.study) {
            (None, None) => {
                bail!("the campaign needs a model: pass --model, or name it in the file")
            }
            (Some(_), Some(_)) => bail!("a study has no model: leave out either"),
            _ => {}
        }
        let keep_models = self.keep_models.or(file.keep_models);
        ensure!(keep_models != Some(0), "{}: keep_models must be at least 1", in_file());

        // Checked first, so that a bad file does not leave a draft holding the name.
        if let Some(model) = &model {
            models::inspect(model, &spec).await?;
        }
        let id = draft(admin, &spec).await?.id;
        if let Some(model) = &model {
            models::upload(admin, id, model).await?;
        }
        let campaign = admin.keep_models(id, keep_models).await?;
        if let Some(members) = members {
            admin.admit_all(id, &members).await?;
        }
        let activity = admin.activity(id).await?;
        if let Some(status) = activity.privacy {
            note(format_args!("{}.", status.cost));
        }
        for warning in activity.warnings {
            note(format_args!("warning: {warning}"));
        }
        if self.start {
            return Ok(admin.start(id).await?);
        }
        note("No round opens until `keyfold campaign start`.");
        Ok(campaign)
    }
}

fn read(path: &Path) -> Result<CampaignFile> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    let format = Format::of(path).context("its name must end in .toml, .yaml, .yml or .json")?;
    Ok(CampaignFile::parse(&bytes, format)?)
}

/// Creates the draft, or reuses an identical one that an interrupted `create` left behind.
async fn draft(admin: &Admin, spec: &CampaignSpec) -> Result<Campaign> {
    let is_identical = |mut stored: CampaignSpec| {
        // This drops the noise that the server has worked out.
        stored.settle();
        stored == *spec
    };
    match admin.campaign_named(&spec.name).await? {
        Some(campaign)
            if campaign.state == CampaignState::Draft && is_identical(campaign.spec.clone()) =>
        {
            Ok(campaign)
        }
        Some(_) => bail!(
            "the name {:?} is in use: choose another, or see `keyfold campaign delete`",
            spec.name
        ),
        None => Ok(admin.create_campaign(spec).await?),
    }
}
